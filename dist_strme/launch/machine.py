"""Sets a rank up on this machine, under any launcher: cores, interfaces, GPUs and the process group."""

import ipaddress
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from dist_strme.errors import InputError
from dist_strme.group import communicating

LOOPBACK = "127.0.0.1"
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


def require_gpus(needed: int, found: int, where: str) -> None:
    if found < needed:
        cure = f"Use at most {found} workers, or device cpu." if found else "Use device cpu or auto."
        plural = "s" if needed > 1 else ""
        raise InputError(f"device cuda needs {needed} GPU{plural}, but {where} has {found or 'none'}. {cure}")


def gpus_for(ranks: int, device: str) -> int:
    """This machine's GPUs that ``device`` allows. For ``cuda`` there must be one for each of ``ranks``."""
    found = torch.cuda.device_count() if device != "cpu" and torch.cuda.is_available() else 0
    if device == "cuda":
        require_gpus(ranks, found, "this machine")
    return found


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
    """Return once all ranks have joined. A collective fails after ``patience`` seconds, or 30 minutes."""
    timeout = timedelta(seconds=max(patience, MIN_COLLECTIVE_SECONDS))
    if device.type == "cpu":
        with communicating():
            dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timeout)
        return
    torch.cuda.set_device(device)
    # Without the variable a failed NCCL collective blocks for ever. Gloo carries the set-up's objects.
    with environment({"TORCH_NCCL_ASYNC_ERROR_HANDLING": "1"}), communicating():
        dist.init_process_group(
            "cpu:gloo,cuda:nccl", store=store, rank=rank, world_size=size, timeout=timeout, device_id=device
        )
