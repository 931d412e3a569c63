"""What CSV, Parquet and data frames share: deciding each column's role, and parsing its cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.blocks import Block, Cells, Labels, Texts, Where, numbered
from dist_strme.data.columns import too_many_categories
from dist_strme.data.encoding import Column, Encoding, Layout, Role
from dist_strme.data.heading import Heading
from dist_strme.data.numerals import MISSING, BadNumber, as_floats, is_missing, is_number, parse_numbers
from dist_strme.data.source import Reading
from dist_strme.errors import InputError

# A column holds numbers if most of its first values are numbers. A later one that is not is an error.
_SURVEYED = 100


@dataclass(frozen=True)
class Piece:
    """Consecutive rows, as one Arrow array for each name of the heading."""

    heading: Heading
    columns: list[pa.Array]
    where: Where


def table_blocks(
    heading: Heading, pieces: Callable[[], Iterator[Piece]], reading: Reading, holds_labels: bool = True
) -> Iterator[Block]:
    """This rank's pieces, parsed. ``pieces`` is called twice, and ``heading`` is the same on all ranks."""
    encoding = reading.encoding
    if encoding is None:
        layout, text_labels = _decide(heading, pieces, reading, holds_labels)
    else:
        layout = encoding.layout or _plain_layout(encoding, heading, reading, holds_labels)
        text_labels = encoding.classes is not None and isinstance(encoding.classes[0], str | bool)
    parser = _Parser(layout, text_labels, reading, holds_labels)
    nothing = [pa.nulls(0, pa.string())] * len(heading.names)
    yield parser.parse(Piece(heading, nothing, numbered(heading.subject, 0)))
    for piece in pieces():
        yield parser.parse(piece)
    pa.default_memory_pool().release_unused()


def _decide(
    heading: Heading, pieces: Callable[[], Iterator[Piece]], reading: Reading, holds_labels: bool
) -> tuple[Layout, bool]:
    """The layout without its statistics, and whether the labels are text."""
    options = reading.options
    dropped = {heading.find(column, "--drop") for column in options.drop}
    verbatim = {heading.find(column, "--categorical") for column in options.categorical}
    kept = [at for at in range(len(heading.names)) if at not in dropped]
    if len(kept) <= holds_labels:
        raise InputError(
            f"{heading.subject} has no column left for features. Check --delimiter, --format and --drop."
        )
    target = None
    if holds_labels:
        target = kept[-1] if options.target is None else heading.find(options.target, "--target")
        if target in dropped:
            raise InputError(f"--drop leaves out {heading.describe(target)}, which --target names.")
        reading.note(f"The labels are {heading.describe(target)}; --target chooses another.")

    numeric = _survey(heading, pieces, [at for at in kept if at not in verbatim], reading)
    columns = []
    for at, name in enumerate(heading.names):
        role: Role = "number" if numeric.get(at) else "category"
        if at == target:
            role = "target"
        elif at in dropped:
            role = "dropped"
        elif at not in numeric and at not in verbatim:
            role = "dropped"
            reading.warn(f"{heading.subject}: {heading.describe(at)} is empty, and is left out.")
        columns.append(Column(name, role, verbatim=at in verbatim))
    return Layout(tuple(columns), heading.named, heading.decimal), not numeric.get(target or 0, False)


def _survey(
    heading: Heading, pieces: Callable[[], Iterator[Piece]], asked: list[int], reading: Reading
) -> dict[int, bool]:
    """For each column that has values, whether it is numeric. The first values in the source decide."""
    votes: dict[int, list[bool]] = {at: [] for at in asked}
    everything = Layout(tuple(Column(name, "dropped") for name in heading.names), heading.named)
    for piece in pieces():
        places = piece.heading.match(everything, reading)
        for at in asked:
            if (place := places[at]) is not None:
                votes[at] += _votes(piece.columns[place], _SURVEYED - len(votes[at]))
            else:
                raise InputError(f"{piece.heading.subject} has no column {heading.names[at]!r}.")
        if not (asked := [at for at in asked if len(votes[at]) < _SURVEYED]):
            break
    replies = reading.ranks.gather({at: bytes(cast) for at, cast in votes.items()})
    first = {at: b"".join(reply[at] for reply in replies)[:_SURVEYED] for at in votes}
    return {at: 2 * sum(cast) > len(cast) for at, cast in first.items() if cast}


def _votes(values: pa.Array, most: int) -> list[bool]:
    if _is_numeric(values.type):
        return [True] * min(int(np.count_nonzero(~np.isnan(as_floats(values)))), most)
    if not _is_text(values.type):
        return [False] * min(len(values) - values.null_count, most)
    votes: list[bool] = []
    for start in range(0, len(values), 2 * _SURVEYED):
        cells = values[start : start + 2 * _SURVEYED].to_pylist()
        verdicts = {cell: is_number(cell) for cell in set(cells) if cell and not is_missing(cell)}
        votes += [verdicts[cell] for cell in cells if cell in verdicts]
        if len(votes) >= most:
            break
    return votes[:most]


