"""Image files, labelled by the folders that they are in, and decoded when they are needed."""

import io
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from dist_strme.data.labels import as_labels
from dist_strme.data.readers.files import File
from dist_strme.data.source import Block, Items, Reading, Source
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
        shape = self._usual_shape(reading) if reading.encoding is None else reading.encoding.input_shape
        if len(shape) != 3 or shape[0] not in (1, 3):
            raise InputError(f"{self.name} holds images, but the model takes rows of shape {shape}.")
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

    def _usual_shape(self, reading: Reading) -> tuple[int, ...]:
        sizes, channels = Counter[tuple[int, int]](), 1
        for at in np.unique(np.linspace(0, len(self.files) - 1, _PROBES).astype(int)):
            image = _decoded(self.files[at])
            sizes[image.size] += 1
            channels = max(channels, 1 if Image.getmodebase(image.mode) == "L" else 3)
        size = sizes.most_common(1)[0][0]
        width, height = (max(round(side * min(_LONGEST_SIDE / max(size), 1)), 1) for side in size)
        reading.note(
            f"Images are read in {'grey' if channels == 1 else 'colour'} at {width} × {height} pixels; "
            "any other size is resized."
        )
        return channels, height, width


class _Images:
    def __init__(self, files: Sequence[File], labels: Sequence[Any] | None, shape: tuple[int, ...]) -> None:
        self._files, self._labels, self._shape = files, labels, shape

    def __getitem__(self, index: int) -> tuple[Image.Image, Any]:
        channels, height, width = self._shape
        image = _decoded(self._files[index]).convert("L" if channels == 1 else "RGB")
        if image.size != (width, height):
            image = image.resize((width, height), Image.Resampling.BILINEAR)
        return image, None if self._labels is None else self._labels[index]


def _decoded(file: File) -> Image.Image:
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
