"""Sets a rank up on this machine, under any launcher: cores, interfaces, GPUs and the process group."""

import functools
import ipaddress
import math
import os
import shutil
import socket
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from dist_strme.errors import InputError
from dist_strme.group import communicating

LOOPBACK = "127.0.0.1"
ON_CPU = "Training on the CPU"
PCI_DEVICES = Path("/sys/bus/pci/devices")
# A collective also waits for a healthy peer that is still loading or computing, so its own limit is
# a last resort, far above the time after which a silent worker is lost.
MIN_COLLECTIVE_SECONDS = 1800.0


def cores() -> int:
    """The physical cores that this process may use, within its container's quota."""
    limits = [psutil.cpu_count(logical=False) or os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)


def can_open(path: str | None) -> bool:
    return path is not None and os.access(path, os.R_OK | os.W_OK)


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return address == "localhost"


def interface_settings(address: str) -> dict[str, str]:
    """The variables that make gloo and NCCL use the interface with this IP address, if there is one.

    Left alone, gloo binds whatever the host name resolves to, which is often a loopback address.
    """
    wanted = LOOPBACK if is_loopback(address) else address
    for name, entries in psutil.net_if_addrs().items():
        if any(entry.address.partition("%")[0] == wanted for entry in entries):
            return {"GLOO_SOCKET_IFNAME": name, "NCCL_SOCKET_IFNAME": name}
    return {}


def gpus_for(ranks: int, device: str) -> int:
    """This machine's GPUs that ``device`` allows. For ``cuda`` there must be one for each of ``ranks``."""
    found = torch.cuda.device_count() if device != "cpu" and torch.cuda.is_available() else 0
    if device == "cuda" and found < ranks:
        cure = f"Use at most {found} workers, or device cpu." if found else "Use device cpu or auto."
        need = f"device cuda needs {ranks} GPU{'s' if ranks > 1 else ''}"
        why = gpu_problem() or f"this machine has {found or 'none'}"
        raise InputError(f"{need}, but {why}. {cure}")
    return found


def gpu_problem() -> str | None:
    """Why torch cannot use this machine's GPU, and the cure. None if it can, or if there is none to use."""
    if torch.cuda.is_available() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    has_driver = _driver_lists_a_gpu(torch.cuda.device_count, os.environ.get("PATH"))
    if not has_driver and not _has_nvidia_card(PCI_DEVICES):
        return None
    if torch.version.cuda is None:
        why = f"torch {torch.__version__} is built without CUDA. Install a CUDA build of torch"
    elif has_driver:
        why = (
            f"torch needs a driver for CUDA {torch.version.cuda} and cannot start this one. "
            "Update the driver, or install a torch built for the CUDA version that nvidia-smi shows"
        )
    else:
        why = "no driver reports it. Install NVIDIA's driver, and start a container with --gpus all"
    return f"{socket.gethostname()} has a GPU that torch cannot use: {why}"


def cpu_warning(problem: str) -> str:
    return f"{ON_CPU}, since {problem}. Device cpu turns this warning off."


def too_few_gpus(workers: int, gpus: int) -> str:
    return f"there are {workers} workers but only {gpus} GPU{'s' if gpus > 1 else ''}"


@functools.cache
def _driver_lists_a_gpu(device_count: Callable[[], int], path: str | None) -> bool:
    """Whether NVIDIA's driver reports a GPU.

    The answer is cached: without a usable GPU, torch searches for the driver's library at every count, which
    slows a small fit.
    """
    if device_count():
        return True
    if (nvidia_smi := shutil.which("nvidia-smi", path=path)) is None:
        return False
    try:
        return b"GPU 0" in subprocess.run([nvidia_smi, "-L"], capture_output=True, timeout=10).stdout
    except (OSError, subprocess.TimeoutExpired):
        return False


@functools.cache
def _has_nvidia_card(devices: Path) -> bool:
    """Whether a PCI device has NVIDIA's vendor id, 0x10de, and the class of display controllers, 0x03."""
    with suppress(OSError):
        return any(
            (card / "vendor").read_text().startswith("0x10de")
            and (card / "class").read_text().startswith("0x03")
            for card in devices.iterdir()
        )
    return False


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Compute with ``count`` threads for a while; None changes nothing."""
    if count is None or count == (before := torch.get_num_threads()):
        yield
        return
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables for a while; None removes one."""
    before = {name: os.environ.get(name) for name in values}
    _set_variables(values)
    try:
        yield
    finally:
        _set_variables(before)


def _set_variables(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def join_group(store: dist.Store, rank: int, size: int, device: torch.device, patience: float) -> None:
    """Return once all ranks have joined.

    A collective times out after ``patience`` seconds or 30 minutes, whichever is longer.
    """
    timeout = timedelta(seconds=max(patience, MIN_COLLECTIVE_SECONDS))
    if device.type == "cpu":
        with communicating():
            dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timeout)
        return
    torch.cuda.set_device(device)
    # Unless the user has chosen a way to notice failed NCCL collectives, have torch end the process on one.
    chosen = any(name.endswith(("NCCL_ASYNC_ERROR_HANDLING", "NCCL_BLOCKING_WAIT")) for name in os.environ)
    with environment({} if chosen else {"TORCH_NCCL_ASYNC_ERROR_HANDLING": "1"}), communicating():
        # Gloo carries the objects that the ranks exchange while they set up.
        dist.init_process_group(
            "cpu:gloo,cuda:nccl", store=store, rank=rank, world_size=size, timeout=timeout, device_id=device
        )
