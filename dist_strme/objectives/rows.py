"""A sample's rows in one shard, as batches on the device."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.objectives.matrices import Matrix
from dist_strme.optimize.oracle import Sample


@dataclass(frozen=True)
class Layout:
    """How an objective wants its rows.

    Attributes:
        linear: A linear model takes flat rows, as a ``Matrix``.
        form: Turns a matrix into the one to keep.
    """

    device: torch.device
    dtype: torch.dtype
    linear: bool
    form: Callable[[Matrix], Matrix] = lambda matrix: matrix


@dataclass(frozen=True)
class Batch:
    """Some rows, on the device. They may be views of the shard, so they must not be changed.

    Attributes:
        inputs: A dense tensor (rows, ...), a ``matrices.Matrix`` for a linear model, or whatever a
            ``Dataset`` collates to.
        targets: int64 class indices, or floats.
        weights: Of the rows' losses, in the type of the model; None where all are 1.
        numbers: The rows' numbers in the whole data set, which are the same on any number of workers.
    """

    inputs: Any
    targets: Any
    weights: Tensor | None
    numbers: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.numbers)


class Rows(Protocol):
    """One worker's rows.

    Attributes:
        total: Of all workers; None in the online setting.
    """

    total: int | None
    device: torch.device

    def batches(self, sample: Sample, most: int) -> Iterator[Batch]:
        """This worker's rows of ``sample``, at most ``most`` at a time; none if it holds none.

        The same sample gives the same batches, random augmentation included.
        """

    def everything(self, most: int) -> Iterator[Batch]:
        """All this worker's rows; in the online setting, its share of a fixed set kept for evaluation."""
