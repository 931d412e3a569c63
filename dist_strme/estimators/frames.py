"""A data frame's categorical and text columns as features, encoded as glum does it."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data.memory import is_frame, is_numeric_frame
from dist_strme.data.tables.columns import listed
from dist_strme.errors import InputError

_MISSING = "(MISSING)"
# From this share of values that are not 0, the features are a dense array.
_DENSE_FROM = 0.4
_BLOCK_VALUES = 1 << 15


class _Coded(NamedTuple):
    """Each row's index into ``levels``, or -1 for a missing value."""

    codes: NDArray[Any]
    levels: list[Any]


@dataclass
class _Column:
    """One column of the frame, as the fit found it.

    Attributes:
        levels: Of each feature, with None for a missing value. None for a column of numbers.
        places: Of each level that training saw: its feature's index in ``levels``, or -1 if it sets none.
    """

    name: str
    levels: list[Any] | None
    places: dict[Any, int]

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)


class FrameEncoding:
    """Numbers stay as they are. Any other column has a feature for each level, in the column's own place.

    Attributes:
        names: Of the features, as ``age`` and ``zone[north]``.
        widths: The number of features of each column.
        references: The features that ``choose_references`` has left without a value.
    """

    def __init__(self, frame: Any, values: list[Any], drop_first: bool) -> None:
        """``values`` are the frame's ``columns_of``."""
        self._columns = [_fitted(*pair, drop_first) for pair in zip(_names(frame), values, strict=True)]
        self._whole = not drop_first
        self.widths = {column.name: column.width for column in self._columns}
        self.references: list[int] = []
        self.names: list[str] = []
        for column in self._columns:
            levels = (_MISSING if level is None else level for level in column.levels or ())
            self.names += [column.name] if column.levels is None else [f"{column.name}[{x}]" for x in levels]

    def choose_references(self, free: NDArray[np.bool_], intercept: bool) -> None:
        """The levels of a column add up to the intercept, so where all are ``free`` the first is held at 0.

        That changes no prediction, and makes the others differences from the first level. Without an
        intercept the first such column takes its place.
        """
        start = 0
        for column in self._columns if self._whole else ():
            if column.places and free[start : start + column.width].all():
                if intercept:
                    first = next(iter(column.places))
                    self.references.append(start + column.places[first])
                    column.places[first] = -1
                intercept = True
            start += column.width

    def transform(self, frame: Any) -> Any:
        """The features of new rows. A level that training never saw sets none, with a warning."""
        return self.matrix(columns_of(frame, [column.levels is not None for column in self._columns]))

    def matrix(self, values: list[Any]) -> Any:
        parts: list[tuple[Any, Any, Any]] = []
        start, unseen = 0, {}
        for column, own in zip(self._columns, values, strict=True):
            if isinstance(own, _Coded):
                places = np.array([column.places.get(level, -2) for level in (*own.levels, None)], np.int32)
                if (places == -2).any() and (count := int(np.count_nonzero((places == -2)[own.codes]))):
                    unseen[column.name] = count
                if column.width:
                    parts.append(((places >= 0).astype(float), start + places.clip(0), own.codes))
            else:
                parts.append((own, np.int32(start), None))
            start += column.width
        if unseen:
            warnings.warn(
                f"{sum(unseen.values()):,} values in {listed(unseen)} are of levels that training never saw; "
                "they set no feature, as if their coefficients were 0.",
                stacklevel=5,
            )
        if not parts:
            raise InputError("drop_first leaves no feature, since every column has only one level.")
        rows = len(values[0].codes if isinstance(values[0], _Coded) else values[0])
        matrix = _interleaved(parts, rows, start)
        return matrix.toarray() if len(parts) > _DENSE_FROM * start else matrix


def columns_of(frame: Any, coded: list[Any] | None = None) -> list[Any]:
    """Each column as numbers or as codes: by its type, or as ``coded`` says."""
    if not is_frame(frame):
        raise InputError(
            f"The fit had categorical columns, so X must be a data frame, not {type(frame).__name__}."
        )
    if hasattr(frame, "iloc"):
        columns, read = [column for _, column in frame.items()], _from_pandas
    else:
        from dist_strme.data.tables.parsing import as_table

        columns, read = as_table(frame).columns, _from_arrow
    values = []
    for name, column, wanted in zip(_names(frame), columns, coded or [None] * len(columns), strict=True):
        try:
            own, declared = read(column, bool(wanted))
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"Column {name!r} holds neither numbers nor categories: {error}") from None
        if isinstance(own, _Coded) and not wanted and (wanted is False or not declared):
            own = _as_numbers(own, name, wanted is False)
        if not isinstance(own, _Coded) and not (finite := np.isfinite(own)).all():
            raise InputError(
                f"Row {finite.argmin()}, column {name!r}: the value is {own[finite.argmin()]}, and NaN or "
                "infinite values cannot be used. Fill it in or remove the row."
            )
        values.append(own)
    return values


