"""Decides how many workers fit in a Ray cluster, waits for those resources, and reserves them."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.placement_group import PlacementGroup

from dist_strme.errors import InputError, RunError
from dist_strme.launch import machine
from dist_strme.launch.contract import Resources
from dist_strme.launch.ray import internals

# Long enough for Ray to free the resources of an earlier run, and for an autoscaler to ask for a node.
FIRST_WAIT_SECONDS = 30.0
# Long enough for Ray to notice a node that vanished without a word.
MIN_RESTART_WAIT_SECONDS = 120.0
# The longest wait for nodes that are starting. A cloud machine may pull an image of several gigabytes first.
AUTOSCALER_SECONDS = 1800.0
# Ray grants a placement group sooner than this if the resources are free.
GRANT_SECONDS = 3.0
# The same limit when a group restarts to grow: its resources are free only once Ray has ended its actors.
REGRANT_SECONDS = 30.0


@dataclass(frozen=True)
class Plan:
    """The CPUs and GPUs that each worker reserves.

    Attributes:
        workers: None for one on each GPU, or else on each node.
    """

    workers: int | None
    cpus: int
    gpus: int

    @classmethod
    def of(cls, resources: Resources, private: bool) -> "Plan":
        enough = _total_gpus() >= (resources.min_workers or resources.workers or 1)
        on_gpus = resources.device == "cuda" or (resources.device == "auto" and enough)
        # In a private Ray each worker reserves one logical CPU, so that workers can share physical cores.
        return cls(resources.workers, 1 if private else resources.threads or 1, int(on_gpus))

    @property
    def spread(self) -> bool:
        return self.workers is None and not self.gpus

    def room(self) -> int:
        """How many such workers the live nodes could hold, if no other job ran."""
        counts = [self.room_in(node["Resources"]) for node in live_nodes()]
        return sum(map(bool, counts)) if self.spread else sum(counts)

    def room_in(self, offered: dict[str, float]) -> int:
        by_cpus = int(offered.get("CPU", 0)) // self.cpus
        return min(by_cpus, int(offered.get("GPU", 0))) if self.gpus else by_cpus

    @contextmanager
    def requested(self, workers: int) -> Iterator[PlacementGroup]:
        """Request a placement group, and remove it afterwards. It also tells an autoscaler what to start."""
        bundle = {"CPU": float(self.cpus)} | ({"GPU": 1.0} if self.gpus else {})
        group = ray.util.placement_group([bundle] * workers, strategy="SPREAD" if self.spread else "PACK")
        try:
            yield group
        finally:
            ray.util.remove_placement_group(group)

    def shortage(self, workers: int) -> str:
        each = f"{self.cpus} CPU{'s' if self.cpus > 1 else ''}{' and a GPU' if self.gpus else ''}"
        room = self.room()
        why = f"the cluster has room for {room}" if room < workers else "other jobs hold the cluster's room"
        return f"{workers} worker{'s' if workers > 1 else ''} with {each} each, but {why}"


class Placement:
    """Reserves resources for a run's successive groups. All use the kind of device that the first one did."""

    def __init__(
        self, resources: Resources, private: bool, warn: Callable[[str], None], check_stop: Callable[[], None]
    ) -> None:
        self._resources, self._private, self._warn, self._check_stop = resources, private, warn, check_stop
        self._plan: Plan | None = None
        self._extras: list[PlacementGroup] = []
        self._held = 0

    @contextmanager
    def reserved(self) -> Iterator[PlacementGroup]:
        """A placement group for as many of the workers as the cluster can take."""
        resources, first = self._resources, self._plan is None
        fewest = resources.min_workers or (resources.workers if first else None) or 1
        with ExitStack() as self._requests:
            self._plan, group = self._granted(fewest, first)
            self._size, self._extras = group.bundle_count, []
            if first and resources.device == "auto" and not self._plan.gpus and (gpus := _total_gpus()):
                self._warn(machine.cpu_warning(machine.too_few_gpus(fewest, gpus)))
            if resources.min_workers and self._size < (resources.workers or 0):
                self._warn(f"Going on with {self._size} of {resources.workers} workers until more have room.")
            self.can_grow()
            self._held = 0
            yield group

    def can_grow(self) -> bool:
        """Whether another worker has room. With ``min_workers``, each missing one has a request open."""
        if self._plan is None or self._resources.min_workers is None:
            return False
        while self._size + len(self._extras) < (self._plan.workers or self._plan.room()):
            self._extras.append(self._requests.enter_context(self._plan.requested(1)))
        granted = sum(map(_is_granted, self._extras))
        self._held = self._size + granted if granted else 0
        return granted > 0

    def _granted(self, fewest: int, first: bool) -> tuple[Plan, PlacementGroup]:
        timeout = max(self._resources.timeout, 10)
        wait = _Wait(min(timeout, FIRST_WAIT_SECONDS) if first else max(timeout, MIN_RESTART_WAIT_SECONDS))
        free: int | None = None

        def request() -> tuple[Plan, int]:
            plan = self._plan or Plan.of(self._resources, self._private)
            limits = plan.workers, plan.room(), free
            return plan, max(fewest, min(limit for limit in limits if limit is not None))

        while True:
            plan, size = request()
            with ExitStack() as asking:
                group, asked = asking.enter_context(plan.requested(size)), time.monotonic()
                # Nodes come and go meanwhile, and Ray may learn of a lost one only after the request.
                while request() == (plan, size):
                    self._check_stop()
                    if _is_granted(group):
                        self._requests.push(asking.pop_all())
                        return plan, group
                    if time.monotonic() - asked < (REGRANT_SECONDS if size <= self._held else GRANT_SECONDS):
                        time.sleep(0.02)
                    elif size > fewest:
                        self._held = self._held if size > self._held else 0
                        free = min(size - 1, max(plan.room_in(ray.available_resources()), self._held))
                    elif not wait.goes_on(plan.shortage(size), self._warn):
                        raise (InputError if first else RunError)(
                            f"The run needs {plan.shortage(size)}. It waited for {wait.seconds():.0f} s. "
                            "See `ray status`. Add nodes, use fewer workers or threads, or give min_workers."
                        )


class _Wait:
    """Lasts for ``patience`` seconds after an autoscaler was last seen starting a node."""

    def __init__(self, patience: float) -> None:
        self._patience, self._began = patience, time.monotonic()
        self._until, self._told = patience, ""

    def seconds(self) -> float:
        return time.monotonic() - self._began

    def goes_on(self, shortage: str, warn: Callable[[str], None]) -> bool:
        if starting := internals.starting_nodes():
            self._until = min(self.seconds(), AUTOSCALER_SECONDS) + self._patience
        coming = (
            f" The autoscaler is starting {starting} node{'s' if starting > 1 else ''}." if starting else ""
        )
        if (news := f"Waiting: the run needs {shortage}.{coming}") != self._told:
            self._told = news
            warn(news)
        time.sleep(0.25)
        return self.seconds() < self._until


def live_nodes() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"]]


def _total_gpus() -> int:
    return sum(int(node["Resources"].get("GPU", 0)) for node in live_nodes())


def _is_granted(group: PlacementGroup) -> bool:
    # PlacementGroup.wait takes whole seconds, and ready() may start a process.
    return bool(ray.util.placement_group_table(group)["state"] == "CREATED")
