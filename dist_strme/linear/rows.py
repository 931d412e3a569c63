"""A linear model's batches, with their offsets and as a fold of cross-validation sees them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.loaders.matrices import select
from dist_strme.loaders.rows import Batch, Rows
from dist_strme.permutation import Permutation
from dist_strme.trust_region.requests import TRAIN, VALIDATE, Fold, Sample


class Offsets(NamedTuple):
    """The offsets of consecutive rows, starting at row number ``first``."""

    values: Tensor
    first: int


class LinearBatch:
    """A ``Batch``, and what is added to each row's margins."""

    def __init__(self, batch: Batch, offsets: Offsets | None = None) -> None:
        self.inputs: Any = batch.inputs
        self.targets: Tensor = batch.targets
        self.weights, self.numbers = batch.weights, batch.numbers
        self.offsets = None if offsets is None else select(offsets.values, batch.numbers - offsets.first)

    def __len__(self) -> int:
        return len(self.numbers)


class LinearRows:
    """Serves a linear model's batches. A fold only changes the weights, so it needs no copy of the rows.

    Args:
        limit: The most rows of a batch.

    Attributes:
        scale: The factor on the weights of a fold's training rows.
    """

    def __init__(
        self, rows: Rows, limit: int, offsets: Offsets | None, dtype: torch.dtype, seed: int
    ) -> None:
        self.total, self.scale = rows.total, 1.0
        self._rows, self._limit, self._offsets, self._dtype, self._seed = rows, limit, offsets, dtype, seed
        self._fold: Fold | None = None
        self._whole: list[LinearBatch] | None = None
        self._held: list[LinearBatch] | None = None
        # Batches of rows that lie on the device are views, and cost nothing to keep.
        self._keeps = getattr(rows, "resident", False)

    def use(self, fold: Fold | None, scale: float = 1.0) -> None:
        self._fold, self.scale, self._whole, self._held = fold, scale, None, None

    def batches(self, sample: Sample) -> Iterable[LinearBatch]:
        if sample.size == self.total and self._whole is not None:
            return self._whole
        batches = map(self._training, self._rows.batches(sample, self._limit))
        if sample.size == self.total and self._keeps:
            self._whole = list(batches)
            return self._whole
        return batches

    def everything(self) -> Iterable[LinearBatch]:
        return self._whole or map(self._training, self._rows.everything(self._limit))

    def held_out(self) -> Iterable[LinearBatch]:
        if self._held is not None:
            return self._held
        batches = self._where(lambda roles: roles == VALIDATE)
        if self._keeps:
            self._held = list(batches)
            return self._held
        return batches

    def unfolded(self) -> Iterable[LinearBatch]:
        """All rows with their own weights."""
        return (LinearBatch(batch, self._offsets) for batch in self._rows.everything(self._limit))

    def left_out(self) -> Iterable[LinearBatch]:
        """The rows that the fold does not train on, with their own weights."""
        return () if self._fold is None else self._where(lambda roles: roles != TRAIN)

    def _training(self, batch: Batch) -> LinearBatch:
        result = LinearBatch(batch, self._offsets)
        if self._fold is not None:
            weights = torch.from_numpy((self._roles(batch.numbers) == TRAIN) * self.scale)
            weights = weights.to(batch.targets.device, self._dtype)
            result.weights = weights if batch.weights is None else weights.mul_(batch.weights)
        return result

    def _where(self, wanted: Callable[[NDArray[Any]], NDArray[np.bool_]]) -> Iterator[LinearBatch]:
        """Yield the rows whose role in the fold satisfies ``wanted``, with their own weights."""
        for batch in self._rows.everything(self._limit):
            if len(rows := np.flatnonzero(wanted(self._roles(batch.numbers)))):
                weights = None if batch.weights is None else select(batch.weights, rows)
                taken = Batch(
                    batch.inputs.take(rows), select(batch.targets, rows), weights, batch.numbers[rows]
                )
                yield LinearBatch(taken, self._offsets)

    def _roles(self, numbers: NDArray[np.int64]) -> NDArray[Any]:
        fold = self._fold
        assert fold is not None and self.total is not None
        if fold.roles is not None:
            return fold.roles[numbers]
        held = Permutation(self.total, self._seed).positions(numbers) % fold.count == fold.index
        return np.where(held, VALIDATE, TRAIN)
