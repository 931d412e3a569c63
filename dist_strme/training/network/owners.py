"""The ranks of ``strme-kron``. Each steps the parameters that it owns, with the gradient of all shards."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dist_strme.group import Group
from dist_strme.networks import NetworkObjective
from dist_strme.networks.precision import least_decrease
from dist_strme.optim.buckets import Buckets
from dist_strme.optim.method import Method, Skipped
from dist_strme.optim.owned import FlatWeights, divide
from dist_strme.optim.pace import Move, Reading
from dist_strme.settings import Settings
from dist_strme.trust_region import messages
from dist_strme.trust_region.optimizer import Iteration
from dist_strme.trust_region.oracle import Stopwatch
from dist_strme.trust_region.radius import PowerRadius, checked_radius
from dist_strme.trust_region.requests import Answer, Gradient, Request, Sample, Trial, TrialSums
from dist_strme.trust_region.shards import Call, PeerError, Shards

# Room for a step's plan and the method's numbers in one broadcast.
_HEADER_BYTES = 1024


@dataclass(frozen=True)
class Plan:
    """Rank 0's choice of a step's rows.

    Attributes:
        before, after: The rows on which a test compares the losses.
        coverage, tol: See ``optim.method``.
    """

    sample: Sample
    before: Sample
    after: Sample
    coverage: float
    tol: float


class Owners(Shards):
    """Has every rank call its ``Method`` as rank 0 does, and is that method's ``Batch``.

    Each step begins with rank 0's plan and rank 0's μ and counters, so the ranks cannot drift apart.

    Attributes:
        point: All the weights that the model computes with. Each owner changes its own range in place.
        firsts: The place in x at which each of this rank's values begins.
        saves: Whether this rank writes its state. Of ranks that all have the same state, one does.
        more: Further copies of this rank's weights, by name, which checkpoints are to hold.
        stopwatch: Times the parts of a step.
        on_save: Is called on every rank for ``save``, and gives its result.
    """

    objective: NetworkObjective
    rows: int
    coverage: float
    on_save: Any

    def __init__(self, objective: NetworkObjective, group: Group, settings: Settings, undoable: bool) -> None:
        super().__init__(objective, group)
        self.point, self.labels, roles = objective.train_in_place(), objective.labels, objective.structure
        self.more: dict[str, list[Tensor]] = {}
        self.saves, self.stopwatch = True, Stopwatch({})
        self._unsent: list[Call | None] = []
        self._buckets: Buckets | None = None
        self._weights: Any = self._placed()
        self.firsts = self._firsts([roles.starts[i] for i in self._weights.numbers])
        ranges = [range(roles.starts[-1])[part] for part in objective.penalised]
        self._covered = [any(at in each for each in ranges) for at in roles.starts[:-1]]
        self._users_rule = settings.radius_rule
        rule = self._radius if settings.radius_rule else PowerRadius(settings.r1 or 0.0, settings.r2 or 0.0)
        self.method = Method(self._weights, roles, settings, rule, self._covered, undoable=undoable)

    @property
    def nbytes(self) -> int:
        """Of the trainable weights that this rank holds."""
        return self.point.nbytes

    def step(self, plan: Plan) -> Iteration:
        self._tell(Call("_follow", (plan, self.method.pace.state())))
        self._plan, self.rows, self.coverage = plan, plan.sample.size, plan.coverage
        with self.noting_failure():
            iteration = self.method.step(self, plan.tol)
        if iteration.accepted:
            self._advance()
        return iteration

    def show(self, weight: float) -> None:
        self._tell(Call("show", (weight,)))
        self.method.show(weight)

    def go_back(self) -> None:
        self._tell(Call("go_back"))
        self.method.go_back()

    def load(self, name: str, vector: Tensor | None = None) -> None:
        """Make rank 0's flat ``vector`` the method's vector of this name."""
        self._tell(Call("load", (name,)))
        self._replace_point(vector)
        torch._foreach_copy_(self.method.vectors()[name], self.method.weights.values)

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        self._announce(Call("_help_answer", (request, vector is not self.point)))
        if vector is not self.point:
            self._replace_point(vector)
        return self._answer(request, self.point)

    def save(self, serial: int, last: bool) -> Any:
        """Returns the ``shards`` of a ``Checkpoint``."""
        self._announce(Call("save", (serial, last)))
        return self.on_save(serial, last)

    def serve(self) -> None:
        while True:
            calls, vector = messages.receive(self.group, along := self._sent_along(), _HEADER_BYTES)
            along.copy_(vector)
            for call in calls:
                if call is None:
                    return
                getattr(self, call.name)(*call.arguments)

    def release(self) -> None:
        """On rank 0: no step follows, so free the state. The model keeps the weights that it shows."""
        self._announce(Call("close"))
        self.close()

    def close(self) -> None:
        if self._buckets is not None:
            self._buckets.close()
        self._buckets = self._weights = None
        vars(self).pop("method", None)

    def differentiate(self) -> list[Tensor]:
        assert self._buckets is not None
        with self._buckets.filling():
            while True:
                with self._attempt():
                    self._buckets.start_over()
                    sums = self.objective.gradient(
                        self.point, Gradient(self._plan.sample), self._buckets.backward
                    )
                    break
        self._weights.gradient.div_(self._take_loss(self._added_up(sums)))
        return self._weights.spare()

    def read(self, sums: Tensor) -> Reading:
        values = torch.cat([self._totals, sums]).tolist()
        self._raise_if(sum(values[1 : len(self._totals)]))
        self.stopwatch.lap("gradient")
        return Reading.of(values[0], values[len(self._totals) :])

    def before_test(self, reading: Reading, move: Move) -> None:
        plan = self._plan
        least = least_decrease(plan.after.size * self.labels) * abs(reading.loss)
        margin = abs(move.along * reading.gd) / least if least and plan.coverage < 1 else 0.0
        self._begin_trial(Trial(plan.after, plan.before.start, margin=margin))

    def decrease(self) -> float:
        sums = self._end_trial()
        self._raise_if(0 if sums.failures is None else float(sums.failures))
        self.stopwatch.lap("trial")
        return sums.mean_decrease(self._trial.sample.size)

    def _follow(self, plan: Plan, numbers: dict[str, Any]) -> None:
        self.method.pace.restore(numbers)
        with suppress(Skipped, PeerError):
            self.step(plan)

    def _radius(self, mu: float, norm: float) -> float:
        """A rule of the user's own runs on rank 0 alone."""
        radius = torch.tensor(math.nan, dtype=torch.float64, device=self.group.carrier)
        try:
            if self.group.rank == 0 and self._users_rule is not None:
                radius.fill_(checked_radius(self._users_rule, mu, norm))
        finally:
            self._weights_group().broadcast(radius)
        self._raise_if(math.isnan(found := float(radius)))
        return found

    def _placed(self) -> Any:
        objective, group = self.objective, self.group
        group.broadcast(self.point)
        roles = objective.structure
        weights = FlatWeights(objective.parameters, roles, divide(roles, group.size), group)
        self._buckets = Buckets(objective.parameters, weights.ranges, weights.gradient, group)
        return weights

    def _firsts(self, starts: list[int]) -> list[int]:
        return starts

    def _weights_group(self) -> Group:
        """The ranks that run the method."""
        return self.group

    def _take_loss(self, sums: Any) -> Tensor | float:
        """Keep the mean loss for ``read``, and return its divisor. Neither is read from the device."""
        count = self.rows if sums.count is None else torch.where(sums.count > 0, sums.count, self.rows)
        self._totals = torch.stack([sums.loss / count, *([] if sums.failures is None else [sums.failures])])
        return count

    def _begin_trial(self, request: Trial) -> None:
        self._trial = request
        self._evaluated(self.objective.before_step, request)

    def _end_trial(self) -> TrialSums:
        return self._added_up(self._evaluated(self.objective.after_step, self.point, self._trial))

    def _advance(self) -> None:
        self.objective.advance()

    def _help_answer(self, request: Request[Any], with_vector: bool) -> None:
        if with_vector:
            self._replace_point(None)
        self._answer(request, self.point)

    def _answer(self, request: Request[Answer], vector: Tensor) -> Answer:
        sums = super()._answer(request, vector)
        # Only the warm-up asks for a gradient so, and it takes every step.
        if isinstance(request, Gradient):
            self.objective.advance()
        return sums

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        """What a forward pass writes into the parameters would differ between ranks, and so does not last."""
        before = self.point.clone() if self.objective.writes_parameters else None
        try:
            with super()._attempt():
                yield
        finally:
            if before is not None:
                self.point.copy_(before)

    def _tell(self, call: Call) -> None:
        """Announce a call to the other ranks that run the method."""
        self._announce(call)

    def _announce(self, message: Call | None, quiet: bool = False) -> None:
        """A quiet message starts no collective, so it can wait for the next one."""
        if self.group.joined and self.group.rank == 0:
            self._unsent.append(message)
            if not quiet:
                unsent, self._unsent = self._unsent, []
                messages.send(self.group, unsent, self._sent_along(), _HEADER_BYTES)

    def _sent_along(self) -> Tensor:
        """The vector that travels with every message."""
        return torch.empty(0, device=self.group.carrier)

    def _replace_point(self, vector: Tensor | None) -> None:
        if hasattr(self, "method"):
            self.method.stand_aside()
        if vector is not None:
            self.point.copy_(vector)
        self._weights_group().broadcast(self.point)
