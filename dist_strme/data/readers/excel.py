"""Excel workbooks. A sheet's cells are taken as text, and read by the rules of a CSV file."""

import datetime
import itertools
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import openpyxl
import pyarrow as pa

from dist_strme.data.encoding import Schema
from dist_strme.data.readers.archives import members
from dist_strme.data.readers.files import File, check_inflation
from dist_strme.data.readers.tabular import (
    TableSource,
    expected_schema,
    like_the_first,
    row_shares,
    rows_at_once,
)
from dist_strme.data.source import Reading
from dist_strme.data.tables.dialect import SAMPLE_LINES, Dialect, find_table
from dist_strme.data.tables.heading import Chunk, Chunks, Heading
from dist_strme.data.tables.non_data import without_headers
from dist_strme.errors import InputError, unknown_name

_LAST_ROW = 2**20


class ExcelSource(TableSource):
    def read(self, reading: Reading) -> tuple[Heading, Chunks]:
        expected = expected_schema(reading)
        with _opened(self.files[0], reading) as sheet:
            heading = sheet.find_table(expected)[0].heading
        shares = [(file, 0, sys.maxsize) for file in self.files]
        if reading.ranks.size > 1:

            def count_rows(file: File) -> int:
                with _opened(file, reading) as sheet:
                    return max((number for number, _ in sheet.rows(".")), default=-1) + 1

            shares = row_shares(self.files, count_rows, reading)

        def chunks() -> Iterator[Chunk]:
            for file, start, stop in shares:
                with _opened(file, reading) as sheet:
                    like = expected if file == self.files[0] else like_the_first(heading, expected)
                    for chunk in sheet.chunks(*sheet.find_table(like), start, stop):
                        yield without_headers(chunk, reading)

        return heading, chunks


class _Sheet:
    def __init__(self, file: File, cells: Any, reading: Reading) -> None:
        self._file, self._cells, self._reading = file, cells, reading
        self._name = f"{file.path}, sheet {cells.title!r}"

    def rows(self, decimal: str) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, with its number from 0, and without empty cells at its end."""
        size = 0
        for number, values in enumerate(_values(self._file, self._cells)):
            if number >= _LAST_ROW:
                raise InputError(f"{self._name} is damaged: it has a row beyond Excel's last.")
            cells = [_text(value, decimal) for value in values] if values.count(None) < len(values) else []
            # A sheet stores a repeated text once, and empty cells not at all.
            size += 8 * len(values) + sum(map(len, cells))
            check_inflation(self._file.path, size, self._file.stored_size)
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield number, cells

    def find_table(self, expected: Schema | None) -> tuple[Dialect, int]:
        """The table's dialect, and the number of empty columns to its left."""
        sample = list(itertools.islice(self.rows("."), SAMPLE_LINES))
        if not sample:
            raise InputError(f"{self._name} is empty. Choose another with --sheet.")
        margin = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in sample)
        width = max(len(cells) for _, cells in sample)
        found = [(at, at + 1, (cells + [""] * (width - len(cells)))[margin:]) for at, cells in sample]
        dialect = find_table(found, ",", self._file.path, self._reading, expected, "row")
        if dialect.title is not None:
            self._reading.warn(f"{self._name}: text above the table is skipped: {dialect.title[:60]!r}.")
        return dialect, margin

    def chunks(self, dialect: Dialect, margin: int, start: int, stop: int) -> Iterator[Chunk]:
        heading, width = dialect.heading, len(dialect.heading.names)
        rows = itertools.takewhile(lambda row: row[0] < stop, self.rows(heading.decimal))
        mine = (row for row in rows if row[0] >= max(start, dialect.skipped))
        while batch := list(itertools.islice(mine, rows_at_once(width))):
            for number, cells in batch:
                if outside := next(filter(None, cells[:margin] + cells[margin + width :]), None):
                    raise InputError(
                        f"{self._name}, row {number + 1}: {outside[:60]!r} stands outside the table's "
                        f"{width} columns. Remove it, or give its column a name."
                    )
                cells += [""] * (margin + width - len(cells))
            columns = [pa.array([row[margin + at] for _, row in batch], pa.string()) for at in range(width)]
            yield _chunk(heading, columns, self._name, [number for number, _ in batch])


def _chunk(heading: Heading, columns: list[pa.Array], name: str, numbers: list[int]) -> Chunk:
    return Chunk(heading, columns, lambda row: f"{name}, row {numbers[row] + 1}")


@contextmanager
def _opened(file: File, reading: Reading) -> Iterator[_Sheet]:
    members(file)  # It refuses an archive that expands too far.
    with file.seekable() as handle:
        with _as_damage(file), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and drawings.
            book = openpyxl.load_workbook(handle, read_only=True, data_only=True, keep_links=False)
        try:
            yield _Sheet(file, _chosen(file, book.worksheets, reading), reading)
        finally:
            book.close()


def _chosen(file: File, sheets: list[Any], reading: Reading) -> Any:
    """The one that --sheet names, else the first visible one that holds a table."""
    wanted, titles = reading.options.sheet, [sheet.title for sheet in sheets]
    for sheet in sheets:
        sheet.reset_dimensions()  # Many programs state wrong ones, and rows beyond them would be lost.
    if wanted is None:
        visible = (sheet for sheet in sheets if sheet.sheet_state == "visible")
        wide = {sheet: _wide_rows(file, sheet) for sheet in visible}
        filled = [sheet for sheet, rows in wide.items() if rows is not None]
        filled.sort(key=lambda sheet: wide[sheet] != 2)  # A cover or a page of notes comes after the tables.
        if not filled:
            raise InputError(f"{file.path} is empty: no visible sheet has cells in its first rows.")
        if len(filled) > 1:
            others = ", ".join(repr(sheet.title) for sheet in filled[1:10])
            reading.warn(f"{file.path}: only sheet {filled[0].title!r} is read; --sheet chooses {others}.")
        return filled[0]
    if found := [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]:
        return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise unknown_name("sheet", str(wanted), titles)


def _wide_rows(file: File, sheet: Any) -> int | None:
    """How many of its first rows have several cells, counting up to two. None if they are all empty."""
    wide = None
    for values in itertools.islice(_values(file, sheet), SAMPLE_LINES):
        if cells := len(values) - values.count(None):
            wide = (wide or 0) + (cells > 1)
        if wide == 2:
            break
    return wide


def _values(file: File, sheet: Any) -> Iterator[Any]:
    with _as_damage(file):
        yield from sheet.iter_rows(values_only=True)


@contextmanager
def _as_damage(file: File) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part makes its parsers raise.
        raise InputError(f"{file.path} is truncated, damaged or not an .xlsx workbook: {error}") from None


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else str(value).strip()
