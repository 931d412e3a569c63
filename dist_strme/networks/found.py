"""The tensors that a module came with, which it gets back after a run that did not need them in between."""

import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from typing import IO

import torch
from torch import Tensor

# Less than this is not worth a file.
LEAST_BYTES = 32 << 20
# Larger copies would leave holes in the heap, which raise the peak memory.
_PIECE_BYTES = 64 << 10


@dataclass(frozen=True)
class _View:
    """A tensor without its memory."""

    memory: int
    dtype: torch.dtype
    geometry: tuple[int, torch.Size, tuple[int, ...]]


class FoundTensors:
    def __init__(self, tensors: Sequence[Tensor]) -> None:
        storages = {id(storage): storage for storage in (tensor.untyped_storage() for tensor in tensors)}
        numbers = {key: number for number, key in enumerate(storages)}
        self._memories = [_Memory(storage) for storage in storages.values()]
        self._views = [
            _View(numbers[id(t.untyped_storage())], t.dtype, (int(t.storage_offset()), t.shape, t.stride()))
            for t in tensors
        ]
        self._file: IO[bytes] | None = None

    def put_away(self, private: bool) -> None:
        """Move large weights from a GPU to the host, and from the host to a temporary file if there is room.

        Args:
            private: Whether they are a copy that was made for this run. Otherwise memory that torch does not
                own alone, such as a NumPy array's, stays in use.
        """
        movable = [memory for memory in self._memories if private or memory.is_torchs_own()]
        if sum(memory.size for memory in movable) < LEAST_BYTES:
            return
        try:
            for memory in movable:
                if memory.device.type != "cpu":
                    memory.move_to_host()
                else:
                    self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                    memory.move_to(self._file)
        except OSError:
            self.take_back()

    def tensors(self) -> Iterator[Tensor]:
        """What has been put away is read anew, one storage at a time, and stays away."""
        for number, views in groupby(self._views, lambda view: view.memory):
            storage = self._memories[number].storage()
            for view in views:
                yield torch.empty(0, dtype=view.dtype, device=storage.device).set_(storage, *view.geometry)

    def take_back(self) -> list[Tensor]:
        for memory in self._memories:
            memory.take_back()
        self.close()
        return list(self.tensors())

    def close(self) -> None:
        """What is still in the file is lost."""
        file, self._file = self._file, None
        if file is not None:
            # After a full disk it tries once more to write what nobody needs.
            with suppress(OSError):
                file.close()


class _Memory:
    """One storage. If other tensors keep it alive, as a ``state_dict`` does, it is itself what comes back."""

    def __init__(self, storage: torch.UntypedStorage) -> None:
        self.size, self.device = storage.nbytes(), storage.device
        self._alive = weakref.ref(storage)
        self._held: torch.UntypedStorage | None = storage
        self._place: tuple[IO[bytes], int] | None = None

    def is_torchs_own(self) -> bool:
        storage = self.storage()
        return storage.resizable() and not (self.device.type == "cpu" and storage.is_shared())

    def move_to_host(self) -> None:
        self._held = self.storage().cpu()

    def move_to(self, file: IO[bytes]) -> None:
        start = file.seek(0, os.SEEK_END)
        for piece in _pieces(self.storage()):
            # A copy, since a storage that NumPy has seen can never be resized.
            file.write(piece.clone().numpy().data)
        file.flush()
        self._held, self._place = None, (file, start)

    def storage(self) -> torch.UntypedStorage:
        if (alive := self._alive()) is not None:
            return alive
        if self._held is not None:
            return self._held.to(device=self.device)
        assert self._place is not None
        (file, start), storage = self._place, torch.UntypedStorage(self.size)
        file.seek(start)
        for piece in _pieces(storage):
            piece.copy_(torch.frombuffer(bytearray(file.read(len(piece))), dtype=torch.uint8))
        return storage

    def take_back(self) -> None:
        self._held, self._place = self.storage(), None


def _pieces(storage: torch.UntypedStorage) -> Sequence[Tensor]:
    return torch.empty(0, dtype=torch.uint8).set_(storage).split(_PIECE_BYTES)
