"""The user's metrics, scored on all test rows at once: an F1 score or an AUC is no mean over batches."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dist_strme import nested
from dist_strme.errors import InputError
from dist_strme.frameworks import IGNORED, is_from
from dist_strme.group import Group


class Metrics:
    """Every rank adds its test batches during an evaluation, and rank 0 scores them.

    Attributes:
        values: Of the last evaluation, on rank 0. A metric that returns several has ``name/key`` for each.
    """

    def __init__(self, functions: Mapping[str, Any], group: Group) -> None:
        self.values: dict[str, float] = {}
        self._group = group
        self._functions = {name: _own_copy(f) if _accumulates(f) else f for name, f in functions.items()}
        self._batches: list[tuple[int, Any, Any]] = []

    def begin(self) -> None:
        """Forget the batches of an evaluation that was given up."""
        self._batches = []

    def add(self, outputs: Any, batch: Any) -> None:
        outputs, targets = nested.mapped(_on_host, (outputs, batch.targets))
        self._batches.append((int(batch.numbers[0]), outputs, targets))

    def finish(self) -> None:
        """On all ranks at once."""
        gathered, self._batches = self._group.gather(self._batches), []
        ordered = sorted((batch for part in gathered for batch in part), key=lambda batch: batch[0])
        if self._group.rank > 0 or not ordered:
            return
        batches = [batch[1:] for batch in ordered]
        whole = () if all(map(_accumulates, self._functions.values())) else _joined(batches)
        self.values = {}
        for name, function in self._functions.items():
            value = _accumulated(function, batches) if _accumulates(function) else function(*whole)
            self.values |= _numbers(name, value)


def _accumulates(metric: Any) -> bool:
    return is_from(metric, "torchmetrics") and hasattr(metric, "compute")


def _own_copy(metric: Any) -> Any:
    """On the host. It gets all rows, so it must not wait for the other ranks in ``compute``."""
    metric = copy.deepcopy(metric).cpu()
    for part in metric.modules():
        part.sync_on_compute = part._to_sync = False
    return metric


def _accumulated(metric: Any, batches: list[tuple[Any, Any]]) -> Any:
    metric.reset()
    for outputs, targets in batches:
        column = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
        metric.update(outputs[:, 0] if column and outputs.shape == (*targets.shape, 1) else outputs, targets)
    return metric.compute()


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.float32 if tensor.dtype == torch.bfloat16 else None, copy=True)


def _joined(batches: list[Any]) -> Any:
    """Batches of different lengths are padded: whole numbers with the ignored label, and others with 0."""
    columns = iter(zip(*map(nested.tensors, batches), strict=True))

    def joined(_: Tensor) -> Tensor:
        parts = [torch.atleast_1d(part) for part in next(columns)]
        shape = np.max([part.shape[1:] for part in parts], axis=0).astype(int).tolist()
        fill = IGNORED if parts[0].dtype in (torch.int32, torch.int64) else 0
        whole = parts[0].new_full((sum(map(len, parts)), *shape), fill)
        for rows, part in zip(whole.split([len(part) for part in parts]), parts, strict=True):
            rows[tuple(map(slice, part.shape))] = part
        return whole

    return nested.mapped(joined, batches[0])


def _numbers(name: str, value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping) and np.ndim(value):
        value = value.item() if np.size(np.asarray(value)) == 1 else dict(enumerate(value))
    if isinstance(value, Mapping):
        return {k: v for key, item in value.items() for k, v in _numbers(f"{name}/{key}", item).items()}
    try:
        return {name: float(value)}
    except (TypeError, ValueError):
        raise InputError(f"The metric {name!r} must return a number, not {value!r}.") from None
