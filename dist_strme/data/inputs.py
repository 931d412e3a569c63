"""Features: agreeing on their shape from all ranks' training rows, and encoding a block to it."""

import ctypes
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.encoding import Encoding, Schema
from dist_strme.data.shard import DataOptions
from dist_strme.data.source import Block, Cells, Items, Pairs, Reading, Where
from dist_strme.data.tables.columns import encode_cells, fit_layout
from dist_strme.errors import InputError

Matrix: TypeAlias = NDArray[Any] | scipy.sparse.csr_array
_SCANNED_VALUES = 2**20
# A few threads use all the memory's bandwidth.
_VALUES_FOR_A_THREAD, _MOST_THREADS = 2**23, 4
T = TypeVar("T")

_RELEASES = 8


@dataclass(frozen=True)
class Fitted:
    """The fields of an ``Encoding`` that concern the features."""

    input_shape: tuple[int, ...]
    names: tuple[str, ...] | None = None
    index_base: int | None = None
    layout: Schema | None = None


def fit_inputs(train: list[Block], held: list[Block], reading: Reading) -> Fitted:
    """Fit the features to ``train``. The ``held`` rows only help to find a LIBSVM file's index base."""
    inputs = train[0].inputs
    if isinstance(inputs, Cells):
        layout = fit_layout(train, reading)
        fitted = Fitted((sum(column.width for column in layout.columns),), layout=layout)
    elif isinstance(inputs, Pairs):
        fitted = _fit_pairs(_indices(train), _indices(held), reading)
    elif isinstance(inputs, Items):
        fitted = Fitted(inputs.input_shape)
    else:
        fitted = Fitted(tuple(inputs.shape[1:]), train[0].names)
    width = math.prod(fitted.input_shape)
    if width == 0:
        raise InputError("The training rows have no features.")
    if width > limits.FEATURE_INDEX + 1:
        raise InputError(f"The rows have {width:,} features, and the limit is {limits.FEATURE_INDEX:,}.")
    return fitted


def encode_inputs(block: Block, encoding: Encoding, options: DataOptions) -> tuple[Matrix, int]:
    """The features, and how many values had no place in them: unseen categories and indices."""
    inputs, unseen = block.inputs, 0
    assert not isinstance(inputs, Items)
    if isinstance(inputs, Pairs):
        return _encode_pairs(inputs.matrix, encoding, options, block.where)
    if isinstance(inputs, Cells):
        inputs, unseen = encode_cells(inputs, encoding.layout, options.dtype, encoding.legacy)
    elif block.names is not None and encoding.names is not None and block.names != encoding.names:
        if missing := [name for name in encoding.names if name not in block.names]:
            raise InputError(f"The data has no column {missing[0]!r}, which the model was trained on.")
        place = {name: at for at, name in enumerate(block.names)}
        inputs = inputs[:, [place[name] for name in encoding.names]]

    shape = tuple(inputs.shape[1:])
    flat = len(shape) == 1 or len(encoding.input_shape) == 1
    same = _sides(shape) == _sides(encoding.input_shape) or (flat and math.prod(shape) == encoding.features)
    if encoding.input_shape and not same:
        raise InputError(
            f"{block.where(0)}: a row has shape {shape}, but the model takes {encoding.input_shape}."
        )
    with np.errstate(over="ignore"):
        matrix = _dense(inputs, options) if isinstance(inputs, np.ndarray) else _sparse(inputs, options)
    if bad := first_not_finite(matrix):
        raise _not_finite(inputs, *bad, block.where, encoding)
    if isinstance(matrix, np.ndarray) and encoding.input_shape:
        matrix = matrix.reshape(len(matrix), *encoding.input_shape)
    return matrix, unseen


def joined(parts: list[Matrix]) -> Matrix:
    """The parts' rows in one matrix. The list is emptied on the way, so that each part can be freed."""
    parts[:] = [part for part in parts if part.shape[0]] or parts[:1]
    if len(parts) == 1:
        return parts.pop()
    rows, shape = sum(part.shape[0] for part in parts), parts[0].shape[1:]
    dtype = np.result_type(*{part.dtype for part in parts})
    if isinstance(parts[0], np.ndarray):
        dense = np.empty((rows, *shape), dtype)
        for part in drained(parts):
            dense[rows - len(part) : rows] = part
            rows -= len(part)
        return dense
    sparse = cast(list[scipy.sparse.csr_array], parts)
    count = sum(part.nnz for part in sparse)
    kind = np.int32 if count < 2**31 else np.int64
    values, indices, pointers = np.empty(count, dtype), np.empty(count, kind), np.zeros(rows + 1, kind)
    for last in drained(sparse):
        count, rows = count - last.nnz, rows - last.shape[0]
        values[count : count + last.nnz] = last.data
        indices[count : count + last.nnz] = last.indices
        pointers[rows + 1 : rows + 1 + last.shape[0]] = last.indptr[1:].astype(kind) + count
    return scipy.sparse.csr_array((values, indices, pointers), shape=(len(pointers) - 1, *shape))


def _sides(shape: tuple[int, ...]) -> list[int]:
    return [side for side in shape if side != 1]


def _dense(array: NDArray[Any], options: DataOptions) -> NDArray[Any]:
    keep = options.keep_integer_features and array.dtype.kind in "iu"
    return np.ascontiguousarray(array, array.dtype.newbyteorder("=") if keep else options.dtype)


