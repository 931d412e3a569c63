"""The JSON files of a run folder: run.json says what the run is, and history.jsonl has its iterations."""

import contextlib
import json
import os
from dataclasses import asdict, dataclass, field, fields
from typing import Any, BinaryIO

from dist_strme.errors import InputError
from dist_strme.record import Record
from dist_strme.runs.storage import Storage
from dist_strme.version import __version__

MANIFEST = "run.json"
FORMAT_VERSION = 3
HISTORY = "history.jsonl"
WEIGHTS = "model.safetensors"


@dataclass
class Manifest:
    """The first four are known before the data is read, and the summary only at the end.

    Attributes:
        model: A built-in name, ``file.py:factory``, or ``custom``.
        data: Where the data is found again; None if it was in memory. Likewise ``test``.
        settings: As used, once the run has started.
        asked: The settings that the user gave.
        outputs: Of the model.
        notes: What was decided about the data.
        run_id: Its checkpoints carry it too. This and the next two are absent from earlier releases' folders.
        weights_sha256: Of the weights' file.
        weights_iteration: At which those weights were written.
    """

    model: str
    data: str | None
    test: str | None
    settings: dict[str, Any]
    asked: dict[str, Any] = field(default_factory=dict)
    outputs: int | None = None
    fingerprint: str | None = None
    encoding: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    restarts: int = 0
    summary: dict[str, Any] | None = None
    run_id: str | None = None
    weights_sha256: str | None = None
    weights_iteration: int | None = None

    @property
    def online(self) -> bool | None:
        """Whether a function drew the rows, which alone have no fingerprint. None before the start."""
        return None if self.encoding is None else self.fingerprint is None

    def write(self, storage: Storage) -> None:
        content = {
            "format_version": FORMAT_VERSION,
            "written_by": f"dist-strme {__version__}",
            **asdict(self),
        }
        storage.write(MANIFEST, json.dumps(content, indent=1).encode() + b"\n")

    @classmethod
    def read(cls, storage: Storage) -> "Manifest":
        content, path = storage.read(MANIFEST), storage.path(MANIFEST)
        if content is None:
            why = f"it has no {MANIFEST}" if storage.exists() else "it does not exist"
            raise InputError(f"{storage.location} is not a run folder: {why}.")
        try:
            values = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is damaged: {error}.") from error
        version = values.get("format_version") if isinstance(values, dict) else None
        if not isinstance(version, int) or version < 1:
            raise InputError(f"{path} is damaged: it has no format_version.")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and dist-strme {__version__} reads up to "
                f"{FORMAT_VERSION}. It was written by a newer release: upgrade dist-strme."
            )
        summary = values.get("summary")
        ended_at = summary.get("iterations") if isinstance(summary, dict) else None
        values = {"run_id": None, "weights_sha256": None, "weights_iteration": ended_at} | values
        for entry in fields(cls):
            if entry.name not in values or not isinstance(values[entry.name], _TYPES[entry.name]):
                raise InputError(f"{path} is damaged: {entry.name!r} is missing or of the wrong type.")
        if values["outputs"] is not None and values["outputs"] < 1:
            raise InputError(f"{path} is damaged: the model has {values['outputs']} outputs.")
        return cls(**{entry.name: values[entry.name] for entry in fields(cls)})


_TYPES: dict[str, Any] = {
    "model": str,
    "data": str | None,
    "test": str | None,
    "settings": dict,
    "asked": dict,
    "outputs": int | None,
    "fingerprint": str | None,
    "encoding": dict | None,
    "notes": list,
    "restarts": int,
    "summary": dict | None,
    "run_id": str | None,
    "weights_sha256": str | None,
    "weights_iteration": int | None,
}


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
