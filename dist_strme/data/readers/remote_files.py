"""Reads remote files so that a process fetches each block once, and only the blocks that it needs."""

import io
import os
import shutil
import tempfile
import threading
import weakref
from typing import Any

from dist_strme.data.remote import Download, Store, unless_forbidden
from dist_strme.errors import InputError, without_secrets

BLOCK = 2**16
# Sequential reads fetch ahead by a quarter of what was read so far, which wastes at most a fifth of the
# bytes.
_AHEAD_SHARE = 4
_MAX_AHEAD = 256
# The driver sends each worker at most this much of what it has already fetched of a file.
SENT_BYTES = 256 * 2**20


class _Spool:
    """An unnamed temporary file that caches a process's remote files. It is closed with the last one."""

    _current: "weakref.ref[_Spool] | None" = None

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock, self._pid, self._end = threading.Lock(), os.getpid(), 0

    @classmethod
    def shared(cls) -> "_Spool":
        spool = None if cls._current is None else cls._current()
        if spool is None or spool._pid != os.getpid():
            spool = cls()
            cls._current = weakref.ref(spool)
        return spool

    def add(self, content: bytes) -> int | None:
        """Append the content and return its offset. None if the spool would exceed the free disk space."""
        with self._lock:
            if self._end + len(content) > shutil.disk_usage(tempfile.gettempdir()).free:
                return None
            offset, self._end = self._end, self._end + len(content)
        return offset if os.pwrite(self._file.fileno(), content, offset) == len(content) else None

    def read(self, offset: int, count: int) -> bytes:
        return os.pread(self._file.fileno(), count, offset)


class RemoteFile:
    """One file of a store. It is pickled with the blocks fetched so far, so workers do not fetch them again.

    Attributes:
        sequential: Whether it has to be read from its start. The driver then fetches it for all the workers.
    """

    def __init__(self, store: Store, path: str, size: int) -> None:
        self.store, self.path, self.size = store, path, size
        self.sequential = False
        self._lock = threading.Lock()
        self._spooled: dict[int, tuple[_Spool, int]] = {}
        # The blocks of the last fetch that did not fit in the spool.
        self._held: dict[int, bytes] = {}

    @classmethod
    def find(cls, url: str, optional: bool = False) -> "RemoteFile | None":
        """The file at exactly this URL. For an ``optional`` one, a web server's refusal means none."""
        store = Store(url)
        try:
            if store.is_web:
                file = cls(store, url, 0)
                store.call(lambda: unless_forbidden(file._probe) if optional else file._probe())
                return file
            info = store.call(lambda: store.system.info(store.root))
        except FileNotFoundError:
            return None
        return cls(store, store.root, info["size"]) if info["type"] == "file" else None

    @classmethod
    def matching(cls, pattern: str) -> dict[str, "RemoteFile"]:
        """The files that a glob matches, by their URLs without secrets."""
        store = Store(pattern)
        if store.is_web:
            raise InputError(f"{pattern} does not exist. A web server takes no glob: name one file.")
        try:
            found = store.call(lambda: store.system.glob(store.root, detail=True))
        except FileNotFoundError:
            return {}
        return {
            without_secrets(store.system.unstrip_protocol(path)): cls(store, path, info["size"])
            for path, info in sorted(found.items())
            if info["type"] == "file"
        }

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(_Handle(self))

    def read(self, start: int, stop: int) -> bytes:
        if (stop := min(stop, self.size)) <= start:
            return b""
        first, end = start // BLOCK, _blocks(stop)
        parts = []
        with self._lock:
            for block in range(first, end):
                if not self._has(block):
                    self._fetch(block, end)
                parts.append(self._block(block))
        return b"".join(parts)[start - first * BLOCK : stop - first * BLOCK]

    def __getstate__(self) -> dict[str, Any]:
        whole = self.sequential and self.size <= SENT_BYTES
        blocks = range(_blocks(self.size)) if whole else sorted(self._spooled)[: SENT_BYTES // BLOCK]
        sent = {block: self.read(block * BLOCK, (block + 1) * BLOCK) for block in blocks}
        return {"file": (self.store, self.path, self.size), "blocks": sent}

    def __setstate__(self, state: dict[str, Any]) -> None:
        RemoteFile.__init__(self, *state["file"])
        for block, content in state["blocks"].items():
            self._keep(block, content)

    def _has(self, block: int) -> bool:
        return block in self._spooled or block in self._held

    def _block(self, block: int) -> bytes:
        if block in self._held:
            return self._held[block]
        spool, offset = self._spooled[block]
        return spool.read(offset, min(BLOCK, self.size - block * BLOCK))

    def _keep(self, first: int, content: bytes) -> None:
        try:
            spool = _Spool.shared()
            offset = spool.add(content)
        except OSError:
            offset = None
        for at in range(0, len(content), BLOCK):
            if offset is None:
                self._held[first + at // BLOCK] = content[at : at + BLOCK]
            else:
                self._spooled[first + at // BLOCK] = spool, offset + at

    def _fetch(self, first: int, needed_end: int) -> None:
        behind = 0
        while behind < _AHEAD_SHARE * _MAX_AHEAD and self._has(first - behind - 1):
            behind += 1
        ahead = _MAX_AHEAD if first - 1 in self._held else behind // _AHEAD_SHARE
        wanted = range(first, min(max(needed_end, first + ahead), _blocks(self.size)))
        end = next((block for block in wanted if self._has(block)), wanted.stop)
        self._held.clear()
        start, stop = first * BLOCK, min(end * BLOCK, self.size)
        if not self.store.call(lambda: self._request(start, stop), url=self._url()):
            raise InputError(
                f"{self._url()} changed while it was being read. Try again once it is fully written."
            )

    def _request(self, start: int, stop: int) -> bool:
        """Fetch and keep a range. Returns whether the file still has its size."""
        if self.store.is_web:
            download = Download(self.path, start, stop)
            kept = self._keep_download(download, start)
            return kept == self.size if download.size is None else (download.size, kept) == (self.size, stop)
        content = self.store.system.cat_file(self.path, start=start, end=stop)
        if whole := len(content) == stop - start:
            self._keep(start // BLOCK, content)
        return whole

    def _probe(self) -> None:
        """Find the size. A server that ignores ``Range`` sends the whole file, which is kept and measured."""
        download = Download(self.path, 0, BLOCK)
        kept = self._keep_download(download, 0)
        self.size = kept if download.size is None else download.size

    def _keep_download(self, download: Download, start: int) -> int:
        """Cache the downloaded bytes, and return the file offset at which they end."""
        at = 0 if download.size is None else start
        for piece in download:
            self._keep(at // BLOCK, piece)
            at += len(piece)
        return at

    def _url(self) -> str:
        return self.path if self.store.is_web else self.store.system.unstrip_protocol(self.path)


def is_remote_folder(url: str) -> bool:
    store = Store(url)
    return not store.is_web and bool(store.call(lambda: store.system.isdir(store.root)))


def _blocks(size: int) -> int:
    return -(-size // BLOCK)


class _Handle(io.RawIOBase):
    def __init__(self, file: RemoteFile) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._file.size)[whence]
        if position < 0:
            raise OSError("it is shorter than its format allows")
        self._position = position
        return position

    def readall(self) -> bytes:
        return self._take(self._file.size)

    def readinto(self, buffer: Any) -> int:
        content = self._take(len(buffer))
        buffer[: len(content)] = content
        return len(content)

    def _take(self, count: int) -> bytes:
        content = self._file.read(self._position, self._position + count)
        self._position += len(content)
        return content
