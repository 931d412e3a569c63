"""Decides how many workers to start, reserves room for them, and gives each its rank, GPU and threads."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.placement_group import PlacementGroup

from dist_strme.errors import InputError, RunError
from dist_strme.launch import machine
from dist_strme.launch.contract import Resources

log = logging.getLogger(__name__)

# Long enough for Ray to free the room of an earlier run.
FIRST_WAIT_SECONDS = 30.0
# Long enough for Ray to notice a node that vanished without a word.
MIN_RESTART_WAIT_SECONDS = 120.0


@dataclass(frozen=True)
class Plan:
    """The workers wanted, and the CPUs and GPUs that each reserves."""

    workers: int
    cpus: int
    gpus: int
    strategy: str = "PACK"

    def room(self) -> int:
        """How many such workers the live nodes could hold."""
        return sum(map(self.room_on, live_nodes()))

    def room_on(self, node: dict[str, Any]) -> int:
        by_cpus = int(node["Resources"].get("CPU", 0)) // self.cpus
        return min(by_cpus, int(node["Resources"].get("GPU", 0))) if self.gpus else by_cpus


def live_nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


def plan(resources: Resources, private: bool) -> Plan:
    """Without ``workers``: one for each GPU, or else one on each node."""
    # A private Ray's CPUs only count workers, so that those can share cores.
    cpus = 1 if private else resources.threads or 1
    nodes = live_nodes()
    gpus = sum(int(node["Resources"].get("GPU", 0)) for node in nodes)
    needed = resources.workers or 1
    if resources.device == "cuda":
        machine.require_gpus(needed, gpus, "the cluster")
    elif resources.device == "auto" and 0 < gpus < needed:
        log.warning("Using CPUs: there are %d workers but only %d GPUs.", needed, gpus)
    on_gpus = resources.device != "cpu" and gpus >= needed
    each = Plan(needed, cpus, int(on_gpus))
    room = [each.room_on(node) for node in nodes]
    if sum(room) < needed:
        need = f"{cpus} CPU{'s' if cpus > 1 else ''}{' and a GPU' if on_gpus else ''}"
        raise InputError(
            f"workers is {needed}, but the cluster has room for {sum(room)} with {need} each. "
            "Use fewer workers or threads, or add nodes."
        )
    if resources.workers is not None:
        return each
    return Plan(sum(room), cpus, 1) if on_gpus else Plan(sum(map(bool, room)), cpus, 0, "SPREAD")


@contextmanager
def reserved(
    plan: Plan, first: bool, timeout: float, check_stop: Callable[[], None]
) -> Iterator[PlacementGroup]:
    """Room for the planned workers. After a loss, for as many of them as the cluster still holds."""
    seconds = min(timeout, FIRST_WAIT_SECONDS) if first else max(timeout, MIN_RESTART_WAIT_SECONDS)
    deadline = time.monotonic() + max(seconds, 10)
    bundle = {"CPU": float(plan.cpus)} | ({"GPU": 1.0} if plan.gpus else {})

    def size() -> int:
        return plan.workers if first else max(1, min(plan.workers, plan.room()))

    while time.monotonic() < deadline:
        asked = size()
        group = ray.util.placement_group([bundle] * asked, strategy=plan.strategy)
        try:
            # Ray may learn of a lost node only after the request.
            while time.monotonic() < deadline and size() == asked:
                check_stop()
                if _is_ready(group):
                    yield group
                    return
        finally:
            ray.util.remove_placement_group(group)
    if first:
        raise InputError(
            f"The cluster is too busy for {plan.workers} workers: other jobs hold its CPUs or GPUs. "
            "See `ray status`, and use fewer workers or try later."
        )
    raise RunError(f"The lost workers could not be replaced: the cluster had no room for {seconds:g} s.")


def _is_ready(group: PlacementGroup) -> bool:
    # PlacementGroup.wait takes whole seconds, and ready() may start a process.
    time.sleep(0.02)
    return bool(ray.util.placement_group_table(group)["state"] == "CREATED")


@dataclass(frozen=True)
class Location:
    """Where Ray put a worker.

    Attributes:
        gpus: The ids, or UUIDs, that Ray gave it: one or none.
        created: When its process started, which tells it from a later one with the same ``pid``.
    """

    node: str
    address: str
    gpus: tuple[str, ...]
    cores: int
    pid: int
    created: float
    version: str


@dataclass(frozen=True)
class Assignment:
    """A started worker's place in the group.

    Attributes:
        worker: The index of ``location`` among those given.
        visible_gpus: All the run's GPUs on this node.
        gpu: The CUDA index of its own, which is a position in ``visible_gpus`` and not an id.
    """

    worker: int
    location: Location
    rank: int
    local_rank: int
    threads: int
    visible_gpus: tuple[str, ...]
    gpu: int | None

    def __str__(self) -> str:
        return f"Worker {self.rank} (pid {self.location.pid} on {self.location.address})"


def assign(
    locations: Sequence[Location], home: str, cpus: Mapping[str, int], threads: int | None
) -> list[Assignment]:
    """The assignments in rank order: by node, the driver's node ``home`` first, then by GPU id.

    Without ``threads``, the ranks of a node share its cores, or its entry in ``cpus`` if that is less.
    """

    def order(worker: int) -> tuple[object, ...]:
        at = locations[worker]
        return at.node != home, at.address, at.node, [(len(gpu), gpu) for gpu in at.gpus]

    nodes: dict[str, list[int]] = {}
    for worker in sorted(range(len(locations)), key=order):
        nodes.setdefault(locations[worker].node, []).append(worker)
    assignments: list[Assignment] = []
    for node, workers in nodes.items():
        visible = tuple(gpu for worker in workers for gpu in locations[worker].gpus)
        for local_rank, worker in enumerate(workers):
            at = locations[worker]
            share = max(1, min(at.cores, cpus.get(node, at.cores)) // len(workers))
            gpu = visible.index(at.gpus[0]) if at.gpus else None
            assignments.append(
                Assignment(worker, at, len(assignments), local_rank, threads or share, visible, gpu)
            )
    return assignments
