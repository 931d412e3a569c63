"""From a table's Arrow columns to blocks: parsing the cells of each column as its role demands."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.encoding import Column, Encoding, Role, Schema
from dist_strme.data.source import Block, Cells, Labels, Reading, Texts, Where, numbered
from dist_strme.data.tables import dates, lists
from dist_strme.data.tables.columns import TOTAL, too_many_categories
from dist_strme.data.tables.heading import Chunk, Chunks, Heading
from dist_strme.data.tables.non_data import without_totals
from dist_strme.data.tables.numerals import (
    MISSING,
    BadNumber,
    as_floats,
    is_number,
    is_numeric_type,
    parse_numbers,
)
from dist_strme.data.tables.survey import decide, survey, with_date_orders
from dist_strme.errors import InputError

_CHUNK_CELLS = 2**18


def table_blocks(
    heading: Heading, chunks: Chunks, reading: Reading, holds_labels: bool = True, in_file: bool = True
) -> Iterator[Block]:
    """This rank's chunks, parsed. ``heading`` is the same on all ranks.

    A final row of totals is skipped only if the table is ``in_file``, never in a data frame.
    """
    layout, text_labels = _schema(heading, chunks, reading, holds_labels)
    parser = _Parser(layout, text_labels, reading, holds_labels)
    nothing = Chunk(heading, [pa.nulls(0, pa.string())] * len(heading.names), numbered(heading.subject, 0))
    if any(column.kind == "image" for column in layout.columns):
        from dist_strme.data.readers.images import embedded_blocks

        yield from embedded_blocks(map(parser.images, chunks()), layout, reading)
        return
    yield parser.parse(nothing)
    if in_file and not reading.legacy:
        yield from without_totals(chunks(), parser.parse, reading)
    else:
        yield from map(parser.parse, chunks())
    pa.default_memory_pool().release_unused()


def _schema(heading: Heading, chunks: Chunks, reading: Reading, holds_labels: bool) -> tuple[Schema, bool]:
    """The table's schema, and whether the labels are text."""
    encoding = reading.encoding
    if encoding is None:
        return decide(heading, chunks, reading, holds_labels)
    layout = encoding.layout or encoding.image_table
    # A model of images may have been trained on other images than a table's.
    asked = list(range(len(heading.names))) if layout is None and len(encoding.input_shape) == 3 else []
    if asked and "image" in survey(heading, chunks, asked, reading).values():
        return decide(heading, chunks, replace(reading, warnings=[]), not reading.predicting)
    layout = layout or _plain_layout(encoding, heading, reading, holds_labels)
    text_labels = encoding.classes is not None and isinstance(encoding.classes[0], str | bool)
    return with_date_orders(layout, heading, chunks, reading), text_labels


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
        # For each role: a field's first column, its place in the chunk, and its number of columns.
        # Prose is among the categories, since both are parsed as strings.
        self._places: dict[Role, list[tuple[Column, int, int]]] = {}
        # While fitting, all blocks stay in memory: they share one copy of each string.
        self._known: dict[str, dict[str, str]] = {}

    def parse(self, chunk: Chunk) -> Block:
        self._match(chunk.heading)
        numbers = self._numbers(chunk, self._places["number"])
        texts = [self._texts(chunk, column, at) for column, at, _ in self._places["category"]]
        weights = None if self._reading.predicting else self._single(chunk, "weight")
        cells, offsets = Cells(self._layout, numbers, texts), self._single(chunk, "offset")
        return Block(cells, self._labels(chunk, padded=True), chunk.where, weights, offsets=offsets)

    def images(self, chunk: Chunk) -> tuple[pa.Array, Labels | None, Where]:
        """For a table whose only feature is an image."""
        self._match(chunk.heading)
        if self._layout.having("weight", "offset"):
            raise InputError("--weight and --offset cannot be used with a column of images.")
        return chunk.columns[self._places["number"][0][1]], self._labels(chunk, padded=False), chunk.where

    def _match(self, heading: Heading) -> None:
        if heading is not self._heading:
            self._heading, self._places = heading, defaultdict(list)
            for field, at in zip(
                self._layout.fields(), heading.match(self._layout, self._reading), strict=True
            ):
                if at is not None:
                    role: Role = "category" if field[0].role == "text" else field[0].role
                    self._places[role].append((field[0], at, len(field)))

    def _labels(self, chunk: Chunk, padded: bool) -> Labels | None:
        """``padded`` keeps stray spaces while the classes are being found, so that they are pointed out."""
        if not self._holds_labels or not self._places["target"]:
            return None
        column, at, _ = self._places["target"][0]
        values = chunk.columns[at]
        if pa.types.is_boolean(values.type) and not values.null_count:
            return as_floats(values) == 1
        if self._text_labels:
            return self._texts(
                chunk, column, at, padded and not column.verbatim and not self._reading.encoding
            )
        return self._single(chunk, "target")

    def _single(self, chunk: Chunk, role: Role) -> NDArray[np.float64] | None:
        return self._numbers(chunk, self._places[role])[:, 0] if self._places[role] else None

    def _numbers(self, chunk: Chunk, fields: list[tuple[Column, int, int]]) -> NDArray[np.float64]:
        rows, into = len(chunk), 0
        # Column-major, since the values are written, and their statistics computed, a column at a time.
        numbers = np.empty((rows, sum(width for _, _, width in fields)), order="F")
        typed: dict[int, tuple[Column, int]] = {}
        written: dict[int, tuple[Column, int]] = {}
        for column, at, width in fields:
            values = chunk.columns[at]
            kind = values.type
            if column.within:
                numbers[:, into : into + width] = _lists(chunk, at, width)
            elif column.kind == "date":
                numbers[:, into] = self._dates(chunk, column, at)
            elif is_numeric_type(kind) or pa.types.is_boolean(kind):
                numbers[:, into], typed[into] = as_floats(values), (column, at)
            elif pa.types.is_duration(kind) and not self._reading.legacy:
                numbers[:, into] = dates.as_seconds(values)
            else:
                written[into] = column, at
            into += width
        if typed and (infinite := np.isinf(numbers)).any():
            for row, into in np.argwhere(infinite).tolist():
                if into in typed:
                    raise _bad_cell(chunk, row, *typed[into])
        # One conversion for all columns of text, since a wide table has few rows in a chunk.
        if written:
            cells = pa.concat_arrays([_strings(chunk, at) for _, at in written.values()])
            try:
                numbers[:, list(written)] = (
                    parse_numbers(cells, chunk.heading.decimal).reshape(len(written), rows).T
                )
            except BadNumber as bad:
                raise _bad_cell(chunk, bad.at % rows, *list(written.values())[bad.at // rows]) from None
        return numbers

    def _dates(self, chunk: Chunk, column: Column, at: int) -> NDArray[np.float64]:
        if dates.is_date_type(chunk.columns[at].type):
            return dates.as_seconds(chunk.columns[at])
        around = None if self._reading.encoding is None else (column.mean, column.scale)
        try:
            seconds, counted = dates.parse_dates(_strings(chunk, at), column.order, around)
        except BadNumber as bad:
            raise _bad_cell(chunk, bad.at, column, at) from None
        if counted:
            self._reading.warn(
                f"{chunk.heading.subject}: {chunk.heading.describe(at)} has numbers for dates. They are read "
                "as Unix time or Excel's days, in the unit that puts them near the training dates."
            )
        return seconds

    def _texts(self, chunk: Chunk, column: Column, at: int, padded: bool = False) -> Texts:
        values = chunk.columns[at]
        encoded = _strings(chunk, at).dictionary_encode()
        known = self._known.setdefault(column.name, {}) if self._reading.encoding is None else {}
        missing = ("",) if column.verbatim and not is_numeric_type(values.type) else MISSING
        index: dict[str, int] = {}
        codes = []
        for cell in encoded.dictionary.to_pylist():
            name = cell if padded else cell.strip()
            absent = cell.strip().lower() in missing
            codes.append(-1 if absent else index.setdefault(known.setdefault(name, name), len(index)))
        if len(known) > limits.CATEGORIES and column.role != "text":
            raise too_many_categories(column)
        places = np.nan_to_num(as_floats(encoded.indices), nan=-1).astype(np.intp)
        return Texts(np.array([*codes, -1], np.int32)[places], list(index))


def _lists(chunk: Chunk, at: int, width: int) -> NDArray[np.float64]:
    try:
        return lists.as_matrix(chunk.columns[at], width)
    except lists.BadList as bad:
        raise InputError(
            f"{chunk.where(bad.at)}, {chunk.heading.describe(at)} {bad.fault}. "
            f"Correct it, or pass --drop {chunk.heading.names[at]!r} when training."
        ) from None


def _bad_cell(chunk: Chunk, row: int, column: Column, at: int) -> InputError:
    cell, heading = str(chunk.columns[at][row].as_py()).strip(), chunk.heading
    name, fault = heading.names[at], "a date" if column.kind == "date" else "a finite number"
    cure = f"Correct it, or pass --categorical {name!r} or --drop {name!r} when training."
    words = [str(value) for each in chunk.columns if (value := each[row].as_py()) not in (None, "")]
    if TOTAL.fullmatch(cell):
        cure = "If this is a row of totals, remove it: only a file's last row is skipped as one."
    elif len(words) > 2 and not any(map(is_number, words)):
        cure = "Its row has no number at all. If that is a row of units or a second header, remove it."
    elif column.role in ("weight", "offset"):
        cure = f"Each row's {column.role} must be a finite number."
    elif column.kind == "date" and dates.readings(cell):
        fault = f"a date in the order {dates.ORDERS[column.order]}" if column.order else "an unambiguous date"
        cure = "Write all dates of the column in one order, and name it with --date-order."
    elif column.kind != "date" and is_number(cell) and ("," in cell or heading.decimal == ","):
        cure = f"The decimal mark is taken to be {heading.decimal!r}; --decimal sets it."
    return InputError(f"{chunk.where(row)}, {heading.describe(at)}: {cell[:60]!r} is not {fault}. {cure}")


def _strings(chunk: Chunk, at: int) -> pa.Array:
    values = chunk.columns[at]
    try:
        return values if values.type == pa.string() else values.cast(pa.string())
    except pa.ArrowException:
        raise InputError(
            f"{chunk.heading.subject}: {chunk.heading.describe(at)} holds {str(values.type)[:80]}, which is "
            f"neither numbers nor text. Leave it out with --drop {chunk.heading.names[at]!r}."
        ) from None


def plain_column(values: Any) -> Any:
    """An Arrow array or chunked array with the same values, without extension types or string views."""
    if isinstance(values.type, pa.BaseExtensionType):
        values = (
            values.cast(values.type.storage_type) if isinstance(values, pa.ChunkedArray) else values.storage
        )
    kind = values.type
    # Arrow's ``take`` does not support views, and a slice of one cannot be sent without all its buffers.
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        return values.cast(pa.large_string() if pa.types.is_string_view(kind) else pa.large_binary())
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        return values.cast(pa.dictionary(kind.index_type, pa.large_string()))
    return values


def decoded_column(values: pa.Array) -> pa.Array:
    """Without its dictionary, if it has one. The heading remembers that it is categorical."""
    values = plain_column(values)
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values


def as_table(frame: Any) -> pa.Table:
    """A frame of pandas, Polars or Arrow, or a matrix, as Arrow columns. Their names are not kept."""
    if isinstance(frame, np.ndarray):
        columns = [as_column(column) for column in frame.T]
    elif hasattr(frame, "iloc"):
        columns = [as_column(column) for _, column in frame.items()]
    else:
        columns = pa.table(frame).columns
    return pa.table([*map(plain_column, columns)], names=[str(at) for at in range(len(columns))])


def frame_blocks(whole: Block, reading: Reading) -> Iterator[Block]:
    """Parse the Arrow table or matrix in ``whole``. If no labels are given, one column holds them."""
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
    coded = (
        name
        for name, kind in zip(heading.names, table.schema.types, strict=True)
        if pa.types.is_dictionary(kind)
    )
    heading = replace(heading, categorical=frozenset(coded))
    step = max(_CHUNK_CELLS // max(table.num_columns, 1), 256)

    def chunks() -> Iterator[Chunk]:
        for start in range(0, len(table), step):
            columns = [
                decoded_column(column.combine_chunks()) for column in table[start : start + step].columns
            ]
            yield Chunk(heading, columns, _shifted(whole.where, start))

    start = 0
    for block in table_blocks(heading, chunks, reading, whole.labels is None and not plain, in_file=False):
        if block.image_table is not None and whole.labels is not None:
            raise InputError("Pass a frame of images alone, with the labels as one of its columns.")
        rows = slice(start, start + len(block))
        labels = block.labels if whole.labels is None else whole.labels[rows]
        if whole.weights is not None and block.weights is not None:
            raise InputError("The weights are given twice: as a column and as an array. Pass only one.")
        weights = block.weights if whole.weights is None else whole.weights[rows]
        offsets = block.offsets if whole.offsets is None else whole.offsets[rows]
        yield replace(block, labels=labels, weights=weights, offsets=offsets)
        start = rows.stop


def as_column(values: Any) -> Any:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # Numbers and text in one column.
        return pa.array([None if value is None else str(value) for value in values], pa.string())


def _shifted(where: Where, first: int) -> Where:
    return lambda row: where(first + row)
