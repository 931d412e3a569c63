"""Telling from its first lines how a delimited file is written."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dist_strme.data import limits
from dist_strme.data.encoding import Schema
from dist_strme.data.readers.text import TextFile
from dist_strme.data.shard import DataOptions
from dist_strme.data.source import Reading
from dist_strme.data.tables.comments import MARKED, NEVER, comment_pattern
from dist_strme.data.tables.dates import readings
from dist_strme.data.tables.heading import Heading
from dist_strme.data.tables.numerals import decimal_votes, is_missing, is_number
from dist_strme.data.tables.prose import is_sentence
from dist_strme.data.tables.spelling import folded
from dist_strme.errors import InputError

# Where two fit equally well the earlier wins: the commas in "1,5;2,5" are decimal marks.
_DELIMITERS = "\t;|,"
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
SAMPLE_LINES = 300
_SAMPLE_BYTES = 2**19
_SAMPLE_CELLS = 30_000
_MOST_SPARE_LINES = 100_000

Row = list[str]


@dataclass(frozen=True)
class Dialect:
    """How one file is written.

    Attributes:
        delimiter: A space stands for any run of spaces and tabs.
        stored: The cells in a usual row, counting those after a delimiter that ends the line.
        skipped: The lines before the first row of data.
        title: The first of the lines above the table.
        comment: A regular expression that matches at the start of a comment line.
        marked_rows: Whether it is usual for a row to begin with a comment's mark.
    """

    heading: Heading
    delimiter: str
    stored: int
    skipped: int
    title: str | None
    comment: str = NEVER
    marked_rows: bool = False


def records(text: str, delimiter: str, comment: str = NEVER) -> Iterator[tuple[int, int, Row]]:
    """Each record that is not blank: the line where it starts, the line after it, and its trimmed cells."""
    if csv.field_size_limit() < limits.LINE_BYTES:
        csv.field_size_limit(limits.LINE_BYTES)
    start, is_comment = 0, re.compile(comment).match

    def lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text, newline="\n")):
            # A line within a quoted cell is never a comment.
            line = "" if number == start and is_comment(line) else line.rstrip("\r\n").replace("\r", " ")
            yield (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield start, reader.line_num, cells
        start = reader.line_num


def sniff(text: TextFile, reading: Reading, expected: Schema | None) -> Dialect:
    """``expected`` is the table that this one should resemble, which settles what a short file cannot."""
    path, sample, options = text.file.path, _sample(text), reading.options
    announced = re.match(r'"?sep=(.)"?\r?\n', sample)
    sample = "\n" + sample[announced.end() :] if announced else sample
    comment = MARKED if not reading.legacy and any(records(sample, ",", MARKED)) else NEVER
    delimiter = _given(options) or (announced[1] if announced else _delimiter(sample, comment))
    if reading.predicting and not (_given(options) or announced) and _is_prose(sample, delimiter, expected):
        delimiter, comment = "\t", NEVER
    found = list(records(sample, delimiter, comment))
    if not found:
        raise InputError(f"{path} is empty, or its first {SAMPLE_LINES} lines are.")
    if comment != NEVER:
        cells = _usual([len(row) for _, _, row in found])
        numeric = _mostly_numbers([row[0] for _, _, row in found[len(found) > 1 :] if not is_missing(row[0])])
        comment = comment_pattern(delimiter, cells, numeric)
        found = list(itertools.islice(records(sample, delimiter, comment), SAMPLE_LINES)) or found
    usual = 4 * sum(bool(re.match(MARKED, row[0])) for _, _, row in found) > len(found)

    def table(rows: Sequence[tuple[int, int, Row]], header: bool | None = options.header) -> Dialect:
        flagged = replace(reading, options=replace(options, header=header))
        return replace(
            find_table(rows, delimiter, path, flagged, expected), comment=comment, marked_rows=usual
        )

    # A table with no header of its own may have one in a comment, as NumPy writes it.
    if comment != NEVER and (extended := _with_comment_on_top(found, sample, delimiter)):
        with suppress(InputError):
            if not table(found, None).heading.named and (dialect := table(extended)).heading.named:
                return dialect
    return table(found)


def _with_comment_on_top(
    found: list[tuple[int, int, Row]], sample: str, delimiter: str
) -> list[tuple[int, int, Row]] | None:
    """The records with the last comment above the table that has as many cells as a row, if there is one."""
    stored = _usual([len(row) for _, _, row in found])
    top = _titles([row for _, _, row in found], stored)
    above, lines = found[top][0], sample.split("\n")
    for at in reversed(range(max(above - SAMPLE_LINES, 0), above)):
        for _, _, row in records(lines[at].lstrip("# ") if re.match(MARKED, lines[at]) else "", delimiter):
            if len(row) == stored and len(_filled(row)) > 1 and not is_number(row[0]):
                return [*found[:top], (at, above, row), *found[top:]]
    return None


def find_table(
    found: Sequence[tuple[int, int, Row]],
    delimiter: str,
    path: str,
    reading: Reading,
    expected: Schema | None,
    unit: str = "line",
) -> Dialect:
    """Tell the title, the header and the decimal mark from the first ``records`` of a file or a sheet."""
    options = reading.options
    stored = _usual([len(row) for _, _, row in found])
    top = _titles([row for _, _, row in found], stored)
    title = delimiter.join(_filled(found[0][2])) if top else None
    start, end, first = found[top]
    body = [row for _, _, row in found[top + 1 :] if len(row) == stored]
    # R writes no name above its row names.
    if len(first) == stored - 1 and all(row[-1] for row in body):
        first = ["", *first]
    named, where = options.header, f"{path}, {unit} {start + 1}"
    numbered = None if reading.legacy else _numbers_are_names(first, body)
    if named is None:
        named = _is_header(first, body, options, expected, numbered, where)
    rows = body if named else [first, *body]

    width = max(len(_filled(row)) for row in [first, *body])
    if not named and expected is not None and width < stored <= len(expected.fields()):
        width = stored
    elif not named and expected is None and width < stored and options.target is None:
        reading.warn(
            f"{path}: the rows end with an empty cell, so column {width} is the last. "
            "If the labels belong in that cell, they are missing."
        )
    names = [first[0].removeprefix("#"), *first[1:]] if named else None
    decimal = options.decimal or _decimal(rows, delimiter, expected, path)
    distinctive = named and (numbered == "yes" or not all(map(is_number, filter(None, first))))
    heading = replace(Heading.of(path, names, width, decimal), distinctive=distinctive and not reading.legacy)
    return Dialect(heading, delimiter, max(stored, width), end if named else start, title)


def _sample(text: TextFile) -> str:
    """The first lines. Those that are blank or may be comments do not count."""
    lines: list[str] = []
    counted = size = 0
    is_spare = re.compile(rf"{MARKED}|\s*$").match
    for block in text.lines():
        for line in block.data.decode().split("\n")[:-1]:
            lines.append(line)
            # All rows of a table may begin with a mark, so the search for others must end.
            if len(lines) > _MOST_SPARE_LINES or not is_spare(line):
                counted, size = counted + 1, size + len(line) + 1
            if counted == SAMPLE_LINES:
                break
        if counted >= (SAMPLE_LINES if size < _SAMPLE_BYTES else 5):
            break
    return "\n".join([*lines, ""])


def _given(options: DataOptions) -> str | None:
    if options.delimiter is None:
        return "\t" if options.format == "tsv" else None
    delimiter = _SPELLED.get(options.delimiter, options.delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"--delimiter must be one character, or the word tab, not {options.delimiter!r}.")
    return delimiter


def _delimiter(sample: str, comment: str) -> str:
    def regularity(delimiter: str) -> float:
        if delimiter not in sample:
            return 0
        widths = [len(row) for _, _, row in itertools.islice(records(sample, delimiter, comment), 100)]
        return widths.count(_usual(widths)) / len(widths) if widths and _usual(widths) > 1 else 0

    scores = {delimiter: regularity(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] == 0:
        return " " if regularity(" ") > 0.6 else ","
    return best


def _is_prose(sample: str, delimiter: str, expected: Schema | None) -> bool:
    """Whether each line is one text for a model that takes nothing else. Its commas then divide nothing."""
    if expected is None or [column.role for column in expected.features()] != ["text"] or "\t" in sample:
        return False
    rows = [row for _, _, row in records(sample, delimiter, MARKED)]
    if not rows or delimiter == " ":
        return bool(rows)
    if expected.named and any(folded(expected.features()[0].name) in map(folded, row) for row in rows[:5]):
        return [folded(cell) for cell in rows[0]] == [folded(expected.features()[0].name)]
    # In prose a space follows the mark, unless it sets off thousands.
    bare = re.sub(r'"[^"\n]*"|\d,\d\d\d\b', "x", sample)
    divided = 2 * len(re.findall(rf"{re.escape(delimiter)}\S", bare)) >= len(rows)
    return not divided and (len(rows) < 5 or len({len(row) for row in rows}) > 1 or len(rows[0]) == 1)


def _usual(widths: list[int]) -> int:
    """The commonest width. In a tie the later one wins, since titles come first."""
    return Counter(reversed(widths)).most_common(1)[0][0]


def _filled(row: Row) -> Row:
    """Without empty cells at the end."""
    return row[: max((at + 1 for at, cell in enumerate(row) if cell), default=0)]


def _titles(rows: Sequence[Row], stored: int) -> int:
    """How many rows stand above the table. A spreadsheet pads them with delimiters."""
    width = _usual([len(_filled(row)) for row in rows])

    def is_title(row: Row, below: Row) -> bool:
        cells = [cell for cell in row if cell]
        if len(cells) == 1 and row[0] and width > 1:
            return not is_number(row[0])
        row_names = len(row) == stored - 1 and any(map(is_number, below))
        return not (len(row) == stored or len(_filled(row)) == width or row_names)

    top = next((at for at, pair in enumerate(itertools.pairwise(rows)) if not is_title(*pair)), len(rows) - 1)
    if not any(map(is_number, rows[top])):
        return top

    # Without a header, an earlier row that resembles the data is data with too few or too many cells.
    def is_data(row: Row) -> bool:
        return any(map(is_number, row)) or (len(row) > 1 and not is_number(rows[top][0]))

    return next((at for at in range(top) if is_data(rows[at]) and rows[at][0][:1] != "#"), top)


def _is_header(
    first: Row,
    body: list[Row],
    options: DataOptions,
    expected: Schema | None,
    numbered: str | None,
    where: str,
) -> bool:
    """Whether ``first`` is a header. ``numbered`` says whether its numbers look like column names."""
    words = {folded(cell) for cell in first if not is_number(cell)}
    flagged = [options.target, options.text, *options.drop, *options.categorical]
    if any(isinstance(name, str) and folded(name) in words for name in flagged):
        return True
    if expected is not None:
        names = {folded(c.within or c.name) for c in expected.columns} if expected.named else set()
        if 2 * len(names.intersection(map(folded, first))) > len(_filled(first)):
            return True
        if not words.isdisjoint(folded(value) for c in expected.columns for value in c.categories if value):
            return False
    # pandas numbers the columns from 0 when they have no names.
    counted = first[1:] if not first[0] else first
    if len(counted) > 3 and counted[:-1] == [str(at) for at in range(len(counted) - 1)]:
        return counted[-1] == str(len(counted) - 1) or not is_number(counted[-1])
    if numbered == "yes":
        return True
    if numbered is not None:
        body = _without_rare_copies(first, body)

    for_header = for_data = strangers = familiar = sentences = 0
    for at, (cell, *below) in enumerate(
        zip(first, *body[: max(_SAMPLE_CELLS // len(first), 10)], strict=False)
    ):
        values = [value for value in below if not is_missing(value)]
        if is_missing(cell):
            # Only a column of row numbers, which comes first, goes without a name.
            familiar += at > 0 and _mostly_numbers(values)
        elif _mostly_numbers(values) or (not values and is_number(cell)):
            for_data += is_number(cell)
            for_header += not is_number(cell)
        elif folded(cell) in (counts := Counter(map(folded, values))):
            familiar += 1
        elif expected is None and _reads_as_prose(cell, values):
            sentences += 1
        else:
            strangers += len(values) >= 30 and min(counts.values()) >= 10
    doubtful = for_data and (for_header or (strangers and not familiar))
    if numbered == "maybe" or doubtful or sentences == for_header == len(first) - 1 == 1:
        raise InputError(
            f"{where} ({', '.join(first)[:80]}) could be a header or a row of data with a bad value. "
            "Pass --header or --no-header."
        )
    if for_header or for_data:
        return bool(for_header)
    dated = numbered is not None and any(map(readings, first)) and any(map(readings, body[0] if body else ()))
    return not familiar and not dated and (expected is None or not expected.having("category", "text"))


def _reads_as_prose(cell: str, below: list[str]) -> bool:
    """Whether a first-row cell is prose, like the cells below it, rather than a column's name.

    A questionnaire has sentences in its header too, but those are questions or requests.
    """
    long = len(cell.split()) >= 7 and not re.search(r"[?:]|^(please|describe|tell)\b", cell, re.IGNORECASE)
    return long and 2 * sum(map(is_sentence, below)) > len(below) >= 10


def _without_rare_copies(first: Row, body: list[Row]) -> list[Row]:
    """The body without its copies of the first row, if they are rare enough to be repeated headers.

    Concatenated files repeat their header, but far less often than a column with few values repeats each
    value.
    """
    others = [row for row in body if row != first]
    if not others or len(others) == len(body):
        return body
    fewest = min(len(set(column)) for column in zip(*others, strict=True))
    return others if 2 * (len(body) - len(others) + 1) < len(others) / fewest else body


def _numbers_are_names(first: Row, body: list[Row]) -> str:
    """Whether the numbers in a first row are names, such as years or wavelengths: yes, maybe or no.

    Names rise or fall from left to right, and most are unlike the values below them.
    """
    rows = [row for row in body[:100] if row != first]
    places = [at for at, cell in enumerate(first[:40]) if not math.isnan(_value(cell))]
    names = np.array([_value(first[at]) for at in places])
    if len(places) < 2 or len(rows) < max(5, 0.8 * len(body[:100])) or len(set(names)) < len(names):
        return "no"
    below = np.array([[_value(row[at]) if at < len(row) else math.nan for at in places] for row in rows])
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    with np.errstate(over="ignore", invalid="ignore"):
        far = np.maximum(low - names, names - high) > 3 * (high - low)
        whole = (names % 1 == 0) & ((below % 1 > 0).mean(axis=0) > 0.85)
        steps, usual_steps = np.diff(names), np.diff(below, axis=1)
    even = (steps == steps[0]).all() and steps[0] != 0 and (usual_steps == steps).all(axis=1).mean() < 0.02
    ordered = (steps > 0).all() or (steps < 0).all()
    years = ordered and ((names % 1 == 0) & (names >= 1900) & (names <= 2100)).all()
    strange = 2 * np.count_nonzero(far | whole) > len(places)
    if years:
        return "yes" if strange or (even and len(places) > 2) else "maybe" if even else "no"
    if strange and len(places) > 2 and (even or (ordered and far.all())):
        return "yes"
    doubtful = (far.all() and len(places) > 2) or (even and len(places) > 3)
    doubtful = doubtful or (strange and names.tolist() == [0, 1])
    return "maybe" if doubtful and len(rows) >= 20 else "no"


def _value(cell: str) -> float:
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _mostly_numbers(values: list[str]) -> bool:
    return 2 * sum(map(is_number, values)) > len(values)


def _decimal(rows: list[Row], delimiter: str, expected: Schema | None, path: str) -> str:
    rows = rows[: max(_SAMPLE_CELLS // len(rows[0]), 10)] if rows else rows
    columns = ([cell for cell in column if not is_missing(cell)] for column in zip(*rows, strict=False))
    marked = (column for column in columns if re.search("[.,]", "".join(column)) and _mostly_numbers(column))
    points, commas, undecided = decimal_votes(itertools.chain.from_iterable(marked))
    if points or commas:
        return "," if commas > points else "."
    if undecided is None or expected is not None:
        return expected.decimal if expected is not None and (undecided or delimiter != ",") else "."
    if "," in undecided or delimiter == ";":
        raise InputError(
            f"{path}: the mark in {undecided!r} could be a decimal mark or a thousands separator. "
            "Pass --decimal . or --decimal , to name the decimal mark."
        )
    return "."
