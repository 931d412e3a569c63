"""Rows that are drawn afresh: the online setting, which has no N."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from dist_strme.data.shard import Shard
from dist_strme.objectives.rows import Batch, Layout, Rows
from dist_strme.objectives.stored import StoredRows
from dist_strme.optimize.oracle import Sample

BLOCK_ROWS = 256
Block: TypeAlias = Callable[[int], tuple[Any, Any]]
"""The encoded features and targets of the block with this number."""

# The samples of g, f0 and fd. They are kept because a function need not give the same rows twice.
_KEPT_SAMPLES = 3


class OnlineRows:
    """An endless sequence of blocks, dealt to the ranks in turn.

    Args:
        fixed: This rank's share of the rows on which the model is evaluated.
    """

    total: int | None = None

    def __init__(self, block: Block, fixed: Rows, layout: Layout, rank: int, size: int) -> None:
        self.device = layout.device
        self._draw, self._fixed, self._layout, self._rank, self._size = block, fixed, layout, rank, size
        self._last: tuple[int, Any] = (-1, None)
        self._kept: dict[Sample, tuple[StoredRows, Any] | None] = {}

    def batches(self, sample: Sample, most: int) -> Iterator[Batch]:
        if sample not in self._kept:
            if len(self._kept) == _KEPT_SAMPLES:
                del self._kept[next(iter(self._kept))]
            self._kept[sample] = self._collect(sample)
        if (found := self._kept[sample]) is not None:
            rows, numbers = found
            for batch in rows.everything(most):
                yield replace(batch, numbers=numbers[batch.numbers])

    def everything(self, most: int) -> Iterator[Batch]:
        return self._fixed.everything(most)

    def _collect(self, sample: Sample) -> tuple[StoredRows, Any] | None:
        end = sample.start + sample.size
        parts = []
        for index in range(sample.start // BLOCK_ROWS, (end - 1) // BLOCK_ROWS + 1):
            if index % self._size != self._rank:
                continue
            if self._last[0] != index:
                self._last = (index, self._draw(index))
            first = index * BLOCK_ROWS
            low, high = max(sample.start - first, 0), min(end - first, BLOCK_ROWS)
            features, targets = self._last[1]
            parts.append((features[low:high], targets[low:high], np.arange(first + low, first + high)))
        if not parts:
            return None
        features, targets, numbers = (_joined(column) for column in zip(*parts, strict=True))
        return StoredRows(Shard(features, targets, 0, len(numbers)), self._layout, seed=0), numbers


def _joined(blocks: Any) -> Any:
    return scipy.sparse.vstack(blocks, "csr") if scipy.sparse.issparse(blocks[0]) else np.concatenate(blocks)
