"""Runs of rows as a reader yields them: parsed, but not yet encoded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data.encoding import Layout

Where: TypeAlias = Callable[[int], str]
"""Names a block's row for a message, as in ``train.csv, line 12``."""


@dataclass(frozen=True)
class Texts:
    """One string a row, as codes into ``names``. The code -1 is a missing value."""

    codes: NDArray[np.int32]
    names: list[str]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Texts":
        return Texts(self.codes[rows], self.names)

    def counts(self) -> dict[str, int]:
        """How many rows hold each name that occurs."""
        counts = np.bincount(self.codes + 1, minlength=len(self.names) + 1)[1:].tolist()
        return {name: count for name, count in zip(self.names, counts, strict=True) if count}


@dataclass(frozen=True)
class Cells:
    """A table's feature columns: the numeric ones with NaN where missing, and the text ones."""

    layout: Layout
    numbers: NDArray[np.float64]
    texts: list[Texts]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Any) -> "Cells":
        return Cells(self.layout, self.numbers[rows], [texts[rows] for texts in self.texts])


@dataclass(frozen=True)
class Pairs:
    """LIBSVM rows with their indices as written. Base and width are properties of the whole set."""

    matrix: scipy.sparse.csr_array

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __getitem__(self, rows: Any) -> "Pairs":
        return Pairs(self.matrix[rows])


@dataclass(frozen=True)
class Items:
    """Items of a map-style data set that have not been read yet."""

    dataset: Any
    indices: NDArray[np.int64]
    input_shape: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, rows: Any) -> "Items":
        return Items(self.dataset, self.indices[rows], self.input_shape)


Labels: TypeAlias = NDArray[Any] | Texts
Inputs: TypeAlias = NDArray[Any] | scipy.sparse.csr_array | Cells | Pairs | Items


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a source.

    Attributes:
        labels: None where the source has none. For items whose labels are arrays, or are left raw, it has
            no rows and only shows their type and shape.
        names: Of an array's columns, where it came from a data frame.
        label_column: Where the labels were, if they were cut out of a matrix.
    """

    inputs: Inputs
    labels: Labels | None
    where: Where
    weights: NDArray[np.float64] | None = None
    names: tuple[str, ...] | None = None
    label_column: int | None = None

    def __len__(self) -> int:
        inputs = self.inputs
        return inputs.shape[0] if isinstance(inputs, scipy.sparse.csr_array) else len(inputs)

    def select(self, chosen: NDArray[np.bool_]) -> "Block":
        """A copy of the rows where ``chosen`` is true."""
        rows, where = np.flatnonzero(chosen), self.where
        labels = self.labels[rows] if self.labels is not None and len(self.labels) else self.labels
        weights = None if self.weights is None else self.weights[rows]

        def origin(row: int) -> str:
            return where(int(np.flatnonzero(chosen)[row]))

        return replace(self, inputs=self.inputs[rows], labels=labels, where=origin, weights=weights)


def numbered(name: str, first: int) -> Where:
    """For rows that are known by their index, which counts from 0 as in Python."""
    return lambda row: f"{name}, row {first + row}"
