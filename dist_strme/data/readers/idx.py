"""IDX files, the format of MNIST: one of images and one of labels."""

import re
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from dist_strme.data.readers.arrays import StoredArray
from dist_strme.data.readers.files import File
from dist_strme.data.source import Block, Reading, Source, numbered
from dist_strme.errors import InputError

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IMAGES = re.compile(r"images[-.]idx\d-\w+(\.gz|\.bz2|\.xz)?$")


class IdxSource(Source):
    """Images of shape (C, H, W). Bytes are divided by 255."""

    def __init__(self, images: File, others: Sequence[File]) -> None:
        """The labels are looked for among ``others``."""
        self.location = images.path
        self.images = _header(images)
        stem = _IMAGES.sub("labels", images.path)
        self.labels = next((_header(f) for f in others if f != images and f.path.startswith(stem)), None)
        self.nbytes = self.images.nbytes * 4
        if self.labels is not None and self.labels.shape != self.images.shape[:1]:
            raise InputError(
                f"{images.path} has {self.images.shape[0]:,} images, but the labels in {self.labels.name} "
                f"have shape {self.labels.shape}."
            )

    def blocks(self, reading: Reading) -> Iterator[Block]:
        start, stop = reading.ranks.share(self.images.shape[0])
        labels = None if self.labels is None else self.labels.rows(start, stop)
        if labels is not None and labels.dtype.kind in "iu":
            labels = labels.astype(np.int64)
        shape = self.images.shape[1:]
        shape = (1, *shape) if len(shape) == 2 else shape
        divisor, first = 255 if self.images.dtype == np.uint8 else 1, 0
        for piece in self.images.pieces(start, stop):
            pixels = np.divide(piece.reshape(len(piece), *shape), divisor, dtype=reading.options.dtype)
            own = None if labels is None else labels[first : first + len(piece)]
            yield Block(pixels, own, numbered(self.name, start + first))
            first += len(piece)


def is_idx(head: bytes) -> bool:
    return len(head) >= 8 and head[:2] == b"\0\0" and head[2] in _TYPES and 1 <= head[3] <= 4


def idx_folder(files: Sequence[File]) -> Source | None:
    """The training pair among the files, with the test pair as its ``test``; None without IDX images."""
    # torchvision keeps each archive beside its content, which is the quicker to read.
    files = sorted(files, key=lambda file: len(file.path))
    images: dict[str, File] = {}
    for file in files:
        if _IMAGES.search(file.name):
            images.setdefault(_IMAGES.sub("", file.path), file)
    tests = [file for file in images.values() if re.search("t10k|test", file.name)]
    trains = [file for file in images.values() if file not in tests]
    if not trains:
        trains, tests = tests, []
    if not trains:
        return None
    if len(trains) > 1 or len(tests) > 1:
        raise InputError(
            f"There are several sets of IDX images, such as {trains[0].path} and "
            f"{[*trains, *tests][-1].path}. Name the folder or the image file of one."
        )
    source = IdxSource(trains[0], files)
    source.test = IdxSource(tests[0], files) if tests else None
    return source


def _header(file: File) -> StoredArray:
    with file.open() as stream:
        head = stream.read(20)
    if not is_idx(head) or len(head) < 4 + 4 * head[3]:
        raise InputError(f"{file.path} does not begin as an IDX file does.")
    shape = struct.unpack_from(f">{head[3]}I", head, 4)
    return StoredArray(file, None, 4 + 4 * head[3], shape, np.dtype(_TYPES[head[2]]), stream.compressed)
