"""Runs this process as one of the ranks that torchrun started."""

import functools
import itertools
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
import torch.distributed as dist

from dist_strme.errors import InputError, RunError
from dist_strme.group import CommunicationError, Group, communicating
from dist_strme.launch import machine
from dist_strme.launch.contract import DirectChannel, Driver, Resources

_launches = itertools.count()


def place() -> tuple[int, int] | None:
    """This process's rank and the number of ranks, if torchrun started it."""
    if all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")):
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return None


def run(driver: Driver, resources: Resources, rank: int, size: int) -> None:
    """Every rank calls this with a driver of its own; only rank 0's gets events."""
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    device = _device(resources.device, neighbours)
    threads = resources.threads or max(1, machine.cores() // neighbours)
    try:
        with _joined(rank, size, neighbours, device, resources.timeout), machine.threads(threads):
            driver.program(rank, size)(Group(rank, size, device, joined=True), DirectChannel(driver))
    except CommunicationError as error:
        raise RunError(f"Rank {rank} lost contact with another rank: {error}") from error


def _device(wanted: str, neighbours: int) -> torch.device:
    if dist.is_initialized() and dist.get_backend() == "nccl":
        if wanted == "cpu":
            raise InputError("device cpu cannot use this script's NCCL process group. Use device cuda.")
        wanted = "cuda"
    if (gpus := machine.gpus_for(neighbours, wanted)) < neighbours:
        return torch.device("cpu")
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % gpus)


@contextmanager
def _joined(rank: int, size: int, neighbours: int, device: torch.device, timeout: float) -> Iterator[None]:
    """The script's own process group, or else one that lasts for this launch."""
    if dist.is_initialized():
        if device.type == "cuda":
            torch.cuda.set_device(device)
        yield
        return
    interfaces = _interfaces(one_node=neighbours == size)
    # The store outlives a launch and a restart by torchrun, so each group needs keys of its own.
    prefix = f"dist-strme/{os.environ.get('TORCHELASTIC_RESTART_COUNT', '0')}/{next(_launches)}"
    with machine.environment({name: os.environ.get(name, value) for name, value in interfaces.items()}):
        machine.join_group(dist.PrefixStore(prefix, _store()), rank, size, device, timeout)
        try:
            yield
        except BaseException:
            # Leaving the group releases the peers. An orderly end of NCCL would wait for them instead.
            if device.type == "cuda":
                dist.distributed_c10d._abort_process_group()
            raise
        finally:
            if dist.is_initialized():
                dist.destroy_process_group()


@functools.cache
def _store() -> dist.Store:
    with communicating():
        store, _, _ = next(dist.rendezvous("env://"))
    return store


def _interfaces(one_node: bool) -> dict[str, str]:
    """Loopback on one node, else the interface that leads to the first node."""
    if one_node:
        return machine.interface_settings(machine.LOOPBACK)
    with suppress(OSError):
        master = os.environ["MASTER_ADDR"], os.environ["MASTER_PORT"]
        family, kind, _, _, target = socket.getaddrinfo(*master, type=socket.SOCK_DGRAM)[0]
        # Connecting a datagram socket picks a route and sends nothing.
        with socket.socket(family, kind) as probe:
            probe.connect(target)
            if not machine.is_loopback(address := probe.getsockname()[0]):
                return machine.interface_settings(address)
    return {}
