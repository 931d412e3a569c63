"""``strme-kron`` in the paper's loop. The coordinator has its ``Pace``, and the owners have all vectors."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from dist_strme.optimize.curvature import FirstOrder, Outcome, Step
from dist_strme.optimize.kron import constants, orders
from dist_strme.optimize.kron.orders import Order, T, Tell
from dist_strme.optimize.kron.pace import Pace, Reading, steering
from dist_strme.optimize.loop import TrustRegion
from dist_strme.optimize.optimizer import Iteration, Stop
from dist_strme.optimize.oracle import Estimate, Oracle, TrialEstimate, Work
from dist_strme.optimize.radius import Control
from dist_strme.optimize.requests import Gradient, GradientSums, Sample, Trial, Value
from dist_strme.settings import Settings

# The start and the result are compared on one in so many of the rows used, and at most on this many.
_COMPARED_SHARE, _COMPARED = 16, 1024
# Rows count as wasted once the signal has had this share of so many steps.
_WASTED_SHARE, _WASTED_STEPS = 0.6, 200


class Kron(FirstOrder):
    """B = 0 in the region ‖d‖_P ≤ δ. The model's gradient is h = g + κ·momentum, and is measured in P⁻¹.

    Its vectors are empty, since the owners have the real ones.
    """

    def __init__(self, tell: Tell, pace: Pace, labels: float) -> None:
        self._tell, self._pace, self.labels = tell, pace, labels
        self.aim, self.reading = pace.aim(False, 1, labels), Reading(math.nan, math.nan, math.nan)

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        facts, started = (oracle.is_full(sample), sample.size, self.labels), time.perf_counter()
        self.aim = self._pace.aim(*facts)
        self.reading = self._tell(orders.Survey(Gradient(sample), self.aim))
        if self._pace.takes_scale(self.reading):
            self.aim = self._pace.aim(*facts)
            self.reading = self._tell(orders.Propose(self.aim))
        oracle.work.waited("gradient", started)
        oracle.work.gradient_rows += sample.size
        return Estimate(x, sample, self.reading.loss, nothing := x[:0], GradientSums(nothing))

    def norm(self, gradient: Tensor) -> float:
        """Of the last estimate."""
        return self.reading.norm

    def solve(self, gradient: Tensor, radius: float) -> Step:
        return Step(gradient, radius / self.reading.norm * self.reading.gd)


class SpotChecked(TrustRegion):
    """Tests only some steps. A failed test undoes all steps since the last one that passed.

    The solution is a polynomially weighted average of the tested iterates, which does what a decaying step
    size would without knowing the budget.

    ``x`` is the owners' point, which they change in place. So what ``iterate`` and ``solution`` return holds
    only until the next call of any method.
    """

    saved = (*(name for name in TrustRegion.saved if name not in ("x", "curvature")), "first_loss")
    control: Any
    curvature: Kron

    def __init__(self, *arguments: Any, tell: Tell, **parts: Any) -> None:
        super().__init__(*arguments, **parts)
        self._tell = tell
        self.pace: Pace = self.control
        self.first_loss: float | None = None

    def step(self) -> Iteration | Stop:
        try:
            result = super().step()
        except Exception:
            self._tell(orders.Undo())
            raise
        if isinstance(result, Stop) and result.reason == "diverged":
            if self.pace.untested:
                self._tell(orders.GoBack())
            self.pace.start_over()
        elif isinstance(result, Stop) and result.reason == "converged":
            self.pace.pending = 1.0
        return result

    def iterate(self) -> Tensor:
        self._tell(orders.Show(1.0))
        return self.x

    def solution(self) -> Tensor:
        self._tell(orders.Show(self.pace.pending))
        return self.x

    def move_to(self, x: Tensor) -> None:
        self._hand_over("average", x)
        self._hand_over("x", x)

    def retreat(self) -> None:
        self._tell(orders.GoBack())

    def rise(self, start: Callable[[], Tensor], solution: Tensor) -> float:
        """How far the objective at ``solution`` is above that at the start, on the next rows. After a step.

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

    def wasted_share(self) -> float | None:
        """The gradients' mean share of signal, if it is so high that a larger sample would gain little."""
        if self.pace.age < _WASTED_STEPS or self.size == self.oracle.rows:
            return None
        return share if (share := self.pace.signal / self.pace.age) > _WASTED_SHARE else None

    def restore(self, state: dict[str, Any]) -> None:
        if "first_loss" in state:
            super().restore(state)
            return
        # Formats 1 and 2 have another metric, and μ in its units.
        super().restore({name: state[name] for name in ("k", "radius", "size", "sampler", "watch")})
        self.pace.take_over(self.k, state.get("pending", 0.0))
        if "x" in state:
            self._hand_over("average", state["average" if self.k else "x"])
            self._hand_over("x", state["x"])

    def _take(self, estimate: Estimate, norm: float, radius: float, step: Step) -> tuple[bool, float | None]:
        pace, aim, reading = self.pace, self.curvature.aim, self.curvature.reading
        move, accepted, ratio = pace.move(aim, reading, radius / norm), True, None
        if not aim.tested:
            self._timed("step", orders.Go(move))
        else:
            before, after = self._loss_samples(estimate)
            least = least_decrease(after.size * self.curvature.labels) * abs(estimate.loss)
            margin = abs(step.predicted) / least if least and not aim.full else 0.0
            decrease = self._timed("trial", orders.Try(move, Trial(after, before.start, margin=margin)))
            self.oracle.work.loss_rows += after.size + (0 if before == estimate.sample else before.size)
            rounding, coverage = (
                self.curvature.rounding(estimate),
                after.size / (self.oracle.rows or math.inf),
            )
            decrease += reading.penalty_decrease(move.along)
            accepted, ratio = pace.judge(reading, move, decrease, rounding, coverage)
            outcome = Outcome(estimate, norm, radius, step, TrialEstimate(decrease, None), ratio)
            self.watch.update(outcome, accepted, rounding if aim.full else None)
            self._timed("step", orders.Keep(move, pace.weight(aim)) if accepted else orders.GoBack(move))
        pace.advance(aim, reading, move, accepted, ratio)
        self.first_loss = reading.loss if self.k == 0 else self.first_loss
        return accepted, ratio

    def _timed(self, name: str, order: Order[T]) -> T:
        started = time.perf_counter()
        result = self._tell(order)
        self.oracle.work.waited(name, started)
        return result

    def _hand_over(self, name: Literal["x", "average"], vector: Tensor) -> None:
        self._tell(orders.StandAside())
        self.x.copy_(vector)
        self._tell(orders.Adopt(name))


