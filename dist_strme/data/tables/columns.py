"""A table's columns as features: numbers standardised, categories one-hot encoded, prose hashed."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.encoding import Column, Schema
from dist_strme.data.source import Block, Cells, Ranks, Reading, Texts
from dist_strme.data.tables.prose import encode_prose, fit_prose, repeats_like_categories
from dist_strme.data.tables.spelling import folded, indices_among, lookalikes, merged_spellings
from dist_strme.errors import InputError

IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|uuid)|index|row|unnamed: 0)|.*[a-z](Id|ID)")
TOTAL = re.compile(
    r"(\w+ |sub-?)?(tota(l[se]?|al)|sum(me)?|gesamt\w*|合[计計]|总计|итого)( \S+)?\W*", re.IGNORECASE
)
_PLAIN_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+")
_LIMB, _PIECE_ROWS = 30, 2**13
# Features are stored as CSR if there are more than this many, and under an eighth of them can be non-zero.
_WIDE = 512


def fit_layout(blocks: list[Block], reading: Reading) -> Schema:
    """The layout with its means, scales and categories, bit for bit the same on any number of ranks."""
    parts = [cast(Cells, block.inputs) for block in blocks]
    layout = parts[0].layout
    _, rows = reading.ranks.place(sum(map(len, parts)))
    numbers = iter(_fit_numbers(layout.having("number"), [part.numbers for part in parts], rows, reading))
    categories = (
        _fit_strings(column, [part.texts[at] for part in parts], blocks, rows, reading)
        for at, column in enumerate(layout.having("category", "text"))
    )
    fitted = {"number": numbers, "category": categories, "text": categories}
    layout = replace(
        layout, columns=tuple(next(fitted[c.role]) if c.role in fitted else c for c in layout.columns)
    )
    if count := len(layout.having("number")):
        reading.note(f"Numeric columns, which are standardised: {count}.")
    if dated := [column.name for column in layout.columns if column.kind == "date"]:
        reading.note(f"Dates are quantities, so a trend carries on to later ones: {listed(dated)}.")
    if texts := layout.having("category"):
        width = sum(column.width for column in texts)
        reading.note(f"One-hot encoded, as {width:,} features: {listed(c.name for c in texts)}.")
    return layout


def encode_cells(
    cells: Cells, layout: Schema | None, dtype: str, legacy: bool
) -> tuple[NDArray[Any] | scipy.sparse.csr_array, int]:
    """The features and the count of unseen categories, which set no feature.

    Without a layout the model was trained on arrays, and the numbers stay as they are.
    """
    if layout is None:
        return cells.numbers, 0
    if not layout.having("text"):
        return _encode_plain(cells, layout, dtype, legacy)
    strings = list(zip(layout.having("category", "text"), cells.texts, strict=True))
    parts: list[Any] = [encode_prose(column, texts, dtype) for column, texts in strings if column.hashes]
    unseen = 0
    if layout.having("number", "category"):
        others = replace(cells, texts=[texts for column, texts in strings if column.categories])
        plain, unseen = _encode_plain(others, layout, dtype, legacy)
        parts.insert(0, scipy.sparse.csr_array(plain))
    return scipy.sparse.hstack(parts, "csr"), unseen


def _encode_plain(
    cells: Cells, layout: Schema, dtype: str, legacy: bool
) -> tuple[NDArray[Any] | scipy.sparse.csr_array, int]:
    """The numbers and categories."""
    columns, numeric = layout.having("number", "category"), layout.having("number")
    is_number = np.array([column.role == "number" for column in columns])
    widths = np.array([column.width for column in columns], np.int32)
    starts, width = np.cumsum(widths, dtype=np.int32) - widths, int(widths.sum())

    with np.errstate(over="ignore"):
        numbers = cells.numbers - [column.mean for column in numeric]
        numbers /= [column.scale for column in numeric]
        numbers = numbers.astype(dtype, copy=False)
    numbers[np.isnan(numbers)] = 0
    if not cells.texts:
        return numbers, 0

    values = np.ones((len(cells), len(columns)), dtype)
    values[:, is_number] = numbers
    indices = np.tile(starts, (len(cells), 1))
    unseen = 0
    for at, texts in zip(np.flatnonzero(~is_number), cells.texts, strict=True):
        found = indices_among(columns[at].categories, [*texts.names, ""], columns[at].verbatim, legacy)
        codes = np.array(found, np.int32)[texts.codes]
        unseen += int(np.count_nonzero(codes < 0))
        values[:, at] = codes >= 0
        indices[:, at] += codes.clip(0)
    if width > max(_WIDE, 8 * len(columns)):
        pointers = np.arange(0, values.size + 1, len(columns), dtype=np.int32)
        return scipy.sparse.csr_array(
            (values.ravel(), indices.ravel(), pointers), (len(cells), width)
        ), unseen
    dense = np.zeros((len(cells), width), dtype)
    np.put_along_axis(dense, indices, values, axis=1)
    return dense, unseen


def _fit_numbers(
    columns: list[Column], parts: list[NDArray[np.float64]], rows: int, reading: Reading
) -> list[Column]:
    ranks = reading.ranks

    def overall(reduce: np.ufunc, each: Callable[[NDArray[np.float64]], Any], start: float) -> Any:
        local = reduce.reduce([reduce.reduce(each(part), axis=0, initial=start) for part in parts])
        return reduce.reduce(ranks.gather(local))

    low = overall(np.fmin, lambda part: part, math.inf) + 0.0
    high = overall(np.fmax, lambda part: part, -math.inf) + 0.0
    missing = overall(np.add, lambda part: gaps if (gaps := np.isnan(part)).any() else gaps[:0], 0)
    whole = ~overall(np.logical_or, lambda part: np.floor(part) < part, False)
    present = np.maximum(rows - missing, 1)
    varies = low < high

    # In units of a power of two above each column's largest value, no square overflows.
    power = np.frexp(np.where(varies, np.maximum(-low, high), 1))[1]
    pieces = [part[at : at + _PIECE_ROWS] for part in parts for at in range(0, len(part) or 1, _PIECE_ROWS)]
    shrink, gaps = _scaler(-power, varies), bool(missing.any())
    mean = _exact_sums(map(shrink, pieces), gaps, ranks) / present
    spread = np.frexp(np.where(varies, np.ldexp(high, -power) - np.ldexp(low, -power), 1))[1]
    stretch = _scaler(-spread, varies)
    squares = (stretch(shrink(piece) - mean) ** 2 for piece in pieces)
    scale = np.ldexp(np.sqrt(_exact_sums(squares, gaps, ranks) / present), power + spread)
    scale = np.where(varies & (scale > 0), scale, 1)
    mean = np.where(varies, np.ldexp(mean, power), np.where(missing < rows, low, 0))

    if missing.any():
        names = listed({c.within or c.name: 0 for c, count in zip(columns, missing, strict=True) if count})
        reading.note(f"Missing numbers, which are filled with the mean: {missing.sum():,} in {names}.")
    fitted = []
    for at, column in enumerate(columns):
        if whole[at] and varies[at] and column.kind == "plain" and not column.within:
            # Row numbers are spread evenly, over as many values as there are rows.
            span = float(high[at]) - float(low[at]) + 1
            counts_rows = 20 <= rows <= span <= rows / (1 - reading.options.holdout) * 1.02 + 2
            even = abs(scale[at] * math.sqrt(12) / span - 1) < 0.03
            if (counts_rows and even) or (IDENTIFIER.fullmatch(column.name) and span >= rows):
                _warn_of_identifier(column, reading)
        fitted.append(replace(column, mean=float(mean[at]), scale=float(scale[at])))
    return fitted


def _scaler(powers: NDArray[Any], kept: NDArray[np.bool_]) -> Callable[[Any], NDArray[np.float64]]:
    """A function that multiplies the ``kept`` columns by 2**powers, and the others by 0.

    A product is far faster than ``ldexp``, and gives the same result bit for bit.
    """
    if powers.max(initial=0) > 1023:
        return lambda part: np.ldexp(part, powers) * kept
    return np.ldexp(1.0 * kept, powers).__mul__


def _exact_sums(parts: Iterable[NDArray[np.float64]], gaps: bool, ranks: Ranks) -> NDArray[np.float64]:
    """Column sums of values within ±1, skipping NaN if ``gaps`` is set. It overwrites the parts.

    The values are added as fixed-point integers, so the order does not affect the result. For a part of up to
    ``_PIECE_ROWS`` rows, the sums of those integers are exact in float64.
    """
    total: Any = 0
    for part in parts:
        if gaps:
            part[np.isnan(part)] = 0
        for shift in (2**_LIMB, 1):
            part *= 2.0**_LIMB
            limb = np.rint(part)
            total = total + limb.sum(axis=0).astype(np.int64).astype(object) * shift
            part -= limb
    return (sum(ranks.gather(total)) / 4**_LIMB).astype(np.float64)


def _fit_strings(
    column: Column, parts: list[Texts], blocks: list[Block], rows: int, reading: Reading
) -> Column:
    if column.role == "text" and (column.verbatim or not repeats_like_categories(parts, reading)):
        return fit_prose(column, parts, reading)
    return _fit_categories(replace(column, role="category"), parts, blocks, rows, reading)


def _fit_categories(
    column: Column, parts: list[Texts], blocks: list[Block], rows: int, reading: Reading
) -> Column:
    local: Counter[str] = Counter()
    for texts in parts:
        local.update(texts.counts())
    counts: Counter[str] = Counter()
    for other in reading.ranks.gather(local):
        counts.update(other)
    if len(counts) > limits.CATEGORIES:
        raise too_many_categories(column)
    values = merged_spellings(counts, column.verbatim, f"Column {column.name!r}", reading)
    if not column.verbatim and (pair := lookalikes(values)):
        reading.warn(
            f"Column {column.name!r}: {pair[0]!r} and {pair[1]!r} count as different values. If they mean "
            "the same, spell them alike. Otherwise name the column in --categorical."
        )
    numbers = 0 if column.verbatim else sum(bool(_PLAIN_NUMBER.fullmatch(value)) for value in values)
    if numbers >= 10 and 0 < len(values) - numbers <= 3:
        stray = min(value for value in values if not _PLAIN_NUMBER.fullmatch(value))
        reading.warn(
            f"{first_place(stray, parts, blocks, reading)}: because of {stray!r}, column {column.name!r} is "
            f"read as categories, though it has {numbers:,} different numbers. Correct or empty such cells."
        )
    elif len(values) >= 20 and len(values) > 0.9 * counts.total():
        _warn_of_identifier(column, reading, phrases=2 * sum(" " in value for value in values) > len(values))
    if not column.verbatim:
        warn_of_totals(counts, parts, blocks, reading)
    if counts.total() < rows:
        values.append("")
        reading.note("A missing value in a text column is a category of its own.")
    return replace(column, categories=tuple(sorted(values, key=lambda value: (folded(value), value))))


def too_many_categories(column: Column) -> InputError:
    cure = "Check --target." if column.role == "target" else f"Leave it out with --drop {column.name!r}."
    return InputError(
        f"Column {column.name!r} has more than {limits.CATEGORIES:,} different values, which is the limit "
        f"for categories. {cure}"
    )


def warn_of_totals(counts: Counter[str], parts: list[Texts], blocks: list[Block], reading: Reading) -> None:
    """Warn of possible rows of totals that were not skipped, such as those in the middle of a file."""
    most = max(counts.total() // 20, 1)
    if rare := [value for value in filter(TOTAL.fullmatch, counts) if counts[value] <= most]:
        where = first_place(min(rare), parts, blocks, reading)
        reading.warn(f"{where} has the value {min(rare)!r}. If it is a row of totals, remove it.")


def first_place(value: str, parts: list[Texts], blocks: list[Block], reading: Reading) -> str:
    """Names the first row that holds a value of one column. All ranks must call it."""
    place = None
    for texts, block in zip(parts, blocks, strict=True):
        codes = [code for code, name in enumerate(texts.names) if value in (name, name.strip())]
        if (holding := np.isin(texts.codes, codes)).any():
            place = block.where(int(holding.argmax()))
            break
    return next(filter(None, reading.ranks.gather(place)))


def _warn_of_identifier(column: Column, reading: Reading, phrases: bool = False) -> None:
    reading.warn(
        f"Column {column.name!r} looks like an identifier, which does not help to predict new rows. "
        f"Leave it out with --drop {column.name!r}."
        + (f" To learn from its words, pass --text {column.name!r}." if phrases else "")
    )


def listed(names: Iterable[str]) -> str:
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - 10} more" if len(shown) > 10 else ""
    return f"column{'s' * (len(shown) > 1)} {', '.join(shown[:10])}{more}"
