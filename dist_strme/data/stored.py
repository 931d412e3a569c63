"""Arrays that lie in a file behind a header, of which any run of rows can be read alone."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.files import File, Stream, check_inflation, is_remote
from dist_strme.errors import InputError

_STEP = 2**22


@contextmanager
def opened(file: File, member: str | None) -> Iterator[Stream]:
    """A file, or one member of a zip archive."""
    if member is None:
        with file.open() as stream:
            yield stream
        return
    with file.raw() as handle, zipfile.ZipFile(handle) as archive:
        entry = archive.getinfo(member)
        check_inflation(file.path, entry.file_size, entry.compress_size)
        with archive.open(entry) as content:
            yield Stream(file.path, content, compressed=True)


@dataclass(frozen=True)
class StoredArray:
    """Where an array's values begin, and their order.

    Attributes:
        member: Its name in a zip archive.
        compressed: Whether getting to a row means reading all before it.
    """

    file: File
    member: str | None
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    compressed: bool
    fortran: bool = False

    def __post_init__(self) -> None:
        # The header is checked against the file before anything is allocated on its word.
        room = (
            max(limits.INFLATED_BYTES, limits.INFLATION * self.file.size)
            if self.compressed
            else self.file.size
        )
        if self.offset + self.nbytes > room or min(self.shape, default=0) < 0:
            raise InputError(
                f"{self.name} is truncated or damaged: its header states the shape {self.shape}, "
                f"but the file has {self.file.size:,} bytes."
            )

    @property
    def name(self) -> str:
        return (
            self.file.path if self.member is None else f"{self.file.path}[{self.member.removesuffix('.npy')}]"
        )

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    def mapped(self, start: int, stop: int) -> NDArray[Any] | None:
        """These rows, read by the system as they are touched; None where the file does not allow it."""
        if self.compressed or self.fortran or is_remote(self.file.path) or start == stop or not self.width:
            return None
        offset, shape = (
            self.offset + start * self.width * self.dtype.itemsize,
            (stop - start, *self.shape[1:]),
        )
        with self.file.raw() as handle:
            # Copy on write, because torch takes no read-only array.
            return np.asarray(np.memmap(handle, self.dtype, "c", offset, shape))

    def pieces(self, start: int, stop: int) -> Iterator[NDArray[Any]]:
        """These rows, a few megabytes at a time where their order allows it. There is always a piece."""
        row_bytes = self.width * self.dtype.itemsize
        with opened(self.file, self.member) as stream:
            if start == stop:
                yield np.empty((0, *self.shape[1:]), self.dtype)
            elif self.fortran:
                columns = np.empty((self.width, stop - start), self.dtype)
                for at, column in enumerate(columns):
                    stream.advance(self.offset + (at * self.shape[0] + start) * self.dtype.itemsize)
                    stream.fill(column.view(np.uint8).data)
                yield columns.reshape(*self.shape[:0:-1], stop - start).T
            else:
                stream.advance(self.offset + start * row_bytes)
                step = max(_STEP // max(row_bytes, 1), 1)
                for first in range(start, stop, step):
                    piece = np.empty((min(step, stop - first), *self.shape[1:]), self.dtype)
                    stream.fill(piece.reshape(-1).view(np.uint8).data)
                    yield piece
            if stop == self.shape[0]:
                stream.read(1)  # An archive's checksum is tested at its end.

    def rows(self, start: int, stop: int) -> NDArray[Any]:
        return np.concatenate(list(self.pieces(start, stop)))
