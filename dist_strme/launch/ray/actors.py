"""Starts a group of actors, hands each its program, and replaces the whole group when part of it is lost."""

import os
import time
import uuid
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.placement_group import PlacementGroup
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from dist_strme.errors import InputError, RunError
from dist_strme.launch import machine
from dist_strme.launch.contract import Driver, Resources
from dist_strme.launch.ray import serialization
from dist_strme.launch.ray.health import GroupLost, GroupOutgrown, HealthMonitor, Member
from dist_strme.launch.ray.output import Display
from dist_strme.launch.ray.placement import Placement, live_nodes
from dist_strme.launch.ray.ranks import Assignment, assign
from dist_strme.launch.ray.worker import Worker
from dist_strme.version import __version__

# Importing torch from a cold network file system takes minutes, whatever the run's time-out is.
MIN_START_SECONDS = 180.0
# Standby workers start after this long. A shorter run is not worth the processor time and the memory of a
# second process for each worker.
STANDBY_AFTER_SECONDS = 10.0
PIECE_BYTES = 4 * 2**20
PIECES_UNDER_WAY = 4
PASSED_ON = ("NCCL_", "TORCH_NCCL_", "DIST_STRME_")


def supervise(driver: Driver, resources: Resources, private: bool, check_stop: Callable[[], None]) -> None:
    """Run the programs to their end. A group that is lost is replaced, at most ``max_restarts`` times."""
    _Supervisor(driver, resources, private, check_stop).run()


Results = Callable[[list[Any]], list[Any]]


class _Supervisor:
    """Most of a restart would go into importing torch, so each worker of a long run gets an idle standby.

    The two share one bundle of the placement group, and so a node and a GPU.
    """

    def __init__(
        self, driver: Driver, resources: Resources, private: bool, check_stop: Callable[[], None]
    ) -> None:
        self._driver, self._resources, self._private, self._check_stop = (
            driver,
            resources,
            private,
            check_stop,
        )
        self._placement = Placement(resources, private, driver.warn, check_stop)
        self._display = Display()
        self._standbys: list[Any] = []
        self._restarts = 0
        self._told: set[str] = set()

    def run(self) -> None:
        while True:
            with self._placement.reserved() as room:
                try:
                    if self._run_in(room):
                        return
                except GroupOutgrown:
                    self._driver.warn("More workers have room, and join at this checkpoint.")
                finally:
                    _kill(self._standbys)

    def _run_in(self, room: PlacementGroup) -> bool:
        """Run in this placement group, and return whether the programs finished.

        False means that the group was lost, and its standbys were missing or did not all answer. The
        placement group may be lost too.
        """
        actors = _new_actors(room)
        while True:
            try:
                self._run_group(actors, room)
                return True
            except GroupLost as lost:
                self._count_restart(lost)
            if not self._standbys_answer():
                return False
            actors, self._standbys = self._standbys, []

    def _run_group(self, actors: list[Any], room: PlacementGroup) -> None:
        try:
            members = self._assign_ranks(actors)
            self._join(members)
            self._driver.meet(partial(self._shared, actors))
            _send_programs(members, self._driver, self._results)
            self._check_stop()
            for member in members:
                member.actor.start.remote()
            due = time.monotonic() + STANDBY_AFTER_SECONDS

            def meanwhile() -> None:
                may_restart = self._restarts < self._resources.max_restarts
                if may_restart and not self._standbys and time.monotonic() >= due:
                    self._start_standbys(members, room)

            watching = self._resources.timeout, self._display, self._placement.can_grow
            HealthMonitor(members, self._driver, *watching).until_done(meanwhile)
        finally:
            _kill(actors)

    def _shared(self, actors: list[Any], path: str | None) -> str | None:
        return path if path and all(self._results([each.can_open.remote(path) for each in actors])) else None

    def _count_restart(self, lost: GroupLost) -> None:
        self._check_stop()
        if self._restarts == self._resources.max_restarts:
            raise RunError(
                f"{lost}. The run was restarted {self._restarts} times before, "
                "and max_restarts allows no more."
            ) from lost
        self._restarts += 1
        self._driver.restarting(str(lost))

    def _start_standbys(self, members: list[Member], room: PlacementGroup) -> None:
        self._standbys = _new_actors(room)
        for member in members:
            standby = self._standbys[member.assignment.worker]
            # Configure before preloading: an import may start CUDA, which fixes the visible GPUs.
            self._configure(standby, member.assignment)
            standby.preload.remote(member.actor.imported.remote())

    def _standbys_answer(self) -> bool:
        try:
            return bool(self._results([standby.locate.remote() for standby in self._standbys]))
        except GroupLost:
            return False

    def _results(self, calls: list[Any]) -> list[Any]:
        return _results(calls, max(self._resources.timeout, MIN_START_SECONDS), self._check_stop)

    def _assign_ranks(self, actors: list[Any]) -> list[Member]:
        locations = self._results([actor.locate.remote() for actor in actors])
        for location in locations:
            if location.version != __version__:
                raise InputError(
                    f"The node {location.address} has dist-strme {location.version}, and this one "
                    f"{__version__}. Install the same version on every node."
                )
        nodes = [] if self._private else live_nodes()
        cpus = {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in nodes}
        home = ray.get_runtime_context().get_node_id()
        return [
            Member(actors[each.worker], each)
            for each in assign(locations, home, cpus, self._resources.threads)
        ]

    def _configure(self, actor: Any, assignment: Assignment) -> Any:
        # A private Ray runs with a scratch HOME, which the user's code must not see.
        forced = {"HOME": str(Path.home())} if self._private else {}
        defaults = {name: value for name, value in os.environ.items() if name.startswith(PASSED_ON)}
        return actor.configure.remote(assignment, os.getcwd(), forced, defaults)

    def _join(self, members: list[Member]) -> None:
        usable = self._results([self._configure(member.actor, member.assignment) for member in members])
        if not all(usable) and self._resources.device != "cpu":
            self._explain_missing_gpus(
                [member for member, fine in zip(members, usable, strict=True) if not fine]
            )
        rendezvous = _rendezvous_file(members) or self._results([members[0].actor.open_store.remote()])[0]
        terms = rendezvous, len(members), all(usable), self._resources.timeout
        self._results([member.actor.join.remote(*terms) for member in members])

    def _explain_missing_gpus(self, members: list[Member]) -> None:
        problems = self._results([member.actor.gpu_problem.remote() for member in members])
        for member, problem in zip(members, problems, strict=True):
            if problem is None and member.assignment.gpu is not None:
                problem = (
                    f"Ray lists a GPU on {member.assignment.location.address} that torch cannot use. "
                    "Install a CUDA build of torch and a matching driver there"
                )
            if self._resources.device == "cuda":
                raise InputError(f"{member.assignment} has no GPU: {problem}. Or use device cpu.")
            if problem is not None and problem not in self._told:
                self._told.add(problem)
                self._driver.warn(machine.cpu_warning(problem))


