"""The files of one folder, replaced atomically."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from dist_strme.errors import InputError, RunError

_PARTIAL = ".partial"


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
