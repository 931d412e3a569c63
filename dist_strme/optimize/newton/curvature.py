"""The curvature of strme-newton, and its test for convergence."""

import math
from dataclasses import replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from dist_strme.optimize.curvature import Curvature, Outcome, Step
from dist_strme.optimize.newton.costs import Costs, Upkeep
from dist_strme.optimize.newton.metric import HESSIAN, Metric
from dist_strme.optimize.optimizer import Stateful, Stop
from dist_strme.optimize.oracle import Estimate, Oracle
from dist_strme.optimize.quasi_newton import Pair, two_loop
from dist_strme.optimize.requests import Gradient, Precision, Sample, Statistic
from dist_strme.optimize.subproblems import MeasuredStep, steihaug

_MAX_PRODUCTS = 250
_FORCING = (0.02, 0.25)
_PAIRS = 8
_DAMPING_ROWS = 1.0
_MAX_SHORTFALL = 0.25
_CLASSIFIERS = ("logistic", "cross-entropy")


class Newton(Curvature):
    """B is the Hessian on rows drawn by their curvature, and the region is measured in a metric M ≈ B.

    Where M is B itself the step is direct, and on the full data set BFGS updates correct its sampling
    error. Otherwise Steihaug's CG finds the step. On the full data set a trial brings its gradient along,
    so an iteration reads the rows once.

    Attributes:
        known: Whether the next point is the last ``trial`` or still the ``base``; ``slope`` is its gradient
            on the full data set, and ``objective`` its value.
        gain: The largest gᵀB⁻¹g / gᵀM⁻¹g that CG has met, which turns ‖g‖ into a bound on the decrement.
        decrement: gᵀB⁻¹g at the last step; ``noise`` is the part of it that sampling alone would give.
        shortfall: By how much the last step's best length exceeded the Newton step's, as a fraction.
    """

    saved = (
        *("metric", "upkeep", "convergence", "pairs", "known", "slope", "objective"),
        *("gain", "decrement", "noise", "shortfall", "last_norm"),
    )

    def __init__(self, oracle: Oracle, costs: Costs, precision: Precision, tol: float) -> None:
        self.oracle, self.shape, self.tol = oracle, costs.shape, tol
        self.metric = Metric(self.shape, oracle.penalty.l2)
        self.upkeep = Upkeep(costs, precision)
        self.convergence = Convergence(self.shape.loss)
        self.pairs: list[Pair] = []
        self.known: Literal["trial", "base"] = "base"
        self.slope: Tensor | None = None
        self.gain, self.last_norm = 1.0, math.inf
        self.objective = self.decrement = self.noise = self.shortfall = 0.0
        self._stretch = 1.0
        self._damping: Tensor | None = None
        self._solved: tuple[Tensor, Tensor, float] | None = None

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        full = self.needs_pair = oracle.is_full(sample)
        slope = self.slope if full else None
        request = self._request(sample, slope)
        estimate = oracle.estimate(x, request, slope)
        if math.isfinite(estimate.loss) and not self._absorb(estimate) and self.upkeep.precision != "float64":
            self.upkeep.precision = "float64"
            estimate = oracle.estimate(
                x, replace(request, known="base", precision="float64"), estimate.gradient
            )
            self._absorb(estimate)
        self.objective = estimate.loss
        # Rounding error matters only once progress slows, or where the fit can be exact.
        finite = math.isfinite(estimate.loss)
        if (
            full
            and finite
            and (self.shape.loss == "squared" or self.norm(estimate.gradient) > 0.5 * self.last_norm)
        ):
            self.convergence.measure_floor(x, self.metric, self.upkeep.trace)
        return estimate

    def norm(self, gradient: Tensor) -> float:
        return self._scaled(gradient)[1]

    def rounding(self, estimate: Estimate) -> float:
        in_margins = self.convergence.floor * self.convergence.scale(estimate.loss)
        return super().rounding(estimate) + in_margins / math.sqrt(estimate.sample.size)

    def finished(self, estimate: Estimate, norm: float, tol: float) -> Stop | None:
        if estimate.sums.errors is not None and float(estimate.sums.errors) == 0:
            return Stop("separable", "0 rows are misclassified and l2 is 0, so the loss has no minimum")
        return self.convergence.verdict(norm * math.sqrt(self.gain), estimate.loss, tol)

    def solve(self, gradient: Tensor, radius: float) -> Step:
        scaled, norm = self._scaled(gradient)
        # Far out the loss flattens along a step, so the Newton step falls short, by less as steps shrink.
        stretch = self._stretch = 1 + self.shortfall * min(3 * norm / self.last_norm, 1.0)
        if self.metric.kind == HESSIAN:
            t = min(radius / (stretch * norm), 1.0)
            step = MeasuredStep(scaled * -t, t * (1 - 0.5 * t) * norm * norm, t * norm, 0, inside=t == 1)
        else:
            parts = self._product, self.metric.solve, gradient.double(), scaled
            step = steihaug(*parts, radius / stretch, self._forcing(norm), _MAX_PRODUCTS)
        direction = (step.direction if stretch == 1 else step.direction.mul_(stretch)).to(gradient.dtype)
        return replace(
            step, direction=direction, predicted=stretch * step.predicted, length=stretch * step.length
        )

    def update(self, outcome: Outcome, accepted: bool) -> None:
        step, estimate, trial, ratio = outcome.step, outcome.estimate, outcome.trial, outcome.ratio
        assert isinstance(step, MeasuredStep)
        self.last_norm, self.decrement = outcome.gradient_norm, 2 * step.predicted / self._stretch
        self.gain = max(self.gain, step.gain)
        self.shortfall = 0.0
        if accepted and step.inside and ratio is not None:
            self.shortfall = min(max(self._stretch / (2 - min(ratio, 1.5)) - 1, 0.0), _MAX_SHORTFALL)
        self.upkeep.stepped(math.sqrt(self.decrement) * self._stretch if accepted else 0.0, step.products)
        self.slope = None
        if trial.gradient is None:
            return
        self.known, self.slope = ("trial", trial.gradient) if accepted else ("base", estimate.gradient)
        self.objective -= trial.decrease if accepted else 0.0
        if ratio is None or (ratio < 0.4 and self._stretch < 1.2):
            self.upkeep.distrust()
        if self.metric.kind == HESSIAN and ratio is not None:
            s, y = step.direction.double(), (trial.gradient - estimate.gradient).double()
            if 0 < (sy := float(s @ y)) < math.inf:
                self.pairs = [*self.pairs, (s, y, sy)][-_PAIRS:]
                self._solved = None

    def _request(self, sample: Sample, slope: Tensor | None) -> Gradient:
        if not self.needs_pair:
            return replace(self.upkeep.request(sample, True), statistics=("squared_residuals", "magnitudes"))
        statistics: tuple[Statistic, ...] = ("saturated_loss",) if self.convergence.saturated is None else ()
        if self.oracle.penalty.l2 == 0 and self.shape.loss in _CLASSIFIERS:
            statistics += ("errors",)
        if slope is None:
            return replace(self.upkeep.request(sample, True), statistics=statistics)
        norm = self.norm(slope)
        if self.convergence.is_within(norm * math.sqrt(self.gain), self.objective, self.tol):
            return Gradient(sample, statistics=statistics, known=self.known)
        contraction = norm / self.last_norm if self.known == "trial" else 0.0
        refit = self.upkeep.kind != self.metric.kind or self.upkeep.is_stale(contraction)
        return replace(self.upkeep.request(sample, refit), statistics=statistics, known=self.known)

    def _absorb(self, estimate: Estimate) -> bool:
        """Take what the shards sent besides the gradient. False if it is too imprecise."""
        sums, size, kind = estimate.sums, estimate.sample.size, self.upkeep.kind
        self._damping, self.noise = None, 0.0
        if sums.saturated_loss is not None:
            self.convergence.saturated = float(sums.saturated_loss) / size
        if sums.trace is not None:
            self.upkeep.trace = trace = float(sums.trace) / size
        if sums.squared_residuals is not None and sums.magnitudes is not None:
            # A made-up row for each feature, so that a rare one does not chase its few rows.
            squares, fourths = sums.magnitudes.double().split(1, dim=1)
            weight = 1.0 if self.shape.loss in _CLASSIFIERS else trace / self.shape.outputs
            self._damping = (fourths / squares).nan_to_num_(0, 0, 0).mul_(_DAMPING_ROWS * weight / size)
            dispersion = float(sums.squared_residuals) / max(trace * size, 1e-300)
            self.noise = dispersion * len(estimate.point) / size
        if (curvature := sums.curvature) is None:
            return True
        # The metric works in place, and nothing else needs to keep so large a matrix.
        sums.curvature = None
        self.upkeep.fitted()
        if kind != self.metric.kind or not self.needs_pair:
            self.gain = 1.0
        self.pairs, self._solved = [], None
        return self.metric.fit(kind, curvature, size, self._damping)

    def _scaled(self, gradient: Tensor) -> tuple[Tensor, float]:
        """M⁻¹g and ‖g‖ in the metric."""
        if self._solved is None or self._solved[0] is not gradient:
            g = gradient.double()
            scaled = two_loop(self.pairs, g, self.metric.solve)
            self._solved = (gradient, scaled, math.sqrt(abs(float(g @ scaled))))
        return self._solved[1:]

    def _product(self, vector: Tensor) -> Tensor:
        product = self.oracle.product(vector).double()
        if self._damping is not None:
            product.view(self.shape.width, -1).addcmul_(vector.view(self.shape.width, -1), self._damping)
        return product

    def _forcing(self, norm: float) -> float:
        """Tighter near the solution, but no tighter than the tolerance or a subsampled Hessian can use."""
        relative = norm * math.sqrt(self.gain) / max(self.convergence.scale(self.objective), 1e-300)
        return min(_FORCING[1], max(math.sqrt(relative), 0.5 * self.tol / relative, _FORCING[0]))


