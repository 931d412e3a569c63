"""Handing freed memory back to the system.

Blocks are small enough to come from the C heap, and a shard is too large to. So the space of the blocks
that were copied into a shard would stay with the process, unused, and double its size.
"""

import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")

_RELEASES = 8


def drained(parts: list[T]) -> Iterator[T]:
    """Takes the parts off the list's end, and returns their memory to the system a few times on the way."""
    every = max(len(parts) // _RELEASES, 1)
    while parts:
        yield parts.pop()
        if len(parts) % every == 0 and (trim := _malloc_trim()):
            trim(0)


@functools.cache
def _malloc_trim() -> Callable[[int], int] | None:
    """Only glibc has it."""
    return getattr(ctypes.CDLL(None), "malloc_trim", None)
