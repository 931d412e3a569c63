"""Memory that is used again, since the faults of fresh pages can take longer than the arithmetic in them."""

import ctypes
import math
import sys
import threading
import weakref
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_MIDDLING, _LARGE = 1 << 16, 1 << 19
_KEPT_BLOCK_BYTES = 31 << 20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_local = threading.local()


def keep_freed_memory() -> None:
    """glibc keeps twice the largest block under 32 MB that was ever freed, and returns all other free memory.

    Unless one is freed first, each batch may take fresh pages, which can cost a quarter of the time.
    """
    torch.empty(_KEPT_BLOCK_BYTES, dtype=torch.uint8)


def return_freed_memory(returns: bool) -> None:
    """Whether glibc gives every large block back at once, or behaves as after ``keep_freed_memory``.

    A sharded model gathers and frees its layers in turn. The holes that they leave in the heap are seldom
    used again, and would soon come to several times the whole model.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)) is not None:
        mallopt(_M_MMAP_THRESHOLD, _LARGE if returns else _KEPT_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 2 * _KEPT_BLOCK_BYTES)


def start_recycling() -> None:
    """Until ``stop_recycling``, this thread reuses the memory of the vectors that it drops."""
    keep_freed_memory()
    _local.spare = {}


def stop_recycling() -> None:
    vars(_local).pop("spare", None)


def empty_like(like: Tensor) -> Tensor:
    count = like.numel()
    if count < _LARGE or not like.is_cpu or like.dtype != torch.float64 or not hasattr(_local, "spare"):
        return torch.empty_like(like)
    rooms = _local.spare.setdefault(count, _Rooms())
    room = rooms.pop() if rooms else np.empty(count + 8)
    values = _aligned(room)
    weakref.finalize(values, _give_back, weakref.ref(rooms), room).atexit = False
    return torch.from_numpy(values).view(like.shape)


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Outside the recycling. Once it is freed, glibc reuses it for the next of its size, unlike torch's."""
    if math.prod(shape) < _MIDDLING or device.type != "cpu" or dtype != torch.float64:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(_aligned(np.empty(math.prod(shape) + 8)).reshape(shape))


def _aligned(room: np.ndarray) -> np.ndarray:
    """All but eight values, aligned as torch's own are, since MKL rounds by the alignment.

    The room is NumPy's because that asks for huge pages, which torch does not.
    """
    start = -room.ctypes.data % 64 // 8
    return room[start : start + len(room) - 8]


def zeros_like(like: Tensor) -> Tensor:
    return torch.zeros_like(like) if like.numel() < _LARGE else empty_like(like).zero_()


class _Rooms(list[np.ndarray]):
    """A list that can be referred to weakly, so that it ends with the recycling."""


def _give_back(reference: "weakref.ref[_Rooms]", room: np.ndarray) -> None:
    if (rooms := reference()) is not None:
        rooms.append(room)
