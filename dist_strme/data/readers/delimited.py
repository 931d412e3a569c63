"""CSV and its relatives, divided between ranks by byte ranges."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from dist_strme.data.readers.tabular import TableSource, expected_schema, like_the_first
from dist_strme.data.readers.text import Lines, TextFile, after_last_line, byte_ranges
from dist_strme.data.source import Reading
from dist_strme.data.tables.comments import MARKED, NEVER
from dist_strme.data.tables.dialect import Dialect, records, sniff
from dist_strme.data.tables.heading import Chunk, Chunks, Heading
from dist_strme.data.tables.non_data import without_headers
from dist_strme.data.tables.numerals import as_floats, as_indices, is_number
from dist_strme.errors import InputError

_DELIMITER_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}
_MARKED_LINE = re.compile(b"\\n" + MARKED.encode())


class _Records:
    """Finds the ends of records, which are not all line ends when a quoted cell holds a line break."""

    def __init__(self, dialect: Dialect) -> None:
        delimiter, comment = dialect.delimiter, b"(?:%b)[^\\n]*+" % dialect.comment.encode()
        mark = re.escape(delimiter.encode())
        pad = b"" if delimiter == " " else b" *+"
        rest = b"[^%b\\n]*+" % mark

        def record(inside: bytes, after: bytes) -> bytes:
            quoted = b'%b"%b*+(?:""%b*+)*+"%b' % (pad, inside, inside, after)
            cell = b'(?>%b|(?!%b")%b)' % (quoted, pad, rest)
            return b"%b(?:%b%b)*+\\n" % (cell, mark, cell)

        def pattern(inside: bytes, after: bytes) -> re.Pattern[bytes]:
            return re.compile(b"(?:\xef\xbb\xbf)?+(?:%b\\n|%b)*+" % (comment, record(inside, after)))

        self._any, self._one_line = pattern(b'[^"]', rest), pattern(b'[^"\\n]', rest)
        self._strict = pattern(b'[^"]', pad + b"\\r*+")
        # Each match is some records without a comment mark, then the line or record that begins with one.
        any_record = record(b'[^"]', rest)
        self._up_to_mark = re.compile(
            b"((?:(?!%b)%b)*+)(?:(%b)\\n|(%b)|(?s:.*))" % (MARKED.encode(), any_record, comment, any_record)
        )

    def marked(self, data: bytes) -> Iterator[re.Match[bytes]]:
        """Group 2 of a match is a comment, and group 3 a row that begins with a comment's mark."""
        if (b"#" in data or b"%" in data or b"/" in data) and _MARKED_LINE.search(b"\n" + data):
            yield from self._up_to_mark.finditer(data)

    def after_last(self, data: bytes) -> int:
        """The offset after the last complete record. ``data`` must begin at the start of a record."""
        match = self._any.match(data) if b'"' in data else None
        return match.end() if match else after_last_line(data)

    def are_lines(self, data: bytes) -> bool:
        return b'"' not in data or self._one_line.fullmatch(data) is not None

    def closes_cleanly(self, record: bytes) -> bool:
        """Whether each quoted cell ends at its closing quote.

        A stray quote fails this test: it is closed by the opening quote of a later cell, whose text follows.
        """
        return self._strict.fullmatch(record) is not None

    def start_near(self, text: TextFile, offset: int) -> int:
        """The last start of a record that is not beyond ``offset``, found by reading up to there."""
        start, pending = 0, b""
        for chunk in text.chunks(0):
            pending += chunk[: offset - start - len(pending)]
            end = self.after_last(pending)
            start, pending = start + end, pending[end:]
            if start + len(pending) >= offset:
                break
        return start


@dataclass(frozen=True)
class _Range:
    text: TextFile
    dialect: Dialect
    start: int
    stop: int | None


class DelimitedSource(TableSource):
    def read(self, reading: Reading) -> tuple[Heading, Chunks]:
        options, expected = reading.options, expected_schema(reading)
        first = sniff(TextFile.inspect(self.files[0], options.encoding), reading, expected)
        heading = first.heading
        cells = _DELIMITER_NAMES.get(first.delimiter, repr(first.delimiter))
        header = "a header" if heading.named else "no header"
        commas = " and decimal commas" if heading.decimal == "," else ""
        reading.note(f"The table has {len(heading.names)} columns separated by {cells}, {header}{commas}.")
        expected = like_the_first(heading, expected)
        ranges = [
            _Range(text, first if text.file == self.files[0] else sniff(text, reading, expected), start, stop)
            for text, start, stop in byte_ranges(self.files, options.encoding, reading.ranks)
        ]
        if reading.ranks.size > 1:
            ranges = _aligned(ranges, reading)
        return heading, lambda: (chunk for part in ranges for chunk in _chunks(part, reading))


def _aligned(ranges: list[_Range], reading: Reading) -> list[_Range]:
    """Ranges that cut no record. Only a file with line breaks in its cells is read from its start."""
    broken = set()
    for part in ranges:
        finder = _Records(part.dialect)
        if not all(finder.are_lines(lines.data) for lines in part.text.lines(part.start, part.stop)):
            broken.add(part.text.file.path)
    broken = broken.union(*reading.ranks.gather(broken))
    aligned = []
    for part in ranges:
        if part.text.file.path in broken:
            finder = _Records(part.dialect)
            stop = None if part.stop is None else finder.start_near(part.text, part.stop)
            part = replace(part, start=finder.start_near(part.text, part.start), stop=stop)
        aligned.append(part)
    return aligned


