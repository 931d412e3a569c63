"""The form of the rows that the compiled kernels read, and when it is the fastest."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.loaders.matrices import Dense, HostSparse, Matrix, Selection, select
from dist_strme.native import RowsStruct, find, library
from dist_strme.trust_region.problem import LinearShape

# From this density on BLAS beats the sparse kernels, and the dense copy is at most 1.7 times the CSR.
_DENSE_FROM = 0.4
_MOSTLY_ZERO = 0.3
# The compiled softmax has a buffer of this size, and loses to BLAS on wider dense rows.
_MOST_OUTPUTS = 1024
_WIDEST_DENSE = 64


class View(Matrix):
    """Rows of a float64 matrix in host memory. Taking rows copies nothing but their numbers.

    Attributes:
        size: The number of stored values. For a subset of a sparse matrix's rows it is an estimate.
    """

    def __init__(self, whole: Dense | HostSparse, rows: Selection | None = None, arrays: Any = None) -> None:
        self._whole = whole
        self._rows = rows = slice(0, whole.rows) if rows is None else rows
        self._arrays = arrays = arrays or _addresses(whole)
        self.sparse, self.width = isinstance(whole, HostSparse), arrays[3]
        picks, first = (None, rows.start) if isinstance(rows, slice) else (rows.ctypes.data, 0)
        self.rows = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        self.size = whole.size * self.rows // max(whole.rows, 1)
        self.nbytes = whole.nbytes * self.rows // max(whole.rows, 1)
        self.struct = RowsStruct(*arrays[:3], picks, first, self.rows, self.width, whole.size)

    def take(self, rows: Selection) -> "View":
        own = self._rows
        if not isinstance(own, slice):
            return View(self._whole, own[rows], self._arrays)
        if isinstance(rows, slice):
            return View(self._whole, slice(own.start + rows.start, own.start + rows.stop), self._arrays)
        return View(self._whole, rows + own.start, self._arrays)

    def to(self, device: torch.device) -> Matrix:
        return self

    def dense(self) -> Tensor:
        if isinstance(self._whole, Dense):
            return select(self._whole.values, self._rows)
        values = torch.zeros(self.rows, self.width, dtype=torch.float64)
        library().expand(self.struct, values.data_ptr())
        return values

    def restricted(self, features: NDArray[np.int32] | None) -> Dense | HostSparse:
        """A plain matrix of only these columns, or of all."""
        if features is None:
            return self._whole.take(self._rows)  # type: ignore[return-value]
        if not self.sparse:
            dense = torch.empty(self.rows, len(features), dtype=torch.float64)
            library().pick_columns(self.struct, len(features), features.ctypes.data, dense.data_ptr())
            return Dense(dense)
        places = np.full(self.width, -1, np.int32)
        places[features] = np.arange(len(features))
        # Only the pages that are written to take memory.
        room = library().stored_values(self.struct) + 1
        starts, columns, values = np.empty(self.rows + 1, np.int32), np.empty(room, np.int32), np.empty(room)
        library().keep_columns(self.struct, *(part.ctypes.data for part in (places, starts, columns, values)))
        for part in (columns, values):
            part.resize(starts[-1], refcheck=False)
        return HostSparse(scipy.sparse.csr_array((values, columns, starts), (self.rows, len(features))))


def compressed(matrix: Dense) -> Dense | HostSparse:
    """Convert the matrix to CSR, unless it has too many nonzeros for 32-bit indices."""
    view, threads = View(matrix), torch.get_num_threads()
    counts = np.zeros(matrix.rows + 1, np.int64)
    library().count_values(view.struct, threads, counts[1:].ctypes.data)
    if (size := int(counts.sum())) >= 2**31:
        return matrix
    starts, columns, values = counts.cumsum().astype(np.int32), np.empty(size, np.int32), np.empty(size)
    library().compress(view.struct, threads, *(array.ctypes.data for array in (starts, columns, values)))
    return HostSparse(scipy.sparse.csr_array((values, columns, starts), (matrix.rows, view.width)))


def is_viewable(matrix: Matrix) -> bool:
    if isinstance(matrix, Dense):
        return matrix.values.dtype == torch.float64 and matrix.values.is_contiguous()
    if not isinstance(matrix, HostSparse):
        return False
    arrays: tuple[NDArray[Any], ...] = matrix.csr.data, matrix.csr.indices, matrix.csr.indptr
    types = [array.dtype for array in arrays]
    return types == [np.float64, np.int32, np.int32] and all(array.flags.c_contiguous for array in arrays)


def _addresses(whole: Dense | HostSparse) -> tuple[int, int | None, int | None, int]:
    if isinstance(whole, Dense):
        return whole.values.data_ptr(), None, None, whole.values.shape[1]
    csr = whole.csr
    return csr.data.ctypes.data, csr.indices.ctypes.data, csr.indptr.ctypes.data, csr.shape[1]


def fastest_form(shape: LinearShape, device: torch.device, matrix: Matrix) -> Matrix:
    density, several = shape.row_values / max(shape.features, 1), shape.outputs > 1
    served = not several or (shape.loss == "cross-entropy" and shape.outputs <= _MOST_OUTPUTS)
    if served and device.type == "cpu" and find() is not None and is_viewable(matrix):
        assert isinstance(matrix, Dense | HostSparse)
        if not several or shape.features <= _WIDEST_DENSE:
            return View(matrix)
        if density < _MOSTLY_ZERO:
            return View(compressed(matrix) if isinstance(matrix, Dense) else matrix)
    return Dense(matrix.dense()) if isinstance(matrix, HostSparse) and density > _DENSE_FROM else matrix
