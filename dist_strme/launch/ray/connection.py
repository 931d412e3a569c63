"""Connects the driver to a Ray: the caller's, a cluster, or a private one that stays on loopback."""

import importlib
import logging
import os
import secrets
import select
import shutil
import signal
import site
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psutil

from dist_strme.errors import HIDDEN, InputError, RunError
from dist_strme.launch import machine
from dist_strme.launch.contract import Resources
from dist_strme.launch.ray import internals
from dist_strme.launch.signals import handlers_kept

PROBE_SECONDS = 5.0
# The HTTP/2 connection preface and an empty SETTINGS frame. A gRPC server answers with SETTINGS (type 4).
GRPC_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"

_private = False
# Ray's socket paths add about 67 bytes to the folder's path, and may have at most 107 bytes.
LONGEST_FOLDER = 40
# The free space that Ray's folder needs at first, and while Ray starts.
STARTING_BYTES, FEWEST_BYTES, FEWEST_FILES = 4 * 2**20, 64 * 2**10, 100
WORKERS_PER_CORE = 4
IDLE_WORKER_BYTES = 300 * 2**20


def is_private() -> bool:
    """Whether this process is connected to a Ray that ``private`` started."""
    return _private


@contextmanager
def connected(resources: Resources, check_stop: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Be connected to the Ray that ``resources`` mean. A connection that exists is used and left open."""
    address = None if resources.address == "local" else resources.address
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        _require_same_cluster(address)
        yield
    elif address is not None or "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ:
        address = address or "auto"
        _probe(os.environ.get("RAY_ADDRESS") or address if address == "auto" else address)
        with _driver(address):
            yield
    else:
        workers = resources.workers or 1
        gpus = machine.gpus_for(resources.min_workers or workers, resources.device)
        _require_room(workers)
        with private(workers, gpus, check_stop):
            yield


@contextmanager
def private(workers: int, gpus: int = 0, check_stop: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Be connected to a new Ray on loopback with room for ``workers``, and end it afterwards."""
    variables = loopback_settings()
    with (
        driver_settings(variables),
        private_cluster(variables, workers, gpus, check_stop) as address,
        joined_private(address),
    ):
        yield


@contextmanager
def joined_private(address: str) -> Iterator[None]:
    """Be connected to the Ray that ``private_cluster`` started. Needs its ``driver_settings``."""
    global _private
    with _driver(address):
        _private = True
        try:
            yield
        finally:
            _private = False


def _require_same_cluster(address: str | None) -> None:
    current = sys.modules["ray"].get_runtime_context().gcs_address
    # Only the ports are compared, since a host has many names.
    if address not in (None, "auto") and _split(str(address))[1] != _split(current)[1]:
        raise InputError(
            f"address is {address}, but this process is connected to the Ray at {current}. "
            "Leave out address, or call ray.shutdown() first."
        )


def _split(address: str) -> tuple[str, int]:
    if "://" in address:
        raise InputError(
            f"address must be the head node's HOST:PORT or auto, not {address!r}. "
            "Run the command on a node of the cluster, or send it there with `ray job submit`."
        )
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(f"address must be HOST:PORT, such as head:6379, or auto, not {address!r}.")


def _probe(address: str) -> None:
    """Refuse an address where no Ray answers. ``ray.init`` would keep trying it for many minutes."""
    if address == "auto":
        return
    try:
        with socket.create_connection(_split(address), PROBE_SECONDS) as peer:
            if os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true"):
                return
            peer.sendall(GRPC_GREETING)
            if peer.recv(4, socket.MSG_WAITALL)[3:] != b"\x04":
                raise ConnectionError("another kind of server listens there")
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address}: {error.strerror or error}. "
            "Give the address that `ray start --head` printed; its port is usually 6379."
        ) from error


@contextmanager
def _driver(address: str) -> Iterator[None]:
    """A quiet connection that leaves this process's signal handlers as they are."""
    import ray

    def shut_down() -> None:
        with handlers_kept():
            ray.shutdown()

    with ExitStack() as stack:
        stack.enter_context(internals.quiet_driver())
        ray_log = logging.getLogger("ray")
        stack.callback(ray_log.setLevel, ray_log.level)
        # Ray points this at its own debugger.
        stack.enter_context(machine.environment({"PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT")}))
        stack.callback(shut_down)
        try:
            with handlers_kept():
                ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
        except SystemExit:
            # Ray's own handler took a SIGTERM that was meant for ours.
            signal.raise_signal(signal.SIGTERM)
            raise KeyboardInterrupt from None
        except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            raise InputError(f"Cannot join the Ray cluster at {address}: {error}") from error
        yield


