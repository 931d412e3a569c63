"""Arrow's file and stream formats, and so Feather. A rank reads only the batches that hold its rows.

PyArrow tells the size of a batch only by reading and decompressing it. So the sizes are taken from the
FlatBuffers headers, whose fields are numbered in Arrow's ``Message.fbs`` and ``File.fbs``.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from dist_strme.data.readers.files import File, check_inflation
from dist_strme.data.readers.tabular import TableSource, row_shares, typed_chunks, typed_heading
from dist_strme.data.source import Reading
from dist_strme.data.tables.heading import Chunk, Chunks, Heading
from dist_strme.errors import InputError

_MAGIC = b"ARROW1"
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3


class ArrowSource(TableSource):
    def read(self, reading: Reading) -> tuple[Heading, Chunks]:
        shares = row_shares(self.files, _count_rows, reading)
        with _opened(self.files[0]) as handle:
            heading, _ = typed_heading(self.files[0], _reader(handle).schema, reading)
        return heading, lambda: (chunk for share in shares for chunk in _chunks(*share, reading))


@dataclass(frozen=True)
class _Message:
    """Where an Arrow message lies in the file. Only a record batch has ``rows``."""

    start: int
    end: int
    rows: int | None
    values: int
    inflated: int


@contextmanager
def _opened(file: File) -> Iterator[IO[bytes]]:
    with file.seekable() as handle:
        try:
            yield handle
        except (pa.ArrowException, struct.error) as error:
            raise InputError(f"{file.path} is truncated, damaged or not Arrow: {error}") from None


def _reader(handle: IO[bytes]) -> Any:
    is_file = _read(handle, 0, 6) == _MAGIC
    handle.seek(0)
    return (pa.ipc.open_file if is_file else pa.ipc.open_stream)(handle)


def _count_rows(file: File) -> int:
    with _opened(file) as handle:
        messages = _messages(handle)
    size = max(sum(each.values for each in messages), sum(each.inflated for each in messages))
    check_inflation(file.path, size, file.stored_size)
    return sum(message.rows or 0 for message in messages)


def _chunks(file: File, start: int, stop: int, reading: Reading) -> Iterator[Chunk]:
    with _opened(file) as handle:
        messages = _messages(handle)
        reader, end = _reader(handle), 0
        heading, places = typed_heading(file, reader.schema, reading)
        # A stream may change its dictionaries on the way, and then has to be read from its start.
        in_turn = not hasattr(reader, "get_batch") and any(each.rows is None for each in messages[1:])
        for at, message in enumerate(each for each in messages if each.rows is not None):
            row, end = end, end + (message.rows or 0)
            if row >= stop:
                return
            if in_turn:
                batch = reader.read_next_batch()
            elif end <= start:
                continue
            elif hasattr(reader, "get_batch"):
                batch = reader.get_batch(at)
            else:
                content = _read(handle, message.start, message.end - message.start)
                batch = pa.ipc.read_record_batch(pa.py_buffer(content), reader.schema)
            batch.validate(full=True)  # Arrow trusts the offsets in a file, and a damaged one would crash it.
            yield from typed_chunks(file, heading, places, batch, row, (start, stop))


def _messages(handle: IO[bytes]) -> list[_Message]:
    size = handle.seek(0, 2)
    if _read(handle, 0, 6) == _MAGIC:
        length, magic = struct.unpack("<i6s", _read(handle, max(size - 10, 0), 10))
        if magic != _MAGIC or not 0 < length < size - 10:
            raise pa.ArrowInvalid("its footer is missing or invalid.")
        footer = _Table.root(_read(handle, size - 10 - length, length))
        starts = [start for field in (2, 3) for start, _, _ in footer.structs(field, "<qqq")]
        return [message for start in starts if (message := _message(handle, start, size))]
    messages, start = [], 0
    while start < size and (message := _message(handle, start, size)):
        messages.append(message)
        start = message.end
    return messages


def _message(handle: IO[bytes], start: int, size: int) -> _Message | None:
    """None at the mark that ends a stream."""
    marker, length = struct.unpack("<ii", _read(handle, start, 8))
    if marker != -1 or not 0 <= length <= size - start - 8:
        raise pa.ArrowInvalid("a message is cut off, or is of a version before 0.15.")
    if length == 0:
        return None
    message, body = _Table.root(_read(handle, start + 8, length)), start + 8 + length
    kind, end = message.number(1, "<B"), body + message.number(3, "<q")
    if not body <= end <= size:
        raise pa.ArrowInvalid("a batch is cut off.")
    if kind not in (_DICTIONARY_BATCH, _RECORD_BATCH):
        return _Message(start, end, None, 0, 0)
    batch = message.table(2) if kind == _RECORD_BATCH else message.table(2).table(1)
    values = sum(abs(count) for count, _ in batch.structs(1, "<qq"))
    # A compressed buffer begins with its length before compression.
    compressed = [offset for offset, length in batch.structs(2, "<qq") if length and batch.place(3)]
    inflated = sum(abs(struct.unpack("<q", _read(handle, body + offset, 8))[0]) for offset in compressed)
    return _Message(start, end, batch.number(0, "<q") if kind == _RECORD_BATCH else None, values, inflated)


def _read(handle: IO[bytes], start: int, count: int) -> bytes:
    handle.seek(start)
    return handle.read(count)


@dataclass(frozen=True)
class _Table:
    """A FlatBuffers table, which begins at byte ``at``."""

    data: bytes
    at: int

    @classmethod
    def root(cls, data: bytes) -> "_Table":
        return cls(data, struct.unpack_from("<I", data)[0])

    def place(self, field: int) -> int:
        """Where a field's value is; 0 if it is absent."""
        fields = self.at - self._value("<i", self.at)
        listed = 4 + 2 * field < self._value("<H", fields)
        offset = self._value("<H", fields + 4 + 2 * field) if listed else 0
        return offset and self.at + offset

    def number(self, field: int, form: str) -> int:
        return self._value(form, self.place(field)) if self.place(field) else 0

    def table(self, field: int) -> "_Table":
        return _Table(self.data, self.place(field) + self.number(field, "<I"))

    def structs(self, field: int, form: str) -> list[tuple[int, ...]]:
        if not self.place(field):
            return []
        start = self.table(field).at + 4
        stop = start + self._value("<I", start - 4) * struct.calcsize(form)
        return list(struct.iter_unpack(form, self.data[start:stop]))

    def _value(self, form: str, at: int) -> int:
        return int(struct.unpack_from(form, self.data, at)[0])
