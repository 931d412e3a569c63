"""Keeps two runs out of one folder."""

import contextlib
import json
import threading
import time
import uuid
from collections.abc import Iterator

from dist_strme.errors import InputError, RunError
from dist_strme.runs.storage import Storage

LOCK = "run.lock"
LEASE_SECONDS = 60.0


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