def loopback_settings() -> dict[str, str]:
    """The variables, with a new token, for a Ray and a driver that stay on loopback."""
    interfaces = machine.interface_settings(machine.LOOPBACK)
    if "NCCL_SOCKET_IFNAME" in os.environ:
        interfaces.pop("NCCL_SOCKET_IFNAME", None)
    return {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_AUTH_MODE": "token",
        # At Ray's default of 15, any other busy process would take nearly all of a worker's core.
        "RAY_worker_niceness": "0",
        # Otherwise the object store keeps the pieces of a model or a checkpoint for a second longer.
        "RAY_free_objects_period_milliseconds": "0",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        **interfaces,
    }


def scratch_home() -> Path:
    """A new folder for Ray's files and ``HOME``. Its config file stops Ray querying cloud metadata."""
    short = len(os.fsencode(tempfile.gettempdir())) + len("/strme-12345678") <= LONGEST_FOLDER
    parent = tempfile.gettempdir() if short else "/tmp"
    _require_space(parent, STARTING_BYTES)
    folder = Path(tempfile.mkdtemp(prefix="strme-", dir=parent))
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    return folder


def _require_space(folder: str | Path, least: int) -> None:
    """Without space for its files, Ray waits for ever and says nothing."""
    room = os.statvfs(folder)
    # Some file systems report no totals.
    free = room.f_bavail * room.f_frsize if room.f_blocks else least
    if free < least or (room.f_files and room.f_favail < FEWEST_FILES):
        left = f"{free // 1024:,} KiB" if free < least else f"room for {room.f_favail} files"
        raise RunError(
            f"The temporary folder {folder} has too little space left for Ray: {left}. "
            "Free some, or set TMPDIR to another folder whose path has at most "
            f"{LONGEST_FOLDER - len('/strme-12345678')} bytes."
        )


def _require_room(workers: int) -> None:
    """Workers may share cores, but not so many that the machine stalls."""
    cores, memory = machine.cores(), psutil.virtual_memory().total
    most = min(max(8, WORKERS_PER_CORE * cores), memory // IDLE_WORKER_BYTES)
    if workers > most:
        raise InputError(
            f"workers is {workers}, but this machine has {cores} cores and {memory / 2**30:.0f} GB, "
            f"enough for {most}. Use fewer workers, or give the address of a cluster."
        )


@contextmanager
def private_cluster(
    variables: Mapping[str, str], cpus: int, gpus: int = 0, check_stop: Callable[[], None] = lambda: None
) -> Iterator[str]:
    """The address of a new Ray with these logical resources. ``variables`` are ``loopback_settings``."""
    with _head_process(variables, cpus, gpus) as (head, log):
        # The import takes a while, and so does the start of the head process: the two overlap.
        importlib.import_module("ray")
        internals.reread_settings()
        assert head.stdout is not None
        while not select.select([head.stdout], [], [], 0.05)[0]:
            check_stop()
            _require_space(log.parent.parent, FEWEST_BYTES)
        _require_space(log.parent.parent, FEWEST_BYTES)
        if not (address := head.stdout.read(256).decode()):
            said = log.read_text(errors="replace")[-2000:].replace(variables["RAY_AUTH_TOKEN"], HIDDEN)
            raise RunError(f"A local Ray did not start:\n{said}{internals.version_caution() or ''}")
        try:
            yield address
        except (InputError, RunError):
            # Joining fails and new workers die once the folder has filled up.
            _require_space(log.parent.parent, FEWEST_BYTES)
            raise


@contextmanager
def _head_process(
    variables: Mapping[str, str], cpus: int, gpus: int
) -> Iterator[tuple["subprocess.Popen[bytes]", Path]]:
    folder = scratch_home()
    log = folder / "head.log"
    script = Path(__file__).with_name("head_process.py")
    inherited = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    own = {
        **variables,
        "HOME": str(folder),
        "RAY_TMPDIR": str(folder),
        # Ray's processes must find the packages that this one finds, whatever HOME is.
        "PYTHONUSERBASE": site.getuserbase(),
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
    }
    try:
        with log.open("wb") as errors:
            head = subprocess.Popen(
                [sys.executable, "-P", script, folder, str(os.getpid()), str(cpus), str(gpus)],
                env=inherited | own,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                start_new_session=True,
            )
        try:
            yield head, log
        finally:
            # Send a byte: the head would not see the pipe close while a forked process holds it too.
            head.communicate(b"\n")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def driver_settings(values: Mapping[str, str]) -> Iterator[None]:
    """Set Ray's variables for a while, and make its library in this process follow them."""
    try:
        with machine.environment(values):
            internals.reread_settings()
            yield
    finally:
        internals.reread_settings()
