"""Data that the caller holds: arrays, tensors, sparse matrices, lists and data frames."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data.labels import as_labels
from dist_strme.data.source import Block, Labels, Reading, Source, numbered
from dist_strme.errors import InputError


class MemorySource(Source):
    """Rows ``first`` onwards of the caller's data, which is never changed and is copied only if need be.

    Attributes:
        inputs: An array, CSR, or an Arrow table for a frame that needs encoding.
        names: Of the columns of an array that came from a frame.
    """

    def __init__(
        self,
        inputs: Any,
        labels: Labels | None = None,
        weights: NDArray[np.float64] | None = None,
        names: tuple[str, ...] | None = None,
        first: int = 0,
        offsets: NDArray[np.float64] | None = None,
    ) -> None:
        self.inputs, self.labels, self.weights, self.names, self.first = inputs, labels, weights, names, first
        self.offsets = offsets
        sparse = isinstance(inputs, scipy.sparse.csr_array)
        self.nbytes = inputs.data.nbytes + inputs.indices.nbytes if sparse else inputs.nbytes

    def part(self, rank: int, size: int) -> Source:
        if size == 1:
            return self
        rows = self.inputs.shape[0]
        part = self._rows(rows * rank // size, rows * (rank + 1) // size)
        if is_frame(part.inputs):
            # A pickled slice of an Arrow table brings all of its buffers along.
            part.inputs = part.inputs.take(np.arange(len(part.inputs)))
        return part

    def blocks(self, reading: Reading) -> Iterator[Block]:
        options = reading.options
        if options.target is not None and self.labels is not None:
            raise InputError("target names a column of labels, but y is given too. Pass only one of them.")
        single = options.weight, options.offset, options.text
        by_column = options.drop or options.categorical or single != (None, None, None)
        tabular = reading.encoding.layout if reading.encoding else by_column
        if tabular or not isinstance(self.inputs, np.ndarray | scipy.sparse.csr_array):
            from dist_strme.data.tables.parsing import frame_blocks

            yield from frame_blocks(self._block(), reading)
            return
        rows, *shape = self.inputs.shape
        width = math.prod(shape) if isinstance(self.inputs, np.ndarray) else self.inputs.nnz // max(rows, 1)
        for start, stop in reading.spans(0, rows, width):
            yield (self if stop - start == rows else self._rows(start, stop))._block()

    def _block(self) -> Block:
        return Block(
            self.inputs,
            self.labels,
            numbered(self.name, self.first),
            self.weights,
            self.names,
            offsets=self.offsets,
        )

    def _rows(self, start: int, stop: int) -> "MemorySource":
        labels = None if self.labels is None else self.labels[start:stop]
        weights, offsets = (
            None if each is None else each[start:stop] for each in (self.weights, self.offsets)
        )
        part = MemorySource(self.inputs[start:stop], labels, weights, self.names, self.first + start, offsets)
        part.location = self.location
        return part


def in_memory(features: Any, labels: Any = None, weights: Any = None, offsets: Any = None) -> MemorySource:
    inputs, names = _inputs(features, alone=labels is None)
    rows = inputs.shape[0]
    if labels is not None:
        labels = _array(labels.toarray() if scipy.sparse.issparse(labels) else labels, "y")
        if labels.ndim == 0 or len(labels) != rows or 0 in labels.shape[1:]:
            raise InputError(f"X has {rows} rows, but y has shape {labels.shape}.")
        labels = as_labels(labels, numbered("y", 0))
    weights, offsets = _per_row(weights, rows, "weights"), _per_row(offsets, rows, "offsets")
    return MemorySource(inputs, labels, weights, names, offsets=offsets)


def _per_row(values: Any, rows: int, name: str) -> NDArray[np.float64] | None:
    if values is None:
        return None
    values = _numbers(_array(values, name), name).astype(np.float64, copy=False)
    if values.shape != (rows,):
        raise InputError(f"X has {rows} rows, but the {name} have shape {values.shape}.")
    return values


def group_numbers(groups: Any, rows: int) -> NDArray[np.int64]:
    """A number from 0 for each row's group, in the order in which the groups first occur."""
    labels = _array(groups, "groups")
    if labels.shape != (rows,):
        raise InputError(f"X has {rows} rows, but groups has shape {labels.shape}.")
    try:
        distinct, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
    except TypeError:
        distinct = np.array([None])
    if any(label is None or label != label for label in distinct[[0, -1]]):
        raise InputError("groups has a missing value, or mixes text and numbers. Give every row a group.")
    return firsts.argsort().argsort()[numbers]