def _sparse(matrix: scipy.sparse.csr_array, options: DataOptions) -> scipy.sparse.csr_array:
    kind = np.int32 if matrix.nnz < 2**31 else np.int64
    values = np.ascontiguousarray(matrix.data, options.dtype)
    indices, pointers = np.ascontiguousarray(matrix.indices, kind), np.ascontiguousarray(matrix.indptr, kind)
    if values is not matrix.data or indices is not matrix.indices or pointers is not matrix.indptr:
        matrix = scipy.sparse.csr_array((values, indices, pointers), shape=matrix.shape)
    if np.less(pointers[1:], pointers[:-1]).any():
        raise InputError("The sparse matrix is damaged: its row pointers (indptr) must never decrease.")
    # SciPy does not check the indices, and the kernels would write out of bounds. Viewed as unsigned, a
    # negative index is large, so one comparison covers both ends.
    if matrix.nnz and (highest := int(indices.view(f"u{indices.itemsize}").max())) >= matrix.shape[1]:
        raise InputError(f"The sparse matrix has {matrix.shape[1]} columns, but holds the index {highest}.")
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # Its arrays may be the user's.
        matrix.sum_duplicates()
    return matrix


def _not_finite(original: Matrix, row: int, column: int, where: Where, encoding: Encoding) -> InputError:
    value = original[row].flat[column] if isinstance(original, np.ndarray) else original[row, column]
    names = encoding.feature_names
    place = f"{where(row)}, column {repr(names[column]) if names else column}"
    if math.isfinite(value):
        return InputError(f"{place}: {value:g} is too large for float32. Pass --dtype float64.")
    state = "NaN" if math.isnan(value) else "infinite (inf)"
    return InputError(f"{place}: the value is {state}. Fill it in or remove the row.")


def _indices(blocks: list[Block]) -> list[NDArray[np.int32]]:
    matrices = (cast(Pairs, block.inputs).matrix for block in blocks)
    return [matrix.indices for matrix in matrices if matrix.nnz]


def _fit_pairs(train: list[NDArray[np.int32]], held: list[NDArray[np.int32]], reading: Reading) -> Fitted:
    highest = max((int(indices.max()) for indices in train), default=-1)
    replies = reading.ranks.gather((highest, any(not indices.all() for indices in train + held)))
    base = reading.options.index_base
    if base is None:
        base = 0 if any(has_zero for _, has_zero in replies) else 1
        if base == 0:
            reading.note("Feature indices count from 0, because that index occurs.")
    return Fitted((max(max(highest for highest, _ in replies) + 1 - base, 0),), index_base=base)


def _encode_pairs(
    matrix: scipy.sparse.csr_array, encoding: Encoding, options: DataOptions, where: Where
) -> tuple[Matrix, int]:
    if encoding.layout is not None:
        raise InputError(f"{where(0)} is LIBSVM, but the model was trained on a table and needs its columns.")
    base = next(base for base in (options.index_base, encoding.index_base, 1) if base is not None)
    if base and not matrix.indices.all():
        row = int(matrix.indptr.searchsorted(matrix.indices.argmin(), "right")) - 1
        raise InputError(
            f"{where(row)} has the index 0, but indices are taken to count from 1. Pass --index-base 0."
        )
    count = matrix.nnz
    if matrix.shape[1] > encoding.features + base:
        matrix = matrix[:, : encoding.features + base]
    matrix.indices -= base
    shape = matrix.shape[0], encoding.features
    matrix = scipy.sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=shape)
    if len(encoding.input_shape) > 1:
        return matrix.toarray().reshape(-1, *encoding.input_shape), count - matrix.nnz
    return matrix, count - matrix.nnz


def first_not_finite(matrix: NDArray[Any] | scipy.sparse.csr_array) -> tuple[int, int] | None:
    """The row and flat column of the first NaN or infinity in a C-contiguous array or in CSR."""
    values = matrix.reshape(-1) if isinstance(matrix, np.ndarray) else matrix.data
    if values.dtype.kind != "f" or _has_finite_sums(values):
        return None
    for start in range(0, len(values), _SCANNED_VALUES):
        finite = np.isfinite(values[start : start + _SCANNED_VALUES])
        if not finite.all():
            at = start + int(finite.argmin())
            if isinstance(matrix, np.ndarray):
                return divmod(at, len(values) // len(matrix))
            return int(matrix.indptr.searchsorted(at, "right")) - 1, int(matrix.indices[at])
    return None


def _has_finite_sums(values: NDArray[Any]) -> bool:
    """A quick test: True proves that all values are finite, while False may be just an overflow."""

    # einsum's sum is vectorised, allocates nothing and, unlike BLAS, leaves no threads spinning beside those
    # that train.
    def is_finite(part: NDArray[Any]) -> bool:
        return math.isfinite(np.einsum("i->", part))

    if (parts := min(len(values) // _VALUES_FOR_A_THREAD, _MOST_THREADS)) > 1:
        # Python refuses to start threads once the main thread has ended.
        with suppress(RuntimeError), ThreadPoolExecutor(parts) as pool:
            return all(pool.map(is_finite, np.array_split(values, parts)))
    return is_finite(values)


def drained(parts: list[T]) -> Iterator[T]:
    """Take the parts off the list's end, and return their memory to the system a few times on the way.

    Blocks come from the C heap, which keeps freed space. Without this, the blocks that were copied into a
    shard would double the size of the process.
    """
    every = max(len(parts) // _RELEASES, 1)
    while parts:
        yield parts.pop()
        if len(parts) % every == 0 and (trim := _malloc_trim()):
            trim(0)


@functools.cache
def _malloc_trim() -> Callable[[int], int] | None:
    """glibc's ``malloc_trim``; None with any other C library."""
    return getattr(ctypes.CDLL(None), "malloc_trim", None)
