"""Connects the driver to a Ray: the caller's, a cluster, or a private one."""

import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from urllib.parse import urlsplit

from dist_strme.errors import InputError
from dist_strme.launch import machine, private_ray
from dist_strme.launch.contract import Resources
from dist_strme.launch.signals import handlers_kept

log = logging.getLogger(__name__)

PROBE_SECONDS = 5.0
# An HTTP/2 client's first words and empty settings. A gRPC server answers with a frame of type 4.
GRPC_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"

_private = False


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
        gpus = machine.gpus_for(workers, resources.device)
        private_ray.require_room(workers)
        with private(workers, gpus, check_stop):
            yield


@contextmanager
def private(workers: int, gpus: int = 0, check_stop: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Be connected to a new Ray on loopback with room for ``workers``, and end it afterwards."""
    global _private
    with private_ray.started(workers, gpus, check_stop) as address, _driver(address):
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
    """Ray would try a wrong address for many minutes."""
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
    from ray._private import worker

    def shut_down() -> None:
        with handlers_kept():
            ray.shutdown()

    def to_log(data: dict[str, Any], ignore_prefix: bool) -> None:
        log.debug("Ray: %s", *data["lines"][:1])

    with ExitStack() as stack:
        # Ray prints news of dead workers on standard output, and has no switch for that.
        stack.callback(setattr, worker, "print_to_stdstream", worker.print_to_stdstream)
        worker.print_to_stdstream = to_log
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
