"""Dates and times in any unit, zone or usual text form, as seconds since 1970 in UTC.

A time without a zone is taken to be in UTC. Equal instants give equal bits, however they were stored.
"""

import datetime
import functools
import math
import re

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dist_strme.data.tables.numerals import BadNumber, as_floats, is_missing

ORDERS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}

_DAY = 86_400
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = 25_569  # Excel's day number for 1 January 1970.
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_NO_DATE = ("nat", "0000-00-00", "0000-00-00 00:00:00")
# Hours ahead of UTC. The American names are those of RFC 822.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:end]: at + 1 for at, name in enumerate(_MONTH_NAMES.split()) for end in (3, 4, None)}

_CLOCK = re.compile(
    r"(?:(?<=\d)[t:]|(?<!\d))(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?\s*(?:(?P<half>[ap])\.?m\.?)?\s*"
    rf"(?P<zone>{'|'.join(_ZONES)})?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"\s*(?:\[.*\]|\(.*\)|utc)?"
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)日?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_MONTH_OR_QUARTER = re.compile(r"((?:19|20)\d\d)(?:[-/](\d\d)|[- ]?q([1-4]))|(\d\d?)/((?:19|20)\d\d)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0)?")
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|at")


@functools.lru_cache(maxsize=2**14)
def readings(cell: str) -> dict[str, float]:
    """The cell's instant under each of ``ORDERS`` that makes it a date.

    If the order is unambiguous, the only key is the empty string. The dict is empty if the cell is not a
    date.
    """
    text = cell.strip().lower()
    if not 6 <= len(text) <= 80:
        return {}
    seconds, fraction = 0, 0.0
    if ":" in text and (clock := _CLOCK.search(text)):
        hour = int(clock["hour"])
        if hour > (12 if clock["half"] else 24):
            return {}
        hour = hour % 12 + 12 * (clock["half"] == "p") if clock["half"] else hour
        ahead = 60 * int(clock["hours"] or 0) + int(clock["minutes"] or 0)
        ahead = 60 * _ZONES[clock["zone"] or "utc"] + (-ahead if clock["sign"] == "-" else ahead)
        seconds = 3600 * hour + 60 * (int(clock["minute"]) - ahead) + int(clock["second"] or 0)
        fraction = float(f"0.{clock['fraction'] or 0}")
        text = f"{text[: clock.start()]} {text[clock.end() :]}".strip(" ,")
    days = {order: _day_number(*fields) for order, fields in _fields(text).items()}
    return {order: day * _DAY + seconds + fraction for order, day in days.items() if day is not None}


def compact(cell: str) -> float | None:
    """The instant of a date such as 20240131, which is a number unless its column is known to hold dates."""
    found = _COMPACT.fullmatch(cell.strip())
    day = _day_number(*found.groups()) if found else None
    return None if day is None else float(day * _DAY)


def is_missing_date(cell: str) -> bool:
    return is_missing(cell) or cell.strip().lower() in _NO_DATE


def is_date_type(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def as_seconds(values: pa.Array) -> NDArray[np.float64]:
    """An array of timestamps, dates or durations, with NaN for null."""
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    if not len(values):
        return np.empty(0)
    ticks = _TICKS[values.type.unit]
    counts = np.frombuffer(values.buffers()[1], np.int64, len(values), values.offset * 8)
    whole, rest = np.divmod(counts, ticks)
    return np.where(as_floats(values.is_valid()) == 1, whole + rest / ticks, np.nan)


def parse_dates(
    cells: pa.Array, order: str | None, around: tuple[float, float] | None
) -> tuple[NDArray[np.float64], bool]:
    """Strings as seconds, with NaN where they are missing, and whether any was a bare count of time.

    Such a count, as pandas writes to JSON and Excel shows in an unformatted cell, is read in the unit that
    puts it near the training dates. ``around`` is their mean and deviation. Raises ``BadNumber``.
    """
    for zone in (None, "UTC"):
        try:
            # Arrow reads ISO 8601 quickly. A cast that fails goes on to the end, so a few cells go first.
            cells[:64].cast(pa.timestamp("ns", zone))
            return as_seconds(cells.cast(pa.timestamp("ns", zone))), False
        except pa.ArrowInvalid:
            continue
    encoded = cells.dictionary_encode()
    places = np.nan_to_num(as_floats(encoded.indices), nan=-1).astype(np.intp)
    seconds, counted = [], False
    for code, cell in enumerate(encoded.dictionary.to_pylist()):
        instant = _instant(cell, order)
        if instant is None and around is not None:
            instant, counted = _count_of_time(cell, *around), True
        if instant is None:
            raise BadNumber(int((places == code).argmax()))
        seconds.append(instant)
    return np.array([*seconds, math.nan])[places], counted


def _instant(cell: str, order: str | None) -> float | None:
    found = readings(cell)
    if not found:
        return math.nan if is_missing_date(cell) else compact(cell)
    if order is None or "" in found:
        return next(iter(found.values())) if len(set(found.values())) == 1 else None
    return found.get(order)


def _count_of_time(cell: str, mean: float, deviation: float) -> float | None:
    try:
        count = float(cell)
    except ValueError:
        return None
    instants = [(count - _EXCEL_EPOCH) * _DAY, *(count / ticks for ticks in _TICKS.values())]
    nearest = min(instants, key=lambda instant: abs(instant - mean))
    return nearest if abs(nearest - mean) < 4 * deviation + 10 * 365 * _DAY else None


def _fields(text: str) -> dict[str, tuple[str, str | int, str | int]]:
    """The year, month and day of a date without its time, under each order that its form allows."""
    if found := _YEAR_FIRST.fullmatch(text):
        return {"": (found[1], found[2], found[3])}
    if found := _YEAR_LAST.fullmatch(text):
        first, mark, second, last = found.groups()
        if len(last) == 2 and mark != "/" and len(first + second) < 4:
            return {}  # A version, such as 1.2.10.
        year_first = {"ymd": (first, second, last)} if len(last) == 2 and mark == "-" else {}
        return {"dmy": (last, second, first), "mdy": (last, first, second), **year_first}
    if found := _MONTH_OR_QUARTER.fullmatch(text):
        return {"": (found[1] or found[5], found[2] or found[4] or 3 * int(found[3]) - 2, 1)}
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _FILLER.fullmatch(word)]
    if len(words) != 1 or words[0] not in _MONTHS:
        return {}
    numbers = sorted(re.findall(r"\d+", text), key=lambda number: len(number) == 4)
    if len(numbers) == 2 and len(numbers[1]) in (2, 4):
        return {"": (numbers[1], _MONTHS[words[0]], numbers[0])}
    return {"": (numbers[0], _MONTHS[words[0]], 1)} if [*map(len, numbers)] == [4] else {}


def _day_number(year: str, month: str | int, day: str | int) -> int | None:
    """Years of two digits run from 1969 to 2068, as in POSIX."""
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    try:
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None
