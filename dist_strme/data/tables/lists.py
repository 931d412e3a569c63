"""Cells that hold many numbers: lists, nested lists, Spark's vectors, and lists that were written as text."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dist_strme.data.tables.numerals import as_floats, is_number, is_numeric_type, is_text_type

_SPARK_VECTOR = ["type", "size", "indices", "values"]
_SEPARATOR = r"[\s,\[\]]+"


class BadList(Exception):
    """The cell at index ``at`` does not fit its column. ``fault`` says how, after the column's name."""

    def __init__(self, at: int, fault: str) -> None:
        self.at, self.fault = at, fault


def holds_numbers(kind: pa.DataType) -> bool:
    """Whether it is a type of lists of numbers."""
    if not _is_list(kind):
        return pa.types.is_struct(kind) and [field.name for field in kind] == _SPARK_VECTOR
    while _is_list(kind):
        kind = kind.value_type
    return is_numeric_type(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)


def written_length(cell: str) -> int:
    """How many numbers a cell such as ``[0.1, 0.2, 0.3]`` holds; 0 if it is anything else."""
    if not (cell.startswith("[") and cell.endswith("]")):
        return 0
    items = re.split(_SEPARATOR, cell)[1:-1]
    return len(items) if all(map(is_number, items[:3])) else 0


def lengths(values: pa.Array) -> NDArray[np.int64]:
    """How many numbers each cell holds; -1 for null."""
    if not pa.types.is_struct(values.type):
        return _flattened(values)[0]
    _, size, _, stored = values.flatten()
    size = as_floats(size)
    return np.where(np.isnan(size), _flattened(stored)[0], size).astype(np.int64)


def as_matrix(values: pa.Array, width: int) -> NDArray[np.float64]:
    """One row of ``width`` numbers a cell, with NaN where they are missing. Raises ``BadList``."""
    if values.null_count == len(values):
        return np.full((len(values), width), np.nan)
    if is_text_type(values.type):
        inner = pc.utf8_trim(values.cast(pa.large_string()), " []")
        values = pc.split_pattern_regex(pc.if_else(pc.equal(inner, ""), None, inner), _SEPARATOR)
    elif not holds_numbers(values.type):
        raise BadList(int(as_floats(values.is_valid()).argmax()), "is not a list of numbers")
    counts = lengths(values)
    if (wrong := (counts != width) & (counts >= 0)).any():
        at = int(wrong.argmax())
        raise BadList(at, f"has {counts[at]:,} numbers, not {width:,}. All lists must have one length")
    matrix = np.full((len(values), width), np.nan)
    if pa.types.is_struct(values.type):
        _fill_from_vectors(matrix, values)
    else:
        rows = np.flatnonzero(counts >= 0)
        matrix[rows] = _numbers(_flattened(values)[1], rows, width).reshape(-1, width)
    if (infinite := np.isinf(matrix).any(axis=1)).any():
        raise BadList(int(infinite.argmax()), "holds an infinite number")
    return matrix


def _is_list(kind: pa.DataType) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list, pa.types.is_list_view
    return any(test(kind) for test in tests)


def _flattened(values: pa.Array) -> tuple[NDArray[np.int64], pa.Array]:
    """The number of innermost items in each cell, -1 for null, and those items."""
    outer = as_floats(pc.list_value_length(values))
    counts, items = np.nan_to_num(outer).astype(np.int64), values.flatten()
    while _is_list(items.type):
        inner = np.nan_to_num(as_floats(pc.list_value_length(items))).astype(np.int64)
        if (uneven := inner != inner[:1]).any():
            at = int(counts.cumsum().searchsorted(uneven.argmax(), "right"))
            raise BadList(at, "holds lists of several lengths. All lists must have one length")
        counts, items = counts * inner[:1].sum(), items.flatten()
    return np.where(np.isnan(outer), -1, counts), items


def _numbers(items: pa.Array, rows: NDArray[np.intp], width: int) -> NDArray[np.float64]:
    try:
        return as_floats(items)
    except pa.ArrowInvalid:
        cells = items.to_pylist()
        at = next((at for at, cell in enumerate(cells) if not is_number(cell) and cell != "nan"), 0)
        raise BadList(int(rows[at // width]), f"holds {cells[at][:40]!r}, which is not a number") from None


def _fill_from_vectors(matrix: NDArray[np.float64], vectors: pa.Array) -> None:
    """A dense vector of Spark's has only values. A sparse one has its size and their indices too."""
    _, _, indices, stored = vectors.flatten()
    (counts, numbers), (indexed, places) = _flattened(stored), _flattened(indices)
    sparse = indexed >= 0
    rows, columns = np.repeat(np.arange(len(matrix)), indexed.clip(0)), as_floats(places)
    damaged = np.where(sparse, counts != indexed, (counts >= 0) & (counts != matrix.shape[1]))
    damaged[rows[~((columns >= 0) & (columns < matrix.shape[1]))]] = True
    if damaged.any():
        raise BadList(int(damaged.argmax()), "is a vector whose size, indices and values do not agree")
    of_sparse, numbers = np.repeat(sparse, counts.clip(0)), as_floats(numbers)
    matrix[(counts >= 0) & ~sparse] = numbers[~of_sparse].reshape(-1, matrix.shape[1])
    matrix[sparse] = 0
    matrix[rows, columns.astype(np.intp)] = numbers[of_sparse]