def _chunks(part: _Range, reading: Reading) -> Iterator[Chunk]:
    text, dialect = part.text, part.dialect
    if dialect.title is not None:
        reading.warn(f"{text.file.path}: text above the table is skipped: {dialect.title[:60]!r}.")
    finder = _Records(dialect)
    for lines in text.lines(max(part.start, text.line_start(dialect.skipped)), part.stop, finder.after_last):
        if lines.guessed:
            reading.warn(
                f"{text.file.path} is not UTF-8 and is read as Windows-1252; --encoding sets another."
            )
        # Any other block was cut at the end of a record.
        if lines.last and (end := finder.after_last(lines.data)) < len(lines.data):
            raise InputError(
                f"{lines.position.where(lines.data.count(10, 0, end))}: a quote is never closed."
            )
        if dialect.comment != NEVER:
            lines = _without_comments(lines, finder, dialect, reading)
        if reading.predicting and (found := _empty_row(lines, dialect.delimiter)):
            reading.warn(f"{found}: the row has only empty cells. Such rows get no prediction.")
        yield without_headers(_chunk(lines, dialect), reading)


def _without_comments(lines: Lines, finder: _Records, dialect: Dialect, reading: Reading) -> Lines:
    """Replace each comment with a blank line, so that the other lines keep their numbers."""
    heading, data, kept, start = dialect.heading, lines.data, [], 0
    for found in finder.marked(data):
        if found[3] is not None and not dialect.marked_rows:
            reading.warn(
                f"{heading.subject}: lines that begin with #, % or // but have all their cells are read as "
                "rows. To leave one out, begin it with # and a space."
            )
        if found[2] is None:
            continue
        bare = found[2].lstrip(b"# ")
        cells = [cell.strip() for cell in bare.decode().split(dialect.delimiter)]
        if len(cells) == len(heading.names) and any(map(is_number, cells[1:])):
            reading.warn(f"{heading.subject}: comment lines that look like rows are skipped.")
        reading.note("Comment lines are skipped.")
        # A header repeated in a comment is kept, so that ``without_headers`` checks its column order.
        is_header = heading.distinctive and sorted(cells) == sorted(heading.written)
        kept += [data[start : found.start(2)], bare if is_header else b""]
        start = found.end(2)
    return replace(lines, data=b"".join([*kept, data[start:]])) if kept else lines


def _empty_row(lines: Lines, delimiter: str) -> str | None:
    """Names the first row of empty cells that has delimiters or quotes, and so is not a blank line."""
    mark, data = re.escape(delimiter.encode()), b"\n" + lines.data
    found = delimiter != " " and re.search(rb'\n(?: *(?:""|%b))+[ \r]*\n' % mark, data)
    return lines.position.where(data.count(10, 0, found.start())) if found else None


def _chunk(lines: Lines, dialect: Dialect) -> Chunk:
    columns, numbers = _regular(lines.data, dialect) or _irregular(lines, dialect)
    position = lines.position
    return Chunk(dialect.heading, columns, lambda row: position.where(int(numbers[row])))


def _regular(data: bytes, dialect: Dialect) -> tuple[list[pa.Array], NDArray[np.int32]] | None:
    """The columns and each row's line, by Arrow; None unless each line is empty or a row of usual length."""
    delimiter, width = dialect.delimiter.encode(), len(dialect.heading.names)
    if delimiter == b" " and b'"' not in data:
        data = b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
    elif b' "' in data and (delimiter + b" " in data or b"\n " in data or data[:1] == b" "):
        return None  # Arrow takes a quote after a space as part of the cell.
    names = [str(at) for at in range(dialect.stored)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    columns = [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns
    ]
    if len(table) != data.count(b"\n") or not all(_blank(column).all() for column in columns[width:]):
        return None
    blank = np.ones(len(table), bool)
    for column in columns:
        blank &= _blank(column)
        if not blank.any():
            return columns[:width], np.arange(len(table), dtype=np.int32)
    kept = np.flatnonzero(~blank).astype(np.int32)
    return [column.take(as_indices(kept)) for column in columns[:width]], kept


def _blank(column: pa.Array) -> NDArray[np.bool_]:
    return as_floats(pc.binary_length(pc.utf8_trim_whitespace(column))) == 0


def _irregular(lines: Lines, dialect: Dialect) -> tuple[list[pa.Array], NDArray[np.int32]]:
    width = len(dialect.heading.names)
    rows, numbers = [], []
    finder, written = _Records(dialect), lines.data.split(b"\n")
    for line, after, cells in records(lines.data.decode(), dialect.delimiter):
        if after > line + 1 and not finder.closes_cleanly(b"\n".join([*written[line:after], b""])):
            raise InputError(f"{lines.position.where(line)}: a quote is never closed.")
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{lines.position.where(line)}: the table has {width} columns, but this row {len(cells)}. "
                f"Check its quotes, and --delimiter (now {dialect.delimiter!r})."
            )
        rows.append(cells)
        numbers.append(line)
    columns = [pa.array([row[at] for row in rows], pa.string()) for at in range(width)]
    return columns, np.array(numbers, np.int32)
