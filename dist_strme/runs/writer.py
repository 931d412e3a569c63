"""Writes a run's checkpoints while it trains on."""

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from dist_strme.runs.folder import RunFolder

# A checkpoint below this size is written at once.
BACKGROUND_BYTES = 4 << 20


class CheckpointWriter:
    """Shards are staged in files as they come, and so take no memory while a thread makes them durable.

    One checkpoint is written at a time. Its error is raised by the next call of any method.
    """

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._staged: dict[int, list[Path]] = defaultdict(list)
        self._thread = ThreadPoolExecutor(1, "checkpoints")
        self._writing: Future[None] | None = None

    def stage(self, serial: int, shard: bytes) -> None:
        self.wait()
        self._staged[serial].append(self._folder.storage.stage(shard))

    def write(self, serial: int, content: bytes, first: Callable[[], None]) -> None:
        """The checkpoint with all shards that were staged under ``serial``, after a call of ``first``."""
        self.wait()
        staged = self._staged.pop(serial, [])

        def write() -> None:
            try:
                first()
                self._folder.write_checkpoint(content, staged)
            finally:
                _remove(staged)

        if len(content) + sum(path.stat().st_size for path in staged) < BACKGROUND_BYTES:
            write()
        else:
            self._writing = self._thread.submit(write)

    def check(self) -> None:
        if self._writing is not None and self._writing.done():
            self.wait()

    def wait(self) -> None:
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()

    def discard(self) -> None:
        """The shards of checkpoints that will never be whole."""
        while self._staged:
            _remove(self._staged.popitem()[1])

    def close(self) -> None:
        self.discard()
        self._thread.shutdown()
        self.wait()


def _remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
