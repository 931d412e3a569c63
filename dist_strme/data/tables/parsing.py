"""From a table's Arrow columns to blocks: deciding each column's role, and parsing its cells."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.encoding import Column, Encoding, Role, Schema
from dist_strme.data.source import Block, Cells, Labels, Reading, Texts, Where, numbered
from dist_strme.data.tables.columns import too_many_categories
from dist_strme.data.tables.heading import Heading
from dist_strme.data.tables.numerals import (
    MISSING,
    BadNumber,
    as_floats,
    is_missing,
    is_number,
    parse_numbers,
)
from dist_strme.errors import InputError

# A column holds numbers if most of its first values are numbers. A later one that is not is an error.
_SURVEYED = 100
_CHUNK_CELLS = 2**18


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows, as one Arrow array for each name of the heading."""

    heading: Heading
    columns: list[pa.Array]
    where: Where


def table_blocks(
    heading: Heading, chunks: Callable[[], Iterator[Chunk]], reading: Reading, holds_labels: bool = True
) -> Iterator[Block]:
    """This rank's chunks, parsed. ``chunks`` is called twice, and ``heading`` is the same on all ranks."""
    encoding = reading.encoding
    if encoding is None:
        layout, text_labels = _decide(heading, chunks, reading, holds_labels)
    else:
        layout = encoding.layout or _plain_layout(encoding, heading, reading, holds_labels)
        text_labels = encoding.classes is not None and isinstance(encoding.classes[0], str | bool)
    parser = _Parser(layout, text_labels, reading, holds_labels)
    nothing = [pa.nulls(0, pa.string())] * len(heading.names)
    yield parser.parse(Chunk(heading, nothing, numbered(heading.subject, 0)))
    for chunk in chunks():
        yield parser.parse(chunk)
    pa.default_memory_pool().release_unused()


def _decide(
    heading: Heading, chunks: Callable[[], Iterator[Chunk]], reading: Reading, holds_labels: bool
) -> tuple[Schema, bool]:
    """The layout without its statistics, and whether the labels are text."""
    options = reading.options
    roles = _flagged_roles(heading, reading, holds_labels)
    target = next((at for at, role in roles.items() if role == "target"), None)
    verbatim = {heading.find(column, "--categorical") for column in options.categorical}
    kept = [at for at in range(len(heading.names)) if at not in roles or at == target]
    numeric = _survey(heading, chunks, [at for at in kept if at not in verbatim], reading)
    columns = []
    for at, name in enumerate(heading.names):
        role: Role = "number" if numeric.get(at) else "category"
        if at in roles:
            role = roles[at]
        elif at not in numeric and at not in verbatim:
            role = "dropped"
            reading.warn(f"{heading.subject}: {heading.describe(at)} is empty, and is left out.")
        columns.append(Column(name, role, verbatim=at in verbatim))
    return Schema(tuple(columns), heading.named, heading.decimal), not numeric.get(target or 0, False)


def _flagged_roles(heading: Heading, reading: Reading, holds_labels: bool) -> dict[int, Role]:
    """The columns that are no features, by their index."""
    options = reading.options
    roles: dict[int, Role] = {heading.find(column, "--drop"): "dropped" for column in options.drop}
    flags: dict[Role, str | int | None] = {"weight": options.weight, "offset": options.offset}
    for role, column in (flags | {"target": options.target if holds_labels else None}).items():
        if column is not None and roles.setdefault(at := heading.find(column, f"--{role}"), role) != role:
            other = "--drop leaves out" if roles[at] == "dropped" else f"--{roles[at]} names"
            raise InputError(f"{other} {heading.describe(at)}, which --{role} names.")
    free = [at for at in range(len(heading.names)) if at not in roles]
    if holds_labels and options.target is None and free:
        roles[free.pop()] = "target"
    if not free:
        raise InputError(
            f"{heading.subject} has no column left for features. Check --delimiter, --format and --drop."
        )
    for at, role in roles.items():
        if role == "target":
            reading.note(f"The labels are {heading.describe(at)}; --target chooses another.")
    return roles


