"""Finds the library that is compiled from the C sources here, and declares its functions."""

import ctypes
import importlib.util
from collections.abc import Callable
from functools import cache

# Loaded first, so that the library shares torch's OpenMP threads and does not start its own.
import torch

_POINTER, _INT, _LONG, _DOUBLE = ctypes.c_void_p, ctypes.c_int, ctypes.c_int64, ctypes.c_double
_INTERFACE_VERSION = 6
# Of a dense matrix that the library forms or factors. Beyond this order BLAS and LAPACK are left to do it.
LARGEST_TILED = 1536


class RowsStruct(ctypes.Structure):
    _fields_ = (
        *((name, _POINTER) for name in ("values", "columns", "starts", "picks")),
        *((name, _LONG) for name in ("first", "count", "width", "stored")),
    )


class ModelStruct(ctypes.Structure):
    _fields_ = (
        *((name, _LONG) for name in ("loss", "outputs", "intercept")),
        ("power", _DOUBLE),
        ("theta", _DOUBLE),
    )


class ColumnsStruct(ctypes.Structure):
    _fields_ = (
        ("transposed", RowsStruct),
        ("count", _LONG),
        *((name, _POINTER) for name in ("features", "outputs", "weights", "probabilities", "l1", "ridge")),
        *((name, _POINTER) for name in ("ends", "x", "g", "curvatures", "d", "changes", "means")),
    )


_ROWS, _MODEL = ctypes.POINTER(RowsStruct), ctypes.POINTER(ModelStruct)
_SUMS = (_ROWS, _MODEL, _INT)
_FUNCTIONS = {
    "sweep": (_INT, (*_SUMS, *[_POINTER] * 7)),
    "thin": (_LONG, (_MODEL, _LONG, *[_POINTER] * 3, ctypes.c_uint64, _DOUBLE, *[_POINTER] * 4)),
    "product": (_INT, (*_SUMS, *[_POINTER] * 4)),
    "hessian": (_INT, (*_SUMS, _INT, _POINTER, _POINTER, _LONG, _POINTER, _POINTER, _INT)),
    "points": (_INT, (*_SUMS, _LONG, _POINTER, _LONG, *[_POINTER] * 4, _INT, _POINTER)),
    "first_rows": (_LONG, (*[_LONG] * 3, _POINTER, *[_LONG] * 3, _POINTER, _POINTER)),
    "release_scratch": (None, ()),
    "factor_scaled": (_DOUBLE, (_LONG, _POINTER, _INT, _POINTER, _DOUBLE, _DOUBLE, _POINTER)),
    "solve_scaled": (_INT, (_LONG, _LONG, *[_POINTER] * 4)),
    "sum_differences": (_DOUBLE, (_LONG, _INT, _INT, _POINTER, _POINTER)),
    "combine": (None, (_LONG, _INT, _DOUBLE, _POINTER, _DOUBLE, _POINTER)),
    "moments": (_INT, (*_SUMS, _POINTER, _POINTER)),
    "expand": (None, (_ROWS, _POINTER)),
    "count_values": (None, (_ROWS, _INT, _POINTER)),
    "compress": (None, (_ROWS, _INT, *[_POINTER] * 3)),
    "stored_values": (_LONG, (_ROWS,)),
    "keep_columns": (None, (_ROWS, *[_POINTER] * 4)),
    "pick_columns": (None, (_ROWS, _LONG, _POINTER, _POINTER)),
    "minimise_each": (_INT, (_LONG, _LONG, _INT, *[_POINTER] * 10)),
    "dual_epoch": (None, (_ROWS, _POINTER, _DOUBLE, _POINTER, _POINTER)),
    "column_curvatures": (None, (ctypes.POINTER(ColumnsStruct),)),
    "column_quadratic": (_DOUBLE, (ctypes.POINTER(ColumnsStruct), _INT, _LONG)),
    "descend_columns": (_DOUBLE, (ctypes.POINTER(ColumnsStruct),)),
}


@cache
def find() -> ctypes.CDLL | None:
    """None if the package was installed without a C compiler that knows OpenMP, or from older code."""
    spec = importlib.util.find_spec("dist_strme.native._kernels")
    if spec is None or spec.origin is None:
        return None
    try:
        found = ctypes.CDLL(spec.origin)
        if ctypes.c_int.in_dll(found, "interface_version").value != _INTERFACE_VERSION:
            return None
    except (OSError, ValueError):
        return None
    for name, (result, arguments) in _FUNCTIONS.items():
        function = getattr(found, name)
        function.restype, function.argtypes = result, arguments
    return found


def set_own_threads(count: int) -> None:
    """``torch.set_num_threads`` for the calling thread alone, or nothing where torch has no OpenMP.

    torch's own function also sets the count that every new thread starts with, so fits in several threads
    would restore one another's counts.
    """
    for setter in _thread_setters():
        setter(count)


@cache
def _thread_setters() -> list[Callable[[int], object]]:
    loaded, names = ctypes.CDLL(torch._C.__file__), ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
    return [getattr(loaded, name) for name in names if hasattr(loaded, name)]


def library() -> ctypes.CDLL:
    found = find()
    assert found is not None
    return found
