"""The loop of ``fit`` over the network method: it draws each sample, and says when no step can help."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from dist_strme.optim.method import ITERATE, Skipped
from dist_strme.training.network.owners import Owners, Plan
from dist_strme.trust_region.assembly import Parts, growth_rule
from dist_strme.trust_region.curvature import converged
from dist_strme.trust_region.loop import Stagnation, unusable
from dist_strme.trust_region.optimizer import Iteration, Optimizer, Stop
from dist_strme.trust_region.oracle import Stopwatch, Work
from dist_strme.trust_region.requests import Sample, Value
from dist_strme.trust_region.sampling import Progress

# The start and the result are compared on one in so many of the rows used, and at most on this many.
_COMPARED_SHARE, _COMPARED = 16, 1024
# Rows count as wasted once the signal has had this share of so many steps.
_WASTED_SHARE, _WASTED_STEPS = 0.6, 200


class NetworkLoop(Optimizer):
    """Runs on rank 0. The solution is the method's average of the iterates.

    ``x`` is the owners' point, which they change in place. So what ``iterate`` and ``solution`` return holds
    only until the next call of any method.

    Attributes:
        is_sampled: Whether the last sample was less than all rows.
    """

    saved = ("k", "radius", "size", "pace", "sampler", "watch", "first_loss")
    saved_as = {"pace": "control"}  # noqa: RUF012

    def __init__(self, parts: Parts, owners: Owners) -> None:
        super().__init__(parts.oracle, owners.point)
        self._owners, self._tol = owners, parts.get("tol")
        self.pace = pace = owners.method.pace
        self._size_rule = parts.settings.sample_rule or growth_rule(parts, lambda: pace.excess)
        self.sampler, self.watch = parts.sampler(), Stagnation()
        self.k = self.size = 0
        self.radius: float | None = None
        self.first_loss: float | None = None
        self.is_sampled = True

    def step(self) -> Iteration | Stop:
        if stop := self.watch.verdict(self.radius):
            return stop
        owners, work = self._owners, self.oracle.work
        wanted = self._size_rule(Progress(self.k, self.oracle.rows, self.radius, self.size))
        while True:
            plan, owners.stopwatch = self._plan(self.sampler.draw(wanted)), Stopwatch(work.seconds)
            work.gradient_rows += plan.sample.size
            try:
                made = owners.step(plan)
                break
            except Skipped as skipped:
                reading: Any = skipped.reading
                if math.isnan(reading.norm) or plan.sample.size >= self.sampler.limit:
                    return self._stop(reading.loss, reading.norm, plan.sample)
                wanted = 2 * plan.sample.size
        owners.stopwatch.lap("step")
        if owners.method.tested is not None:
            decrease, rounding = owners.method.tested
            work.loss_rows += plan.after.size + (0 if plan.before == plan.sample else plan.before.size)
            self.watch.update(
                made.accepted, decrease, made.gradient_norm, None if self.is_sampled else rounding
            )
        self.first_loss = made.loss if self.k == 0 else self.first_loss
        self.k, self.radius, self.size = self.k + 1, made.radius, made.sample_size
        return made

    def iterate(self) -> Tensor:
        self._owners.show(ITERATE)
        return self.x

    def solution(self) -> Tensor:
        self._owners.show(self.pace.pending)
        return self.x

    def move_to(self, x: Tensor) -> None:
        for name in ("average", "passed", "iterate"):
            self._owners.load(name, x)

    def retreat(self) -> None:
        self._owners.go_back()

    def restore(self, state: dict[str, Any]) -> None:
        if "first_loss" in state:
            super().restore(state)
            return
        # Formats 1 and 2 have another metric, and μ in its units.
        super().restore({name: state[name] for name in ("k", "radius", "size", "sampler", "watch")})
        self.pace.take_over(self.k, state.get("pending", 0.0))
        if "x" in state:
            self.move_to(state["x"])
            self._owners.load("average", state["average" if self.k else "x"])

    def doubts(self, start: Callable[[], Tensor] | None, solution: Tensor) -> Iterator[str]:
        """Warnings at the end of a run. ``start`` gives the first weights, if they can be compared."""
        if start is not None and (rise := self._rise(start, solution)) > 0:
            yield (
                "The weights are worse than those that the run was given: on a sample of the training "
                f"rows, the objective is {rise:.3g} higher. Raise b0, lower mu_max, or train longer."
            )
        pace, may_waste = self.pace, self._owners.group.size > 1 and self.is_sampled
        if may_waste and pace.age >= _WASTED_STEPS and (share := pace.signal / pace.age) > _WASTED_SHARE:
            yield (
                f"With samples of {self.size:,} rows, about {share:.0%} of the gradient was signal and not "
                "noise. A larger sample would save few steps, so more devices would mostly be wasted."
            )

    def _plan(self, sample: Sample) -> Plan:
        self.is_sampled = not self.oracle.is_full(sample)
        is_drawn = self.is_sampled and self.pace.is_test_due
        before, after = self.sampler.for_losses(sample) if is_drawn else (sample, sample)
        # A sample that cannot grow any more has to do, however small its gradient.
        tol = 0.0 if self.is_sampled and sample.size >= self.sampler.limit else self._tol
        return Plan(sample, before, after, sample.size / (self.oracle.rows or math.inf), tol)

    def _stop(self, loss: float, norm: float, sample: Sample) -> Stop:
        if (stop := unusable(self.k, loss, norm, sample.size if self.is_sampled else None)) is None:
            self.pace.pending, stop = ITERATE, converged(norm, self._tol)
        return stop

    def _rise(self, start: Callable[[], Tensor], solution: Tensor) -> float:
        """How far the objective at ``solution`` is above that at the start, on the next rows.

        It costs nothing, and is 0, once the recent losses lie further below the first than they are spread.
        """
        losses = self.pace.losses[len(self.pace.losses) // 2 :]
        if self.first_loss is None or (len(losses) > 3 and 2 * max(losses) - min(losses) < self.first_loss):
            return 0.0
        # Copies, so that neither the run's next rows nor its counts change.
        sampler, oracle = copy.copy(self.sampler), copy.copy(self.oracle)
        oracle.work = Work()
        rows = min(max(self.size, self.oracle.work.gradient_rows // _COMPARED_SHARE), _COMPARED)
        request = Value(sampler.draw(rows))

        def objective(x: Tensor) -> float:
            sums = oracle.ask(request, x)
            return float(sums.loss) / sums.divisor(request.sample.size) + oracle.penalty.value(x)

        return objective(solution) - objective(start())
