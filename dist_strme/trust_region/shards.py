"""Puts a request, with the coordinator's vector, to every shard."""

from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from dist_strme.errors import RunError
from dist_strme.group import CommunicationError, Group
from dist_strme.trust_region import messages
from dist_strme.trust_region.objective import Objective, scalar
from dist_strme.trust_region.requests import Answer, GradientSums, Request, Sums
from dist_strme.trust_region.sums import all_gather, all_reduce

S = TypeVar("S", bound=Sums)
T = TypeVar("T")


class PeerError(RunError):
    """Another rank has a ``failure``, and waits to be dismissed before it raises that."""


@dataclass(frozen=True)
class Call:
    """Has every serving rank call its method of this name, as rank 0 is doing."""

    name: str
    arguments: tuple[Any, ...] = ()


class Shards:
    """The shards of a process group, with one broadcast and one all-reduce for each request, or a single one.

    Rank 0 asks and the others serve, so ranks cannot disagree on how many evaluations there are.

    Attributes:
        failure: What the user's code raised on this rank of a process group.
        can_be_saved: Whether an evaluation has raised an error, and left the ranks able to save the run.
        on_stream_state: Is called on every rank for ``stream_state``.
    """

    def __init__(self, objective: Objective, group: Group) -> None:
        self.objective = objective
        self.group = group
        self.failure: Exception | None = None
        self.can_be_saved = False
        self.on_stream_state: Callable[[], dict[int, Any]] = dict

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        """On rank 0. The vector has the length and the type of x."""
        if self.group.joined:
            like = self.objective.start
            if vector.shape != like.shape or vector.dtype != like.dtype:
                raise ValueError(f"A request takes a vector of the length and type of x: {request}")
            messages.send(self.group, request, vector)
        return self._answer(request, vector)

    def dismiss(self) -> None:
        """On rank 0: end the others' ``serve``."""
        self._announce(None)

    def stream_state(self) -> dict[int, Any]:
        """On rank 0: where the parts of a stream stand. Of ranks that share a part, the first counts."""
        self._announce(Call("stream_state"))
        return dict(ChainMap(*self.group.gather(self.on_stream_state())))

    def serve(self) -> None:
        """On every other rank."""
        while True:
            request, vector = messages.receive(self.group, self.objective.start)
            if request is None:
                return
            if isinstance(request, Call):
                getattr(self, request.name)(*request.arguments)
            else:
                self._answer(request, vector)

    def _announce(self, message: Any) -> None:
        if self.group.joined and self.group.rank == 0:
            messages.send(self.group, message, self.objective.start)

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.can_be_saved = not isinstance(error, CommunicationError)
            raise

    def _answer(self, request: Request[Answer], vector: Tensor) -> Answer:
        with self.noting_failure():
            sums = self._evaluated(request.put_to, self.objective, vector)
            self.objective.reduced(self._added_up(sums))
            if sums.failures is not None and self.group.rank == 0:
                self._raise_if(float(sums.failures))
            return sums

    def _added_up(self, sums: S, only_rank_0: bool = False) -> S:
        if self.group.joined:
            sums.failures = scalar(self.failure is not None, self.objective.start.device)
            all_reduce(sums, self.group, only_rank_0)
            if isinstance(sums, GradientSums) and sums.sketch is not None:
                all_gather(sums.sketch, self.group)
        return sums

    def _evaluated(self, evaluate: Callable[..., T], *arguments: Any) -> T:
        while True:
            with self._attempt():
                return evaluate(*arguments)

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        """Swallows an error after which the next attempt can succeed.

        A rank whose rows raise takes part without them, so that rank 0 learns of it and saves the run.
        """
        try:
            with self.objective.attempt():
                yield
        except Exception as error:
            is_final = self.failure is not None or isinstance(error, CommunicationError)
            if is_final or not self.group.joined or not self.objective.abandon_rows():
                raise
            self.failure = error

    def _raise_if(self, failures: float) -> None:
        """A serving rank keeps its own error until rank 0 has saved the run."""
        if failures:
            own = self.failure if self.group.rank == 0 else None
            raise own or PeerError("The model, loss or data raised an error on another rank.")