def _new_actors(room: PlacementGroup) -> list[Any]:
    """Start one actor in each bundle. It takes half the resources, and leaves half for its standby."""
    actor_class: Any = ray.remote(Worker)
    return [
        actor_class.options(
            num_cpus=bundle["CPU"] / 2 if bundle["CPU"] <= 1 else bundle["CPU"] // 2,
            num_gpus=bundle.get("GPU", 0) / 2,
            scheduling_strategy=PlacementGroupSchedulingStrategy(room, index),
        ).remote()
        for index, bundle in enumerate(room.bundle_specs)
    ]


def _kill(actors: list[Any]) -> None:
    while actors:
        ray.kill(actors.pop())


def _rendezvous_file(members: list[Member]) -> str | None:
    """A new file in Ray's own folder, if all ranks are on one machine and so need no server to meet."""
    places = [member.assignment.location for member in members]
    if all(at.node == places[0].node or machine.is_loopback(at.address) for at in places):
        for node in live_nodes():
            if node["NodeID"] == places[0].node:
                return str(Path(node["RayletSocketName"]).with_name(f"store-{uuid.uuid4().hex}"))
    return None


def _send_programs(members: list[Member], driver: Driver, results: Results) -> None:
    """Send the programs in pieces, so that neither the driver nor the object store holds the data twice.

    Each piece of a large tensor, such as the model's weights, is stored once, and every worker fetches it.
    """
    under_way: deque[list[Any]] = deque()

    def send(part: serialization.Part, takers: list[tuple[Member, int]]) -> None:
        for offset in range(0, len(part), PIECE_BYTES):
            if len(under_way) == PIECES_UNDER_WAY:
                results(under_way.popleft())
            piece = part[offset : offset + PIECE_BYTES]
            stored = ray.put(piece) if len(takers) > 1 else piece
            under_way.append(
                [each.actor.take_piece.remote(at, len(part), offset, stored) for each, at in takers]
            )

    tensors = serialization.Tensors()
    common: dict[tuple[int, int], tuple[serialization.Part, list[tuple[Member, int]]]] = {}
    for member in members:
        parts = serialization.pack(driver.program(member.assignment.rank, len(members)), tensors)
        addresses = tensors.addresses()
        for index, part in enumerate(parts):
            if part.ctypes.data in addresses:
                common.setdefault((part.ctypes.data, len(part)), (part, []))[1].append((member, index))
            else:
                send(part, [(member, index)])
    for part, takers in common.values():
        send(part, takers)
    results([call for calls in under_way for call in calls])


def _results(calls: list[Any], seconds: float, check_stop: Callable[[], None]) -> list[Any]:
    """The calls' results. One failure ends the wait, since the other calls may be waiting for that rank."""
    deadline = time.monotonic() + seconds
    pending = calls
    try:
        while pending:
            check_stop()
            if time.monotonic() > deadline:
                raise GroupLost(f"{len(pending)} of the workers did not start within {seconds:g} s")
            ready, pending = ray.wait(pending, num_returns=len(pending), timeout=0.1)
            ray.get(ready)
        return list(ray.get(calls))
    except RayError as error:
        last_line = str(error).strip().splitlines()[-1]
        if getattr(error, "actor_init_failed", False):
            raise InputError(
                f"A worker could not start: {last_line}. Install dist-strme on every node."
            ) from error
        what = f"failed to join the others: {last_line}" if isinstance(error, RayTaskError) else "died"
        raise GroupLost(f"A starting worker {what}") from error
