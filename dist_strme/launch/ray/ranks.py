"""Gives each started worker its rank, its GPU and its share of the cores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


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
