"""Keeps a second run out of a folder: by a file lock, or in a remote folder by a lease that runs out."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from dist_strme.errors import InputError, RunError
from dist_strme.runs.storage import Storage

LOCK = "run.lock"
LEASE_SECONDS = 60.0
# Two runs that take an expired lease at once both write it. After this pause only the later one finds it.
_SETTLE_SECONDS = 0.5


@contextlib.contextmanager
def locked(storage: Storage, wait: bool = False) -> Iterator[None]:
    """Hold the folder. With ``wait``, a dead run's lease is waited out and not a reason to refuse."""
    with _Lease(storage).held(wait) if storage.local is None else _file_locked(storage):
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


class _Lease:
    """Every write and removal first checks the owner, so a run that was suspended cannot harm its heir."""

    def __init__(self, storage: Storage) -> None:
        self._storage, self._owner = storage, uuid.uuid4().hex

    @contextlib.contextmanager
    def held(self, wait: bool) -> Iterator[None]:
        self._storage.guard = None
        self._take(wait)
        # The guard stays when the lease is given up, since a late renewal must not write either.
        self._storage.guard = self._check
        done = threading.Event()
        renewing = threading.Thread(target=self._renew_until, args=(done,), daemon=True)
        renewing.start()
        try:
            yield
        finally:
            done.set()
            # During an outage a renewal may not return. The lease then runs out by itself.
            renewing.join(LEASE_SECONDS / 4)
            with contextlib.suppress(RunError):
                if not renewing.is_alive():
                    self._storage.remove(LOCK)

    def _take(self, wait: bool) -> None:
        if not self._storage.create(LOCK, self._content()):
            if wait:
                time.sleep(min(self._seconds_left(), LEASE_SECONDS))
            self._refuse_if_held()
            self._storage.write(LOCK, self._content())
            time.sleep(_SETTLE_SECONDS)
        self._refuse_if_held()

    def _refuse_if_held(self) -> None:
        if (left := self._seconds_left()) > 0:
            raise InputError(
                f"Another run is using {self._storage.location}. "
                f"If it has died, its lease ends in {left:.0f} s."
            )

    def _seconds_left(self) -> float:
        """Of another run's lease. None are left if that was a process of this machine, and has ended."""
        lease = _parsed(self._storage.read(LOCK))
        try:
            if lease["owner"] == self._owner or (lease.get("machine") == _machine() and _has_ended(lease)):
                return 0
            return max(lease["until"] - time.time(), 0)
        except (KeyError, TypeError, ValueError):
            return 0

    def _check(self) -> None:
        if _parsed(self._storage.read(LOCK)).get("owner") != self._owner:
            raise RunError(
                f"This run has lost its lease on {self._storage.location}, and writes nothing more there. "
                "Another run took the folder while this one was suspended or cut off."
            )

    def _renew_until(self, done: threading.Event) -> None:
        while not done.wait(LEASE_SECONDS / 4):
            # The run's next write fails for the same reason, and reports it.
            with contextlib.suppress(InputError, RunError):
                self._storage.write(LOCK, self._content())

    def _content(self) -> bytes:
        lease = {"owner": self._owner, "until": time.time() + LEASE_SECONDS}
        return json.dumps(lease | {"machine": _machine(), "pid": os.getpid()}).encode()


def _parsed(content: bytes | None) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(lease := json.loads(content or b""), dict):
            return lease
    return {}


def _machine() -> str:
    """Equal for two processes only if a process id means the same to both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return uuid.uuid4().hex


def _has_ended(lease: dict[str, Any]) -> bool:
    try:
        return bool(psutil.Process(lease["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
