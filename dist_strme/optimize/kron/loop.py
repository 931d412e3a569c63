"""How ``strme-kron`` departs from the paper's loop: μ follows a target ratio, only some steps are tested, and
the result is an average of the iterates."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dist_strme.optimize.curvature import Outcome, Step
from dist_strme.optimize.kron.step import Kron
from dist_strme.optimize.loop import TrustRegion
from dist_strme.optimize.optimizer import Iteration, Stop
from dist_strme.optimize.oracle import Estimate, Work
from dist_strme.optimize.radius import Control

# One sample's ratio is noisy, so μ takes only this part of the correction, in the logarithm.
GAIN = 0.3
# Iterations until 1 − ρ is meant to have fallen by √2.
COOLING = 200
# The largest 1 − ρ that ever leaves μ as it is.
WIDEST_GAP = 0.7
# Iterate k counts in the average in proportion to k to the power of this less one.
RECENCY = 12
# After n steps without a failure the next test comes in 1 + n / share steps, and at least this often.
LONGEST_UNTESTED = 8
TEST_SHARE = 12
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
    k: int = 0
    steadiness: float = 0.0
    ceiling: float = math.inf

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if outcome.ratio is None or not accepted:
            self.mu /= self.gamma
            return
        gap = (1 - self.target) / (1 + self.k / COOLING) ** 0.5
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

    The solution is a polynomially weighted average of the iterates, which does what a decaying step size
    would without knowing the budget.

    Attributes:
        passed: x and the average after the last step that passed; None while no later step has been made.
        untested: The steps since the last test.
        streak: The steps since the last failure, and a quarter of those before it.
    """

    saved = (*TrustRegion.saved, "average", "passed", "untested", "streak")
    control: TargetRatio

    def __init__(self, *arguments: Any, **parts: Any) -> None:
        super().__init__(*arguments, **parts)
        self.average = self.x
        self.passed: list[Tensor] | None = None
        self.untested = 0
        self.streak = 0

    def step(self) -> Iteration | Stop:
        result = super().step()
        if isinstance(result, Stop) and result.reason == "diverged":
            self._go_back()
        elif isinstance(result, Stop) and result.reason == "converged":
            self.average = self.x
        return result

    def solution(self) -> Tensor:
        return self.average if self.k else self.x

    def rise(self, start: Tensor, solution: Tensor) -> float:
        """How far the objective at ``solution`` is above that at ``start``, on the next rows. After a step.

        It costs nothing, and is 0, once fresh samples have shown a clear fall.
        """
        if not isinstance(self.curvature, Kron) or not self.curvature.is_level(_CLEAR_FALL):
            return 0.0
        # Copies, so that neither the run's next rows nor its counts change.
        sampler, oracle = copy.copy(self.sampler), copy.copy(self.oracle)
        oracle.work = Work()
        sample = sampler.draw(
            min(max(self.size, self.oracle.work.gradient_rows // _COMPARED_SHARE), _COMPARED)
        )
        at_start, at_solution = (oracle.trial(x, sample, sample).decrease for x in (start, solution))
        return at_start - at_solution

    def _take(self, estimate: Estimate, norm: float, radius: float, step: Step) -> tuple[bool, float | None]:
        full, curvature = self.oracle.is_full(estimate.sample), self.curvature
        accepted, ratio = True, None
        # A curvature of the user's own learns from every trial.
        if isinstance(curvature, Kron) and not full and self.untested < self._allowed():
            self.passed = self.passed or [self.x, self.average]
            self.x, self.untested = self.x + step.direction, self.untested + 1
        else:
            self.control.k = self.k + 1
            if isinstance(curvature, Kron):
                self.control.steadiness = curvature.steadiness()
                self.control.ceiling = math.inf if full else curvature.safe_mu()
            accepted, ratio = super()._take(estimate, norm, radius, step)
            if not accepted:
                self._go_back()
                return False, ratio
            self.passed, self.untested = None, 0
        self.streak = min(self.streak + 1, LONGEST_UNTESTED * TEST_SHARE)
        # On all rows there is no noise to average out, and the last iterate is the best.
        self.average = self.x if full else torch.lerp(self.average, self.x, RECENCY / (self.k + RECENCY))
        return accepted, ratio

    def _allowed(self) -> int:
        return min(self.streak // TEST_SHARE, LONGEST_UNTESTED - 1)

    def _go_back(self) -> None:
        self.x, self.average = self.passed or (self.x, self.average)
        self.passed, self.untested, self.streak = None, 0, self.streak // 4
