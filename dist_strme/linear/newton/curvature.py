"""The curvature of strme-newton without an L1 penalty."""

import math
import sys
from dataclasses import replace

import torch
from torch import Tensor

from dist_strme.linear.newton.convergence import LinearCurvature
from dist_strme.linear.newton.costs import Costs, Upkeep
from dist_strme.linear.newton.metric import DIAGONAL, HESSIAN, ROWS, Metric, lowest_curvature
from dist_strme.trust_region.curvature import Outcome, Step
from dist_strme.trust_region.optimizer import Stop
from dist_strme.trust_region.oracle import Estimate, Oracle
from dist_strme.trust_region.problem import Penalty
from dist_strme.trust_region.quasi_newton import Pair, two_loop
from dist_strme.trust_region.requests import Gradient, Precision, Sample
from dist_strme.trust_region.subproblems import MeasuredStep, steihaug

_MAX_PRODUCTS = 250
_FORCING = (0.02, 0.25)
# A singular Hessian is replaced by the ``rows`` metric once ``Upkeep.effort`` has doubled twice.
_SINGULAR_EFFORT = 4
# Nanoseconds: the cost of the ``rows`` metric on a few hundred rows.
_CHEAP_ROWS = 6e5
# A gradient outside the rows' span counts as noise below this fraction of the objective's scale. The ``rows``
# metric magnifies the gradient's rounding error to about 1e-7 of that scale.
_OUTSIDE_NOISE = 1e-4
_PAIRS = 8
_DAMPING_ROWS = 1.0
# The damping of a feature that the sampled rows missed, as a multiple of the curvature of a single row that
# would explain the feature's whole gradient.
_MISSED = 100.0
# CG can overlook a flat direction. Unless the penalty alone bounds the decrement by this many times the
# tolerance, convergence is confirmed by a CG solve with the forcing term ``_CONFIRMING``.
_BOUND_SLACK, _CONFIRMING = 100.0, 1e-5