def without_tensor(data: Any, name: str) -> Any:
    """A tensor as an array, or a sparse matrix as SciPy's. Other data stays as it is."""
    if not _is_tensor(data):
        return data
    if "sparse" in str(data.layout) and data.ndim == 2 and not data.dense_dim():
        entries = data.detach().to_sparse_coo().coalesce()
        values, places = _array(entries.values(), name), _array(entries.indices(), name)
        return scipy.sparse.coo_array((values, tuple(places)), shape=tuple(data.shape))
    return _array(data, name)


def is_frame(data: object) -> bool:
    """Whether it is a table of pandas, Polars or Arrow. None of them is imported to find out."""
    return not isinstance(data, np.ndarray) and hasattr(type(data), "columns")


def is_numeric_frame(frame: Any) -> bool:
    kinds = frame.dtypes if hasattr(frame, "dtypes") else frame.schema.types
    return all(str(kind).lower().startswith(_NUMERIC) for kind in kinds)


def _inputs(features: Any, alone: bool) -> tuple[Any, tuple[str, ...] | None]:
    if is_frame(features):
        return _frame(features, alone)
    features = without_tensor(features, "X")
    if scipy.sparse.issparse(features):
        if features.ndim != 2 or features.dtype.kind not in "biuf":
            raise InputError(f"A sparse X must be a real matrix, not {features.dtype} {features.shape}.")
        matrix = scipy.sparse.csr_array(features)
        # Asking a damaged matrix whether it is canonical crashes SciPy.
        if features.format == "csr" and (matrix.indptr[1:] >= matrix.indptr[:-1]).all():
            # Finding this out costs a pass over the indices, so ask the caller's matrix, which caches it.
            matrix.has_canonical_format = features.has_canonical_format
        return matrix, None
    array = _array(features, "X")
    if array.ndim == 1 and array.dtype.kind in "OUT" and any(map(_has_letters, array[:100])):
        features = array = array.reshape(-1, 1)
    if array.ndim < 2:
        raise InputError(
            f"X must have one row an example, but its shape is {array.shape}. Reshape it with "
            "reshape(-1, 1) if it is one feature, or reshape(1, -1) if it is one example."
        )
    if array.ndim == 2 and array.dtype.kind in "OSUT":
        try:
            return array.astype(np.float64), None
        except (TypeError, ValueError):
            from dist_strme.data.tables.parsing import as_table

            return as_table(np.array(features, dtype=object)), None
    return _numbers(array, "X"), None


def _has_letters(cell: object) -> bool:
    return isinstance(cell, str) and any(map(str.isalpha, cell))


def _frame(frame: Any, alone: bool) -> tuple[Any, tuple[str, ...] | None]:
    """A numeric frame with separate labels becomes an array. Any other becomes an Arrow table."""
    given = list(getattr(frame, "column_names", frame.columns))
    names = tuple(given) if all(isinstance(name, str) for name in given) else None
    if names is not None and len(set(names)) < len(names):
        raise InputError(f"X has two columns named {max(names, key=names.count)!r}. Rename one.")
    if not alone and is_numeric_frame(frame):
        array = np.asarray(frame)
        if array.dtype.kind == "O" and hasattr(frame, "iloc"):
            array = frame.to_numpy(np.float64, na_value=np.nan)
        return _numbers(array, "X"), names
    from dist_strme.data.tables.parsing import as_table

    return as_table(frame), names


_NUMERIC = ("float", "double", "int8", "int16", "int32", "int64", "uint", "bool", "sparse[")


def _is_tensor(data: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(data, torch.Tensor)


def _array(data: Any, name: str) -> NDArray[Any]:
    if _is_tensor(data):
        if data.is_meta or data.is_nested or data.is_quantized:
            raise InputError(f"{name} is a meta, nested or quantized tensor. Pass a dense or a sparse one.")
        data = data.detach().to_dense()
        data = data.float() if data.is_floating_point() and data.element_size() < 4 else data
        return data.numpy(force=True)
    if isinstance(data, np.ma.MaskedArray) and data.mask.any():
        raise InputError(f"{name} has masked values. Fill them in or remove their rows.")
    try:
        array = np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array with rows of one length: {error}") from None
    # NumPy turns a list of text and NaN into text alone.
    return np.array(data, dtype=object) if array.dtype.kind == "U" and isinstance(data, list) else array


def _numbers(array: NDArray[Any], name: str) -> NDArray[Any]:
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "O":
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold numbers: {error}") from None
    raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
