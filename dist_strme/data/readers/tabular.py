"""What the readers of table files share: partition folders, and what Arrow's metadata says of columns."""

import json
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from dist_strme.data import limits
from dist_strme.data.encoding import Column, Schema
from dist_strme.data.readers.files import File
from dist_strme.data.source import Block, Reading, Source, Where
from dist_strme.data.tables.columns import listed
from dist_strme.data.tables.dates import readings
from dist_strme.data.tables.heading import Chunk, Chunks, Heading
from dist_strme.data.tables.numerals import is_number
from dist_strme.data.tables.parsing import decoded_column, table_blocks
from dist_strme.errors import InputError

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class TableSource(Source):
    """Files of one table, found below ``folder``. A folder named ``region=north`` adds a column."""

    def __init__(self, files: Sequence[File], folder: str) -> None:
        self.files, self.folder = files, folder
        self.nbytes = sum(file.size for file in files)

    @abstractmethod
    def read(self, reading: Reading) -> tuple[Heading, Chunks]:
        """The first file's heading, and this rank's rows. A heading's subject is the path of its file."""

    def blocks(self, reading: Reading) -> Iterator[Block]:
        heading, chunks = self.read(reading)
        values = {} if reading.legacy else self._partitions(heading, reading)
        if not values:
            return table_blocks(heading, chunks, reading)
        reading.note(f"The names of the folders give {listed(values)}.")
        # Files come sorted by these values, so the first rows cannot tell what such a column holds.
        mixed = {
            key
            for key, given in values.items()
            if not any(all(map(test, filter(None, given.values()))) for test in (is_number, readings))
        }

        def widened(narrow: Heading) -> Heading:
            return replace(
                narrow,
                names=(*narrow.names, *values),
                written=(*narrow.written, *values),
                categorical=narrow.categorical | mixed,
                partitions=len(values),
            )

        def with_partitions() -> Iterator[Chunk]:
            narrow = wide = heading
            for at, chunk in enumerate(chunks()):
                if at == 0 or chunk.heading is not narrow:
                    narrow, wide = chunk.heading, widened(chunk.heading)
                cells = (pa.scalar(given[narrow.subject], pa.string()) for given in values.values())
                yield Chunk(
                    wide, chunk.columns + [pa.repeat(cell, len(chunk)) for cell in cells], chunk.where
                )

        return table_blocks(widened(heading), with_partitions, reading)

    def _partitions(self, heading: Heading, reading: Reading) -> dict[str, dict[str, str | None]]:
        """For each column that the files lack and their folders give, its value in each file."""
        named = {file.path: _named(file.path.split("/")) for file in self.files}
        if reading.encoding is None:
            keys = [key for file in self.files for key in _named(file.below(self.folder))]
        else:
            # A model finds its columns in the whole path, so it can be given a single partition.
            layout = expected_schema(reading) or reading.encoding.image_table
            given = {key for values in named.values() for key in values}
            keys = [column.name for column in layout.columns if column.name in given] if layout else []
        keys = [key for key in dict.fromkeys(keys) if key not in heading.names]
        return {key: {path: values.get(key) for path, values in named.items()} for key in keys}


def expected_schema(reading: Reading) -> Schema | None:
    """The model's columns: its training table's, or the names of a numeric frame. None if it has neither."""
    encoding = reading.encoding
    if encoding is None or encoding.layout is not None or encoding.names is None:
        return None if encoding is None else encoding.layout
    return Schema(tuple(Column(name, "number") for name in encoding.names), named=True)


def like_the_first(heading: Heading, expected: Schema | None) -> Schema:
    """What a source's later files should resemble."""
    columns = tuple(Column(name, "dropped") for name in heading.names)
    return expected or Schema(columns, heading.named, heading.decimal)


def typed_heading(file: File, schema: pa.Schema, reading: Reading) -> tuple[Heading, list[int]]:
    """The heading of a Parquet or Arrow file and its columns' positions, leaving out a pandas index."""
    if any(_nesting(field.type) > limits.NESTING for field in schema):
        raise too_deep(file.path)
    pandas = _metadata(schema, b"pandas")
    index = _described(pandas, "index_columns", list)
    places = [at for at, name in enumerate(schema.names) if name not in index]
    if named := [name for name in schema.names if name in index and not name.startswith("__")]:
        reading.note(f"A stored index is not used as a feature: {listed(named)}.")
    coded = {field.name for field in schema if pa.types.is_dictionary(field.type)}
    for column in _described(pandas, "columns", list):
        if _described(column, "pandas_type", str) == "categorical":
            coded.add(_described(column, "field_name", str))
    features = _described(_described(_metadata(schema, b"huggingface"), "info", dict), "features", dict)
    coded |= {name for name, kind in features.items() if _described(kind, "_type", str) == "ClassLabel"}
    names = schema.names
    heading = Heading.of(file.path, [names[at] for at in places], len(places), reading.options.decimal)
    return replace(heading, categorical=frozenset(name.strip() for name in coded)), places


def typed_chunks(
    file: File, heading: Heading, places: list[int], batch: pa.RecordBatch, first: int, share: tuple[int, int]
) -> Iterator[Chunk]:
    """The rows of a batch, which begins at row ``first`` of its file, that are in this rank's share."""
    start, stop = max(share[0], first), min(share[1], first + len(batch))
    values = max(len(places), batch.get_total_buffer_size() // (8 * len(batch) or 1))
    step = rows_at_once(values, share[1] - share[0])
    for row in range(start, stop, step):
        rows = batch[row - first : min(row + step, stop) - first]
        yield Chunk(heading, [decoded_column(rows.column(at)) for at in places], _rows(file, row))


def rows_at_once(values_in_a_row: int, rows: int = 0) -> int:
    """The rows in one chunk.

    It grows with ``rows``, since NumPy puts large blocks into huge pages, which fill far faster.
    """
    values = min(max(rows * values_in_a_row // 32, 2**17), 2**21)
    return max(values // max(values_in_a_row, 1), 256)


def row_shares(
    files: Sequence[File], count_rows: Callable[[File], int], reading: Reading
) -> list[tuple[File, int, int]]:
    """This rank's even share of the files' rows. Each file is counted by one rank only."""
    ranks = reading.ranks
    counts = ranks.gather([count_rows(file) for file in files[slice(*ranks.share(len(files)))]])
    shares = ranks.shares([count for part in counts for count in part])
    return [(files[at], start, stop) for at, start, stop in shares]


def too_deep(where: str) -> InputError:
    return InputError(f"{where} has values nested more than {limits.NESTING} deep, which is the limit.")


def _named(steps: list[str]) -> dict[str, str | None]:
    """The values that the folders of a path stand for, as Hive, Spark and pandas write them."""
    pairs = (step.split("=", 1) for step in steps[:-1] if "=" in step[1:])
    return {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}


def _nesting(kind: pa.DataType) -> int:
    depth, level = 0, [kind]
    while level := [each.field(at).type for each in level for at in range(each.num_fields)]:
        depth += 1
    return depth


def _metadata(schema: pa.Schema, key: bytes) -> Any:
    try:
        return json.loads((schema.metadata or {}).get(key, b"{}"))
    except (ValueError, RecursionError):
        return {}


def _described(metadata: Any, key: str, kind: type) -> Any:
    """An entry of some writer's metadata; an empty one if it is absent or of another type."""
    value = metadata.get(key) if isinstance(metadata, dict) else None
    return value if isinstance(value, kind) else kind()


def _rows(file: File, first: int) -> Where:
    return lambda row: f"{file.path}, row {first + row + 1}"
