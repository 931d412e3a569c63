"""history.jsonl: one line an iteration."""

import contextlib
import json
import os
from typing import BinaryIO

from dist_strme.record import Record
from dist_strme.runs.storage import Storage

HISTORY = "history.jsonl"


def read_history(storage: Storage) -> list[Record]:
    """The lines that are whole. A killed run may have left part of one."""
    records = []
    for line in (storage.read(HISTORY) or b"").splitlines():
        with contextlib.suppress(ValueError, TypeError, AttributeError):
            records.append(Record.from_json(json.loads(line)))
    return records


class HistoryWriter:
    """Replaces the file with ``records`` and goes on from there.

    A local file gets each line at once. An object store cannot append, so it gets the file at each ``sync``.
    """

    def __init__(self, storage: Storage, records: list[Record]) -> None:
        self._storage = storage
        self._content = bytearray(b"".join(map(_line, records)))
        self._file: BinaryIO | None = None
        storage.write(HISTORY, bytes(self._content))
        if storage.local is not None:
            self._content.clear()
            with storage.writing(HISTORY):
                self._file = open(storage.local / HISTORY, "ab")  # noqa: SIM115

    def append(self, record: Record) -> None:
        if self._file is None:
            self._content += _line(record)
            return
        with self._storage.writing(HISTORY):
            self._file.write(_line(record))
            self._file.flush()

    def sync(self) -> None:
        """Make the lines so far durable."""
        if self._file is None:
            self._storage.write(HISTORY, bytes(self._content))
            return
        with self._storage.writing(HISTORY):
            os.fsync(self._file.fileno())

    def close(self) -> None:
        # Every line was flushed, so only one that has already been reported as failed can fail here.
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()


def _line(record: Record) -> bytes:
    return json.dumps(record.to_json()).encode() + b"\n"