@dataclass
class TargetRatio(Control):
    """Accepts as the paper does, and steers μ as ``settings`` say. The loop sets ``k`` before each update."""

    settings: Settings | None = None
    k: int = 0

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if outcome.ratio is None or not accepted:
            self.mu /= self.gamma
        else:
            self.mu = min(self.mu * steering(self.settings, self.k, outcome.ratio), self.mu_max)

    def restore(self, state: dict[str, Any]) -> None:
        self.mu = state["mu"]


class Averaged(TrustRegion):
    """The steered μ and the average, around a curvature of the user's own. That learns from every trial."""

    saved = (*TrustRegion.saved, "average")
    control: TargetRatio

    def __init__(self, *arguments: Any, **parts: Any) -> None:
        super().__init__(*arguments, **parts)
        self.average = self.x

    def step(self) -> Iteration | Stop:
        k, recency = self.k, constants.VALUES.recency
        self.control.k = k + 1
        result = super().step()
        if isinstance(result, Iteration) and result.accepted:
            full = result.sample_size == self.oracle.rows
            self.average = torch.lerp(self.average, self.x, 1.0 if full else recency / (k + recency))
        elif isinstance(result, Stop) and result.reason == "converged":
            self.average = self.x
        return result

    def solution(self) -> Tensor:
        return self.average if self.k else self.x


def least_decrease(labels: float) -> float:
    """The share of the objective by which it must fall for bfloat16 to give the ratio to about 0.05.

    Rounding changes a decrease by about 2⁻⁸/√labels of the objective, and by 2⁻¹³ however many labels there
    are, since all of them see the same rounded weights. That was measured on a GPT, an LSTM and a ViT.
    """
    return 16 * max(2**-8 / math.sqrt(labels), 2**-13)
