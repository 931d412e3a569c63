"""Starts a Ray that only this run can use, and that talks to nothing beyond this machine."""

import importlib
import os
import secrets
import select
import shutil
import site
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import psutil

from dist_strme.errors import InputError, RunError
from dist_strme.launch import machine

# Ray's socket paths add about 67 bytes to the folder's, and end at 107.
LONGEST_FOLDER = 40
WORKERS_PER_CORE = 4
IDLE_WORKER_BYTES = 300 * 2**20


def loopback_settings() -> dict[str, str]:
    """The variables, with a new token, for a Ray and a driver that stay on loopback."""
    return {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_AUTH_MODE": "token",
        # At Ray's default of 15, any other busy process would take nearly all of a worker's core.
        "RAY_worker_niceness": "0",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        **machine.interface_settings(machine.LOOPBACK),
    }


def scratch_home() -> Path:
    """A new folder for Ray's files that, as its ``HOME``, keeps it from asking cloud metadata services."""
    short = len(os.fsencode(tempfile.gettempdir())) + len("/strme-12345678") <= LONGEST_FOLDER
    folder = Path(tempfile.mkdtemp(prefix="strme-", dir=None if short else "/tmp"))
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    return folder


def require_room(workers: int) -> None:
    """Workers may share cores, but not so many that the machine stalls."""
    cores, memory = machine.cores(), psutil.virtual_memory().total
    most = min(max(8, WORKERS_PER_CORE * cores), memory // IDLE_WORKER_BYTES)
    if workers > most:
        raise InputError(
            f"workers is {workers}, but this machine has {cores} cores and {memory / 2**30:.0f} GB, "
            f"enough for {most}. Use fewer workers, or give the address of a cluster."
        )


@contextmanager
def started(cpus: int, gpus: int, check_stop: Callable[[], None]) -> Iterator[str]:
    """The address of a new Ray with these logical resources, which this process is set up to join."""
    with driver_settings(loopback_settings()), _keeper(cpus, gpus) as (keeper, log):
        # The import takes a while, which the keeper needs anyway.
        importlib.import_module("ray")
        assert keeper.stdout is not None
        while not select.select([keeper.stdout], [], [], 0.05)[0]:
            check_stop()
        if not (address := keeper.stdout.read(256).decode()):
            raise RunError(f"A local Ray did not start:\n{log.read_text(errors='replace')[-2000:]}")
        yield address


@contextmanager
def _keeper(cpus: int, gpus: int) -> Iterator[tuple["subprocess.Popen[bytes]", Path]]:
    folder = scratch_home()
    log = folder / "keeper.log"
    script = Path(__file__).with_name("keeper.py")
    inherited = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    own = {
        "HOME": str(folder),
        "RAY_TMPDIR": str(folder),
        # Ray's processes must find the packages that this one finds, whatever HOME is.
        "PYTHONUSERBASE": site.getuserbase(),
        "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
    }
    try:
        with log.open("wb") as errors:
            keeper = subprocess.Popen(
                [sys.executable, "-P", script, folder, str(os.getpid()), str(cpus), str(gpus)],
                env=inherited | own,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                start_new_session=True,
            )
        try:
            yield keeper, log
        finally:
            # A byte, since closing the pipe says nothing while a forked process holds it too.
            keeper.communicate(b"\n")
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def driver_settings(values: Mapping[str, str]) -> Iterator[None]:
    """Set Ray's variables for a while, and make its library in this process follow them."""
    try:
        with machine.environment(values):
            _reread_settings()
            yield
    finally:
        _reread_settings()


def _reread_settings() -> None:
    """Ray reads these once, when it is imported or first needs them."""
    if "ray" not in sys.modules:
        return
    from ray._private import ray_constants as constants

    constants.ENABLE_RAY_CLUSTER = constants.env_bool(
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", not constants.IS_WINDOWS_OR_OSX
    )
    constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = constants.env_bool("RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
    core = sys.modules["ray._raylet"]
    core.Config.initialize("")
    core.AuthenticationTokenLoader.instance().reset_cache()
