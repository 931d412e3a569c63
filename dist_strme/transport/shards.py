"""Puts a request, with the coordinator's vector, to every shard."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from dist_strme.errors import RunError
from dist_strme.group import CommunicationError, Group
from dist_strme.objectives.base import Objective, scalar
from dist_strme.optimize.requests import Answer, GradientSums, Request, Sums
from dist_strme.transport import messages
from dist_strme.transport.sums import all_gather, all_reduce

T = TypeVar("T")
S = TypeVar("S", bound=Sums)


class PeerError(RunError):
    """On rank 0: another rank has a ``failure``, and waits to be dismissed before it raises that."""


class Shards:
    """The shards of a process group, with one broadcast and one all-reduce for each request, or a single one.

    Rank 0 asks and the others serve, so ranks cannot disagree on how many evaluations there are.

    Attributes:
        failure: What the user's code raised on this rank of a process group.
    """

    def __init__(self, objective: Objective, group: Group) -> None:
        self.objective = objective
        self.group = group
        self.failure: Exception | None = None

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
        if self.group.joined:
            messages.send(self.group, None, self.objective.start)

    def serve(self) -> None:
        """On every other rank."""
        while True:
            request, vector = messages.receive(self.group, self.objective.start)
            if request is None:
                return
            self._answer(request, vector)

    def _answer(self, request: Request[Answer], vector: Tensor) -> Answer:
        return self._summed(self._guarded(lambda: request.put_to(self.objective, vector)))

    def _summed(self, sums: S, only_rank_0: bool = False) -> S:
        if self.group.joined:
            sums.failures = scalar(self.failure is not None, self.objective.start.device)
            all_reduce(sums, self.group, only_rank_0)
            if isinstance(sums, GradientSums) and sums.sketch is not None:
                all_gather(sums.sketch, self.group)
        self.objective.reduced(sums)
        if sums.failures is not None and self.group.rank == 0:
            self._raise_if(float(sums.failures))
        return sums

    def _guarded(self, evaluate: Callable[[], T]) -> T:
        """A rank whose rows raise still takes part, so that rank 0 learns of it and saves the run."""
        try:
            return self.objective.within_memory(evaluate)
        except Exception as error:
            alone = not self.group.joined or isinstance(error, CommunicationError)
            if alone or not self.objective.abandon_rows():
                raise
            self.failure = error
            return evaluate()

    def _raise_if(self, failures: float) -> None:
        if failures:
            raise self.failure or PeerError("The model, loss or data raised an error on another rank.")
