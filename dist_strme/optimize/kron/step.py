"""The step of ``strme-kron``: down the gradient in the metric P, bent by momentum, to the boundary."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dist_strme.optimize.curvature import Curvature, Outcome, Step
from dist_strme.optimize.kron.metric import Metric
from dist_strme.optimize.oracle import Estimate, Oracle
from dist_strme.optimize.requests import Sample

# The range of κ, and the share of the objective that (1 + κ) predicted decreases may come to.
_LEAST_MOMENTUM = 1.0
_MOST_MOMENTUM = 6.0
_HEAT = 0.8
_RECENT_WEIGHT = 0.1
# The newest gradient has the weight span / (k + delay) in m.
_MOMENTUM_SPAN = 8
_MOMENTUM_DELAY = 32
# With ‖κm‖ ≤ 2‖g‖ and κ·gᵀP⁻¹m ≥ −½‖g‖², the cosine between the step and −P⁻¹g is at least ¼.
_LONGEST_BEND = 2.0
# The factors are renewed after 1 + k / share iterations, and at least this often.
_LONGEST_INTERVAL = 16
_INTERVAL_SHARE = 4


@dataclass(frozen=True)
class BentStep(Step):
    """``agreement`` is the cosine in P⁻¹ between this sample's gradient and the average of earlier ones."""

    agreement: float


class Kron(Curvature):
    """B = 0 in the region ‖d‖_P ≤ δ, so the gradient is measured in P⁻¹.

    The direction is −P⁻¹(g + κm), where m averages the gradients of the last eighth or so of the run. κ is
    cut until the step gives a quarter of the Cauchy decrease δ‖g‖, which the paper's analysis needs.
    """

    saved = ("metric", "momentum", "solved_momentum", "k", "due", "recent_loss", "recent_decrease")

    def __init__(self, metric: Metric, like: Tensor) -> None:
        self.metric = metric
        self.momentum = torch.zeros_like(like)
        self.solved_momentum = torch.zeros_like(like)
        self.k = 0
        self.due = 0
        self.recent_loss = 0.0
        self.recent_decrease = 0.0
        self._solved = torch.zeros_like(like)
        self._products = [math.nan] * 3

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        estimate = oracle.gradient(x, sample, "factors" if self.k >= self.due else None)
        g = estimate.gradient
        self._products = [math.nan] * 3
        if not math.isfinite(estimate.loss + float(g.sum())):
            return estimate
        if self.metric.learn(estimate):
            self.due = self.k + min(1 + self.k // _INTERVAL_SHARE, _LONGEST_INTERVAL)
            self.metric.solve(self.momentum, self.solved_momentum)
        elif self.due == 0:
            return estimate
        else:
            self.metric.solve_diagonal(self.momentum, self.solved_momentum)
        self.metric.solve(g, self._solved)
        products = [g @ self._solved, g @ self.solved_momentum, self.momentum @ self.solved_momentum]
        self._products = torch.stack(products).tolist()
        return estimate

    def norm(self, gradient: Tensor) -> float:
        """Of the last estimate's gradient."""
        return math.sqrt(abs(self._products[0]))

    def solve(self, gradient: Tensor, radius: float) -> Step:
        gg, gm, mm = self._products
        kappa = self._affordable_momentum()
        if kappa * kappa * mm > _LONGEST_BEND**2 * gg:
            kappa = _LONGEST_BEND * math.sqrt(abs(gg / mm))
        if kappa * gm < -0.5 * gg:
            kappa = -0.5 * gg / gm
        length = radius / math.sqrt(abs(gg + kappa * (2 * gm + kappa * mm)))
        direction = torch.add(self._solved, self.solved_momentum, alpha=kappa).mul_(-length)
        agreement = gm / math.sqrt(gg * mm) if gg * mm > 0 else 0.0
        return BentStep(direction, length * (gg + kappa * gm), agreement)

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if accepted:
            self.recent_loss += _RECENT_WEIGHT * (abs(outcome.estimate.loss) - self.recent_loss)
            self.recent_decrease += _RECENT_WEIGHT * (outcome.step.predicted - self.recent_decrease)
            weight = _MOMENTUM_SPAN / (self.k + _MOMENTUM_DELAY)
            self.momentum.lerp_(outcome.estimate.gradient, weight)
            self.solved_momentum.lerp_(self._solved, weight)
        else:
            # The fault may lie with the momentum, or with factors that are out of date.
            self.momentum /= 2
            self.due = self.k + 1
        self.k += 1

    def _affordable_momentum(self) -> float:
        """Momentum repeats each gradient κ more times, on samples where no ratio tests it.

        The noise that this adds to the objective goes with (1 + κ) times a step's predicted decrease, and is
        held to a share of the objective.
        """
        room = _HEAT * self.recent_loss / self.recent_decrease if self.recent_decrease else 0.0
        return min(max(room - 1, _LEAST_MOMENTUM), _MOST_MOMENTUM)