def categorical_columns(X: Any) -> list[Any] | None:
    """``columns_of`` a frame, if any of them is categorical."""
    if not is_frame(X) or is_numeric_frame(X):
        return None
    values = columns_of(X)
    return values if any(isinstance(own, _Coded) for own in values) else None


def _names(frame: Any) -> list[str]:
    names = [str(name) for name in getattr(frame, "column_names", frame.columns)]
    if len(set(names)) < len(names):
        raise InputError(f"X has two columns named {max(names, key=names.count)!r}. Rename one.")
    return names


def _from_pandas(column: Any, coded: bool) -> tuple[Any, bool]:
    """Also whether its type is categorical."""
    declared = column.dtype.name == "category"
    if not (coded or declared) and column.dtype.kind not in "OSU":
        if column.dtype.kind not in "biuf":
            raise TypeError(f"its type is {column.dtype}. Convert it or leave it out.")
        return column.to_numpy(np.float64, na_value=np.nan), False
    levels = column.astype("category").array
    return _Coded(levels.codes, levels.categories.tolist()), declared


def _from_arrow(column: Any, coded: bool) -> tuple[Any, bool]:
    import pyarrow as pa

    from dist_strme.data.tables.numerals import as_floats, is_numeric_type, is_text_type

    column, declared = column.combine_chunks(), pa.types.is_dictionary(column.type)
    if not (coded or declared or is_text_type(column.type)):
        if not (is_numeric_type(column.type) or pa.types.is_boolean(column.type)):
            raise TypeError(f"its type is {column.type}. Convert it or leave it out.")
        return as_floats(column), False
    column = column.dictionary_encode()
    levels, codes = column.dictionary.to_pylist(), column.indices.cast(pa.int32()).fill_null(-1).to_numpy()
    if column.type.ordered:
        return _Coded(codes, levels), declared
    order = sorted(range(len(levels)), key=levels.__getitem__)
    return _Coded(np.append(np.argsort(order), -1)[codes], [levels[at] for at in order]), declared


def _as_numbers(column: _Coded, name: str, needed: bool) -> Any:
    """Numbers that are stored as objects or text. Unless ``needed``, whole numbers in text stay codes."""
    try:
        numbers = np.array([*map(float, column.levels), np.nan])
    except (TypeError, ValueError) as error:
        if needed:
            raise InputError(f"Column {name!r} held numbers in the fit, and does not now: {error}.") from None
        return column
    if needed or not all(isinstance(level, str) and level.strip().isdecimal() for level in column.levels):
        return numbers[column.codes]
    if column.levels:
        warnings.warn(
            f"Column {name!r} is text of whole numbers, and is taken as categories. Convert it to a numeric "
            "type if it is a quantity, or to a categorical one to confirm this.",
            stacklevel=7,
        )
    return column


def _fitted(name: str, values: Any, drop_first: bool) -> _Column:
    if not isinstance(values, _Coded):
        return _Column(name, None, {})
    seen = np.zeros(len(values.levels) + 1, bool)
    seen[values.codes] = True
    levels = [*values.levels, None] if seen[-1] else values.levels
    places = {level: at - drop_first for at, level in enumerate(levels) if seen[at]}
    return _Column(name, levels[drop_first:], places)


def _interleaved(parts: list[tuple[Any, Any, Any]], rows: int, width: int) -> scipy.sparse.csr_array:
    """CSR with an entry of each part in every row. A part is values, features, and codes into both."""
    values, features = np.empty((rows, len(parts))), np.empty((rows, len(parts)), np.int32)
    # A block of rows stays in the cache while its columns are written.
    step = max(_BLOCK_VALUES // len(parts), 256)
    for block in (slice(first, first + step) for first in range(0, rows, step)):
        for at, (own, places, codes) in enumerate(parts):
            taken = block if codes is None else codes[block].astype(np.intp)
            values[block, at], features[block, at] = own[taken], places if codes is None else places[taken]
    starts = np.arange(0, values.size + 1, len(parts), dtype=np.int32 if values.size < 2**31 else np.int64)
    matrix = scipy.sparse.csr_array((values.ravel(), features.ravel(), starts), (rows, width))
    matrix.has_canonical_format = True
    return matrix
