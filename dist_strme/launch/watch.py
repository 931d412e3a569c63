"""Follows a running group: passes on rank 0's events, and notices errors, deaths and hangs."""

import pickle
import time
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dist_strme.errors import InputError, RunError
from dist_strme.launch.activity import end_unless_busy
from dist_strme.launch.contract import Driver
from dist_strme.launch.crew import GroupLost, Member
from dist_strme.launch.seating import Seat
from dist_strme.launch.worker import Failure, Report

# Rank 0's events are fetched in batches, which keeps Ray out of the iterations.
EVENT_SECONDS = 0.1
HEARTBEAT_SECONDS = 1.0
# A survivor's failed collective often arrives before the news of the death that caused it.
CAUSE_SECONDS = 2.0
EXAMINATION_SECONDS = 30.0


class WorkerTraceback(Exception):
    """The traceback of a worker's exception, attached as the cause of the driver's."""


class Watch:
    """Every rank always has one request for a report open; an answer is its sign of life.

    Times are on a clock that stands still while the driver is busy or suspended, since no worker is
    asked anything then.
    """

    def __init__(self, members: list[Member], driver: Driver, timeout: float) -> None:
        self._members = members
        self._driver = driver
        self._timeout = timeout
        self._now = self._last_activity = 0.0
        self._open: dict[Any, int] = {}
        # In the order of asking, so the first has been silent for longest.
        self._asked: dict[int, float] = {}
        self._failures: dict[int, Failure] = {}
        self._deaths: list[str] = []
        self._finished = False

    def until_done(self) -> None:
        """Return when the programs have, or raise a program's error or ``GroupLost``."""
        for rank in range(len(self._members)):
            self._ask(rank)
        while self._open and not self._failures and not self._deaths:
            self._listen()
            self._look_for_hangs()
        self._hear_out()
        for rank, failure in sorted(self._failures.items()):
            if failure.kind != "communication":
                raise self._error(self._members[rank].seat, failure) from WorkerTraceback(failure.traceback)
        # Once rank 0 has sent its last event, nothing is lost with the others.
        if not self._finished:
            raise GroupLost(self._cause())

    def _ask(self, rank: int) -> None:
        seconds = min(HEARTBEAT_SECONDS if rank else EVENT_SECONDS, self._timeout / 4)
        self._open[self._members[rank].actor.report.remote(self._driver.stop_request(), seconds)] = rank
        self._asked[rank] = self._now

    def _listen(self) -> None:
        started = time.monotonic()
        ready, _ = ray.wait(list(self._open), timeout=EVENT_SECONDS)
        self._now += min(time.monotonic() - started, 2 * EVENT_SECONDS)
        if ready and len(self._open) > 8:
            ready, _ = ray.wait(list(self._open), num_returns=len(self._open), timeout=0)
        for call in ready:
            rank = self._open.pop(call)
            del self._asked[rank]
            try:
                report = ray.get(call)
            except RayError as error:
                how = "ran out of memory" if isinstance(error, OutOfMemoryError) else "died"
                self._deaths.append(f"{self._members[rank].seat} {how}")
            else:
                self._take(rank, report)

    def _take(self, rank: int, report: Report) -> None:
        if report.active:
            self._last_activity = self._now
        for event in report.events if rank == 0 else ():
            self._driver.receive(pickle.loads(event))
        if report.failure is not None:
            self._failures[rank] = report.failure
        elif not report.last:
            self._ask(rank)
        elif rank == 0:
            self._finished = True

    def _look_for_hangs(self) -> None:
        if not self._asked:
            return
        rank, asked = next(iter(self._asked.items()))
        seat = self._members[rank].seat
        if self._now - asked > self._timeout:
            if _examine(seat):
                del self._asked[rank]
                self._asked[rank] = self._last_activity = self._now
            else:
                self._deaths.append(f"{seat} did not answer for {self._timeout:g} s")
        # A silent rank may be the one that works, so the group stalls only if all have answered since.
        elif asked - self._last_activity > self._timeout:
            self._deaths.append(f"The workers hung: none did any work for {self._timeout:g} s")

    def _hear_out(self) -> None:
        """After the first bad news, wait a moment for rank 0's last events and for a better cause."""
        since = self._now
        while self._open and self._now - since < CAUSE_SECONDS:
            explained = self._deaths or any(f.kind != "communication" for f in self._failures.values())
            if explained and self._asked.get(0, float("inf")) > since:
                return
            self._listen()

    def _cause(self) -> str:
        if self._deaths:
            return self._deaths[0]
        rank, failure = next(iter(self._failures.items()))
        detail = failure.message.strip().partition("\n")[0]
        return f"{self._members[rank].seat} lost contact with the others: {detail}"

    def _error(self, seat: Seat, failure: Failure) -> Exception:
        if failure.kind == "other":
            return RunError(f"Worker {seat.rank} raised {failure.type}: {failure.message}")
        elsewhere = seat.location.node != ray.get_runtime_context().get_node_id()
        where = f" (worker {seat.rank}, on the node {seat.location.address})" if elsewhere else ""
        return (InputError if failure.kind == "input" else RunError)(failure.message + where)


def _examine(seat: Seat) -> bool:
    """Whether a silent worker is computing, as seen from another process of its node. If not, it is ended."""
    at = seat.location
    if at.node == ray.get_runtime_context().get_node_id():
        return end_unless_busy(at.pid, at.created)
    there = NodeAffinitySchedulingStrategy(at.node, soft=False)
    task: Any = ray.remote(end_unless_busy)
    call = task.options(num_cpus=0, max_retries=0, scheduling_strategy=there).remote(at.pid, at.created)
    try:
        return bool(ray.get(call, timeout=EXAMINATION_SECONDS))
    except RayError:
        return False
