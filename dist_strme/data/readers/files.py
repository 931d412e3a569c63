"""Local and remote files: finding them, and reading them through their compression."""

import bz2
import glob
import gzip
import lzma
import os
import re
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

from dist_strme.data import limits
from dist_strme.data.readers.remote_files import RemoteFile, is_remote_folder
from dist_strme.errors import InputError, without_secrets


def _zstd(handle: IO[bytes]) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(handle, "zstd")


_ZSTD = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")
_ARCHIVES: list[tuple[re.Pattern[bytes], Any]] = [
    (re.compile(rb"\x1f\x8b"), gzip.open),
    (re.compile(rb"BZh[1-9](1AY|\x17rE)"), bz2.open),
    (re.compile(rb"\xfd7zXZ\x00"), lzma.open),
    (_ZSTD, _zstd),
]
_STEP = 2**20


class Stream:
    """The content of a file. Given the compressed ``archive`` under it, it enforces the expansion limit."""

    def __init__(
        self, name: str, content: IO[bytes], compressed: bool = False, archive: IO[bytes] | None = None
    ) -> None:
        self._name = name
        self._content = content
        self._archive = archive
        self._position = 0
        self.compressed = compressed

    def read(self, count: int) -> bytes:
        """``count`` bytes; fewer only at the end."""
        data = self._content.read(count)
        self._position += len(data)
        if self._archive is not None and self._position > limits.INFLATED_BYTES:
            check_inflation(self._name, self._position, self._archive.tell())
        return data

    def probe(self, ahead: int) -> None:
        """Read until the expansion so far is within the limit, to refuse a decompression bomb early.

        The decompressor takes up to ``ahead`` bytes of the archive before it needs them.
        """
        while self._archive is not None and self.read(_STEP // 4):
            if self._position <= limits.INFLATION * (self._archive.tell() - ahead):
                return

    def advance(self, position: int) -> None:
        """Go forward to ``position``."""
        if not self.compressed:
            self._position = self._content.seek(position)
        while (left := position - self._position) > 0 and self.read(min(left, _STEP)):
            pass

    def fill(self, buffer: memoryview) -> None:
        """Read exactly as many bytes as ``buffer`` holds."""
        for start in range(0, len(buffer), _STEP):
            count = min(_STEP, len(buffer) - start)
            data = self.read(count)
            if len(data) < count:
                raise InputError(f"{self._name} is truncated: it holds less than its header states.")
            buffer[start : start + count] = data


def check_inflation(name: str, inflated: int, compressed: int) -> None:
    if inflated > max(limits.INFLATED_BYTES, limits.INFLATION * compressed):
        raise InputError(
            f"{name} expands to more than {limits.INFLATION} times its size, which is the limit for an "
            "archive. If it really is data, decompress it first."
        )


@dataclass(frozen=True)
class File:
    """An absolute path or a URL without its secrets, and the size that it had when it was found."""

    path: str
    size: int
    remote: RemoteFile | None = field(default=None, compare=False, repr=False)

    @property
    def name(self) -> str:
        return os.path.basename(self.path.partition("?")[0] if _is_web(self.path) else self.path)

    @property
    def suffix(self) -> str:
        """In lower case, and without that of the compression."""
        return os.path.splitext(re.sub(r"\.(gz|bz2|xz|zstd?)$", "", self.name.lower()))[1]

    @property
    def stored_size(self) -> int:
        """The bytes that it takes up, which the limit on expansion refers to."""
        return self.size

    def below(self, folder: str) -> list[str]:
        """The components of its path below ``folder``, which must contain it."""
        # A remote file system may spell the protocol otherwise than the user did.
        root = without_secrets(folder).rpartition("://")[2].strip("/")
        path = self.path.rpartition("://")[2].lstrip("/")
        return path.removeprefix(root).lstrip("/").split("/")

    @contextmanager
    def raw(self) -> Iterator[IO[bytes]]:
        """The bytes as they are stored. Failures to read or decompress them become ``InputError``."""
        try:
            with open(self.path, "rb") if self.remote is None else self.remote.open() as handle:
                yield handle
        except FileNotFoundError:
            raise InputError(
                f"{self.path} does not exist on {os.uname().nodename}. Every worker must see the data at "
                "the same path: use a shared file system or a URL."
            ) from None
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
            raise InputError(f"{self.path} is a truncated or damaged archive: {error}.") from None
        except OSError as error:
            cause = error.strerror or f"it is truncated or damaged ({error})"
            raise InputError(f"Cannot read {self.path}: {cause}.") from None

    @contextmanager
    def open(self) -> Iterator[Stream]:
        """The content, decompressed if it begins as gzip, bzip2, xz or zstd do."""
        with self.raw() as handle:
            magic = handle.read(8)
            handle.seek(0)
            for pattern, opener in _ARCHIVES:
                if pattern.match(magic):
                    with opener(handle) as content:
                        yield Stream(self.path, content, compressed=True, archive=handle)
                    return
            yield Stream(self.path, handle)

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The content, for a format that is read out of order. If compressed, it goes to a temporary file."""
        with self.open() as stream:
            if stream.compressed:
                with tempfile.TemporaryFile() as copy:
                    copy.writelines(iter(lambda: stream.read(_STEP), b""))
                    copy.seek(0)
                    yield copy
                return
        with self.raw() as handle:
            yield handle

    def check_expansion(self) -> None:
        with self.raw() as handle:
            ahead = _STEP if _ZSTD.match(handle.read(4)) else _STEP // 8
        with self.open() as stream:
            stream.probe(ahead)

    def head(self, count: int) -> bytes:
        with self.open() as stream:
            return stream.read(count)


def is_remote(path: str) -> bool:
    return "://" in path


def absolute(path: str) -> str:
    path = path.removeprefix("file://")
    return path if is_remote(path) else os.path.abspath(os.path.expanduser(path))


def is_folder(path: str) -> bool:
    return is_remote_folder(path) if is_remote(path) else os.path.isdir(path)


def find(path: str, optional: bool = False) -> File | None:
    """The file at exactly this path, if there is one."""
    if is_remote(path):
        remote = RemoteFile.find(path, optional)
        return None if remote is None else File(without_secrets(path), remote.size, remote)
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path} is a pipe or a device. Data is read more than once: save it to a file.")
    return File(path, status.st_size) if stat.S_ISREG(status.st_mode) else None


def matching(pattern: str) -> list[File]:
    """The files that a glob matches, sorted by path."""
    if not is_remote(pattern):
        return [file for path in sorted(glob.glob(pattern, recursive=True)) if (file := find(path))]
    return [File(url, remote.size, remote) for url, remote in RemoteFile.matching(pattern).items()]


def beside(file: File, pattern: str, likely: Iterable[str]) -> list[File]:
    """The matching files in the same folder. A web server cannot list, so ``likely`` names are tried."""
    if file.remote is None or not _is_web(file.path):
        # The URL that was given has the login, which ``path`` hides.
        path = (
            file.remote.store.url if file.remote and file.remote.path == file.remote.store.root else file.path
        )
        return matching(f"{glob.escape(os.path.dirname(path))}/{pattern}")
    address, mark, query = file.remote.path.partition("?")
    urls = (f"{os.path.dirname(address)}/{name}{mark}{query}" for name in dict.fromkeys(likely))
    return [found for url in urls if (found := find(url, optional=True))]


def below(folder: str) -> list[File]:
    """All files under a folder but the hidden ones."""
    files = matching(f"{folder.rstrip('/') if is_remote(folder) else glob.escape(folder)}/**")
    return [file for file in files if not file.name.startswith(".")]


def _is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))