def _survey(
    heading: Heading, chunks: Callable[[], Iterator[Chunk]], asked: list[int], reading: Reading
) -> dict[int, bool]:
    """For each column that has values, whether it is numeric. The first values in the source decide."""
    votes: dict[int, list[bool]] = {at: [] for at in asked}
    everything = Schema(tuple(Column(name, "dropped") for name in heading.names), heading.named)
    for chunk in chunks():
        places = chunk.heading.match(everything, reading)
        for at in asked:
            if (place := places[at]) is not None:
                votes[at] += _votes(chunk.columns[place], _SURVEYED - len(votes[at]))
            else:
                raise InputError(f"{chunk.heading.subject} has no column {heading.names[at]!r}.")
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


def _plain_layout(encoding: Encoding, heading: Heading, reading: Reading, holds_labels: bool) -> Schema:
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
    return Schema(tuple(columns), named=encoding.names is not None)


class _Parser:
    def __init__(self, layout: Schema, text_labels: bool, reading: Reading, holds_labels: bool) -> None:
        self._layout, self._text_labels, self._reading = layout, text_labels, reading
        self._holds_labels = holds_labels
        self._heading: Heading | None = None
        self._places: dict[Role, list[tuple[Column, int]]] = {}
        # While fitting, all blocks stay in memory: they share one copy of each string.
        self._known: dict[str, dict[str, str]] = {}

    def parse(self, chunk: Chunk) -> Block:
        if chunk.heading is not self._heading:
            self._heading, self._places = chunk.heading, defaultdict(list)
            for column, at in zip(
                self._layout.columns, chunk.heading.match(self._layout, self._reading), strict=True
            ):
                if at is not None and column.role != "dropped":
                    self._places[column.role].append((column, at))
        numbers = _numbers(chunk, [at for _, at in self._places["number"]])
        texts = [self._texts(chunk, column, at) for column, at in self._places["category"]]
        labels: Labels | None = None
        for column, at in self._places["target"] if self._holds_labels else ():
            values = chunk.columns[at]
            if pa.types.is_boolean(values.type) and not values.null_count:
                labels = as_floats(values) == 1
            else:
                labels = self._texts(chunk, column, at) if self._text_labels else _numbers(chunk, [at])[:, 0]
        weights = None if self._reading.predicting else self._single(chunk, "weight")
        cells = Cells(self._layout, numbers, texts)
        return Block(cells, labels, chunk.where, weights, offsets=self._single(chunk, "offset"))

    def _single(self, chunk: Chunk, role: Role) -> NDArray[np.float64] | None:
        return next((_numbers(chunk, [at], role)[:, 0] for _, at in self._places[role]), None)

    def _texts(self, chunk: Chunk, column: Column, at: int) -> Texts:
        values = chunk.columns[at]
        encoded = _strings(chunk, at).dictionary_encode()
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


