"""The process that owns a private Ray, and ends all of it when the driver is done or dead.

It runs as a script in a session of its own, so that signals meant for the driver's process group do not
reach Ray. It writes the cluster's address to standard output, then waits for anything on standard input.
"""

import ctypes
import ipaddress
import os
import select
import shutil
import sys
import threading
import time
import traceback
from contextlib import suppress

import psutil

# Programs arrive in pieces, so the store only has to hold a few of those and some checkpoints.
OBJECT_STORE_BYTES = 256 * 2**20
# The autoscaler, the log forwarder and the dashboard's server: each is a Python process that takes most
# of a second to start, and ray.init has no switch for them.
UNUSED_SERVICES = ("start_monitor", "start_log_monitor", "start_api_server")
PR_SET_CHILD_SUBREAPER = 36


def main(folder: str, driver: int, cpus: int, gpus: int) -> None:
    if sys.platform == "linux":
        # Orphans then become this process's children, where they can still be found.
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    answer = os.dup(1)
    os.dup2(2, 1)
    watcher = threading.Thread(target=_end_with_driver, args=(folder, driver))
    watcher.start()
    try:
        import ray

        _require_loopback([ray.util.get_node_ip_address()])
        node = getattr(sys.modules.get("ray._private.node"), "Node", None)
        for service in UNUSED_SERVICES if node else ():
            setattr(node, service, lambda *args, **kwargs: None)
        ray.init(
            address="local",
            num_cpus=cpus,
            num_gpus=gpus,
            include_dashboard=False,
            log_to_driver=False,
            object_store_memory=OBJECT_STORE_BYTES,
            _temp_dir=folder,
        )
        _require_loopback(_listening_hosts())
        os.write(answer, ray.get_runtime_context().gcs_address.encode())
    except Exception:
        traceback.print_exc()
        _kill_descendants()
    os.close(answer)
    watcher.join()


def _require_loopback(hosts: list[str]) -> None:
    """The switch that keeps Ray on loopback is undocumented, so its effect is checked before and after."""
    for host in hosts:
        if not ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback:
            raise RuntimeError(f"This Ray would listen on {host}, and a private one must stay on loopback.")


def _listening_hosts() -> list[str]:
    hosts = []
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            sockets = process.net_connections("tcp")
            hosts += [socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN]
    return hosts


def _end_with_driver(folder: str, driver: int) -> None:
    # A process forked from the driver may keep the pipe open, so also check that the parent is still alive.
    while not select.select([sys.stdin], [], [], 0.5)[0] and os.getppid() == driver:
        pass
    _kill_descendants()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _kill_descendants() -> None:
    deadline = time.monotonic() + 10
    while (descendants := psutil.Process().children(recursive=True)) and time.monotonic() < deadline:
        for process in descendants:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.01)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
