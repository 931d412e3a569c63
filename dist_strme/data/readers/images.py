"""Images, in folders that name their labels or in a table's column. They are decoded when needed."""

import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from dist_strme.data.encoding import Schema
from dist_strme.data.labels import as_labels, check_labels
from dist_strme.data.readers.files import File
from dist_strme.data.source import Block, Items, Labels, Reading, Source, Texts, Where
from dist_strme.errors import InputError

_PROBES = 32
_LONGEST_SIDE = 256


class ImageSource(Source):
    """Images in the order of their paths. The label is the name of the first folder below ``root``."""

    def __init__(self, files: Sequence[File], root: str) -> None:
        self.files = files
        self.nbytes = sum(file.size for file in files)
        steps = [file.below(root) for file in files]
        # A folder that only wraps the class folders, such as train/, is no class.
        while all(len(path) > 2 and path[0] == steps[0][0] for path in steps):
            steps = [path[1:] for path in steps]
        self.labels = [path[0] if len(path) > 1 else None for path in steps]

    def blocks(self, reading: Reading) -> Iterator[Block]:
        probes = (
            self.files[at] for at in np.unique(np.linspace(0, len(self.files) - 1, _PROBES).astype(int))
        )
        shape = _shape([] if reading.encoding else [*map(_look, probes)], self.name, reading)
        labelled = None not in self.labels
        if not labelled and not reading.predicting:
            raise InputError(
                f"{self.files[self.labels.index(None)].path} has no label. "
                "Put the images of each class in a folder of their own."
            )
        start, stop = reading.ranks.share(len(self.files))
        files, names = self.files[start:stop], self.labels[start:stop]

        def where(row: int) -> str:
            return files[row].path

        images = _Images(files, names if labelled else None, shape)
        labels = as_labels(np.array(names, dtype=object), where) if labelled else None
        yield Block(Items(images, np.arange(len(files)), shape), labels, where)


@dataclass(frozen=True)
class _Embedded:
    """An image file's bytes, and the name of the row that holds them."""

    path: str
    content: bytes


def embedded_blocks(
    parts: Iterable[tuple[Any, Labels | None, Where]], layout: Schema, reading: Reading
) -> Iterator[Block]:
    """Blocks from chunks of a table's images and labels: one for training, one per chunk for prediction."""
    for group in ([part] for part in parts) if reading.predicting else [parts]:
        images: list[_Embedded] = []
        names: list[Any] = []
        for cells, labels, where in group:
            images += [_embedded(cell, where(row)) for row, cell in enumerate(cells.to_pylist())]
            if labels is not None and not reading.predicting:
                check_labels(labels, where, layout)
            if isinstance(labels, Texts):
                names += [labels.names[code] for code in labels.codes if code >= 0]
            elif labels is not None:
                names += labels[labels == labels].tolist()
        yield _embedded_block(images, names if len(names) == len(images) else None, layout, reading)


def _embedded_block(
    images: list[_Embedded], names: list[Any] | None, layout: Schema, reading: Reading
) -> Block:
    def where(row: int) -> str:
        return images[row].path

    looks = [] if reading.encoding else [*map(_look, images[:_PROBES])]
    looks = [look for part in reading.ranks.gather(looks) for look in part][:_PROBES]
    shape = _shape(looks, "The table", reading)
    labels = None if names is None else as_labels(np.array(names, dtype=object), where)
    items = Items(_Images(images, names, shape), np.arange(len(images)), shape)
    return Block(items, labels, where, image_table=layout)


def _embedded(cell: Any, name: str) -> _Embedded:
    content = cell.get("bytes") if isinstance(cell, dict) else cell
    if not isinstance(content, bytes):
        hint = " The table names its file only. Save it with the images embedded." if cell else ""
        raise InputError(f"{name}: the image is missing.{hint}")
    return _Embedded(name, content)


def _look(file: File | _Embedded) -> tuple[tuple[int, int], int]:
    """An image's size, and its number of channels."""
    image = _decoded(file)
    return image.size, 1 if Image.getmodebase(image.mode) == "L" else 3


def _shape(looks: list[tuple[tuple[int, int], int]], subject: str, reading: Reading) -> tuple[int, ...]:
    """The shape to read images at: the model's input shape, or else the usual one among ``looks``."""
    if reading.encoding is not None:
        shape = reading.encoding.input_shape
        if len(shape) != 3 or shape[0] not in (1, 3):
            raise InputError(f"{subject} holds images, but the model takes rows of shape {shape}.")
        return shape
    size = Counter(size for size, _ in looks).most_common(1)[0][0]
    channels = max(channels for _, channels in looks)
    width, height = (max(round(side * min(_LONGEST_SIDE / max(size), 1)), 1) for side in size)
    reading.note(
        f"Images are read in {'grey' if channels == 1 else 'colour'} at {width} × {height} pixels; "
        "any other size is resized."
    )
    return channels, height, width


class _Images:
    def __init__(
        self, files: Sequence[File | _Embedded], labels: Sequence[Any] | None, shape: tuple[int, ...]
    ) -> None:
        self._files, self._labels, self._shape = files, labels, shape

    def __getitem__(self, index: int) -> tuple[Image.Image, Any]:
        channels, height, width = self._shape
        image = _decoded(self._files[index]).convert("L" if channels == 1 else "RGB")
        if image.size != (width, height):
            image = image.resize((width, height), Image.Resampling.BILINEAR)
        return image, None if self._labels is None else self._labels[index]


def _decoded(file: File | _Embedded) -> Image.Image:
    if isinstance(file, _Embedded):
        content = file.content
    else:
        with file.raw() as handle:
            content = handle.read()
    try:
        image = ImageOps.exif_transpose(Image.open(io.BytesIO(content)))
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        cause = "its format is unknown" if isinstance(error, Image.UnidentifiedImageError) else error
        raise InputError(f"{file.path} is truncated, damaged or not an image: {cause}.") from None
    if image.mode == "F":
        raise InputError(f"{file.path} has floating-point pixels. Pass such images as an array or a Dataset.")
    # Pillow clips 16-bit pixels to 255 instead of scaling them.
    return Image.fromarray((np.asarray(image) >> 8).astype(np.uint8)) if image.mode[0] == "I" else image
