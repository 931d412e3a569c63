"""Runs this process as one of the ranks that torchrun started, or of the script's own process group."""

import atexit
import functools
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist

from dist_strme.errors import InputError, RunError
from dist_strme.group import CommunicationError, Group, communicating
from dist_strme.launch import machine
from dist_strme.launch.contract import DirectChannel, Driver, Resources

RELAY_SECONDS = 0.5
_alone: ContextVar[bool] = ContextVar("alone", default=False)


def place() -> tuple[int, int] | None:
    """This process's rank and the number of ranks, if it has a process group or torchrun started it."""
    if _alone.get():
        return None
    if dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    if all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")):
        return int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return None


@contextmanager
def alone() -> Iterator[None]:
    """Within the block this process trains by itself, whatever group it is a rank of."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def run(driver: Driver, resources: Resources, rank: int, size: int) -> None:
    """Every rank calls this with a driver of its own; only rank 0's gets events."""
    channel = _RelayingChannel(driver)
    try:
        with ExitStack() as stack:
            store = _new_store(rank, size)
            local_rank, neighbours = _on_this_node(store, rank, size)
            device = _device(resources.device, local_rank, neighbours)
            problem = _why_no_gpu(neighbours) if resources.device == "auto" and device.type == "cpu" else None
            device, problem = _agree_on_device(store, rank, size, device, problem)
            group = Group(rank, size, device, joined=True)
            if not dist.is_initialized():
                stack.enter_context(_joined(store, group, neighbours, resources.timeout))
            elif device.type == "cuda":
                torch.cuda.set_device(device)
            stack.enter_context(channel.relaying(store, rank))
            if problem and rank == 0:
                driver.warn(machine.cpu_warning(problem))
            threads = resources.threads or max(1, machine.cores() // neighbours)
            stack.enter_context(machine.threads(threads))
            driver.meet(functools.partial(_shared, store, rank, size))
            driver.program(rank, size)(group, channel)
    except CommunicationError as error:
        raise RunError(f"Rank {rank} lost contact with another rank: {error}") from error


class _RelayingChannel(DirectChannel):
    """Rank 0 also hears of a signal that only another node got, as when that one alone is pre-empted."""

    _relayed: str | None = None

    def stop_request(self) -> str | None:
        return super().stop_request() or self._relayed

    @contextmanager
    def relaying(self, store: dist.Store, rank: int) -> Iterator[None]:
        done = threading.Event()

        def relay() -> None:
            with suppress(RuntimeError):
                while not done.wait(RELAY_SECONDS):
                    if rank > 0 and (request := self.stop_request()):
                        store.set("stop", request)
                    elif rank == 0 and store.check(["stop"]):
                        self._relayed = store.get("stop").decode()

        thread = threading.Thread(target=relay, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join(RELAY_SECONDS)


def _exchange(store: dist.Store, name: str, value: Any, rank: int, size: int) -> list[Any]:
    """Every rank's value, exchanged through the store. Unlike a collective, this needs no device."""
    with communicating():
        store.set(f"{name}/{rank}", json.dumps(value))
        return [json.loads(store.get(f"{name}/{each}")) for each in range(size)]


def _shared(store: dist.Store, rank: int, size: int, own: str | None) -> str | None:
    path = _exchange(store, "marker", own, rank, size)[0]
    return path if path and all(_exchange(store, "shares", machine.can_open(path), rank, size)) else None


def _on_this_node(store: dist.Store, rank: int, size: int) -> tuple[int, int]:
    """This rank's number among those of its node, and how many they are. Only torchrun announces both."""
    if not dist.is_initialized():
        return int(os.environ.get("LOCAL_RANK", "0")), int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    hosts = _exchange(store, "host", host := socket.gethostname(), rank, size)
    local_rank = os.environ.get("LOCAL_RANK", hosts[:rank].count(host))
    return int(local_rank), int(os.environ.get("LOCAL_WORLD_SIZE", hosts.count(host)))


def _device(wanted: str, local_rank: int, neighbours: int) -> torch.device:
    """This rank's device.

    A script that has chosen a GPU for its process group keeps it, and may have made only that GPU visible to
    the rank.
    """
    backends = dist.get_backend_config() if dist.is_initialized() else ""
    if backends and "cpu:" not in backends:
        if wanted == "cpu":
            raise InputError("device cpu cannot use this script's NCCL process group. Use device cuda.")
        wanted = "cuda"
    needed = 1 if "nccl" in backends or (backends and wanted == "cuda") else neighbours
    if (gpus := machine.gpus_for(needed, wanted)) < needed:
        return torch.device("cpu")
    if backends and (bound := getattr(dist.group.WORLD, "bound_device_id", None)) is not None:
        return torch.device(bound)
    chosen = torch.cuda.current_device() if backends else 0
    return torch.device("cuda", chosen or local_rank % gpus)


def _why_no_gpu(neighbours: int) -> str | None:
    gpus = machine.gpus_for(neighbours, "auto")
    return machine.too_few_gpus(neighbours, gpus) if gpus else machine.gpu_problem()


def _agree_on_device(
    store: dist.Store, rank: int, size: int, device: torch.device, problem: str | None
) -> tuple[torch.device, str | None]:
    """The device to use, and the reason for falling back to the CPU, if there is one.

    GPUs are used only if every rank has one, since gloo and NCCL ranks cannot communicate.
    """
    answers = _exchange(store, "device", [device.type, problem], rank, size)
    kinds = [kind for kind, _ in answers]
    if "cpu" not in kinds:
        return device, None
    lacking = f"rank {kinds.index('cpu')} has no GPU" if "cuda" in kinds else None
    return torch.device("cpu"), next((why for _, why in answers if why), lacking)


def _new_store(rank: int, size: int) -> dist.Store:
    """A key prefix that no earlier launch has used, in the store of torchrun or of the script's group.

    The store outlives a restart, and the nodes count restarts differently. So each rank asks rank 0 for the
    prefix under a new random key, which no answer from an earlier launch can match.
    """
    group: Any = dist.group.WORLD
    whole = group.get_group_store() if dist.is_initialized() else _store()
    store, name = dist.PrefixStore("dist-strme", whole), uuid.uuid4().hex
    with communicating():
        if rank > 0:
            store.set(f"question/{rank}", name)
            name = store.get(f"answer/{name}").decode()
            store.set(f"{name}/heard/{rank}", "")
        deadline = time.monotonic() + machine.MIN_COLLECTIVE_SECONDS
        for other in range(1, size) if rank == 0 else ():
            while not store.check([f"{name}/heard/{other}"]):
                if time.monotonic() > deadline:
                    raise CommunicationError(f"rank {other} did not join in time")
                store.set(f"answer/{store.get(f'question/{other}').decode()}", name)
                time.sleep(0.002)
    return dist.PrefixStore(name, store)


@contextmanager
def _joined(store: dist.Store, group: Group, neighbours: int, timeout: float) -> Iterator[None]:
    """Be in a process group that lasts for this launch, or for as long as a sharded model may need it."""
    interfaces = _interfaces(one_node=neighbours == group.size)
    with machine.environment({name: os.environ.get(name, value) for name, value in interfaces.items()}):
        machine.join_group(store, group.rank, group.size, group.device, timeout)
        try:
            yield
        except BaseException:
            # Leaving the group releases the peers. An orderly end of NCCL would wait for them instead.
            if group.device.type == "cuda":
                dist.distributed_c10d._abort_process_group()
            _leave()
            raise
        if group.outlives_run:
            atexit.register(_leave)
        else:
            _leave()


def _leave() -> None:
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
