"""A checkpoint's shards as files, which ranks that share the run folder write and read themselves."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from dist_strme.runs.storage import PARTIAL, Storage


@dataclass(frozen=True)
class ShardFile:
    """Calling it gives its content."""

    path: Path
    sha256: str

    @classmethod
    def staged(cls, folder: Path, content: bytes) -> "ShardFile":
        """Write it through to the disk, which the driver on another machine could not do for it."""
        return cls(Storage(folder).stage(content, durable=True), hashlib.sha256(content).hexdigest())

    def __call__(self) -> bytes:
        return self.path.read_bytes()


StagedShard: TypeAlias = Path | ShardFile
"""A file that the driver has staged, or one that a rank has."""


@contextmanager
def marker(folder: Path | None) -> Iterator[str | None]:
    """A new file that only this user may open. A rank that can open it shares the folder, and not a copy."""
    with ExitStack() as stack:
        path = None
        with suppress(OSError):
            if folder is not None:
                handle, path = tempfile.mkstemp(PARTIAL, "shard-", folder)
                os.close(handle)
                stack.callback(Path(path).unlink, missing_ok=True)
        yield path
