"""Follows a running group: passes on its events, and notices errors, deaths and hangs."""

import pickle
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import psutil
import ray
import torch
from ray.exceptions import OutOfMemoryError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from dist_strme.errors import InputError, RunError
from dist_strme.group import CommunicationError
from dist_strme.launch.contract import Driver
from dist_strme.launch.ray.output import Display, Printed, Warned
from dist_strme.launch.ray.ranks import Assignment

# Rank 0's events are fetched in batches, which keeps Ray out of the iterations.
EVENT_SECONDS = 0.1
HEARTBEAT_SECONDS = 1.0
# A survivor's failed collective often arrives before the news of the death that caused it.
CAUSE_SECONDS = 2.0
INSPECTION_SECONDS = 30.0
# Fractions of one core above which a worker counts as busy. Ray's and gloo's own threads use a few per cent
# in an idle process, while even a slow download keeps the thread that reads it above BUSY_THREAD.
BUSY_PROCESS = 0.15
BUSY_THREAD = 0.002


class GroupLost(Exception):
    """A worker died, hung or could not reach the others. The message says which."""


@dataclass(frozen=True)
class Member:
    actor: Any
    assignment: Assignment


@dataclass(frozen=True)
class Failure:
    """A program's exception, as text, since the driver may not be able to rebuild the object."""

    kind: Literal["input", "run", "communication", "other"]
    type: str
    message: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        text = type(error).__name__, str(error), "".join(traceback.format_exception(error))
        if isinstance(error, InputError):
            return cls("input", *text)
        if isinstance(error, CommunicationError):
            return cls("communication", *text)
        return cls("run" if isinstance(error, RunError) else "other", *text)


@dataclass(frozen=True)
class Report:
    """What happened since the last report. ``failure`` comes only with the last one."""

    events: list[bytes]
    active: bool
    last: bool
    failure: Failure | None
    output: list[Printed | Warned]


class GroupOutgrown(Exception):
    """The cluster can take more workers, and the driver has just received a point to restart from."""


class WorkerTraceback(Exception):
    """The traceback of a worker's exception, attached as the cause of the driver's."""


class HealthMonitor:
    """Follows a running group from the driver.

    Every rank always has one request for a report open; an answer is its sign of life.

    Times are on a clock that stands still while the driver is busy or suspended, since no worker is
    asked anything then.
    """

    def __init__(
        self,
        members: list[Member],
        driver: Driver,
        timeout: float,
        display: Display,
        can_grow: Callable[[], bool],
    ) -> None:
        self._display = display
        self._can_grow = can_grow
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

    def until_done(self, meanwhile: Callable[[], None]) -> None:
        """Wait for the programs to finish. Raises a program's error, ``GroupLost`` or ``GroupOutgrown``."""
        for rank in range(len(self._members)):
            self._ask(rank)
        while self._open and not self._failures and not self._deaths:
            self._listen()
            self._look_for_hangs()
            meanwhile()
        self._await_cause()
        for rank, failure in sorted(self._failures.items()):
            if failure.kind != "communication":
                raise self._error(self._members[rank].assignment, failure) from WorkerTraceback(
                    failure.traceback
                )
        # Once rank 0 has sent its last event, losing another worker no longer matters.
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
                self._deaths.append(f"{self._members[rank].assignment} {how}")
            else:
                self._take(rank, report)

    def _take(self, rank: int, report: Report) -> None:
        if report.active:
            self._last_activity = self._now
        self._display.show(rank, report.output)
        for message in report.events:
            if self._driver.receive(pickle.loads(message)) and self._goes_on(report) and self._can_grow():
                raise GroupOutgrown
        if report.failure is not None:
            self._failures[rank] = report.failure
        elif not report.last:
            self._ask(rank)
        elif rank == 0:
            self._finished = True

    def _goes_on(self, report: Report) -> bool:
        return not (
            report.last or self._finished or self._deaths or self._failures or self._driver.stop_request()
        )

    def _look_for_hangs(self) -> None:
        if not self._asked:
            return
        rank, asked = next(iter(self._asked.items()))
        assignment = self._members[rank].assignment
        if self._now - asked > self._timeout:
            if _is_computing(assignment):
                del self._asked[rank]
                self._asked[rank] = self._last_activity = self._now
            else:
                self._deaths.append(f"{assignment} did not answer for {self._timeout:g} s")
        # A silent rank may be the one that is working, so the group counts as hung only if every rank has
        # answered since the timeout ran out.
        elif asked - self._last_activity > self._timeout:
            self._deaths.append(f"The workers hung: none did any work for {self._timeout:g} s")

    def _await_cause(self) -> None:
        """After the first failure, wait a moment for rank 0's last events and for the root cause."""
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
        return f"{self._members[rank].assignment} lost contact with the others: {detail}"

    def _error(self, assignment: Assignment, failure: Failure) -> Exception:
        if failure.kind == "other":
            return RunError(f"Worker {assignment.rank} raised {failure.type}: {failure.message}")
        elsewhere = assignment.location.node != ray.get_runtime_context().get_node_id()
        where = f" (worker {assignment.rank}, on the node {assignment.location.address})" if elsewhere else ""
        return (InputError if failure.kind == "input" else RunError)(failure.message + where)