def _numbers(chunk: Chunk, places: list[int], role: Role = "number") -> NDArray[np.float64]:
    rows = len(chunk.columns[0])
    numbers = np.empty((rows, len(places)))
    typed = [
        _is_numeric(chunk.columns[at].type) or pa.types.is_boolean(chunk.columns[at].type) for at in places
    ]
    for into in np.flatnonzero(typed):
        numbers[:, into] = as_floats(chunk.columns[places[into]])
    if np.any(typed) and (infinite := np.isinf(numbers) & typed).any():
        row, into = np.argwhere(infinite)[0]
        raise _bad_cell(chunk, int(row), places[into], role)
    # One conversion for all columns of text, since a wide table has few rows in a chunk.
    if written := [into for into, is_typed in enumerate(typed) if not is_typed]:
        cells = pa.concat_arrays([_strings(chunk, places[into]) for into in written])
        try:
            numbers[:, written] = parse_numbers(cells, chunk.heading.decimal).reshape(len(written), rows).T
        except BadNumber as bad:
            raise _bad_cell(chunk, bad.at % rows, places[written[bad.at // rows]], role) from None
    return numbers


def _bad_cell(chunk: Chunk, row: int, at: int, role: Role) -> InputError:
    cell, heading = str(chunk.columns[at][row].as_py()).strip(), chunk.heading
    name = heading.names[at]
    cure = f"Correct it, or pass --categorical {name!r} or --drop {name!r} when training."
    if role in ("weight", "offset"):
        cure = f"Each row's {role} must be one."
    if is_number(cell) and ("," in cell or heading.decimal == ","):
        cure = f"The decimal mark is taken to be {heading.decimal!r}; --decimal sets it."
    return InputError(
        f"{chunk.where(row)}, {heading.describe(at)}: {cell[:60]!r} is not a finite number. {cure}"
    )


def _strings(chunk: Chunk, at: int) -> pa.Array:
    values = chunk.columns[at]
    try:
        return values if values.type == pa.string() else values.cast(pa.string())
    except pa.ArrowException:
        raise InputError(
            f"{chunk.heading.subject}: {chunk.heading.describe(at)} holds {values.type}, which is neither "
            f"numbers nor text. Leave it out with --drop {chunk.heading.names[at]!r}."
        ) from None


def _is_numeric(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def as_table(frame: Any) -> pa.Table:
    """A frame of pandas, Polars or Arrow, or a matrix, as Arrow columns. Their names are not kept."""
    if isinstance(frame, np.ndarray):
        columns = [_column(column) for column in frame.T]
    elif hasattr(frame, "iloc"):
        columns = [_column(column) for _, column in frame.items()]
    else:
        columns = pa.table(frame).columns
    # Views of strings can be neither taken from nor sent to a rank apart from the whole.
    for at, column in enumerate(columns):
        if pa.types.is_string_view(column.type):
            columns[at] = column.cast(pa.large_string())
        elif pa.types.is_dictionary(column.type) and pa.types.is_string_view(column.type.value_type):
            columns[at] = column.cast(pa.dictionary(column.type.index_type, pa.large_string()))
    return pa.table(columns, names=[str(at) for at in range(len(columns))])


def frame_blocks(whole: Block, reading: Reading) -> Iterator[Block]:
    """``whole`` holds an Arrow table or a matrix. Without labels beside it, they are one of its columns."""
    table: Any = whole.inputs
    if scipy.sparse.issparse(table) or len(table.shape) != 2:
        raise InputError("The columns of a table are needed here: pass a data frame or a dense matrix.")
    table = as_table(table) if isinstance(table, np.ndarray) else table
    encoding = reading.encoding
    plain = reading.predicting and encoding is not None and encoding.layout is None
    indices = all(pa.types.is_integer(column.type) and not column.null_count for column in table.columns)
    if plain and indices and table.num_columns and reading.options.keep_integer_features:
        yield replace(whole, inputs=np.column_stack([column.to_numpy() for column in table.columns]))
        return
    heading = Heading.of("The data", whole.names, table.num_columns, reading.options.decimal)
    step = max(_CHUNK_CELLS // max(table.num_columns, 1), 256)

    def chunks() -> Iterator[Chunk]:
        for start in range(0, len(table), step):
            columns = [column.combine_chunks() for column in table[start : start + step].columns]
            yield Chunk(heading, columns, _shifted(whole.where, start))

    start = 0
    for block in table_blocks(heading, chunks, reading, holds_labels=whole.labels is None and not plain):
        rows = slice(start, start + len(block))
        labels = block.labels if whole.labels is None else whole.labels[rows]
        if whole.weights is not None and block.weights is not None:
            raise InputError("The weights are given twice: as a column, and beside the data.")
        weights = block.weights if whole.weights is None else whole.weights[rows]
        offsets = block.offsets if whole.offsets is None else whole.offsets[rows]
        yield replace(block, labels=labels, weights=weights, offsets=offsets)
        start = rows.stop


def _column(values: Any) -> Any:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError):  # Numbers and text in one column.
        return pa.array([None if value is None else str(value) for value in values], pa.string())


def _shifted(where: Where, first: int) -> Where:
    return lambda row: where(first + row)
