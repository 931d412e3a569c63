"""NumPy's ``.npy`` and ``.npz`` files, of which any run of rows can be read alone. Nothing is unpickled."""

import io
import math
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.inputs import first_not_finite
from dist_strme.data.labels import as_labels
from dist_strme.data.readers import archives, files
from dist_strme.data.readers.files import File, Stream, check_inflation, is_remote
from dist_strme.data.source import Block, Reading, Source, column_index, numbered
from dist_strme.errors import InputError

_STEP = 2**22
_ROLE = re.compile(
    r"(?<![a-z])(?:(?P<x>x|features|inputs|images|data|arr_0)|(?P<y>y|labels?|targets?|arr_1)"
    r"|(?P<w>w|(?:sample_)?weights?))(?![a-z])"
)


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
        # Check the shape in the header against the file's size before allocating memory for it.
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
        """These rows, memory-mapped; None where the file does not allow it."""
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
        """These rows in at least one piece, each of a few megabytes unless the array is in Fortran order."""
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


@dataclass(frozen=True)
class _Set:
    """Features, and the labels and weights that go with them."""

    x: StoredArray
    y: StoredArray | None = None
    w: StoredArray | None = None

    def __post_init__(self) -> None:
        x = self.x
        if len(x.shape) < 2 or x.dtype.kind not in "biuf":
            raise InputError(f"{x.name} must be numbers with one row an example, not {x.dtype} {x.shape}.")
        for other in (self.y, self.w):
            if other is not None and other.shape[:1] != x.shape[:1]:
                raise InputError(f"{x.name} has {x.shape[0]} rows, but {other.name} has shape {other.shape}.")
        if self.w is not None and (len(self.w.shape) > 1 or self.w.dtype.kind not in "biuf"):
            raise InputError(f"{self.w.name} must be one number a row, not {self.w.dtype} {self.w.shape}.")


class ArraySource(Source):
    def __init__(self, sets: Sequence[_Set]) -> None:
        self.sets = sets
        self.nbytes = sum(each.x.nbytes for each in sets)
        if len({(each.x.shape[1:], each.y is None, each.w is None) for each in sets}) > 1:
            raise InputError(f"{sets[0].x.name} and the files after it differ in width, labels or weights.")

    def blocks(self, reading: Reading) -> Iterator[Block]:
        label_column = _label_column(self.sets[0], reading)
        for at, start, stop in reading.ranks.shares([each.x.shape[0] for each in self.sets]) or [(0, 0, 0)]:
            each, first = self.sets[at], 0
            labels = (
                None if each.y is None else as_labels(each.y.rows(start, stop), numbered(each.y.name, start))
            )
            weights = None if each.w is None else each.w.rows(start, stop).astype(np.float64)
            for piece in _pieces(each.x, start, stop, reading, whole=label_column is None):
                rows = slice(first, first + len(piece))
                own = None if labels is None else labels[rows]
                if label_column is not None:
                    own, piece = piece[:, label_column].copy(), np.delete(piece, label_column, axis=1)
                where = numbered(each.x.name, start + first)
                weighted = None if weights is None else weights[rows]
                yield Block(_narrowed(piece, reading), own, where, weighted, label_column=label_column)
                first = rows.stop


def open_arrays(found: Sequence[File]) -> Source:
    """Arrays pair up by name: X with y and weights, X_train with y_train, features_3 with labels_3."""
    loose = [file for file in found if not file.head(2).startswith(b"PK")]
    if len(found) == len(loose) == 1 and _role(found[0].name)[0] == "x":
        loose += _partners(found[0])
    sets = list(_paired({file.path: _header(file, None) for file in loose}).values())
    tests = []
    for file in found:
        if file not in loose:
            train, test = _archive(file)
            sets.append(train)
            tests += [] if test is None else [test]
    source = ArraySource(sets)
    if tests:
        source.test = ArraySource(tests)
    return source


def _partners(inputs: File) -> list[File]:
    words = ("y", "Y", "labels", "targets", "w", "weights")
    likely = (re.sub(_ROLE.pattern, word, inputs.name, count=1, flags=re.IGNORECASE) for word in words)
    key = _role(inputs.name)[1]
    return [
        file
        for file in files.beside(inputs, "*.npy*", likely)
        if _role(file.name) in (("y", key), ("w", key))
    ]


def has_labels_beside(path: str | None) -> bool:
    file = files.find(path) if path else None
    return file is not None and _role(file.name)[0] == "x" and bool(_partners(file))


