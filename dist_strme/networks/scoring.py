"""A network's loss, accuracy and metrics on whole data sets."""

from collections.abc import Iterable
from typing import Any

import torch

from dist_strme.frameworks import IGNORED
from dist_strme.loaders.rows import Batch
from dist_strme.networks.forward import Forward, call
from dist_strme.networks.losses import Loss
from dist_strme.trust_region.metrics import Metrics
from dist_strme.trust_region.objective import scalar
from dist_strme.trust_region.requests import ScoreSums


def score(
    forward: Forward, loss: Loss, batches: Iterable[Batch], device: torch.device, metrics: Metrics | None
) -> ScoreSums:
    sums = ScoreSums(*(scalar(0.0, device) for _ in range(2 if loss.classes is None else 3)))
    sums.count = None if loss.per_row is None else scalar(0.0, device)
    if metrics is not None:
        metrics.begin()
    for batch in batches:
        outputs = forward(batch, 0)
        if metrics is not None:
            metrics.add(_shown(forward, loss, outputs, batch), batch)
        terms, count = loss.measure(outputs, batch)
        sums.loss += terms.sum(dtype=torch.float64)
        sums.rows += len(batch)
        if sums.count is not None:
            sums.count += count
        if sums.correct is not None and (correct := loss.correct(outputs, batch)) is not None:
            sums.correct += correct
            if sums.count is not None:
                sums.rows -= (batch.targets == IGNORED).sum()
    return sums


def _shown(forward: Forward, loss: Loss, outputs: Any, batch: Batch) -> Any:
    """The outputs for the metrics. A ``batch_loss`` may not have called the model just once."""
    scores = loss.scores(outputs, batch)
    scores = forward.arithmetic.applied(call)(forward.module, batch.inputs) if scores is None else scores
    return getattr(scores, "logits", scores)
