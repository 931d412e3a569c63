"""Rows that are held in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray

from dist_strme.data.shard import Shard
from dist_strme.loaders.matrices import Dense, HostSparse, Matrix, Selection, as_tensor, select
from dist_strme.loaders.rows import HEAD_ROWS, Batch, Layout, Windows, count_of, pieces
from dist_strme.trust_region.requests import Sample

_KEPT_BYTES = 64 << 20
# Leaves room for the model, its activations and a sparse transpose.
_DEVICE_SHARE = 0.35
# A network's rows of this size are gathered about as fast as a slice of them is read.
_GATHERED_BYTES = 1024


class StoredRows:
    """A shard on the device if it fits there, else streamed from the host a batch at a time.

    Args:
        shuffle: Copy the rows into the order of their positions, so that every sample is a slice. Without
            it the shard is not copied, and the rows of a sample are gathered. Large rows for a network on
            the processor come in that order too, but are not copied.

    Attributes:
        dense: Whether the rows are a plain tensor.
    """

    def __init__(self, shard: Shard, layout: Layout, seed: int, shuffle: bool = False) -> None:
        assert shard.targets is not None
        self.total: int | None = shard.total
        self.device = layout.device
        self._layout = layout
        self._windows = Windows(shard.first, len(shard), shard.total, seed, layout.stratified)
        self._shuffled = shuffle
        self._kept: tuple[Any, list[Batch]] = (None, [])

        matrix = _matrix(shard.features, layout)
        targets = as_tensor(shard.targets)
        weights = None if shard.weights is None else as_tensor(shard.weights).to(layout.dtype)
        self._numbers: NDArray[np.int64] = np.arange(shard.first, shard.first + len(shard))
        self._gathers = False
        if shuffle:
            order = self._windows.order
            large = isinstance(matrix, Dense) and matrix.nbytes >= _GATHERED_BYTES * matrix.rows
            self._gathers = large and not layout.linear and self.device.type == "cpu"
            matrix = matrix if self._gathers else matrix.take(order)
            targets, self._numbers = select(targets, order), order + shard.first
            weights = None if weights is None else select(weights, order)
        matrix = layout.form(matrix)
        self.resident = _fits(matrix.nbytes, self.device)
        home = self.device if self.resident else torch.device("cpu")
        self._matrix, self._targets = matrix.to(home), targets.to(home)
        self._weights = None if weights is None else weights.to(home)
        self.dense = isinstance(matrix, Dense)
        self._row_bytes = matrix.nbytes / max(matrix.rows, 1)

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        # An iteration goes over its sample more than once, so the last one is kept where that is cheap.
        full = sample.size == self.total
        key = (None if full else sample, limit)
        if self._kept[0] == key:
            return iter(self._kept[1])
        rows = self._windows.in_order(sample) if self._shuffled else self._windows.in_source(sample)
        batches = map(self._batch, pieces(rows, limit))
        small = count_of(rows) * self._row_bytes <= _KEPT_BYTES
        views = self.resident and isinstance(rows, slice) and self._layout.linear
        expanded = not (self._layout.linear or self.dense)
        if expanded or not (views or small):
            return batches
        self._kept = (None, [])
        self._kept = (key, list(batches))
        return iter(self._kept[1])

    def everything(self, limit: int) -> Iterator[Batch]:
        if self._kept[0] == (None, limit):
            return iter(self._kept[1])
        return map(self._batch, pieces(slice(0, self._matrix.rows), limit))

    def head(self) -> Batch | None:
        rows = np.flatnonzero(self._numbers < self._windows.first + HEAD_ROWS)
        return self._batch(rows[self._numbers[rows].argsort()]) if len(rows) else None

    def _batch(self, rows: Selection) -> Batch:
        matrix = self._matrix.take(self._windows.order[rows] if self._gathers else rows).to(self.device)
        weights = None if self._weights is None else select(self._weights, rows).to(self.device)
        inputs = matrix if self._layout.linear else _aligned(matrix.dense())
        return Batch(inputs, select(self._targets, rows).to(self.device), weights, self._numbers[rows])


def _matrix(features: Any, layout: Layout) -> Matrix:
    if scipy.sparse.issparse(features):
        return HostSparse(features)
    values = as_tensor(features)
    return Dense(values.flatten(1).to(layout.dtype) if layout.linear else values)


def _aligned(values: torch.Tensor) -> torch.Tensor:
    """MKL rounds by the alignment of its input, which must not differ between a run and its resumption."""
    return values.clone() if values.is_cpu and values.data_ptr() % 64 else values


def _fits(nbytes: int, device: torch.device) -> bool:
    if device.type != "cuda" or not torch.cuda.is_available():
        return True
    return nbytes <= _DEVICE_SHARE * torch.cuda.mem_get_info(device)[0]
