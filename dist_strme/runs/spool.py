"""Keeps what the ranks of a sharded model send on the disk, since it would not fit in the driver's memory."""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import safetensors.torch
from torch import Tensor

from dist_strme.errors import RunError
from dist_strme.runs.checkpoint import encoded_header, header_of


class Spool:
    """Keeps contents in a temporary file, which has no name and so cannot be left behind."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or Path(tempfile.gettempdir())
        self._file: IO[bytes] | None = None

    def add(self, content: bytes) -> Callable[[], bytes]:
        """Returns a function that reads the content back."""
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, _close, self._file)
            start = self._file.seek(0, os.SEEK_END)
            self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"Cannot write to {self._folder}: {error.strerror}. "
                "Checkpoints written so far are intact; mend this and resume the run."
            ) from error
        return partial(self._read, start, len(content))

    def _read(self, start: int, size: int) -> bytes:
        assert self._file is not None
        self._file.seek(start)
        return self._file.read(size)


class WeightsFile:
    """Collects a ``state_dict`` one entry at a time."""

    def __init__(self, folder: Path | None) -> None:
        self._spool = Spool(folder)
        self._entries: list[tuple[int, dict[str, Any], Callable[[], bytes]]] = []

    def update(self, weights: dict[str, Tensor]) -> None:
        for name, value in weights.items():
            content = safetensors.torch.save({name: value.contiguous()})
            self._entries.append((value.element_size(), header_of(content)[0], self._spool.add(content)))

    def items(self) -> Iterator[tuple[str, Tensor]]:
        for _, _, read in self._entries:
            yield from safetensors.torch.load(read()).items()

    def pieces(self) -> Iterator[bytes]:
        """As one safetensors file. The widest types come first, which keeps every tensor aligned."""
        entries, end = sorted(self._entries, key=lambda entry: -entry[0]), 0
        header: dict[str, Any] = {"__metadata__": {"format": "pt"}}
        for _, own, _ in entries:
            ((name, described),) = own.items()
            header[name] = described | {"data_offsets": [end, end := end + described["data_offsets"][1]]}
        yield encoded_header(header)
        for _, _, read in entries:
            yield (content := read())[header_of(content)[1] :]


def _close(file: IO[bytes]) -> None:
    # After a full disk it tries once more to write what nobody needs.
    with suppress(OSError):
        file.close()