def _role(name: str) -> tuple[str, str]:
    """Whether an array is x, y or w, and the rest of its name; no role for a name that says nothing."""
    stem = re.sub(r"\.npy(\.\w+)?$", "", name.lower())
    matches = sorted(_ROLE.finditer(stem), key=lambda match: match[0] == "data")
    if not matches:
        return "", stem
    return str(matches[0].lastgroup), (stem[: matches[0].start()] + stem[matches[0].end() :]).strip("_-. ")


def _paired(arrays: dict[str, StoredArray]) -> dict[tuple[str, str], _Set]:
    groups: dict[tuple[str, str], dict[str, StoredArray]] = {}
    for path, array in arrays.items():
        role, key = _role(os.path.basename(path))
        group = groups.setdefault((os.path.dirname(path), key), {})
        if (role := role or "x") in group:
            raise InputError(f"{group[role].name} and {array.name} would both be read as {role}. Keep one.")
        group[role] = array
    for group in groups.values():
        if "x" not in group:
            raise InputError(f"{next(iter(group.values())).name} has no features to go with it. Name them X.")
    return {key: _Set(**group) for key, group in groups.items()}


def _archive(file: File) -> tuple[_Set, _Set | None]:
    names = (member.path.removeprefix(f"{file.path}/") for member in archives.members(file))
    members = [name for name in names if name.endswith(".npy")]
    if "indptr.npy" in members or "format.npy" in members:
        raise InputError(f"{file.path} is a SciPy sparse matrix. Pass it to fit as X, or save it as LIBSVM.")
    if len(members) == 1:
        return _Set(_header(file, members[0])), None
    known = [name for name in members if _role(name)[0] and _role(name)[1] in ("", "train", "test")]
    sets = {key: each for (_, key), each in _paired({name: _header(file, name) for name in known}).items()}
    train = sets.get("train") or sets.get("")
    if train is None or (train.y is None and len(known) < len(members)):
        held = ", ".join(name.removesuffix(".npy") for name in members)
        raise InputError(f"{file.path} holds the arrays {held}. Name the features X and the labels y.")
    return train, sets.get("test")


def _header(file: File, member: str | None) -> StoredArray:
    with opened(file, member) as stream:
        head = io.BytesIO(stream.read(2**14))
    try:
        old = np.lib.format.read_magic(head) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(head)
    except (ValueError, TokenError) as error:
        raise InputError(f"{file.path} is truncated, damaged or not a NumPy array: {error}") from None
    if dtype.hasobject or dtype.names:
        raise InputError(
            f"{file.path} holds {'records' if dtype.names else 'pickled objects'}, which are not read. "
            "Save plain arrays of numbers or strings."
        )
    return StoredArray(file, member, head.tell(), shape, dtype, stream.compressed, fortran)


def _label_column(each: _Set, reading: Reading) -> int | None:
    """The index of the label column, for a matrix that has no separate array of labels."""
    x, encoding, target = each.x, reading.encoding, reading.options.target
    if each.y is not None or len(x.shape) != 2:
        if target is not None:
            raise InputError(f"--target names a column of labels, but {x.name} has none.")
        return None
    if encoding is not None:
        if x.width != encoding.features + 1:
            return None
        return encoding.features if encoding.label_column is None else encoding.label_column
    if not re.fullmatch(r"-?\d+", str(-1 if target is None else target)):
        raise InputError(f"--target {target}: the columns of {x.name} have no names. Give a number.")
    column = column_index(-1 if target is None else int(target), x.width, "--target")
    reading.note(f"The labels are column {column + 1} of {x.width}; --target chooses another.")
    return column


def _pieces(x: StoredArray, start: int, stop: int, reading: Reading, whole: bool) -> Iterator[NDArray[Any]]:
    # Rows that must be copied are read instead: mapped pages would count as memory beside the copy.
    usable = whole and x.dtype == reading.options.dtype and not reading.options.holdout
    if usable and not reading.predicting and (mapped := x.mapped(start, stop)) is not None:
        yield mapped
    else:
        yield from x.pieces(start, stop)


def _narrowed(piece: NDArray[Any], reading: Reading) -> NDArray[Any]:
    """Cast to the training dtype if that is smaller.

    A piece with a value that would not be finite stays as it is, so that the error can show the value.
    """
    if piece.dtype.kind != "f" or piece.itemsize <= np.dtype(reading.options.dtype).itemsize:
        return piece
    with np.errstate(over="ignore"):
        narrow = np.ascontiguousarray(piece, reading.options.dtype)
    return piece if first_not_finite(narrow) else narrow
