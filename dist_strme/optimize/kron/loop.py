"""How ``strme-kron`` departs from the paper's loop: μ follows a target ratio, only some steps are tested, and
the result is an average of the iterates."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from dist_strme.optimize.curvature import Outcome, Step
from dist_strme.optimize.kron.orders import (
    Adopt,
    Go,
    GoBack,
    Keep,
    Order,
    Show,
    StandAside,
    T,
    Tell,
    Try,
    Undo,
    Unscale,
)
from dist_strme.optimize.kron.step import Kron, OwnersStep
from dist_strme.optimize.loop import TrustRegion
from dist_strme.optimize.optimizer import Iteration, Stop
from dist_strme.optimize.oracle import Estimate, TrialEstimate, Work
from dist_strme.optimize.radius import Control
from dist_strme.optimize.requests import Trial, Value

# One sample's ratio is noisy, so μ takes only this part of the correction, in the logarithm.
GAIN = 0.3
# Iterations until 1 − ρ is meant to have fallen by √2.
COOLING = 200.0
# The largest 1 − ρ that ever leaves μ as it is.
WIDEST_GAP = 0.7
# Iterate k counts in the average in proportion to k to the power of this less one.
RECENCY = 8
# After n steps without a failure the next test comes in 1 + n / share steps, and at least this often.
LONGEST_UNTESTED = 8
TEST_SHARE, TRAINED_TEST_SHARE = 12, 4
# The start and the result are compared on one in so many of the rows used, and at most on this many.
_COMPARED_SHARE, _COMPARED = 16, 1024
_CLEAR_FALL = 0.3


@dataclass
class TargetRatio(Control):
    """Accepts as the paper does, and changes μ by a factor between 1/γ and γ that is continuous in ρ.

    On the gradient's own sample, 1 − ρ is proportional to μ and measures how far a step goes towards
    fitting that sample alone. The paper's rule drives it to 1 − η1, which fits noise unless μmax is picked
    for each network. Here it starts at 1 − ``target`` and falls as 1/√k, since μ would otherwise grow with
    the sample and the noise would never die down.

    Attributes:
        k, steadiness, ceiling: The loop sets these before each update. μ is steered below the ceiling.
    """

    target: float = 0.8
    cooling: float = COOLING
    k: int = 0
    steadiness: float = 0.0
    ceiling: float = math.inf

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if outcome.ratio is None or not accepted:
            self.mu /= self.gamma
            return
        gap = (1 - self.target) / (1 + self.k / self.cooling) ** 0.5
        # While fresh gradients keep agreeing with earlier ones, the steps are not too long whatever their
        # ratio. That is so at the start of a deep network, whose loss is rough at every scale.
        allowance = max(WIDEST_GAP - gap, 0.0) * self.steadiness**2
        miss = min(1 - outcome.ratio, max(gap, 1 - outcome.ratio - allowance))
        factor = (gap / miss) ** GAIN if miss > 0 else self.gamma
        factor = min(factor, self.ceiling / self.mu)
        self.mu = min(self.mu * min(max(factor, 1 / self.gamma), self.gamma), self.mu_max)

    def restore(self, state: dict[str, Any]) -> None:
        self.mu = state["mu"]


class SpotChecked(TrustRegion):
    """Tests only some steps. A failed test undoes all steps since the last one that passed.

    The solution is a polynomially weighted average of the tested iterates, which does what a decaying step
    size would without knowing the budget.

    The owners have all vectors. ``x`` is their point, which they change in place. So what ``iterate`` and
    ``solution`` return holds only until the next call of any method.

    Attributes:
        untested: The steps since the last test.
        pending: Their weight in the average, which the last of them stands for.
        streak: The steps since the last failure, and a quarter of those before it.
    """

    saved = (*(name for name in TrustRegion.saved if name != "x"), "untested", "pending", "streak")
    control: TargetRatio
    curvature: Kron

    def __init__(
        self, *arguments: Any, tell: Tell, shrinkage: float, pretrained: bool, labels: float, **parts: Any
    ) -> None:
        super().__init__(*arguments, **parts)
        self._tell, self._shrinkage, self._labels = tell, shrinkage, labels
        self._test_share = TRAINED_TEST_SHARE if pretrained else TEST_SHARE
        self.untested = 0
        self.pending = 0.0
        self.streak = 0

    def step(self) -> Iteration | Stop:
        try:
            result = super().step()
        except Exception:
            self._tell(Undo())
            raise
        if isinstance(result, Stop) and result.reason == "diverged":
            if self.untested:
                self._tell(GoBack())
            self._start_over()
        elif isinstance(result, Stop) and result.reason == "converged":
            self.pending = 1.0
        return result

    def iterate(self) -> Tensor:
        self._tell(Show(1.0))
        return self.x

    def solution(self) -> Tensor:
        self._tell(Show(self.pending))
        return self.x

    def move_to(self, x: Tensor) -> None:
        self._hand_over("x", x)

    def retreat(self) -> None:
        self._tell(GoBack())

    def rise(self, start: Callable[[], Tensor], solution: Tensor) -> float:
        """How far the objective at ``solution`` is above that at the start, on the next rows. After a step.

        It costs nothing, and is 0, once fresh samples have shown a clear fall.
        """
        if not self.curvature.is_level(_CLEAR_FALL):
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

    def restore(self, state: dict[str, Any]) -> None:
        if "x" not in state:
            super().restore(state)
            return
        # Written by 0.1.0, whose μ is that of unscaled blocks. The factors are learnt afresh.
        old = state["curvature"]
        curvature = {name: old[name] for name in ("k", "recent_loss", "recent_decrease")}
        # It did not keep the first loss, and is taken to have left any plateau.
        curvature["first_loss"] = old["recent_loss"] + abs(old["recent_loss"])
        curvature["momentum_square"] = abs(float(old["momentum"] @ old["solved_momentum"]))
        super().restore(
            {name: state[name] for name in self.saved if name in state} | {"curvature": curvature}
        )
        self._tell(Unscale(old["metric"]["rows"]))
        self._hand_over("momentum", old["solved_momentum"])
        if self.k:
            self._hand_over("average", state["average"])
        self._hand_over("x", state["x"])

    def _take(self, estimate: Estimate, norm: float, radius: float, step: Step) -> tuple[bool, float | None]:
        assert isinstance(step, OwnersStep)
        full, move = self.oracle.is_full(estimate.sample), replace(step.move, first=not self.untested)
        # On all rows there is no noise to average out, and the last iterate is the best.
        weight = 1.0 if full else self.pending + (1 - self.pending) * _newest_weight(self.k)
        ratio, spared = None, min(self.streak // self._test_share, LONGEST_UNTESTED - 1)
        if not full and self.untested < spared:
            # Once for all steps up to the next test. On a plateau it would only weaken the gradients further.
            due = move.first and not self.curvature.is_level()
            shrink = self._shrinkage * move.along * spared if due else 0.0
            self._timed("step", Go(replace(move, shrink=shrink)))
            self.untested, self.pending = self.untested + 1, weight
        else:
            self.control.k, self.control.steadiness = self.k + 1, self.curvature.steadiness()
            self.control.ceiling = math.inf if full else self.curvature.safe_mu()
            before, after = self._loss_samples(estimate)
            least = least_decrease(after.size * self._labels) * abs(estimate.loss)
            margin = step.predicted / least if least and not full else 0.0
            decrease = self._timed("trial", Try(move, Trial(after, before.start, margin=margin)))
            self.oracle.work.loss_rows += after.size + (0 if before == estimate.sample else before.size)
            accepted, ratio = self._judge(estimate, norm, radius, step, TrialEstimate(decrease, None))
            if not accepted:
                self._timed("step", GoBack(move))
                self._start_over()
                return False, ratio
            self._timed("step", Keep(move, weight))
            self.untested, self.pending = 0, 0.0
        self.streak = min(self.streak + 1, LONGEST_UNTESTED * self._test_share)
        return True, ratio

    def _start_over(self) -> None:
        self.untested, self.pending, self.streak = 0, 0.0, self.streak // 4

    def _timed(self, name: str, order: Order[T]) -> T:
        started = time.perf_counter()
        result = self._tell(order)
        self.oracle.work.waited(name, started)
        return result

    def _hand_over(self, name: Literal["x", "average", "momentum"], vector: Tensor) -> None:
        self._tell(StandAside())
        self.x.copy_(vector)
        self._tell(Adopt(name))


class Averaged(TrustRegion):
    """The rule for μ and the average, around a curvature of the user's own. That learns from every trial."""

    saved = (*TrustRegion.saved, "average")
    control: TargetRatio

    def __init__(self, *arguments: Any, **parts: Any) -> None:
        super().__init__(*arguments, **parts)
        self.average = self.x

    def step(self) -> Iteration | Stop:
        k = self.k
        self.control.k = k + 1
        result = super().step()
        if isinstance(result, Iteration) and result.accepted:
            full = result.sample_size == self.oracle.rows
            self.average = torch.lerp(self.average, self.x, 1.0 if full else _newest_weight(k))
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


def _newest_weight(k: int) -> float:
    return RECENCY / (k + RECENCY)
