"""Rows that are read when a sample asks for them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from dist_strme import nested
from dist_strme.data.shard import LazyRows, Shard
from dist_strme.loaders.matrices import Dense, Selection, as_tensor
from dist_strme.loaders.rows import HEAD_ROWS, Batch, Layout, Windows, pieces
from dist_strme.permutation import mix, uniform
from dist_strme.trust_region.requests import Sample

_KEPT_BYTES = 256 << 20


class DatasetRows:
    """A row's augmentation is seeded by its number and the sample's start, whichever worker reads it."""

    def __init__(self, shard: Shard, layout: Layout, seed: int) -> None:
        assert isinstance(shard.features, LazyRows)
        self.total: int | None = shard.total
        self.device = layout.device
        self._source, self._shard, self._layout, self._seed = shard.features, shard, layout, seed
        self._windows = Windows(shard.first, len(shard), shard.total, seed, layout.stratified)
        self._kept: tuple[Any, list[Batch]] = (None, [])

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        if self._kept[0] == (sample, limit):
            yield from self._kept[1]
            return
        # Decoding is the costly part, so the sample is kept for its second loss estimate if it is small.
        self._kept = (None, [])
        kept, nbytes = [], 0
        for rows in pieces(self._windows.in_source(sample), limit):
            batch = self._batch(rows, sample.start)
            nbytes += sum(tensor.nbytes for tensor in nested.tensors(batch.inputs))
            if nbytes <= _KEPT_BYTES:
                kept.append(batch)
            yield batch
        if nbytes <= _KEPT_BYTES:
            self._kept = ((sample, limit), kept)

    def everything(self, limit: int) -> Iterator[Batch]:
        return (self._batch(rows, 0) for rows in pieces(slice(0, len(self._shard)), limit))

    def head(self) -> Batch | None:
        return self._batch(slice(0, min(HEAD_ROWS, len(self._shard))), 0) if len(self._shard) else None

    def _batch(self, rows: Selection, start: int) -> Batch:
        local = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        numbers = local + self._shard.first
        seeds = (uniform(numbers, mix(self._seed, start)) * 2**32).astype(np.int64)
        inputs, targets = nested.mapped(self._placed, self._source.take(local, seeds))
        if self._layout.linear:
            inputs = Dense(inputs.reshape(len(local), -1).to(self._layout.dtype))
        weights = None if self._shard.weights is None else self._placed(as_tensor(self._shard.weights[local]))
        return Batch(inputs, targets, weights, numbers)

    def _placed(self, values: Tensor) -> Tensor:
        return values.to(self.device, self._layout.dtype if values.is_floating_point() else None)
