"""The search of an array for NaN and infinity."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

_STEP = 2**20


def first_not_finite(matrix: NDArray[Any] | scipy.sparse.csr_array) -> tuple[int, int] | None:
    """The row and flat column of the first such value in a C-contiguous array or in CSR."""
    values = matrix.reshape(-1) if isinstance(matrix, np.ndarray) else matrix.data
    # A sum is finite only if all its terms are. einsum's is vectorised, allocates nothing and, unlike
    # BLAS, leaves no threads spinning beside those that train.
    if values.dtype.kind != "f" or math.isfinite(np.einsum("i->", values)):
        return None
    for start in range(0, len(values), _STEP):
        finite = np.isfinite(values[start : start + _STEP])
        if not finite.all():
            at = start + int(finite.argmin())
            if isinstance(matrix, np.ndarray):
                return divmod(at, len(values) // len(matrix))
            return int(matrix.indptr.searchsorted(at, "right")) - 1, int(matrix.indices[at])
    return None