class Convergence(Stateful):
    """Judges the Newton decrement λ = √(gᵀH⁻¹g). The objective is about λ²/2 above its minimum.

    Attributes:
        saturated: The loss of a model that fits every row, which only for Poisson is not 0; None until known.
        floor: The decrement that rounding errors in the margins alone would give.
    """

    saved = ("saturated", "floor")
    saved_as: ClassVar[dict[str, str]] = {"saturated": "least"}

    def __init__(self, loss: str) -> None:
        self.saturated: float | None = None if loss == "poisson" else 0.0
        self.floor = 0.0
        self._exact_link = loss == "squared"

    def measure_floor(self, x: Tensor, metric: Metric, trace: float) -> None:
        table = x.double().view(len(metric.diagonal), -1)
        size = float(torch.vdot((table * metric.diagonal).view(-1), table.view(-1)))
        self.floor = 8 * torch.finfo(x.dtype).eps * math.sqrt(size + (0 if self._exact_link else trace))

    def scale(self, objective: float) -> float:
        """The decrement of a step that would take the objective all the way down."""
        return math.sqrt(2 * max(objective - (self.saturated or 0.0), 0.0))

    def is_within(self, decrement: float, objective: float, tol: float) -> bool:
        return decrement <= max(tol * self.scale(objective), self.floor)

    def verdict(self, decrement: float, objective: float, tol: float) -> Stop | None:
        if not self.is_within(decrement, objective, tol):
            return None
        if decrement > tol * (scale := self.scale(objective)):
            message = f"the Newton decrement {decrement:.3g} is within its rounding error {self.floor:.3g}"
        else:
            relative = decrement / scale if scale else 0.0
            message = f"the relative Newton decrement {relative:.3g} is within the tolerance {tol:.3g}"
        return Stop("converged", message)
