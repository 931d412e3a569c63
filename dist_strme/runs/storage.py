"""The files of one folder, local or remote, each replaced atomically."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from dist_strme.data.remote import Download, Store, unless_forbidden
from dist_strme.errors import InputError, RunError, without_secrets

PARTIAL = ".partial"


class Storage:
    """A local folder, or one behind an fsspec URL.

    Attributes:
        location: As it was given, but for secrets.
        local: The absolute path, or None if the folder is remote.
        guard: Is called before each try at changing a file, and raises if this run no longer may.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        given = os.fspath(location)
        self.location = without_secrets(given)
        self.guard: Callable[[], None] | None = None
        url = given if "://" in given else f"file://{os.path.abspath(os.path.expanduser(given))}"
        self._store = store = Store(url)
        if store.protocol in ("file", "local"):
            self._root = url.partition("://")[2]
            self.local: Path | None = Path(self._root).expanduser().absolute()
        else:
            self._root, self.local = store.root.rstrip("/"), None

    def path(self, name: str) -> str:
        """The file's name, for a message."""
        return f"{self.location.rstrip('/')}/{name}"

    def exists(self) -> bool:
        if self.local is not None:
            return os.path.exists(self.local)
        return self._store.is_web or bool(self.names())

    def names(self) -> list[str]:
        store = self._store
        if store.is_web:
            raise InputError(f"A run cannot write to {self.location}. Use a folder or an object store.")
        try:
            if self.local is not None:
                paths = os.listdir(self.local)
            else:
                paths = store.call(lambda: store.system.ls(self._root, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise InputError(f"Cannot read {self.location}: {_cause(error)}.") from error
        names = (path.rstrip("/").rsplit("/", 1)[-1] for path in paths)
        return sorted(name for name in names if not name.endswith(PARTIAL))

    def make(self) -> None:
        """Never a bucket, which fsspec would create for a mistyped name."""
        store = self._store
        try:
            if self.local is not None:
                os.makedirs(self.local, exist_ok=True)
            elif not store.has_buckets:
                store.call(lambda: store.system.makedirs(self._root, exist_ok=True), "make")
        except OSError as error:
            raise InputError(f"Cannot make the run folder {self.location}: {_cause(error)}.") from error

    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""
        store, path = self._store, f"{self._root}/{name}"
        try:
            if self.local is not None:
                return (self.local / name).read_bytes()
            if store.is_web:
                return store.call(lambda: unless_forbidden(lambda: b"".join(Download(path))))
            return store.call(lambda: store.system.cat_file(path), url=self.path(name))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise InputError(f"Cannot read {self.path(name)}: {_cause(error)}.") from error

    def write(self, name: str, content: bytes) -> None:
        """After a crash or an error the file holds either its old or its new content."""
        with self.writing(name):
            if self.local is None:
                self._upload(name, lambda target: self._store.system.pipe_file(target, content))
                return
            try:
                _replace(f"{self.local / name}{PARTIAL}", self.local / name, content)
            except OSError:
                self.remove(name + PARTIAL)
                raise

    def stage(self, content: bytes | Iterable[bytes], durable: bool = False) -> Path:
        """Put content into a local file for ``publish``. Only if it is ``durable`` is the disk waited for."""
        name = f"shard-{uuid.uuid4().hex}{PARTIAL}"
        path = (self.local or Path(tempfile.gettempdir())) / name
        with self.writing(name, path):
            try:
                with open(path, "xb") as file:
                    file.writelines([content] if isinstance(content, bytes) else content)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
            except OSError:
                path.unlink(missing_ok=True)
                raise
        return path

    def publish(self, name: str, staged: Path) -> None:
        """``write`` for a file from ``stage``."""
        with self.writing(name), open(staged, "rb") as file:
            if self.local is None:
                self._upload(name, lambda target: self._store.system.put_file(str(staged), target))
                return
            os.fsync(file.fileno())
            os.replace(staged, self.local / name)

    def leftovers(self) -> list[str]:
        """The files of writes during which a run was killed. Only for the holder of the lock."""
        paths = () if self.local is None else self.local.glob(f"*{PARTIAL}")
        return [path.name for path in paths if path.name.startswith(("shard-", "checkpoint-"))]

    def create(self, name: str, content: bytes) -> bool:
        """Write a remote file unless it exists, and say whether. Of two that try at once, one fails."""
        path = f"{self._root}/{name}"
        try:
            self._change(lambda: self._store.system.pipe_file(path, content, mode="create"), name)
        except (FileExistsError, FileNotFoundError, InputError):
            # Not every store knows conditional writes. If it refuses writes as such, the next one says so.
            return False
        return True

    def remove(self, name: str) -> None:
        """A file that cannot be removed does no harm, and stays."""
        with contextlib.suppress(OSError, InputError):
            if self.local is not None:
                (self.local / name).unlink()
            else:
                self._change(lambda: self._store.system.rm_file(f"{self._root}/{name}"), name)

    def remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            if self.local is not None:
                self.local.rmdir()
            elif not self._store.has_buckets:
                self._store.system.rmdir(self._root)

    @contextlib.contextmanager
    def writing(self, name: str, place: Path | None = None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"Cannot write {place or self.path(name)}: {_cause(error)}. "
                "Checkpoints written so far are intact; mend this and resume the run."
            ) from error

    def _upload(self, name: str, put: Callable[[str], None]) -> None:
        store, path = self._store, f"{self._root}/{name}"

        def upload() -> None:
            put(path if store.has_buckets else path + PARTIAL)
            if not store.has_buckets:
                store.system.mv(path + PARTIAL, path)

        self._change(upload, name)

    def _change(self, request: Callable[[], None], name: str) -> None:
        def guarded() -> None:
            if self.guard is not None:
                self.guard()
            request()

        self._store.call(guarded, "write", self.path(name))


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
