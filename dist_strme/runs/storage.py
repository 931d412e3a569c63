"""The files of one folder, replaced atomically, and the lock that keeps a second run out of it."""

import contextlib
import json
import os
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from dist_strme.errors import InputError, RunError

_PARTIAL = ".partial"
LOCK = "run.lock"
LEASE_SECONDS = 60.0


class Storage:
    """A local folder, or one behind an fsspec URL.

    Attributes:
        local: The absolute path, or None if the folder is remote.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        import fsspec

        self.location = os.fspath(location)
        if "://" not in self.location:
            self._files, self._root = fsspec.filesystem("file"), os.path.abspath(os.path.expanduser(location))
        else:
            try:
                self._files, self._root = fsspec.core.url_to_fs(self.location)
            except (ImportError, ValueError) as error:
                raise InputError(f"Cannot open {self.location}: {error}") from error
        self.local = Path(self._root) if "file" in self._files.protocol else None

    def path(self, name: str) -> str:
        """The file's name, for a message."""
        return f"{self.location.rstrip('/')}/{name}"

    def exists(self) -> bool:
        return self._files.exists(self._root)

    def names(self) -> list[str]:
        self._files.invalidate_cache()
        if not self._files.isdir(self._root):
            return []
        names = (path.rstrip("/").rsplit("/", 1)[-1] for path in self._files.ls(self._root, detail=False))
        return sorted(name for name in names if not name.endswith(_PARTIAL))

    def make(self) -> None:
        try:
            self._files.makedirs(self._root, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the run folder {self.location}: {_cause(error)}.") from error

    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""
        try:
            return self._files.cat_file(f"{self._root}/{name}")
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(f"Cannot read {self.path(name)}: {_cause(error)}.") from error

    def write(self, name: str, content: bytes) -> None:
        """After a crash or an error the file holds either its old or its new content."""
        partial = f"{self._root}/{name}{_PARTIAL}"
        try:
            with self.writing(name):
                if self.local is None:
                    self._files.pipe_file(partial, content)
                    self._files.mv(partial, f"{self._root}/{name}")
                else:
                    _replace(partial, self.local / name, content)
        except RunError:
            self.remove(name + _PARTIAL)
            raise

    def remove(self, name: str) -> None:
        with contextlib.suppress(OSError):
            self._files.rm_file(f"{self._root}/{name}")

    def remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self._files.rmdir(self._root)

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"Cannot write {self.path(name)}: {_cause(error)}. Checkpoints written so far are intact; "
                "mend this and resume the run."
            ) from error


def _replace(partial: str, target: Path, content: bytes) -> None:
    with open(partial, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    os.replace(partial, target)
    # The rename itself has to survive a power cut. Not every system can open a folder for that.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _cause(error: OSError) -> str:
    return error.strerror or str(error)


@contextlib.contextmanager
def locked(storage: Storage) -> Iterator[None]:
    """The system frees a local lock when its process dies. A remote one is a lease, which runs out."""
    with _leased(storage) if storage.local is None else _file_locked(storage):
        yield


@contextlib.contextmanager
def _file_locked(storage: Storage) -> Iterator[None]:
    import filelock

    lock = filelock.FileLock(f"{storage.local}/{LOCK}")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another run is using {storage.location}. Wait for it to end, or stop it."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write in {storage.location}: {error.strerror}.") from error
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def _leased(storage: Storage) -> Iterator[None]:
    owner, done = uuid.uuid4().hex, threading.Event()

    def renew() -> None:
        storage.write(LOCK, json.dumps({"owner": owner, "until": time.time() + LEASE_SECONDS}).encode())

    def keep_renewing() -> None:
        while not done.wait(LEASE_SECONDS / 4):
            with contextlib.suppress(RunError):
                renew()

    _refuse_if_leased(storage, owner)
    renew()
    _refuse_if_leased(storage, owner)
    thread = threading.Thread(target=keep_renewing, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        storage.remove(LOCK)


def _refuse_if_leased(storage: Storage, owner: str) -> None:
    try:
        lease = json.loads(storage.read(LOCK) or b"")
        left = 0 if lease["owner"] == owner else lease["until"] - time.time()
    except (ValueError, KeyError, TypeError):
        return
    if left > 0:
        raise InputError(
            f"Another run is using {storage.location}. If it has died, its lease ends in {left:.0f} s."
        )