def _is_computing(assignment: Assignment) -> bool:
    """Whether a silent worker is computing, as another process on its node sees it. If not, kill it."""
    at = assignment.location
    if at.node == ray.get_runtime_context().get_node_id():
        return end_unless_busy(at.pid, at.created)
    there = NodeAffinitySchedulingStrategy(at.node, soft=False)
    task: Any = ray.remote(end_unless_busy)
    call = task.options(num_cpus=0, max_retries=0, scheduling_strategy=there).remote(at.pid, at.created)
    try:
        return bool(ray.get(call, timeout=INSPECTION_SECONDS))
    except RayError:
        return False


class Activity:
    """Tells a worker that computes from one that hangs, by processor time.

    It measures the thread that created it, and the whole process, since other threads may work for that one.
    A thread that waits for a GPU spins, so on a GPU processor time counts only while nothing is queued. While
    work is queued, the worker counts as active only if it has allocated new tensors.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._allocations = device, 0
        self._clock = None
        if hasattr(time, "pthread_getcpuclockid"):
            self._clock = time.pthread_getcpuclockid(threading.get_ident())
        self._last = self._read()

    def since_last_asked(self) -> bool:
        """Whether there was any work. True where the system cannot tell, or the thread has ended."""
        try:
            before, self._last = self._last, self._read()
        except OSError:
            return True
        elapsed, process, thread = (now - then for now, then in zip(self._last, before, strict=True))
        busy = self._clock is None or process > BUSY_PROCESS * elapsed or thread > BUSY_THREAD * elapsed
        if self._device.type != "cuda":
            return busy
        try:
            allocations = torch.cuda.memory_stats(self._device).get("allocation.all.allocated", 0)
            waiting = not torch.cuda.default_stream(self._device).query()
        except RuntimeError:
            # The device has failed, and the program's thread is about to report that.
            return False
        advanced, self._allocations = allocations != self._allocations, allocations
        return advanced or (busy and not waiting)

    def _read(self) -> tuple[float, float, float]:
        thread = 0.0 if self._clock is None else time.clock_gettime(self._clock)
        return time.monotonic(), time.process_time(), thread


def end_unless_busy(pid: int, created: float) -> bool:
    """Kill a silent worker on this machine, unless it computes. Returns whether it does.

    A long call into a library that holds the GIL keeps a healthy worker from answering.
    """
    try:
        process = psutil.Process(pid)
        if abs(process.create_time() - created) > 2:
            return False
        if process.status() != psutil.STATUS_STOPPED and process.cpu_percent(0.5) > 100 * BUSY_PROCESS / 3:
            return True
        # A frozen process would not act on Ray's request to exit.
        process.kill()
    except psutil.Error:
        pass
    return False
