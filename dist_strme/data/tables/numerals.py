"""Numbers and missing values as people and spreadsheets write them in a table's cells."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

MISSING = ("", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n")
# These are ordinary categories in a column of text.
MISSING_NUMBER = (*MISSING, "none", "-", "--", "–", "—", ".")

_SPACES = " \xa0\u202f\u2009"
_CURRENCY = "[$€£¥₹]"


def _grammar(decimal: str) -> str:
    """A regular expression for a number with this decimal mark, valid in both Python and Arrow."""
    other = "," if decimal == "." else "."
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}'’{_SPACES}][0-9]{{3}})+)"
    digits = f"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?"
    gap = f"[{_SPACES}]?"
    amount = f"(?:{_CURRENCY}{gap})?{digits}(?:{gap}(?:{_CURRENCY}|%))?"
    return f"^(?:[-+−]?{amount}|{_CURRENCY}{gap}[-−]{digits}|\\({amount}\\))$"


_GRAMMARS = {decimal: _grammar(decimal) for decimal in ".,"}
_PATTERNS = {decimal: re.compile(grammar) for decimal, grammar in _GRAMMARS.items()}


class BadNumber(Exception):
    """The cell at index ``at`` is neither missing nor a finite number."""

    def __init__(self, at: int) -> None:
        self.at = at


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING_NUMBER


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.match(cell.strip()) for pattern in _PATTERNS.values())


def decimal_votes(cells: Iterable[str]) -> tuple[int, int, str | None]:
    """How many cells need a decimal point, how many a comma, and one such as 1,234 that can have either."""
    points, commas, undecided = 0, 0, None
    for cell in cells:
        point, comma = (bool(_PATTERNS[mark].match(cell)) for mark in ".,")
        points += point and not comma
        commas += comma and not point
        if point and comma and ("," in cell or (undecided is None and "." in cell)):
            undecided = cell
    return points, commas, undecided


def parse_numbers(cells: pa.Array, decimal: str) -> NDArray[np.float64]:
    """Strings as numbers, with NaN where they are missing. Raises ``BadNumber``."""
    numbers = plain_numbers(cells) if decimal == "." else None
    if numbers is None:
        cells = pc.utf8_trim_whitespace(cells)
        missing = pc.is_in(pc.utf8_lower(cells), pa.array(MISSING_NUMBER))
        cells = pc.if_else(missing, None, cells)
        if decimal == ".":
            numbers = plain_numbers(cells)
        elif not pc.any(pc.match_substring(cells, ".")).as_py():
            numbers = plain_numbers(pc.replace_substring(cells, ",", "."))
    if numbers is None:
        lower = pc.utf8_lower(cells)
        cells = pc.if_else(pc.equal(lower, "true"), "1", pc.if_else(pc.equal(lower, "false"), "0", cells))
        numbers = _formatted(cells, decimal)
    if (infinite := np.isinf(numbers)).any():
        raise BadNumber(int(infinite.argmax()))
    return numbers


def as_floats(values: pa.Array) -> NDArray[np.float64]:
    """As float64, with NaN for null. It reads the buffers, since Arrow's own conversion imports pandas."""
    size = 4 if values.type == pa.float32() else 8
    values = (
        values if pa.types.is_float64(values.type) or size == 4 else values.cast(pa.float64(), safe=False)
    )
    if not len(values):
        return np.empty(0)
    valid, data = values.buffers()
    numbers = np.frombuffer(data, f"f{size}", len(values), values.offset * size).astype(
        np.float64, copy=False
    )
    if not values.null_count:
        return numbers
    bits = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")
    return np.where(bits[values.offset : values.offset + len(values)], numbers, np.nan)


def as_indices(rows: NDArray[np.integer]) -> pa.Array:
    """Row numbers as an array for Arrow's ``take``, built from buffers to avoid importing pandas."""
    return pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows.astype(np.int64))])


def is_numeric_type(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_text_type(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def plain_numbers(cells: pa.Array) -> NDArray[np.float64] | None:
    """None unless every cell is a number as programs write them."""
    try:
        # A cast that fails is slow, as it goes on to the end; most fail within the first cells.
        cells[:64].cast(pa.float64())
        return as_floats(cells)
    except pa.ArrowInvalid:
        return None


def _formatted(cells: pa.Array, decimal: str) -> NDArray[np.float64]:
    """Parse numbers with thousands separators, currency signs, percentages or accountants' brackets."""
    wrong = as_floats(pc.match_substring_regex(cells, _GRAMMARS[decimal])) == 0
    if wrong.any():
        raise BadNumber(int(wrong.argmax()))
    plain = pc.replace_substring_regex(cells, "[(−]", "-")
    plain = pc.replace_substring_regex(plain, f"[^-+0-9eE{decimal}]", "")
    numbers = as_floats(pc.replace_substring(plain, decimal, "."))
    return np.where(as_floats(pc.match_substring(cells, "%")) == 1, numbers / 100, numbers)
