"""Finds the compiled library, and declares its functions."""

import ctypes
import importlib.util
from functools import cache

# Loaded first, so that the library shares torch's OpenMP threads and does not start its own.
import torch  # noqa: F401

_POINTER, _INT, _LONG = ctypes.c_void_p, ctypes.c_int, ctypes.c_int64


class RowsStruct(ctypes.Structure):
    _fields_ = (
        *((name, _POINTER) for name in ("values", "columns", "starts", "picks")),
        *((name, _LONG) for name in ("first", "count", "width")),
    )


class ModelStruct(ctypes.Structure):
    _fields_ = tuple((name, _LONG) for name in ("loss", "outputs", "intercept"))


_ROWS, _MODEL = ctypes.POINTER(RowsStruct), ctypes.POINTER(ModelStruct)
_SUMS = (_ROWS, _MODEL, _INT)
_FUNCTIONS = {
    "sweep": (_INT, (*_SUMS, *[_POINTER] * 6)),
    "thin": (_LONG, (_MODEL, _LONG, *[_POINTER] * 3, ctypes.c_uint64, ctypes.c_double, *[_POINTER] * 4)),
    "product": (_INT, (*_SUMS, *[_POINTER] * 4)),
    "gram": (_INT, (*_SUMS, _POINTER, _POINTER)),
    "moments": (_INT, (*_SUMS, _POINTER, _POINTER)),
    "expand": (None, (_ROWS, _POINTER)),
    "count_values": (None, (_ROWS, _INT, _POINTER)),
    "compress": (None, (_ROWS, _INT, *[_POINTER] * 3)),
}


@cache
def find() -> ctypes.CDLL | None:
    """None if the package was installed without a C compiler that knows OpenMP."""
    spec = importlib.util.find_spec("dist_strme.objectives.native._kernels")
    if spec is None or spec.origin is None:
        return None
    try:
        found = ctypes.CDLL(spec.origin)
    except OSError:
        return None
    for name, (result, arguments) in _FUNCTIONS.items():
        function = getattr(found, name)
        function.restype, function.argtypes = result, arguments
    return found


def library() -> ctypes.CDLL:
    found = find()
    assert found is not None
    return found