class Newton(LinearCurvature):
    """B is the Hessian on rows drawn by their curvature, and the region is measured in a metric M ≈ B.

    Where M is B itself the step is direct, and on the full data set BFGS updates correct its sampling
    error. Otherwise Steihaug's CG finds the step.

    Attributes:
        gain: The largest gᵀB⁻¹g / gᵀM⁻¹g that CG has met, which turns ‖g‖ into a bound on the decrement.
        decrement: gᵀB⁻¹g at the last step; ``noise`` is the part of it that sampling alone would give.
        confirmed: Whether the last step solved for the decrement accurately, and found it within the
            tolerance.
    """

    saved = (
        *LinearCurvature.saved,
        "metric",
        "pairs",
        "gain",
        "decrement",
        "noise",
        "confirmed",
    )

    def __init__(self, oracle: Oracle, costs: Costs, precision: Precision, tol: float) -> None:
        super().__init__(oracle, Upkeep(costs, precision), tol)
        self.metric = Metric(self.shape, oracle.penalty.l2)
        self.pairs: list[Pair] = []
        self.gain = 1.0
        self.decrement = self.noise = 0.0
        self.confirmed = self._confirming = False
        self._damping: Tensor | None = None
        self._solved: tuple[Tensor, Tensor, float] | None = None

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        full = self.needs_pair = oracle.is_full(sample)
        slope, self._confirming = self.slope if full else None, False
        request = self._request(sample, slope)
        estimate = oracle.estimate(x, request, slope)
        while math.isfinite(estimate.loss) and (better := self._absorb(estimate, request)):
            request = replace(better, known="base", statistics=request.statistics)
            estimate = oracle.estimate(x, request, estimate.gradient)
        self.known, self.objective = "base", estimate.loss
        self.note_opening(x)
        # Rounding error matters only once progress slows, or where the fit can be exact.
        if (
            full
            and math.isfinite(estimate.loss)
            and (self.shape.loss == "squared" or self.norm(estimate.gradient) > 0.5 * self.last_norm)
        ):
            table = x.double().view(len(self.metric.diagonal), -1)
            squares = (
                table.square()
                if self.metric.diagonal.shape == table.shape
                else torch.linalg.vector_norm(table, dim=1).square_()
            )
            size = float(torch.vdot(squares.view(-1), self.metric.diagonal.reshape(-1)))
            self.convergence.measure_floor(size, x.dtype, self.upkeep.trace)
        return estimate

    def norm(self, gradient: Tensor) -> float:
        return self._scaled(gradient)[1]

    def finished(self, estimate: Estimate, norm: float, tol: float) -> Stop | None:
        stop = self.verdict(estimate, norm * math.sqrt(self.gain), tol)
        if (
            stop is None
            or stop.reason != "converged"
            or self.metric.kind != DIAGONAL
            or self.confirmed
            or not norm
        ):
            return stop
        # The Hessian is at least l2, which bounds the decrement whatever CG has seen.
        l2 = self.oracle.penalty.l2 * self.shape.least_factor
        weights = estimate.gradient[: self.shape.features * self.shape.outputs]
        bound = float(torch.linalg.vector_norm(weights)) / math.sqrt(l2) if l2 else math.inf
        self._confirming = not self.convergence.is_within(bound / _BOUND_SLACK, estimate.loss, tol)
        return None if self._confirming else stop

    def retarget(self, x: Tensor, penalty: Penalty) -> None:
        super().retarget(x, penalty)
        self.pairs, self._solved, self.confirmed = [], None, False
        if not 0.7 * self.metric.l2 <= penalty.l2 <= self.metric.l2:
            self.upkeep.drift, self.upkeep.products = math.inf, sys.maxsize

    def solve(self, gradient: Tensor, radius: float) -> Step:
        scaled, norm = self._scaled(gradient)
        # The Newton step falls short by less as steps shrink.
        stretch = self._stretch = 1 + self.shortfall * min(3 * norm / self.last_norm, 1.0)
        if self.metric.kind == HESSIAN:
            t = min(radius / (stretch * norm), 1.0)
            step = MeasuredStep(scaled * -t, t * (1 - 0.5 * t) * norm * norm, t * norm, 0, inside=t == 1)
        else:
            self._solved = None
            parts = self._product, self.metric.solve, gradient.double(), scaled
            forcing = self._forcing(norm, gradient.dtype)
            step = steihaug(*parts, radius / stretch, forcing, _MAX_PRODUCTS, guess=not self._confirming)
        if self._opens and step.length:
            stretch = self._stretch = min(
                self.opening_stretch(step.predicted, step.direction), radius / step.length
            )
        direction = (step.direction if stretch == 1 else step.direction.mul_(stretch)).to(gradient.dtype)
        return replace(
            step, direction=direction, predicted=stretch * step.predicted, length=stretch * step.length
        )

    def update(self, outcome: Outcome, accepted: bool) -> None:
        step, estimate, trial, ratio = outcome.step, outcome.estimate, outcome.trial, outcome.ratio
        assert isinstance(step, MeasuredStep)
        self.last_norm, self.decrement = outcome.gradient_norm, 2 * step.predicted / self._stretch
        self.gain = max(self.gain, step.gain)
        accurate = self._confirming and step.inside and step.products < _MAX_PRODUCTS
        self.confirmed = accurate and self.convergence.is_within(
            math.sqrt(self.decrement), estimate.loss, self.tol
        )
        self.note_shortfall(outcome, accepted)
        self.upkeep.stepped(math.sqrt(self.decrement) * self._stretch if accepted else 0.0, step.products)
        self.slope = None
        if trial.gradient is None:
            return
        self.advance(outcome, accepted)
        if ratio is None or (ratio < 0.4 and self._stretch < 1.2):
            self.upkeep.distrust()
        if self.metric.kind == HESSIAN and ratio is not None:
            s, y = step.direction.double(), (trial.gradient - estimate.gradient).double()
            if 0 < (sy := float(s @ y)) < math.inf:
                self.pairs = [*self.pairs, (s, y, sy)][-_PAIRS:]
                self._solved = None

    def _request(self, sample: Sample, slope: Tensor | None) -> Gradient:
        if not self.needs_pair:
            return replace(self._renewal(sample), statistics=("squared_residuals", "magnitudes"))
        statistics = self.statistics()
        if slope is None:
            return replace(self._renewal(sample), statistics=statistics)
        norm, upkeep = self.norm(slope), self.upkeep
        if upkeep.kind == self.metric.kind and self.convergence.is_within(
            norm * math.sqrt(self.gain), self.objective, self.tol
        ):
            return Gradient(sample, statistics=statistics, known=self.known)
        contraction = norm / self.last_norm if self.known == "trial" else 0.0
        refit = upkeep.kind != self.metric.kind or upkeep.is_stale(contraction)
        if self.metric.singular and upkeep.kind != ROWS and upkeep.effort >= _SINGULAR_EFFORT:
            upkeep.take_rows_if_affordable()
        request = (
            self._renewal(sample)
            if refit or upkeep.kind != self.metric.kind
            else upkeep.request(sample, False)
        )
        return replace(request, statistics=statistics, known=self.known)

    def _renewal(self, sample: Sample) -> Gradient:
        """Build the request for a new metric.

        On very sparse data ``rows`` covers only the nonzero columns, so the diagonal is requested first to
        find them.
        """
        request = self.upkeep.request(sample, True)
        very_sparse = self.upkeep.costs.filled_width < self.shape.width
        return replace(request, curvature=DIAGONAL) if request.curvature == ROWS and very_sparse else request

    def _absorb(self, estimate: Estimate, request: Gradient) -> Gradient | None:
        """Fit the metric to what the shards sent. If that is not enough, return a follow-up request."""
        sums, size, kind, upkeep = estimate.sums, estimate.sample.size, request.curvature, self.upkeep
        self._damping, self.noise = None, 0.0
        self.note(estimate)
        if sums.squared_residuals is not None and sums.magnitudes is not None:
            # Damp each feature by one pseudo-row, so that a rare feature does not overfit its few rows.
            squares, fourths = sums.magnitudes.split(1, dim=1)
            weight = 1.0 if self.shape.classifies else upkeep.trace / self.shape.outputs
            self._damping = (fourths / squares).nan_to_num_(0, 0, 0).mul_(_DAMPING_ROWS * weight / size)
            if not squares.all():
                # The Hessian's rows have missed a feature, so only l2 would hold its step back.
                slopes = estimate.gradient.view(len(squares), -1).double().square().mean(1, keepdim=True)
                self._damping += slopes.mul_(squares == 0).mul_(_MISSED * size / (weight or 1.0))
            dispersion = float(sums.squared_residuals) / max(upkeep.trace * size, 1e-300)
            self.noise = dispersion * len(estimate.point) / size
        if kind is None or kind == "products":
            return None
        upkeep.fitted()
        if kind != self.metric.kind or kind == ROWS or not self.needs_pair:
            self.gain = 1.0
        self.pairs, self._solved, self.metric.l2 = [], None, self.oracle.penalty.l2
        # The metric works in place, and nothing else needs to keep so large a matrix.
        sketch, matrix = sums.sketch, sums.moments if kind == DIAGONAL else sums.curvature
        sums.sketch = sums.curvature = sums.moments = None
        if sketch is not None:
            features = (
                None
                if request.features is None
                else torch.from_numpy(request.features).to(sketch.values.device)
            )
            self.metric.fit_rows(sketch, size, features)
            if not self.metric.l2:
                self.metric.confine(estimate.gradient, _OUTSIDE_NOISE * self.convergence.scale(estimate.loss))
            return None
        assert matrix is not None
        lowest = None
        if self.needs_pair and (kind != DIAGONAL or not self.metric.least_l2):
            lowest = lowest_curvature(estimate.gradient.double(), self.convergence.scale(estimate.loss))
        precise, complete = self.metric.fit(kind, matrix, size, self._damping, lowest)
        if kind != upkeep.kind:
            filled = self.metric.diagonal[: self.shape.features, 0].nonzero()[:, 0]
            return replace(request, curvature=ROWS, features=filled.int().cpu().numpy())
        if not precise and upkeep.precision != "float64":
            upkeep.precision = "float64"
        elif not complete and request.rate is not None:
            upkeep.take_all_rows()
        elif self.metric.singular and not self.metric.l2 and upkeep.costs.metric(ROWS) < _CHEAP_ROWS:
            # There are many solutions, and the ``rows`` metric picks the same one whatever the rounding.
            upkeep.kind = ROWS
        else:
            return None
        return self._renewal(estimate.sample)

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

    def _forcing(self, norm: float, dtype: torch.dtype) -> float:
        """Return CG's relative tolerance.

        It tightens near the solution, but no further than ``tol`` or a subsampled Hessian can use.
        """
        if self._confirming:
            # Stop at the gradient's rounding error, which CG would magnify along duplicate columns.
            centring = math.sqrt(float((self.metric.diagonal * self.metric.scale).max()))
            noise = 20 * torch.finfo(dtype).eps * centring * self.convergence.scale(self.objective)
            return max(_CONFIRMING, (noise + 10 * self.convergence.floor) / norm)
        relative = norm * math.sqrt(self.gain) / (self.convergence.scale(self.objective) or norm)
        return min(_FORCING[1], max(math.sqrt(relative), 0.5 * self.tol / relative, _FORCING[0]))
