"""JSON Lines: one object a row, divided between ranks by byte ranges.

Arrow parses a block if it has the keys and types of the one before. Any other block is parsed in Python,
which names a bad line, takes columns of mixed types, and finds the types for the next block.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.json

from dist_strme.data import limits
from dist_strme.data.readers.files import File
from dist_strme.data.readers.tabular import TableSource, expected_schema, too_deep
from dist_strme.data.readers.text import Lines, TextFile, byte_ranges
from dist_strme.data.source import Block, Reading
from dist_strme.data.tables.heading import Chunk, Chunks, Heading
from dist_strme.data.tables.parsing import as_column
from dist_strme.data.tables.spelling import folded
from dist_strme.errors import InputError

Path: TypeAlias = tuple[str, ...]
"""The keys that lead to a value in nested objects. Joined by dots, they name its column."""

_FIRST_ROWS = 100
_BLOCK_CELLS = 2**24
_NO_ROW = re.compile(rb"\s*(?:#|//|$)")
_HINT = "Write one object a line, as pandas does with to_json(orient='records', lines=True)."


class JsonSource(TableSource):
    """A key that a row lacks is a missing value, since Spark leaves out nulls."""

    def __init__(self, files: Sequence[File], folder: str, names: list[str] | None = None) -> None:
        super().__init__(files, folder)
        self._names = names
        self._others: dict[str, None] = {}

    def blocks(self, reading: Reading) -> Iterator[Block]:
        if self._names is not None:
            return super().blocks(reading)
        names = self._first_names(reading)
        source = JsonSource(self.files, self.folder, names)
        if reading.encoding is not None:
            return source.blocks(reading)
        # Keys that the first rows lack are rare, and cost a second pass.
        trial = replace(reading, notes=list(reading.notes), warnings=list(reading.warnings))
        blocks = list(source.blocks(trial))
        if late := [name for part in reading.ranks.gather(list(source._others)) for name in part]:
            return JsonSource(self.files, self.folder, _with_late(names, late)).blocks(reading)
        reading.notes, reading.warnings = trial.notes, trial.warnings
        return iter(blocks)

    def read(self, reading: Reading) -> tuple[Heading, Chunks]:
        names, parser = self._names or [], _Parser()
        heading = Heading.of(self.files[0].path, names, len(names), reading.options.decimal)
        ranges = byte_ranges(self.files, reading.options.encoding, reading.ranks)

        def chunks() -> Iterator[Chunk]:
            for text, start, stop in ranges:
                own = replace(heading, subject=text.file.path)
                for lines in text.lines(start, stop):
                    columns, numbers = parser.parse(lines)
                    self._others |= dict.fromkeys(columns)
                    for name in names:
                        self._others.pop(name, None)
                    _check_width(len(names) + len(self._others), len(numbers), lines)
                    filled = [columns.get(name, pa.nulls(len(numbers))) for name in names]
                    yield _chunk(own, filled, lines, numbers)

        return heading, chunks

    def _first_names(self, reading: Reading) -> list[str]:
        """The keys of the first rows, and of as many more as it takes to find those that are asked for."""
        options, layout = reading.options, expected_schema(reading)
        flagged = [options.target, options.weight, options.offset, options.text]
        flagged += [*options.drop, *options.categorical]
        wanted = {name for name in flagged if isinstance(name, str) and not name.lstrip("-").isdecimal()}
        if layout is not None and layout.named:
            wanted = {c.within or c.name for c in layout.having("number", "category", "text", "offset")}
        wanted = {folded(name) for name in wanted if f"/{name}=" not in self.files[0].path}
        names: list[str] = []
        parser, rows = _Parser(), 0
        for file in self.files:
            for lines in TextFile.inspect(file, options.encoding).lines():
                columns, numbers = parser.parse(lines)
                names, rows = _with_late(names, list(columns)), rows + len(numbers)
                _check_width(len(names), len(numbers), lines)
                if rows >= _FIRST_ROWS and wanted <= set(map(folded, names)):
                    return names
        if rows == 1 and names and all(re.search(r"\.\d+$", name) for name in names):
            raise InputError(f"{self.files[0].path} holds a whole table in one object. {_HINT}")
        if not names:
            raise InputError(f"{self.files[0].path} is empty: it has no rows.")
        return names


def _with_late(names: list[str], late: list[str]) -> list[str]:
    """Add the keys that first occur in later rows. The last name stays last: it is the default label."""
    new = list(dict.fromkeys([*names, *late]))[len(names) :]
    return [*names[:-1], *new, *names[-1:]]


def _chunk(heading: Heading, columns: list[pa.Array], lines: Lines, numbers: Sequence[int]) -> Chunk:
    position = lines.position
    return Chunk(heading, columns, lambda row: position.where(numbers[row]))


def _check_width(columns: int, rows: int, lines: Lines) -> None:
    if columns > limits.COLUMNS or columns * rows > _BLOCK_CELLS:
        raise InputError(
            f"The rows up to those at {lines.position.where()} have {columns:,} different keys, most of "
            "which each row lacks. Keys must name columns. Save sparse data as LIBSVM."
        )


class _Parser:
    def __init__(self) -> None:
        self._schema: pa.Schema | None = None

    def parse(self, lines: Lines) -> tuple[dict[str, pa.Array], Sequence[int]]:
        """The columns by name, and each row's line in the block."""
        if (columns := self._by_arrow(lines.data)) is not None:
            return columns, range(lines.data.count(b"\n"))
        numbered = dict(parsed_rows(lines, lambda value: dict(_leaves(value, ()))))
        rows = list(numbered.values())
        # The fullest row shows the order of the columns, and most rows end with their label.
        ends = Counter(next(reversed(row)) for row in rows if row)
        last = [path for path, _ in ends.most_common(1)]
        ordered = {path: None for row in sorted(rows, key=len, reverse=True) for path in row}
        paths = [*(path for path in ordered if path not in last), *last]
        _check_width(len(paths), len(rows), lines)
        try:
            arrays = {path: as_column([row.get(path) for row in rows]) for path in paths}
        except UnicodeError as error:
            raise InputError(
                f"{lines.position.where()} or one soon after it is not Unicode: {error}."
            ) from None
        parents = {path[:depth] for path in paths for depth in range(1, len(path))}
        arrays = {p: each for p, each in arrays.items() if p not in parents or each.null_count < len(each)}
        self._schema = pa.schema(_fields({path: array.type for path, array in arrays.items()}))
        return {".".join(path): array for path, array in arrays.items()}, list(numbered)

    def _by_arrow(self, data: bytes) -> dict[str, pa.Array] | None:
        """Parse with the previous block's schema; None if the block does not fit it.

        An explicit schema also keeps Arrow from following deep nesting, or making a column for every key.
        """
        rows = data.count(b"\n")
        if not self._schema or len(self._schema) * rows > _BLOCK_CELLS or b"\nnull" in b"\n" + data:
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                pyarrow.json.ParseOptions(explicit_schema=self._schema, unexpected_field_behavior="error"),
            )
        except pa.ArrowException:
            return None
        while any(pa.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
        columns = zip(table.column_names, table.columns, strict=True)
        return {name: column.combine_chunks() for name, column in columns} if len(table) == rows else None


def parsed_rows(lines: Lines, form: Callable[[Any], Any] = dict) -> Iterator[tuple[int, Any]]:
    """Each object's line in the block, and the object as converted by ``form``."""
    for at, line in enumerate(lines.data.split(b"\n")):
        if not _NO_ROW.match(line):
            yield at, _row(line, lines, at, form)


def _row(line: bytes, lines: Lines, at: int, form: Callable[[Any], Any]) -> Any:
    try:
        value = json.loads(line)
        if not isinstance(value, dict):
            raise InputError(f"{lines.position.where(at)} is not a JSON object. {_HINT}")
        return form(value)
    except InputError:
        raise
    except RecursionError:
        raise too_deep(lines.position.where(at)) from None
    except ValueError as error:
        cause = (
            f"{error.msg}, at character {error.pos + 1}" if isinstance(error, json.JSONDecodeError) else error
        )
        raise InputError(f"{lines.position.where(at)} is cut off or not JSON ({cause}). {_HINT}") from None


def _leaves(value: dict[str, Any], path: Path) -> Iterator[tuple[Path, Any]]:
    for key, item in value.items():
        if isinstance(item, dict | list):
            _check_depth(item, len(path) + 1)
        if isinstance(item, dict):
            yield from _leaves(item, (*path, key))
        elif isinstance(item, list) and any(isinstance(each, dict) for each in item):
            yield (*path, key), json.dumps(item)
        else:
            yield (*path, key), item


def _check_depth(value: dict[str, Any] | list[Any], depth: int) -> None:
    if depth > limits.NESTING:
        raise RecursionError
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            _check_depth(item, depth + 1)


def _fields(types: dict[Path, pa.DataType]) -> list[pa.Field]:
    inner: dict[str, dict[Path, pa.DataType]] = {}
    for (key, *rest), kind in types.items():
        inner.setdefault(key, {})[tuple(rest)] = kind
    return [
        pa.field(key, each[()] if () in each else pa.struct(_fields(each))) for key, each in inner.items()
    ]
