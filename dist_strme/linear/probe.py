"""Estimates properties of a linear problem from a few rows.

The rows are chosen by their index in the whole data set, so the result does not depend on the workers.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data.shard import Gather, Shard

_ROWS = 200
# A column's range divided by its magnitude. Below this the Hessian, which squares it, loses precision.
_NARROW = 1e-3


def row_values(shard: Shard, features: int, gather: Gather) -> float:
    """The mean number of values in a row that are not zero."""
    matrix: Any = shard.features
    if isinstance(matrix, np.ndarray):
        probed = _probed(shard)
        counts = int(np.count_nonzero(probed != 0)), len(probed)
    else:
        counts = getattr(matrix, "nnz", len(shard) * features), len(shard)
    values, rows = map(sum, zip(*gather(counts), strict=True))
    return values / rows


def shifts(shard: Shard, features: int, gather: Gather, constants: bool) -> NDArray[np.float64] | None:
    """What to subtract from each column that lies far from zero, as a timestamp does; None if none does.

    Args:
        constants: Whether to also shift a column that has one large, constant value in the probed rows.
    """
    found = [ends for ends in gather(_ends(_probed(shard))) if ends is not None]
    columns = found[0][0]
    for other in found[1:]:
        columns = np.intersect1d(columns, other[0])
    ends = np.hstack([values[own.searchsorted(columns)] for own, values in found])
    low, high = ends.min(1), ends.max(1)
    far = ((low < high) | (constants & (np.abs(low) > 1 / _NARROW))) & (high - low < _NARROW * np.abs(low))
    if not far.any():
        return None
    shift = np.zeros(features)
    shift[columns[far]] = low[far]
    return shift


def shifted(shard: Shard, shift: NDArray[np.float64]) -> Shard:
    matrix: Any = shard.features
    row = shift.astype(matrix.dtype)
    if isinstance(matrix, np.ndarray):
        return replace(shard, features=matrix - row.reshape(matrix.shape[1:]))
    ones = scipy.sparse.csr_array(np.ones((len(shard), 1), matrix.dtype))
    return replace(shard, features=(matrix - ones @ scipy.sparse.csr_array(row[None])).sorted_indices())


def _probed(shard: Shard) -> Any:
    matrix: Any = shard.features
    stride = max(shard.total // _ROWS, 1)
    return matrix[np.arange(-shard.first % stride, len(shard), stride)]


def _ends(rows: Any) -> tuple[NDArray[np.int64], NDArray[Any]] | None:
    """Return the columns that are stored in every row, with the minimum and maximum of each."""
    if (count := rows.shape[0]) == 0:
        return None
    if isinstance(rows, np.ndarray):
        values = rows.reshape(count, -1)
        columns = np.arange(values.shape[1])
    else:
        columns, counts = np.unique(rows.indices, return_counts=True)
        columns = columns[counts == count]
        values = rows[:, columns].toarray() if len(columns) else np.empty((count, 0))
    return columns, np.stack([values.min(0), values.max(0)], 1)
