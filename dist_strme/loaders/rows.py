"""Which of a shard's rows fall in a sample, and the batches in which they reach an objective."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.loaders.matrices import Matrix, Selection
from dist_strme.native import find
from dist_strme.permutation import Permutation, stratified_positions
from dist_strme.trust_region.requests import Sample

HEAD_ROWS = 8
"""The rows on which a loss shows how many labels it counts in a row."""


@dataclass(frozen=True)
class Layout:
    """How an objective wants its rows.

    Attributes:
        linear: A linear model takes flat rows, as a ``Matrix``.
        form: Turns a matrix into the one to keep.
        stratified: Whether each sample takes equally many rows from equal shards. Otherwise it is uniformly
            random, as in the paper.
    """

    device: torch.device
    dtype: torch.dtype
    linear: bool
    form: Callable[[Matrix], Matrix] = lambda matrix: matrix
    stratified: bool = False


@dataclass(frozen=True)
class Batch:
    """Some rows, on the device. They may be views of the shard, so they must not be changed.

    Attributes:
        inputs: A dense tensor (rows, ...), a ``matrices.Matrix`` for a linear model, or whatever a
            ``Dataset`` collates to.
        targets: int64 class indices, or floats.
        weights: Of the rows' losses, in the type of the model; None where all are 1.
        numbers: The rows' numbers in the whole data set, which are the same on any number of workers.
        collated: A loader's batch as it came, with its inputs and targets together; otherwise None.
    """

    inputs: Any
    targets: Any
    weights: Tensor | None
    numbers: NDArray[np.int64]
    collated: Any = None

    def __len__(self) -> int:
        return len(self.numbers)


class Rows(Protocol):
    """One worker's rows.

    Attributes:
        total: Of all workers; None in the online setting.
    """

    total: int | None
    device: torch.device

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        """This worker's rows of ``sample``, at most ``limit`` at a time; none if it holds none.

        The same sample gives the same batches, random augmentation included.
        """

    def everything(self, limit: int) -> Iterator[Batch]:
        """All this worker's rows; in the online setting, its share of a fixed set kept for evaluation."""

    def head(self) -> Batch | None:
        """This worker's first ``HEAD_ROWS`` rows in the order of the source; None if it holds none."""


class Windows:
    """For the ``count`` rows from ``first`` of ``total``. A sample of b rows is found in O(b)."""

    def __init__(self, first: int, count: int, total: int, seed: int, stratified: bool = False) -> None:
        self.first, self.count, self.total, self.seed = first, count, total, seed
        self._stratified = stratified

    @cached_property
    def _permutation(self) -> Permutation:
        return Permutation(self.total, self.seed)

    @cached_property
    def _sorted(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        if self._stratified:
            positions = stratified_positions(self.first, self.count, self.total, self.seed)
        else:
            positions = self._permutation.positions(np.arange(self.first, self.first + self.count))
        order = np.argsort(positions)
        return positions[order], order

    @property
    def order(self) -> NDArray[np.int64]:
        """The local rows, sorted by position."""
        return self._sorted[1]

    def in_order(self, sample: Sample) -> Selection:
        """The sample's places in ``order``: a slice unless it wraps."""
        if sample.size >= self.total:
            return slice(0, self.count)
        start = sample.start % self.total
        end = start + sample.size
        low, high, wrapped = self._sorted[0].searchsorted([start, end, end - self.total]).tolist()
        return np.r_[low:high, :wrapped] if wrapped else slice(low, high)

    def in_source(self, sample: Sample) -> Selection:
        """The sample's local rows."""
        if sample.size >= self.total:
            return slice(0, self.count)
        if sample.start or sample.size > self.count or self._stratified:
            return self.order[self.in_order(sample)]
        # Nested samples are few and small, and do not repay sorting the whole shard.
        if (library := find()) is None:
            rows = self._permutation.rows(np.arange(sample.size)) - self.first
            return np.sort(rows[(rows >= 0) & (rows < self.count)])
        rounds, side = (tables := self._permutation.tables).shape
        chosen, rows = np.zeros(self.count // 64 + 1, np.uint64), np.empty(sample.size, np.int64)
        window = sample.size, self.first, self.count, chosen.ctypes.data, rows.ctypes.data
        return rows[: library.first_rows(self.total, side, rounds, tables.ctypes.data, *window)]


def count_of(rows: Selection) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


def share_of(start: int, stop: int, rank: int, size: int) -> slice:
    """One rank's equal part of these positions. The rows that are left over go to the ranks in turn."""
    # Each rank gets as many rows as there are positions that leave its number when divided by the ranks.
    counts = [len(range(start + (each - start) % size, stop, size)) for each in range(rank + 1)]
    return slice(start + sum(counts[:-1]), start + sum(counts))


def pieces(rows: Selection, limit: int) -> Iterator[Selection]:
    """Even pieces, since a last batch of one row would break BatchNorm."""
    count = count_of(rows)
    number = -(-count // limit)
    for index in range(number):
        low, high = index * count // number, (index + 1) * count // number
        yield slice(rows.start + low, rows.start + high) if isinstance(rows, slice) else rows[low:high]
