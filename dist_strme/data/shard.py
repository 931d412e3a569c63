"""What the data layer is asked for, and what it hands to one worker."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Gather: TypeAlias = Callable[[Any], list[Any]]
"""Exchanges one small picklable value between all ranks; returns them in rank order."""

Task: TypeAlias = Literal["auto", "classification", "regression", "counts", "raw"]


@dataclass(frozen=True)
class DataOptions:
    """How to read and encode a data set.

    Attributes:
        task: ``counts`` is regression on non-negative targets. ``raw`` leaves the targets as they are,
            for a loss of the user's own.
        keep_class_indices: Labels that are all non-negative integers are class indices already, as a
            user's own module expects; ``classes`` is then 0 to the largest.
        several_labels: Whether a row may have several class labels, or a probability for each class.
            They are then ``raw``.
        dtype: Of floating-point features and regression targets. Integer arrays keep their type when
            ``keep_integer_features`` is set, for embeddings.
        weight: The table's column of row weights, by name or number from 1. It is not used as a feature.
        offset: Likewise its column of offsets, which prediction reads too.
        text: A column that is prose, whether or not it looks so.
        most_words: The largest number of features that a column of prose may become.
    """

    task: Task = "auto"
    holdout: float = 0.0
    seed: int = 0
    dtype: Literal["float32", "float64"] = "float32"
    keep_class_indices: bool = False
    keep_integer_features: bool = False
    several_labels: bool = False
    target: str | int | None = None
    drop: tuple[str | int, ...] = ()
    format: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    categorical: tuple[str | int, ...] = ()
    index_base: int | None = None
    weight: str | int | None = None
    offset: str | int | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    text: str | int | None = None
    most_words: int = 2**18


@runtime_checkable
class LazyRows(Protocol):
    """Rows that are read when asked for: a map-style ``Dataset`` or a folder of images."""

    def __len__(self) -> int: ...

    def take(self, rows: NDArray[np.int64], seeds: NDArray[np.int64] | None = None) -> tuple[Any, Any]:
        """The collated inputs and encoded targets of these local rows, as tensors.

        With one seed a row, random augmentation repeats exactly and the global generators are left as
        they were.
        """


Features: TypeAlias = NDArray[Any] | scipy.sparse.csr_array | LazyRows


@dataclass
class Shard:
    """One worker's rows in the order of the source: rows ``first`` onwards of ``total``. May be empty.

    Attributes:
        features: A C-contiguous array (rows, ...), CSR with sorted, distinct indices, or lazy rows.
        targets: int64 class indices, or floats; None for lazy rows, which bring their own.
        weights: Row weights, scaled so that their mean over all shards is 1.
        offsets: One number a row, to be added to a linear model's output.
    """

    features: Features
    targets: NDArray[Any] | None
    first: int
    total: int
    weights: NDArray[np.float64] | None = None
    offsets: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        features = self.features
        return (
            features.shape[0] if isinstance(features, np.ndarray | scipy.sparse.csr_array) else len(features)
        )
