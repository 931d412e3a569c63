"""A table's columns by name: choosing them with flags, and matching them with a model's."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.encoding import Column, Schema
from dist_strme.data.source import Reading, Where, column_index
from dist_strme.data.tables.numerals import as_indices
from dist_strme.data.tables.spelling import folded
from dist_strme.errors import InputError, unknown_name

# What pandas, Dask and Hugging Face call an index that has no name of its own.
_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)*")


@dataclass(frozen=True)
class Heading:
    """The columns of one file or frame.

    Attributes:
        subject: Names the file in messages.
        names: All different. A column without a name has its number, counted from 1.
        named: Whether there is a header.
        written: The names as the header has them.
        distinctive: Whether no row of data could equal the header. A row that does is then a repeated header.
        index: The places of the columns that hold the row labels of pandas or R.
        categorical: The columns that the file or data frame declares categorical.
        partitions: How many of the last columns come from the names of folders.
    """

    subject: str
    names: tuple[str, ...]
    named: bool
    decimal: str = "."
    written: tuple[str, ...] = ()
    distinctive: bool = False
    index: tuple[int, ...] = ()
    categorical: frozenset[str] = frozenset()
    partitions: int = 0

    @classmethod
    def of(
        cls, subject: str, given: Sequence[str] | None, count: int, decimal: str | None = None
    ) -> "Heading":
        if count > limits.COLUMNS:
            raise InputError(f"{subject} has {count:,} columns, and the limit is {limits.COLUMNS:,}.")
        written = tuple(given[at].strip() if given and at < len(given) else "" for at in range(count))
        names, seen = [], Counter[str]()
        for at in range(count):
            name = written[at] or str(at + 1)
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        unnamed = len(list(itertools.takewhile(lambda name: not name, written))) if any(written) else 0
        index = tuple(at for at, name in enumerate(written) if at < unnamed or _INDEX.fullmatch(name))
        return cls(subject, tuple(names), given is not None, decimal or ".", written, index=index)

    def find(self, column: str | int, flag: str) -> int:
        """The index of a column given by name, or by number from 1, or from -1 for the last."""
        if isinstance(column, str):
            if (at := self._index().get(column, self._index().get(folded(column)))) is not None:
                return at
            if not column.strip().removeprefix("-").isdecimal():
                if not self.named:
                    raise InputError(
                        f"{flag} {column}: {self.subject} has no header. "
                        "Give the column's number, or --header."
                    )
                raise unknown_name(f"{flag} column", column, self.names)
        return column_index(int(column), len(self.names) - self.partitions * (int(column) < 0), flag)

    def describe(self, at: int) -> str:
        name = self.names[at]
        return f"column {at + 1}" + ("" if name == str(at + 1) else f" ({name!r})")

    def match(self, layout: Schema, reading: Reading) -> list[int | None]:
        """For each of the layout's fields its index here. None for one that is absent and not needed."""
        fields = [(field[0].within or field[0].name, field[0].role) for field in layout.fields()]
        if self.index and not reading.legacy and not self._shares_index(layout):
            kept = [at for at in range(len(self.names)) if at not in self.index]
            bare = Heading.of(self.subject, [self.written[at] for at in kept], len(kept))
            return [at if at is None else kept[at] for at in replace(bare, index=()).match(layout, reading)]
        if not (self.named and layout.named):
            return self._by_position([role for _, role in fields], reading)
        index = self._index()
        places = [index.get(name, index.get(folded(name))) for name, _ in fields]
        optional = ("target", "dropped", "weight") if reading.predicting else ("target", "dropped")
        for (name, role), at in zip(fields, places, strict=True):
            if at is None and role not in optional:
                raise InputError(
                    f"{self.subject} has no column {name!r}, which the model needs. "
                    f"Its columns are: {', '.join(self.names[:20])}{', …' * (len(self.names) > 20)}."
                )
        if extra := sorted(set(range(len(self.names))) - set(places)):
            names = ", ".join(repr(self.names[at]) for at in extra[:10])
            reading.warn(f"{self.subject}: columns that the model does not know are ignored: {names}.")
        return places

    def places_of(self, first: "Heading", asked: list[int], reading: Reading) -> list[int]:
        """Where some columns of the source's first file are in this one."""
        if self is first:
            return asked
        everything = Schema(tuple(Column(name, "dropped") for name in first.names), first.named)
        places = self.match(everything, reading)
        if absent := [at for at in asked if places[at] is None]:
            raise InputError(f"{self.subject} has no column {first.names[absent[0]]!r}.")
        return [place for at in asked if (place := places[at]) is not None]

    def _shares_index(self, layout: Schema) -> bool:
        """Whether the training table had this index column too.

        An index without a name is called ``1``, and a real column of that name is then ``1 (2)``.
        """
        name, known = self.names[self.index[0]], {column.name for column in layout.columns}
        clashes = name in self.written and not self.written[self.index[0]]
        return layout.named and (f"{name} (2)" if clashes else name) in known

    def _by_position(self, roles: Sequence[str], reading: Reading) -> list[int | None]:
        choices: list[tuple[str, ...]] = [(), ("target",), ("dropped",), ("target", "dropped")]
        if reading.predicting:
            choices += [("target", "weight"), ("target", "weight", "dropped")]
        absent = next((c for c in choices if sum(role not in c for role in roles) == len(self.names)), None)
        if absent is None:
            labelled = f", or {len(roles) - 1} without the label" if "target" in roles else ""
            raise InputError(
                f"{self.subject} has {len(self.names)} columns, but the model takes {len(roles)}{labelled}. "
                "Columns are matched by position unless both this table and the training table have a header."
            )
        if absent == ("target",) and (roles.count("dropped") == 1 or "weight" in roles):
            reading.warn(f"{self.subject} is one column short, which is taken to be the label.")
        numbers = iter(range(len(self.names)))
        return [None if role in absent else next(numbers) for role in roles]

    def _index(self) -> dict[str, int]:
        """Column positions by name. An exact name wins over one that differs in case or spacing."""
        places = list(enumerate(self.names))
        return {folded(name): at for at, name in reversed(places)} | {name: at for at, name in places}


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows, as one Arrow array for each name of the heading."""

    heading: Heading
    columns: list[pa.Array]
    where: Where

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def take(self, rows: NDArray[np.integer]) -> "Chunk":
        indices, where = as_indices(rows), self.where
        columns = [column.take(indices) for column in self.columns]
        return Chunk(self.heading, columns, lambda row: where(int(rows[row])))


Chunks: TypeAlias = Callable[[], Iterator[Chunk]]
"""Starts a new pass over this rank's rows."""
