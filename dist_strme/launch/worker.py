"""The Ray actor that is one rank."""

import os
import socket
import threading
import traceback
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

import numpy as np
import psutil
import ray
import torch
import torch.distributed as dist

from dist_strme.errors import InputError, RunError
from dist_strme.group import CommunicationError, Group
from dist_strme.launch import machine, process_group, shipping
from dist_strme.launch.activity import Activity
from dist_strme.launch.outbox import Outbox
from dist_strme.launch.seating import Location, Seat
from dist_strme.version import __version__

STORE_TIMEOUT = timedelta(minutes=5)
# On the CPU the driver sees every kind of hang, so a collective may wait for as long as a peer works.
GLOO_SECONDS = 30 * 24 * 3600.0


@dataclass(frozen=True)
class Failure:
    """A program's exception, as text, since the driver may not be able to rebuild the object."""

    kind: Literal["input", "run", "communication", "other"]
    type: str
    message: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        text = type(error).__name__, str(error), "".join(traceback.format_exception(error))
        if isinstance(error, InputError):
            return cls("input", *text)
        if isinstance(error, CommunicationError):
            return cls("communication", *text)
        return cls("run" if isinstance(error, RunError) else "other", *text)


@dataclass(frozen=True)
class Report:
    """What happened since the last report. ``failure`` comes only with the last one."""

    events: list[bytes]
    active: bool
    last: bool
    failure: Failure | None


class Worker:
    """The driver calls the methods in the order written. The program runs in a thread of its own."""

    def __init__(self) -> None:
        self._parts: dict[int, shipping.Part] = {}
        self._outbox = Outbox()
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

    def take_seat(self, seat: Seat, folder: str, forced: dict[str, str], defaults: dict[str, str]) -> bool:
        """Set up the process before CUDA starts. Returns whether it can use the seat's GPU."""
        self._seat = seat
        with suppress(OSError):
            os.chdir(folder)
        for name, value in (machine.interface_settings(seat.location.address) | defaults).items():
            os.environ.setdefault(name, value)
        os.environ.update(forced, LOCAL_RANK=str(seat.local_rank), POLARS_MAX_THREADS=str(seat.threads))
        if seat.gpu is None:
            return False
        # NCCL needs to see its neighbours' GPUs to reach them directly.
        os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(seat.visible_gpus)
        return torch.cuda.is_available() and seat.gpu < torch.cuda.device_count()

    def open_store(self) -> tuple[str, int]:
        """On rank 0: serve the rendezvous, on the node's Ray address only."""
        host = self._seat.location.address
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

    def join(self, meeting: str | tuple[str, int], size: int, on_gpu: bool, timeout: float) -> None:
        """Meet the other ranks at a file, or at the address that ``open_store`` gave."""
        if isinstance(meeting, str):
            self._store = dist.FileStore(meeting, size)
        elif self._store is None:
            self._store = dist.TCPStore(*meeting, timeout=STORE_TIMEOUT)
        device = torch.device(f"cuda:{self._seat.gpu}" if on_gpu else "cpu")
        process_group.join(self._store, self._seat.rank, size, device, timeout if on_gpu else GLOO_SECONDS)
        self._group = Group(self._seat.rank, size, device, joined=True)

    def take_piece(self, part: int, part_bytes: int, offset: int, piece: shipping.Part) -> None:
        """Copy a piece of the packed program out of Ray's read-only object store."""
        if part not in self._parts:
            self._parts[part] = np.empty(part_bytes, np.uint8)
        self._parts[part][offset : offset + len(piece)] = piece

    def start(self) -> None:
        threading.Thread(target=self._run, name="program", daemon=True).start()

    def report(self, stop: str | None, seconds: float) -> Report:
        """Answer within ``seconds``, which also shows that the process is alive."""
        events, last = self._outbox.fetch(stop, seconds)
        active = last or bool(events) or self._activity is None or self._activity.since_last_asked()
        return Report(events, active, last, self._failure if last else None)

    def _run(self) -> None:
        try:
            self._activity = Activity()
            # Both settings belong to the calling thread.
            torch.set_num_threads(self._seat.threads)
            if self._group.device.type == "cuda":
                torch.cuda.set_device(self._group.device)
            program = shipping.unpack([self._parts.pop(part) for part in sorted(self._parts)])
            program(self._group, self._outbox)
        except BaseException as error:
            # The process stays in the group, so its peers wait and this is the only error that is seen.
            self._failure = Failure.of(error)
        finally:
            self._outbox.close()
