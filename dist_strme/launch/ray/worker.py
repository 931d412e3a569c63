"""The Ray actor that is one rank, and the outbox from which the driver fetches its events."""

import importlib
import os
import socket
import sys
import threading
from collections import deque
from contextlib import suppress
from datetime import timedelta
from typing import Any

import cloudpickle
import numpy as np
import psutil
import ray
import torch
import torch.distributed as dist

from dist_strme.group import Group
from dist_strme.launch import machine
from dist_strme.launch.ray import serialization
from dist_strme.launch.ray.health import Activity, Failure, Report
from dist_strme.launch.ray.output import Capture
from dist_strme.launch.ray.ranks import Assignment, Location
from dist_strme.version import __version__

PRELOADED = ("dist_strme", "torch", "torchvision", "numpy", "scipy", "pyarrow", "fsspec", "s3fs", "gcsfs")
STORE_TIMEOUT = timedelta(minutes=5)
# On the CPU the driver sees every kind of hang, so a collective may wait for as long as a peer works.
GLOO_SECONDS = 30 * 24 * 3600.0
# One fetch takes no more events once it has this size, since Ray copies them twice.
FETCH_BYTES = 4 * 2**20


class Worker:
    """The driver calls the methods in the order written. The program runs in a thread of its own."""

    def __init__(self) -> None:
        self._parts: dict[int, serialization.Part] = {}
        self._outbox = Outbox()
        self._capture = Capture()
        self._store: dist.Store | None = None
        self._activity: Activity | None = None
        self._failure: Failure | None = None

    def locate(self) -> Location:
        return Location(
            node=ray.get_runtime_context().get_node_id(),
            address=ray.util.get_node_ip_address(),
            gpus=tuple(str(gpu) for gpu in ray.get_gpu_ids()),
            cores=machine.cores(),
            pid=os.getpid(),
            created=psutil.Process().create_time(),
            version=__version__,
        )

    def configure(
        self, assignment: Assignment, folder: str, forced: dict[str, str], defaults: dict[str, str]
    ) -> bool:
        """Set up the process before CUDA starts. Returns whether it can use its GPU."""
        self._assignment = assignment
        with suppress(OSError):
            os.chdir(folder)
        for name, value in (machine.interface_settings(assignment.location.address) | defaults).items():
            os.environ.setdefault(name, value)
        os.environ.update(
            forced, LOCAL_RANK=str(assignment.local_rank), POLARS_MAX_THREADS=str(assignment.threads)
        )
        if assignment.gpu is None:
            return False
        # NCCL needs to see its neighbours' GPUs to reach them directly.
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(assignment.visible_gpus)
        return torch.cuda.is_available() and assignment.gpu < torch.cuda.device_count()

    def gpu_problem(self) -> str | None:
        return machine.gpu_problem()

    def imported(self) -> list[str]:
        """The modules of dist-strme and its dependencies that this worker has needed."""
        return [name for name in list(sys.modules) if name.partition(".")[0] in PRELOADED]

    def preload(self, modules: list[str]) -> None:
        for name in modules:
            # Some entries of sys.modules were made by other modules, and cannot be imported.
            with suppress(Exception):
                importlib.import_module(name)

    def open_store(self) -> tuple[str, int]:
        """On rank 0: serve the rendezvous, on the node's Ray address only."""
        host = self._assignment.location.address
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, 0), family=family, backlog=socket.SOMAXCONN)
        port = listener.getsockname()[1]
        self._store = dist.TCPStore(
            host,
            port,
            is_master=True,
            timeout=STORE_TIMEOUT,
            wait_for_workers=False,
            master_listen_fd=listener.detach(),
        )
        return host, port

    def join(self, rendezvous: str | tuple[str, int], size: int, on_gpu: bool, timeout: float) -> None:
        """Meet the other ranks at a file, or at the address that ``open_store`` gave."""
        if isinstance(rendezvous, str):
            self._store = dist.FileStore(rendezvous, size)
        elif self._store is None:
            self._store = dist.TCPStore(*rendezvous, timeout=STORE_TIMEOUT)
        device = torch.device(f"cuda:{self._assignment.gpu}" if on_gpu else "cpu")
        machine.join_group(
            self._store, self._assignment.rank, size, device, timeout if on_gpu else GLOO_SECONDS
        )
        self._outbox.eager = self._assignment.rank > 0
        self._group = Group(self._assignment.rank, size, device, joined=True)

    def can_open(self, path: str | None) -> bool:
        return machine.can_open(path)

    def take_piece(self, part: int, part_bytes: int, offset: int, piece: serialization.Part) -> None:
        """Copy a piece of the packed program out of Ray's read-only object store."""
        if part not in self._parts:
            self._parts[part] = np.empty(part_bytes, np.uint8)
        self._parts[part][offset : offset + len(piece)] = piece

    def start(self) -> None:
        self._capture.install()
        threading.Thread(target=self._run, name="program", daemon=True).start()

    def report(self, stop: str | None, seconds: float) -> Report:
        """Answer within ``seconds``, which also shows that the process is alive."""
        events, last = self._outbox.fetch(stop, seconds)
        active = last or bool(events) or self._activity is None or self._activity.since_last_asked()
        return Report(events, active, last, self._failure if last else None, self._capture.take(last))

    def _run(self) -> None:
        try:
            self._activity = Activity(self._group.device)
            # Both settings belong to the calling thread.
            torch.set_num_threads(self._assignment.threads)
            if self._group.device.type == "cuda":
                torch.cuda.set_device(self._group.device)
            program = serialization.unpack([self._parts.pop(part) for part in sorted(self._parts)])
            program(self._group, self._outbox)
        except BaseException as error:
            # The process stays in the group, so its peers wait and this is the only error that is seen.
            self._failure = Failure.of(error)
        finally:
            self._outbox.close()


class Outbox:
    """The ``Channel`` of a program's thread. The actor's own thread calls ``fetch``.

    Attributes:
        eager: Whether each event ends a fetch at once. Otherwise small ones are gathered.
    """

    def __init__(self) -> None:
        self.eager = False
        self._changed = threading.Condition()
        self._events: deque[bytes] = deque()
        self._bytes = 0
        self._closed = False
        self._sent = self._awaited = self._fetched = self._received = 0
        self._stop: str | None = None

    def send(self, event: Any) -> None:
        # Pickled at once, because the program goes on to change its tensors.
        message = cloudpickle.dumps(event)
        with self._changed:
            self._events.append(message)
            self._bytes, self._sent = self._bytes + len(message), self._sent + 1
            if self.eager or self._bytes >= FETCH_BYTES:
                self._hurry()

    def make_room(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._bytes < FETCH_BYTES)

    def wait(self) -> None:
        with self._changed:
            self._hurry()
            self._changed.wait_for(lambda: self._received == self._sent)

    def stop_request(self) -> str | None:
        return self._stop

    def close(self) -> None:
        """No event follows."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def fetch(self, stop: str | None, seconds: float) -> tuple[list[bytes], bool]:
        """The events of the next ``seconds``, sooner if they are urgent, and whether they are the last.

        Each call acknowledges the events that the previous call returned.
        """
        with self._changed:
            self._stop, self._received = stop, self._fetched
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._awaited > self._fetched or self._closed, seconds)
            events, size = [], 0
            while self._events and size < FETCH_BYTES:
                events.append(self._events.popleft())
                size += len(events[-1])
            self._bytes, self._fetched = self._bytes - size, self._fetched + len(events)
            self._changed.notify_all()
            return events, self._closed and not self._events

    def _hurry(self) -> None:
        self._awaited = self._sent
        self._changed.notify_all()
