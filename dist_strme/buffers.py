"""Memory for a wide linear model's vectors, whose page faults would take longer than the arithmetic."""

import threading
import weakref

import numpy as np
import torch
from torch import Tensor

_LARGE = 1 << 19
_local = threading.local()


def start_recycling() -> None:
    """Until ``stop_recycling``, this thread reuses the memory of the vectors that it drops."""
    _local.spare = {}


def stop_recycling() -> None:
    vars(_local).pop("spare", None)


def empty_like(like: Tensor) -> Tensor:
    count = like.numel()
    if count < _LARGE or not like.is_cpu or like.dtype != torch.float64 or not hasattr(_local, "spare"):
        return torch.empty_like(like)
    rooms = _local.spare.setdefault(count, _Rooms())
    # NumPy asks for huge pages, which torch does not.
    room = rooms.pop() if rooms else np.empty(count + 8)
    # Aligned as torch's own are, since MKL rounds by the alignment.
    start = -room.ctypes.data % 64 // 8
    values = room[start : start + count]
    weakref.finalize(values, _give_back, weakref.ref(rooms), room).atexit = False
    return torch.from_numpy(values).view(like.shape)


def zeros_like(like: Tensor) -> Tensor:
    return torch.zeros_like(like) if like.numel() < _LARGE else empty_like(like).zero_()


def copy_of(vector: Tensor) -> Tensor:
    return vector.clone() if vector.numel() < _LARGE else empty_like(vector).copy_(vector)


class _Rooms(list[np.ndarray]):
    """A list that can be referred to weakly, so that it ends with the recycling."""


def _give_back(reference: "weakref.ref[_Rooms]", room: np.ndarray) -> None:
    if (rooms := reference()) is not None:
        rooms.append(room)
