"""The sums of ``linear.kernels``, compiled, and the form of the rows that they read."""

import ctypes
from typing import Any

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.batches.matrices import Dense, HostSparse, Matrix, Selection, select
from dist_strme.buffers import zeros_like
from dist_strme.native import ModelStruct, RowsStruct, find, library
from dist_strme.objectives.linear.kernels import HessianRows, Kernels
from dist_strme.objectives.linear.losses import Tweedie
from dist_strme.objectives.linear.rows import LinearBatch
from dist_strme.optimize.problem import LinearShape
from dist_strme.permutation import mix


class View(Matrix):
    """Rows of a float64 matrix in host memory. Taking rows copies nothing but their numbers.

    Attributes:
        size: In a part of a sparse matrix, an estimate.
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
        self.struct = RowsStruct(*arrays[:3], picks, first, self.rows, self.width)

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

    def places_of(self, features: NDArray[np.int32]) -> NDArray[np.int32]:
        """For each column its place among these, or -1."""
        places = np.full(self.width, -1, np.int32)
        places[features] = np.arange(len(features))
        return places

    def restricted(self, features: NDArray[np.int32] | None) -> Dense | HostSparse:
        """A plain matrix of only these columns, or of all."""
        if features is None:
            return self._whole.take(self._rows)  # type: ignore[return-value]
        if not self.sparse:
            dense = torch.empty(self.rows, len(features), dtype=torch.float64)
            library().pick_columns(self.struct, len(features), features.ctypes.data, dense.data_ptr())
            return Dense(dense)
        places = self.places_of(features)
        # Only the pages that are written to take memory.
        room = library().stored_values(self.struct) + 1
        starts, columns, values = np.empty(self.rows + 1, np.int32), np.empty(room, np.int32), np.empty(room)
        library().keep_columns(self.struct, *(part.ctypes.data for part in (places, starts, columns, values)))
        for part in (columns, values):
            part.resize(starts[-1], refcheck=False)
        return HostSparse(scipy.sparse.csr_array((values, columns, starts), (self.rows, len(features))))


def compressed(matrix: Dense) -> Dense | HostSparse:
    """As CSR, unless it has too many values for 32-bit indices."""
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


_LOSSES = {"logistic": 0, "cross-entropy": 1, "squared": 2, "poisson": 3, "gamma": 4, "tweedie": 4}
_WORK_FOR_A_THREAD = 20_000
_GRAM_SPEED_OF_BLAS = 8
_GRAM_OVERHEAD_OF_BLAS = 3000
# The compiled Gram matrix has a buffer for so many columns of a working set.
_MOST_KEPT = 4096


class NativeKernels(Kernels):
    """Rows that are no ``View`` are left to torch. Softmax's ``fitted`` lies in rows padded to quads."""

    def __init__(self, shape: LinearShape, seed: int, threads: int = 1) -> None:
        super().__init__(shape, seed, threads)
        self._fitted = 2 if isinstance(self.loss, Tweedie) else shape.outputs
        self._model = ModelStruct(_LOSSES[shape.loss], shape.outputs, shape.intercept, shape.power)
        self._padding = -shape.outputs % 4 if self.loss.coupled else 0
        self._mixed_seed = mix(seed)

    def sweep(self, batch: LinearBatch, x: Tensor, gradient: Tensor | None) -> tuple[Tensor, Tensor]:
        if not isinstance(batch.inputs, View):
            return super().sweep(batch, x, gradient)
        outputs = self.shape.outputs
        losses, fitted = x.new_empty(len(batch)), x.new_empty(len(batch), self._fitted + self._padding)
        table = self._padded(x)
        total = gradient if gradient is None or not self._padding else zeros_like(table)
        arrays = table, batch.targets.contiguous(), batch.weights, batch.offsets, losses, fitted, total
        self._call("sweep", batch.inputs, outputs, table.numel(), *arrays)
        if not self._padding:
            return losses, fitted
        if gradient is not None and total is not None:
            gradient.view(-1, outputs).add_(total[:, :outputs])
        return losses, fitted[:, :outputs]

    def thin(
        self, batch: LinearBatch, fitted: Tensor, rate: float | None, dtype: torch.dtype
    ) -> tuple[HessianRows, Any]:
        if not isinstance(batch.inputs, View):
            return super().thin(batch, fitted, rate, dtype)
        count, trace = len(batch), ctypes.c_double()
        places, kept = np.empty(count + 1, np.int64), torch.empty(2, count, dtype=torch.float64)
        inputs = fitted.data_ptr(), _address(batch.weights), batch.numbers.ctypes.data
        outputs = places.ctypes.data, kept.data_ptr(), kept.data_ptr() + 8 * count, ctypes.addressof(trace)
        size = library().thin(
            self._model, count, *inputs, self._mixed_seed, -1 if rate is None else rate, *outputs
        )
        matrix = batch.inputs if size == count else batch.inputs.take(places[:size])
        weights, curvatures = kept[:, :size, None].unbind()
        if not self.loss.coupled:
            return HessianRows(matrix, curvatures), trace.value
        padded = fitted.as_strided((count, self.shape.outputs + self._padding), fitted.stride())
        padded = padded if size == count else select(padded, places[:size])
        return HessianRows(matrix, curvatures, padded[:, : self.shape.outputs], weights), trace.value

    def add_gram(self, total: Tensor, piece: HessianRows) -> None:
        if not self._add_sparse_gram(total, piece, piece.matrix.size / piece.matrix.rows, None):
            super().add_gram(total, piece)

    def add_restricted_hessian(self, total: Tensor, piece: HessianRows, features: NDArray[np.int32]) -> None:
        matrix = piece.matrix
        if (
            isinstance(matrix, View)
            and matrix.sparse
            and self.shape.outputs == 1
            and len(features) <= _MOST_KEPT
        ):
            values = self.shape.narrowed(len(features)).row_values
            if self._add_sparse_gram(total, piece, values, torch.from_numpy(matrix.places_of(features))):
                return
        super().add_restricted_hessian(total, piece, features)

    def _add_sparse_gram(
        self, total: Tensor, piece: HessianRows, values: float, places: Tensor | None
    ) -> bool:
        """Unless BLAS would be faster for rows of so many values."""
        sparse_enough = _GRAM_SPEED_OF_BLAS * values**2 <= len(total) ** 2 + _GRAM_OVERHEAD_OF_BLAS
        if suits := isinstance(piece.matrix, View) and sparse_enough:
            gram = torch.zeros_like(total, dtype=torch.float64)
            self._call("gram", piece.matrix, values / 2, gram.numel(), piece.curvatures, places, gram)
            total += gram
        return suits

    def _in_form_of(self, whole: Matrix, part: Dense | HostSparse, device: torch.device) -> Matrix:
        return View(part) if isinstance(whole, View) and is_viewable(part) else part.to(device)

    def add_moments(self, total: Tensor, piece: HessianRows) -> None:
        if isinstance(piece.matrix, View):
            self._call("moments", piece.matrix, 1, total.numel(), piece.curvatures, total)
        else:
            super().add_moments(total, piece)

    def add_magnitudes(self, total: Tensor, piece: HessianRows) -> None:
        if isinstance(piece.matrix, View):
            self._call("moments", piece.matrix, 1, total.numel(), None, total)
        else:
            super().add_magnitudes(total, piece)

    def product(self, pieces: list[HessianRows], vector: Tensor) -> Tensor:
        if not (pieces and isinstance(pieces[0].matrix, View)):
            return super().product(pieces, vector)
        table = self._padded(vector)
        total = zeros_like(table)
        for piece in pieces:
            scales = piece.curvatures if piece.weights is None else piece.weights
            arrays = scales, piece.probabilities, table, total
            self._call("product", piece.matrix, self.shape.outputs, table.numel(), *arrays)
        return total[:, : self.shape.outputs].reshape(-1) if self._padding else total

    def restricted(self, matrix: Matrix, features: NDArray[np.int32] | None) -> Dense | HostSparse:
        if not isinstance(matrix, View):
            return super().restricted(matrix, features)
        return matrix.restricted(features)

    def _padded(self, x: Tensor) -> Tensor:
        return F.pad(x.view(-1, self.shape.outputs), (0, self._padding)) if self._padding else x.contiguous()

    def _call(self, name: str, view: Any, work_per_value: float, sums: int, *arrays: Tensor | None) -> None:
        # Every thread has sums of its own, so it has to have more work than it takes to clear and add them.
        threads = min(self.threads, int(view.size * work_per_value / max(sums, _WORK_FOR_A_THREAD)))
        if not getattr(library(), name)(view.struct, self._model, threads, *map(_address, arrays)):
            raise MemoryError(f"There is no memory for {sums:,} sums on each of {threads} threads.")


def _address(values: Tensor | None) -> int | None:
    return None if values is None else values.data_ptr()


# From this density on BLAS beats the sparse kernels, and the dense copy is at most 1.7 times the CSR.
_DENSE_FROM = 0.4
_MOSTLY_ZERO = 0.3
# The compiled softmax has a buffer of this size, and loses to BLAS on wider dense rows.
_MOST_OUTPUTS = 1024
_WIDEST_DENSE = 64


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
