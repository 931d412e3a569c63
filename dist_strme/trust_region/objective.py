"""What every objective offers, besides its answers to requests."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dist_strme.trust_region.metrics import Metrics
from dist_strme.trust_region.requests import Ask, EvaluationSums, Operations, Sums


class Objective(Operations):
    """Sums over this shard's rows of a sample, without the penalty.

    Every rank answers a request with the same fields, shapes and types, also when it holds none of the rows.
    An answer depends only on the request, the base point and ``state``, so that a resumed run repeats it
    to the bit. The caller may change the answer; the objective may keep the vector.

    Attributes:
        start: The model's trainable parameters as one flat tensor, before training.
        penalised: The ranges of x that the penalty covers.
        structure: What a method may know of the parameters; see ``Problem``.
        labels: Likewise, of the labels in a row.
        closed_form: Whether the answers run neither autograd nor any code of the user's, but for ``metrics``.
        metrics: The user's own, to which ``evaluate`` adds the outputs on the test rows.
    """

    start: Tensor
    penalised: tuple[slice, ...] = (slice(None),)
    structure: Any
    labels: float = 1.0
    closed_form = False
    metrics: Metrics | None = None

    @property
    def size(self) -> int:
        """The number of trainable parameters."""
        return len(self.start)

    def reduced(self, sums: Sums) -> None:
        """See an answer summed over all shards, on every rank. It must be copied to be kept."""
        if self.metrics is not None and isinstance(sums, EvaluationSums) and sums.test is not None:
            self.metrics.finish()

    def attempt(self) -> AbstractContextManager[None]:
        """For one request. A network swallows a lack of memory, and is asked again in smaller pieces."""
        return nullcontext()

    def abandon_rows(self) -> bool:
        """After the user's code has raised: answer from now on as if holding no rows, if that can be done."""
        return False

    def settle(self, ask: Ask, x: Tensor) -> None:
        """On rank 0, before ``evaluate`` or ``weights``: fit whatever else the model holds to ``x``."""

    def weights(self, x: Tensor) -> dict[str, Tensor]:
        """A copy of the ``state_dict`` of the model at ``x``, on the host. Sharded entries are left out."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """Whatever later answers depend on. Rank 0's is checkpointed, and every rank restores it."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up what ``state`` gave."""

    def close(self) -> None:
        """Leave the user's model as it was found."""


def scalar(value: float, device: torch.device) -> Tensor:
    """A sum with no dimension."""
    if device.type == "cpu":
        return torch.from_numpy(np.array(value, float))
    return torch.full((), value, dtype=torch.float64, device=device)