def _plain_layout(encoding: Encoding, heading: Heading, reading: Reading, holds_labels: bool) -> Layout:
    """For a model that was trained on arrays: all features are numbers, and one more column is the label."""
    if encoding.features > limits.COLUMNS:
        raise InputError(f"{heading.subject} is a table, but the model takes {encoding.features:,} features.")
    names = encoding.names or [str(at + 1) for at in range(encoding.features)]
    columns = [Column(name, "number") for name in names]
    if holds_labels and encoding.names is None:
        at = len(columns) if encoding.label_column is None else encoding.label_column
        columns.insert(at, Column("label", "target"))
    elif holds_labels and not reading.predicting:
        columns.append(
            Column(heading.names[heading.find(reading.options.target or -1, "--target")], "target")
        )
    return Layout(tuple(columns), named=encoding.names is not None)


class _Parser:
    def __init__(self, layout: Layout, text_labels: bool, reading: Reading, holds_labels: bool) -> None:
        self._layout, self._text_labels, self._reading = layout, text_labels, reading
        self._holds_labels = holds_labels
        self._heading: Heading | None = None
        self._places: dict[Role, list[tuple[Column, int]]] = {}
        # While fitting, all blocks stay in memory: they share one copy of each string.
        self._known: dict[str, dict[str, str]] = {}

    def parse(self, piece: Piece) -> Block:
        if piece.heading is not self._heading:
            self._heading, self._places = piece.heading, {"number": [], "category": [], "target": []}
            for column, at in zip(
                self._layout.columns, piece.heading.match(self._layout, self._reading), strict=True
            ):
                if at is not None and column.role != "dropped":
                    self._places[column.role].append((column, at))
        numbers = _numbers(piece, [at for _, at in self._places["number"]])
        texts = [self._texts(piece, column, at) for column, at in self._places["category"]]
        labels: Labels | None = None
        for column, at in self._places["target"] if self._holds_labels else ():
            values = piece.columns[at]
            if pa.types.is_boolean(values.type) and not values.null_count:
                labels = as_floats(values) == 1
            else:
                labels = self._texts(piece, column, at) if self._text_labels else _numbers(piece, [at])[:, 0]
        return Block(Cells(self._layout, numbers, texts), labels, piece.where)

    def _texts(self, piece: Piece, column: Column, at: int) -> Texts:
        values = piece.columns[at]
        encoded = _strings(piece, at).dictionary_encode()
        known = self._known.setdefault(column.name, {}) if self._reading.encoding is None else {}
        missing = ("",) if column.verbatim and not _is_numeric(values.type) else MISSING
        index: dict[str, int] = {}
        codes = []
        for name in map(str.strip, encoded.dictionary.to_pylist()):
            absent = name.lower() in missing
            codes.append(-1 if absent else index.setdefault(known.setdefault(name, name), len(index)))
        if len(known) > limits.CATEGORIES:
            raise too_many_categories(column)
        places = np.nan_to_num(as_floats(encoded.indices), nan=-1).astype(np.intp)
        return Texts(np.array([*codes, -1], np.int32)[places], list(index))


def _numbers(piece: Piece, places: list[int]) -> NDArray[np.float64]:
    rows = len(piece.columns[0])
    numbers = np.empty((rows, len(places)))
    typed = [
        _is_numeric(piece.columns[at].type) or pa.types.is_boolean(piece.columns[at].type) for at in places
    ]
    for into in np.flatnonzero(typed):
        numbers[:, into] = as_floats(piece.columns[places[into]])
    if np.any(typed) and (infinite := np.isinf(numbers) & typed).any():
        row, into = np.argwhere(infinite)[0]
        raise _bad_cell(piece, int(row), places[into])
    # One conversion for all columns of text, since a wide table has few rows in a piece.
    if written := [into for into, is_typed in enumerate(typed) if not is_typed]:
        cells = pa.concat_arrays([_strings(piece, places[into]) for into in written])
        try:
            numbers[:, written] = parse_numbers(cells, piece.heading.decimal).reshape(len(written), rows).T
        except BadNumber as bad:
            raise _bad_cell(piece, bad.at % rows, places[written[bad.at // rows]]) from None
    return numbers


def _bad_cell(piece: Piece, row: int, at: int) -> InputError:
    cell, heading = str(piece.columns[at][row].as_py()).strip(), piece.heading
    name = heading.names[at]
    cure = f"Correct it, or pass --categorical {name!r} or --drop {name!r} when training."
    if is_number(cell) and ("," in cell or heading.decimal == ","):
        cure = f"The decimal mark is taken to be {heading.decimal!r}; --decimal sets it."
    return InputError(
        f"{piece.where(row)}, {heading.describe(at)}: {cell[:60]!r} is not a finite number. {cure}"
    )


def _strings(piece: Piece, at: int) -> pa.Array:
    values = piece.columns[at]
    try:
        return values if values.type == pa.string() else values.cast(pa.string())
    except pa.ArrowException:
        raise InputError(
            f"{piece.heading.subject}: {piece.heading.describe(at)} holds {values.type}, which is neither "
            f"numbers nor text. Leave it out with --drop {piece.heading.names[at]!r}."
        ) from None


def _is_numeric(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))
