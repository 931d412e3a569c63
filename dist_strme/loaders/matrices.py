"""Blocks of rows, dense or sparse, with the products that a linear model needs."""

import warnings
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

Selection: TypeAlias = slice | NDArray[np.int64]
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def as_tensor(array: NDArray[Any]) -> Tensor:
    """A view of ``array``, which may be read-only: shards are never written to."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def select(values: Tensor, rows: Selection) -> Tensor:
    if isinstance(rows, slice):
        return values[rows]
    return values.index_select(0, torch.from_numpy(rows).to(values.device))


def _csr_tensor(starts: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        return torch.sparse_csr_tensor(starts, columns, values, shape, check_invariants=False)


def _multiply(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.mv(matrix, right[:, 0])[:, None] if right.shape[1] == 1 else matrix @ right


class Matrix:
    """X, of shape (rows, width). No operation changes it.

    Attributes:
        size: The number of stored values.
    """

    rows: int
    size: int
    nbytes: int

    def times(self, right: Tensor) -> Tensor:
        """X·right, for ``right`` of shape (width, k)."""
        raise NotImplementedError

    def transposed_times(self, right: Tensor) -> Tensor:
        """Xᵀ·right, for ``right`` of shape (rows, k)."""
        raise NotImplementedError

    def take(self, rows: Selection) -> "Matrix":
        raise NotImplementedError

    def squared(self) -> "Matrix":
        """The matrix of the values' squares."""
        raise NotImplementedError

    def astype(self, dtype: torch.dtype) -> "Matrix":
        raise NotImplementedError

    def to(self, device: torch.device) -> "Matrix":
        raise NotImplementedError

    def dense(self) -> Tensor:
        raise NotImplementedError


class Dense(Matrix):
    """For a network, the values may have any shape after the rows."""

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self.rows, self.size = values.shape[0], values.numel()
        self.nbytes = self.size * values.element_size()

    def times(self, right: Tensor) -> Tensor:
        if right.shape[1] == 1:
            return _multiply(self.values, right)
        # MKL is four times as fast with the few outputs as rows.
        return (right.T.contiguous() @ self.values.T).T

    def transposed_times(self, right: Tensor) -> Tensor:
        return (right.T @ self.values).T

    def take(self, rows: Selection) -> Matrix:
        return Dense(select(self.values, rows))

    def squared(self) -> Matrix:
        return Dense(self.values.square())

    def astype(self, dtype: torch.dtype) -> Matrix:
        return Dense(self.values.to(dtype))

    def to(self, device: torch.device) -> Matrix:
        return self if self.values.device == device else Dense(self.values.to(device))

    def dense(self) -> Tensor:
        return self.values


class HostSparse(Matrix):
    """CSR in host memory. torch has the faster X·v, and SciPy the only fast Xᵀ·u without a second copy."""

    def __init__(self, csr: scipy.sparse.csr_array) -> None:
        self.csr = csr
        self.rows, self.size = csr.shape[0], csr.nnz
        self.nbytes = csr.data.nbytes + csr.indices.nbytes + csr.indptr.nbytes

    @cached_property
    def _tensor(self) -> Tensor:
        csr = self.csr
        return _csr_tensor(as_tensor(csr.indptr), as_tensor(csr.indices), as_tensor(csr.data), csr.shape)

    @cached_property
    def _transpose(self) -> scipy.sparse.csc_array:
        return self.csr.T

    def times(self, right: Tensor) -> Tensor:
        return _multiply(self._tensor, right)

    def transposed_times(self, right: Tensor) -> Tensor:
        return torch.from_numpy(self._transpose @ right.numpy())

    def take(self, rows: Selection) -> Matrix:
        whole = isinstance(rows, slice) and rows == slice(0, self.rows)
        return self if whole else HostSparse(self.csr[rows])

    def squared(self) -> Matrix:
        return self._with_values(np.square(self.csr.data))

    def astype(self, dtype: torch.dtype) -> Matrix:
        wanted = _NUMPY_TYPES[dtype]
        return self if self.csr.dtype == wanted else self._with_values(self.csr.data.astype(wanted))

    def to(self, device: torch.device) -> Matrix:
        return self if device.type == "cpu" else DeviceSparse.upload(self.csr, device)

    def dense(self) -> Tensor:
        return torch.from_numpy(self.csr.toarray())

    def _with_values(self, values: NDArray[Any]) -> Matrix:
        return HostSparse(scipy.sparse.csr_array((values, self.csr.indices, self.csr.indptr), self.csr.shape))


class DeviceSparse(Matrix):
    """CSR on a device. The row starts stay on the host, so that taking rows needs no synchronisation."""

    def __init__(self, starts: NDArray[np.int64], columns: Tensor, values: Tensor, width: int) -> None:
        self.starts, self.columns, self.values, self.width = starts, columns, values, width
        self.rows, self.size = len(starts) - 1, len(values)
        self.nbytes = self.size * (columns.element_size() + values.element_size())

    @classmethod
    def upload(cls, csr: scipy.sparse.csr_array, device: torch.device) -> "DeviceSparse":
        columns, values = as_tensor(csr.indices).to(device), as_tensor(csr.data).to(device)
        return cls(csr.indptr.astype(np.int64), columns, values, csr.shape[1])

    @cached_property
    def _tensor(self) -> Tensor:
        starts = torch.from_numpy(self.starts).to(self.columns)
        return _csr_tensor(starts, self.columns, self.values, (self.rows, self.width))

    @cached_property
    def _transpose(self) -> Tensor:
        # A stored transpose and not index_add_, whose atomic sums would differ from run to run.
        columns, order = torch.sort(self.columns, stable=True)
        starts = torch.searchsorted(columns, torch.arange(self.width + 1).to(columns)).to(columns)
        rows = self._spread(np.arange(self.rows), np.diff(self.starts))[order].to(columns)
        return _csr_tensor(starts, rows, self.values[order], (self.width, self.rows))

    def times(self, right: Tensor) -> Tensor:
        return _multiply(self._tensor, right)

    def transposed_times(self, right: Tensor) -> Tensor:
        return _multiply(self._transpose, right)

    def take(self, rows: Selection) -> Matrix:
        entries: slice | Tensor
        if isinstance(rows, slice):
            starts = self.starts[rows.start : rows.stop + 1] - self.starts[rows.start]
            entries = slice(int(self.starts[rows.start]), int(self.starts[rows.stop]))
        else:
            counts = self.starts[rows + 1] - self.starts[rows]
            starts = np.concatenate([[0], np.cumsum(counts)])
            entries = self._spread(self.starts[rows] - starts[:-1], counts)
            entries += torch.arange(len(entries), device=entries.device)
        return DeviceSparse(starts, self.columns[entries], self.values[entries], self.width)

    def squared(self) -> Matrix:
        return DeviceSparse(self.starts, self.columns, self.values.square(), self.width)

    def astype(self, dtype: torch.dtype) -> Matrix:
        return DeviceSparse(self.starts, self.columns, self.values.to(dtype), self.width)

    def to(self, device: torch.device) -> Matrix:
        return self

    def dense(self) -> Tensor:
        values = self.values.new_zeros(self.rows, self.width)
        values[self._spread(np.arange(self.rows), np.diff(self.starts)), self.columns.long()] = self.values
        return values

    def _spread(self, values: NDArray[np.int64], counts: NDArray[np.int64]) -> Tensor:
        both = torch.from_numpy(np.stack([values, counts])).to(self.values.device)
        return both[0].repeat_interleave(both[1], output_size=int(counts.sum()))
