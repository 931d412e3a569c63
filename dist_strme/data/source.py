"""What a reader is: a source that yields blocks of parsed rows, while all ranks read it together."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from types import TracebackType
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data.encoding import Encoding, Schema
from dist_strme.data.shard import DataOptions, Gather
from dist_strme.errors import InputError

Where: TypeAlias = Callable[[int], str]
"""Names a block's row for a message, as in ``train.csv, line 12``."""
T = TypeVar("T")
_STREAMED_VALUES = 2**21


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

    layout: Schema
    numbers: NDArray[np.float64]
    texts: list[Texts]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Any) -> "Cells":
        return Cells(self.layout, self.numbers[rows], [texts[rows] for texts in self.texts])


@dataclass(frozen=True)
class Pairs:
    """LIBSVM rows with their indices as written. The index base and width are decided from all rows."""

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
        image_table: The columns of a table that held the images.
    """

    inputs: Inputs
    labels: Labels | None
    where: Where
    weights: NDArray[np.float64] | None = None
    names: tuple[str, ...] | None = None
    label_column: int | None = None
    offsets: NDArray[np.float64] | None = None
    image_table: Schema | None = None

    def __len__(self) -> int:
        inputs = self.inputs
        return inputs.shape[0] if isinstance(inputs, scipy.sparse.csr_array) else len(inputs)

    def select(self, chosen: NDArray[np.bool_]) -> "Block":
        """A copy of the rows where ``chosen`` is true."""
        rows, where = np.flatnonzero(chosen), self.where
        labels = self.labels[rows] if self.labels is not None and len(self.labels) else self.labels
        weights, offsets = (None if each is None else each[rows] for each in (self.weights, self.offsets))

        def origin(row: int) -> str:
            return where(int(np.flatnonzero(chosen)[row]))

        inputs = self.inputs[rows]
        return replace(self, inputs=inputs, labels=labels, where=origin, weights=weights, offsets=offsets)

    def check_weights_and_offsets(self) -> None:
        weights, offsets = self.weights, self.offsets
        if weights is not None and not (valid := np.isfinite(weights) & (weights >= 0)).all():
            row = int(valid.argmin())
            raise InputError(
                f"{self.where(row)}: the weight is {_shown(weights[row])}. "
                "Weights must be finite and not negative."
            )
        if offsets is not None and not (valid := np.isfinite(offsets)).all():
            row = int(valid.argmin())
            raise InputError(f"{self.where(row)}: the offset is {_shown(offsets[row])}. It must be finite.")


def _shown(number: float) -> str:
    return "missing (NaN)" if np.isnan(number) else f"{number:g}"


def numbered(name: str, first: int) -> Where:
    """For rows that are known by their index, which counts from 0 as in Python."""
    return lambda row: f"{name}, row {first + row}"


class Ranks:
    """A context in which an ``InputError`` on one rank is raised on all.

    A failing rank sends its error message in place of the value that the others expect from their next
    ``gather``. Leaving the context gathers once more, so the others always receive the message.
    """

    def __init__(self, rank: int = 0, size: int = 1, gather: Gather | None = None) -> None:
        if size > 1 and gather is None:
            raise TypeError("Several ranks need a gather function.")
        self.rank = rank
        self.size = size
        self._gather = gather if size > 1 else None
        self._failed = False

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in rank order."""
        return self._exchange(value, None)

    def share(self, count: int) -> tuple[int, int]:
        """The start and stop of this rank's part of ``count`` things."""
        return count * self.rank // self.size, count * (self.rank + 1) // self.size

    def shares(self, lengths: list[int]) -> list[tuple[int, int, int]]:
        """This rank's part of several sequences laid end to end, as (sequence index, start, stop)."""
        start, stop = self.share(sum(lengths))
        shares = []
        for at, length in enumerate(lengths):
            if max(start, 0) < min(stop, length):
                shares.append((at, max(start, 0), min(stop, length)))
            start, stop = start - length, stop - length
        return shares

    def place(self, rows: int) -> tuple[int, int]:
        """The number of this rank's first row, and the total, given how many rows it holds."""
        counts = self.gather(rows)
        return sum(counts[: self.rank]), sum(counts)

    def __enter__(self) -> "Ranks":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self.gather(None)
        elif isinstance(error, InputError) and not self._failed:
            self._exchange(None, str(error))

    def _exchange(self, value: Any, failure: str | None) -> list[Any]:
        if self._gather is None:
            return [value]
        replies = self._gather((value, failure))
        for _, message in replies:
            if message is not None:
                self._failed = True
                raise InputError(message) from None
        return [value for value, _ in replies]


@dataclass
class Reading:
    """One pass of the ranks over a source.

    Attributes:
        encoding: What the rows must fit; None while it is still to be fitted.
        predicting: Labels may be absent, and blocks are small, since each is dropped once it is used.
    """

    options: DataOptions
    ranks: Ranks = field(default_factory=Ranks)
    encoding: Encoding | None = None
    predicting: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def legacy(self) -> bool:
        return self.encoding is not None and self.encoding.legacy

    def spans(self, start: int, stop: int, width: int) -> list[tuple[int, int]]:
        """Rows ``start`` to ``stop``, of ``width`` values each, cut into at least one block."""
        if not self.predicting or start == stop:
            return [(start, stop)]
        step = max(_STREAMED_VALUES // max(width, 1), 1)
        return [(first, min(first + step, stop)) for first in range(start, stop, step)]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


class Source(ABC):
    """A data set that has been found but not read. It can be pickled.

    Attributes:
        location: The absolute path, URL or name that opens it again; None for data in memory.
        test: The set's own test part.
        nbytes: Its rough size.
        own: Whether it holds only this rank's shard, because each rank was given different rows.
        why_whole: The reason why it cannot be one rank's shard; None if it can.
    """

    location: str | None = None
    test: "Source | None" = None
    nbytes: int = 0
    own: bool = False
    why_whole: str | None = None

    def as_own(self) -> "Source":
        if self.why_whole:
            raise InputError(f"The ranks were given different rows. {self.why_whole}")
        marked = copy.copy(self)
        marked.own = True
        return marked

    def part(self, rank: int, size: int) -> "Source":
        """What to send to one of ``size`` ranks: its rows if the data is in memory, else this source."""
        return self

    @abstractmethod
    def blocks(self, reading: Reading) -> Iterator[Block]:
        """This rank's rows, in order, as at least one block. All ranks must call it, as it may gather."""

    @property
    def name(self) -> str:
        """For messages."""
        return self.location or "The data"


def column_index(number: int, count: int, flag: str) -> int:
    """The index of the column that a flag gives by number."""
    if not 1 <= abs(number) <= count:
        raise InputError(f"{flag} {number}: the columns are numbered from 1 to {count}, and -1 is the last.")
    return number - 1 if number > 0 else count + number
