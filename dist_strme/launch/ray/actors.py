"""Starts a group of actors, hands each its program, and replaces the whole group when part of it is lost."""

import itertools
import os
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.placement_group import PlacementGroup
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from dist_strme.errors import InputError, RunError
from dist_strme.launch import machine
from dist_strme.launch.contract import Driver, Resources
from dist_strme.launch.ray import ranks, serialization
from dist_strme.launch.ray.health import GroupLost, HealthMonitor, Member
from dist_strme.launch.ray.worker import Worker
from dist_strme.version import __version__

# Importing torch from a cold network file system takes minutes, whatever the run's time-out is.
MIN_START_SECONDS = 180.0
PIECE_BYTES = 16 * 2**20
PIECES_UNDER_WAY = 4
PASSED_ON = ("NCCL_", "TORCH_NCCL_", "DIST_STRME_")


def supervise(driver: Driver, resources: Resources, private: bool, check_stop: Callable[[], None]) -> None:
    """Run the programs to their end. A group that is lost is replaced, at most ``max_restarts`` times."""
    plan = ranks.plan(resources, private)
    for restarts in itertools.count():
        try:
            with (
                ranks.reserved(plan, restarts == 0, resources.timeout, check_stop) as room,
                _started(driver, resources, room, private, check_stop) as members,
            ):
                HealthMonitor(members, driver, resources.timeout).until_done()
            return
        except GroupLost as lost:
            check_stop()
            if restarts == resources.max_restarts:
                raise RunError(
                    f"{lost}. The run was restarted {restarts} times before, and max_restarts allows no more."
                ) from lost
            driver.restarting(str(lost))


@contextmanager
def _started(
    driver: Driver, resources: Resources, room: PlacementGroup, private: bool, check_stop: Callable[[], None]
) -> Iterator[list[Member]]:
    """The members in rank order, running their programs. They are killed afterwards."""

    def results(calls: list[Any]) -> list[Any]:
        return _results(calls, max(resources.timeout, MIN_START_SECONDS), check_stop)

    actor_class: Any = ray.remote(Worker)
    actors = [
        actor_class.options(
            num_cpus=bundle["CPU"],
            num_gpus=bundle.get("GPU", 0),
            scheduling_strategy=PlacementGroupSchedulingStrategy(room, index),
        ).remote()
        for index, bundle in enumerate(room.bundle_specs)
    ]
    try:
        members = _assign_ranks(actors, resources, private, results)
        _join(members, resources, private, results)
        _send_programs(members, driver, results)
        check_stop()
        for member in members:
            member.actor.start.remote()
        yield members
    finally:
        for actor in actors:
            ray.kill(actor)


Results = Callable[[list[Any]], list[Any]]


def _assign_ranks(actors: list[Any], resources: Resources, private: bool, results: Results) -> list[Member]:
    locations = results([actor.locate.remote() for actor in actors])
    for location in locations:
        if location.version != __version__:
            raise InputError(
                f"The node {location.address} has dist-strme {location.version}, and this one {__version__}. "
                "Install the same version on every node."
            )
    nodes = [] if private else ranks.live_nodes()
    cpus = {node["NodeID"]: int(node["Resources"].get("CPU", 0)) for node in nodes}
    assignments = ranks.assign(locations, ray.get_runtime_context().get_node_id(), cpus, resources.threads)
    return [Member(actors[assignment.worker], assignment) for assignment in assignments]


def _join(members: list[Member], resources: Resources, private: bool, results: Results) -> None:
    # A private Ray runs with a scratch HOME, which the user's code must not see.
    forced = {"HOME": str(Path.home())} if private else {}
    defaults = {name: value for name, value in os.environ.items() if name.startswith(PASSED_ON)}
    usable = results([m.actor.configure.remote(m.assignment, os.getcwd(), forced, defaults) for m in members])
    if resources.device == "cuda" and not all(usable):
        raise InputError(
            f"{members[usable.index(False)].assignment} was given a GPU that torch cannot use. "
            "Install a CUDA build of torch and a matching driver on that node, or use device cpu."
        )
    rendezvous = _rendezvous_file(members) or results([members[0].actor.open_store.remote()])[0]
    results([m.actor.join.remote(rendezvous, len(members), all(usable), resources.timeout) for m in members])


def _rendezvous_file(members: list[Member]) -> str | None:
    """A new file in Ray's own folder, if all ranks are on one machine and so need no server to meet."""
    places = [member.assignment.location for member in members]
    if all(at.node == places[0].node or machine.is_loopback(at.address) for at in places):
        for node in ranks.live_nodes():
            if node["NodeID"] == places[0].node:
                return str(Path(node["RayletSocketName"]).with_name(f"store-{uuid.uuid4().hex}"))
    return None


def _send_programs(members: list[Member], driver: Driver, results: Results) -> None:
    """Send them in pieces, so that neither the driver nor the object store holds the data twice."""
    under_way: deque[Any] = deque()
    for member in members:
        for index, part in enumerate(
            serialization.pack(driver.program(member.assignment.rank, len(members)))
        ):
            for offset in range(0, len(part), PIECE_BYTES):
                if len(under_way) == PIECES_UNDER_WAY:
                    results([under_way.popleft()])
                piece = part[offset : offset + PIECE_BYTES]
                under_way.append(member.actor.take_piece.remote(index, len(part), offset, piece))
    results(list(under_way))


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
