"""The curvature of strme-newton, and when it is worth measuring again."""

import math
from typing import Any

import torch
from torch import Tensor

from dist_strme.optimize.bfgs import Pair, two_loop
from dist_strme.optimize.curvature import Curvature, Outcome, Step
from dist_strme.optimize.newton.costs import Costs
from dist_strme.optimize.newton.metric import DIAGONAL, GRAM, HESSIAN, Metric
from dist_strme.optimize.newton.steihaug import MeasuredStep, steihaug
from dist_strme.optimize.optimizer import Stop
from dist_strme.optimize.oracle import Estimate, Oracle, Sample

import os, json
T = {"pairs": 8, "drift": 0.3, "slow": 0.5, "forcing": 0.25, "damp": 1.0, "keep": 0, "stretch": 1.0, "theta": 8.0, "fmin": 0.02} | json.loads(os.environ.get("TUNE", "{}"))
_MOST_PRODUCTS = 250
_FULLNESS = (DIAGONAL, GRAM, HESSIAN)


class Newton(Curvature):
    """B is the Hessian on rows drawn by their curvature, and the region is measured in M ≈ B.

    Where M is B itself the step is direct, and on the full data set BFGS updates correct the sampling
    error. Otherwise Steihaug's CG finds the step.
    """

    saved = (
        "metric", "kind", "precision", "effort", "bend", "drift", "pairs", "known", "slope", "gain", "least",
        "size", "noise", "previous", "stretch",
    )  # fmt: skip

    def __init__(self, oracle: Oracle, costs: Costs, precision: str, tol: float) -> None:
        self.oracle, self.costs, self.shape, self.tol = oracle, costs, costs.shape, tol
        self.metric = Metric(self.shape, oracle.l2)
        self.kind = costs.best_metric()
        self.precision = precision
        self.effort = 1.0
        self.bend: float | None = None
        self.drift = math.inf
        self.pairs: list[Pair] = []
        self.known: str | None = None
        self.slope: Tensor | None = None
        self.gain = 1.0
        self.least: float | None = None if self.shape.loss == "poisson" else 0.0
        self.size = 0
        self.noise = 0.0
        self.previous = math.inf
        self.stretch = 1.0
        self._scaled = self._damping = None
        self._solved: tuple[Tensor | None, Tensor, float] = (None, torch.empty(0), 0.0)

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        full = self.needs_pair = oracle.is_full(sample)
        known = self.slope if full else None
        stale = known is None or self._is_stale(known)
        while True:
            options = self._request(sample, full, stale)
            if known is not None:
                options["known"] = self.known
            estimate = oracle.gradient(x, sample, known, **options)
            if not math.isfinite(estimate.loss) or self._absorb(estimate, options) or self.precision == "float64":
                break
            self.precision, self.known, known, stale = "float64", "base", estimate.gradient, True
        self._estimate, self.size = estimate, sample.size
        return estimate

    def norm(self, gradient: Tensor) -> float:
        return self._solve(gradient)[1]

    def rounding(self, estimate: Estimate) -> float:
        spread = math.sqrt(2 * self._excess(estimate) / estimate.sample.size)
        return super().rounding(estimate) + self._floor(estimate.point) * spread

    def finished(self, estimate: Estimate, norm: float, tol: float) -> Stop | None:
        if "errors" in estimate.sums and float(estimate.sums["errors"]) == 0:
            return Stop("separable", "0 rows are misclassified and l2 is 0, so the loss has no minimum; set l2 > 0")
        decrement, scale = norm * math.sqrt(self.gain), math.sqrt(2 * self._excess(estimate))
        if decrement <= tol * scale:
            relative = decrement / scale if scale else 0.0
            return Stop("converged", f"the relative Newton decrement {relative:.3g} is within the tolerance {tol:.3g}")
        if decrement <= (floor := self._floor(estimate.point)):
            return Stop("converged", f"the Newton decrement {decrement:.3g} is within rounding error, {floor:.3g}")
        return None

    def solve(self, gradient: Tensor, radius: float) -> Step:
        scaled, norm = self._solve(gradient)
        if self.metric.kind == HESSIAN:
            t = min(radius / norm, self.stretch)
            predicted = t * (1 - 0.5 * t / self.stretch) * norm * norm
            return MeasuredStep((scaled * -t).to(gradient.dtype), predicted, t * norm, 0, t == self.stretch)
        if self._skipped:
            self.known = "base"
            self._absorb(self.oracle.gradient(self._estimate.point, self._estimate.sample, gradient, known="base", **(o := self._request(self._estimate.sample, True, True))), o)
            scaled, norm = self._solve(gradient)
        relative = norm * math.sqrt(self.gain / max(2 * self._excess(self._estimate), 1e-300))
        forcing = min(T["forcing"], max(math.sqrt(relative), 0.5 * self.tol / relative, T["fmin"]))

        def product(vector: Tensor) -> Tensor:
            bent = self.oracle.product(vector.to(gradient.dtype)).double()
            if self._damping is not None:
                bent.view(self.shape.width, -1).addcmul_(vector.view(self.shape.width, -1), self._damping)
            return bent

        step = steihaug(product, self.metric.solve, gradient.double(), scaled, radius, forcing, _MOST_PRODUCTS)
        return MeasuredStep(step.direction.to(gradient.dtype), step.predicted, step.length, step.products, step.inside)

    def update(self, outcome: Outcome, accepted: bool) -> None:
        step, estimate, trial = outcome.step, outcome.estimate, outcome.trial
        assert isinstance(step, MeasuredStep)
        norm = outcome.gradient_norm
        if self.metric.kind != HESSIAN:
            if step.inside:
                self.gain = 2 * step.predicted / norm**2
            better = self.costs.best_metric(2 * step.products)
            self.kind = max(self.kind, better, key=_FULLNESS.index)
        else:
            self.gain = 1.0
        self.previous = norm if accepted else math.inf
        self.decrement = 2 * step.predicted
        self.stretch = T["stretch"] if accepted and outcome.ratio > (1.12 if self.stretch == 1 else 0.95) and self.metric.kind == HESSIAN else 1.0
        if os.environ.get("SHOW"):
            print(f"{self.metric.kind} b={self.size} f={estimate.loss:.10g} dec={math.sqrt(2*step.predicted):.2e} rho={outcome.ratio} cg={step.products} rows={float(estimate.sums.get('curvature_rows',0)):.0f} effort={self.effort} {self.precision} noise={math.sqrt(self.noise):.2e} drift={self.drift:.2g} gain={self.gain:.3g} st={self.stretch}")
        if accepted and self.shape.loss != "squared":
            self.drift += math.sqrt(2 * step.predicted / max(self.bend or 0, 1e-300))
        if trial.gradient is None:
            return
        self.known, self.slope = ("trial", trial.gradient) if accepted else ("base", estimate.gradient)
        if outcome.ratio is None or outcome.ratio < 0.4:
            self.effort *= 2
            self.drift = math.inf
        if self.metric.kind == HESSIAN and outcome.ratio is not None:
            s, y = step.direction.double(), (trial.gradient - estimate.gradient).double()
            if 0 < (sy := float(s @ y)) < math.inf:
                self.pairs = [*self.pairs, (s, y, sy)][-T["pairs"]:]

    def _is_stale(self, gradient: Tensor) -> bool:
        self._skipped = False
        if self.kind != self.metric.kind:
            return True
        norm = self.norm(gradient)
        if norm * math.sqrt(self.gain) <= self.tol * math.sqrt(2 * self._last_excess) * 0.9:
            self._skipped = True
            return False
        if self.kind != HESSIAN or self.drift > T["drift"]:
            return True
        if norm > T["slow"] * self.previous:
            self.effort *= 2
            return True
        return False

    def _request(self, sample: Sample, full: bool, stale: bool) -> dict[str, Any]:
        extras = [] if full else ["spread", "magnitudes"]
        if full and self.least is None:
            extras.append("least")
        if full and self.oracle.l2 == 0 and self.shape.loss in ("logistic", "cross-entropy"):
            extras.append("errors")
        options: dict[str, Any] = {"extras": extras} if extras else {}
        if stale:
            self._skipped = False
            options |= {"curvature": self.kind, "precision": self.precision}
            rows = self.effort * self.costs.hessian_rows(self.kind)
            if self.bend and rows < 4 * sample.size:
                options["rate"] = rows / (self.bend * sample.size)
        return options

    def _absorb(self, estimate: Estimate, options: dict[str, Any]) -> bool:
        sums, size = estimate.sums, estimate.sample.size
        if "least" in sums:
            self.least = float(sums["least"]) / size
        self._last_excess = self._excess(estimate)
        if "curvature" not in options:
            return True
        self.bend = float(sums["bend"]) / size
        self._damping, self.noise = None, 0.0
        if "spread" in sums:
            squares, fourths = sums["magnitudes"].double().unbind(1)
            unit = 1.0 if self.shape.loss in ("logistic", "cross-entropy") else self.bend / self.shape.outputs
            self._damping = (fourths / squares).nan_to_num_(0, 0, 0).mul_(T["damp"] * unit / size)[:, None]
            dispersion = float(sums["spread"]) / max(float(sums["bend"]), 1e-300)
            self.noise = dispersion * self.costs.parameters / size
        self.drift, self.pairs = 0.0, self.pairs[len(self.pairs) - T["keep"]:] if T["keep"] else []
        self._solved = (None, torch.empty(0), 0.0)
        return self.metric.fit(self.kind, sums, size, self._damping)

    def _solve(self, gradient: Tensor) -> tuple[Tensor, float]:
        if self._solved[0] is not gradient:
            g = gradient.double()
            scaled = two_loop(self.pairs, g, self.metric.solve)
            square = float(g @ scaled)
            self._solved = (gradient, scaled, math.sqrt(square) if square > 0 else abs(square) * 0)
        return self._solved[1:]

    def _excess(self, estimate: Estimate) -> float:
        return max(estimate.loss - (self.least or 0.0), 0.0)

    def _floor(self, x: Tensor) -> float:
        table = x.view(self.shape.width, -1)
        return 8 * torch.finfo(x.dtype).eps * math.sqrt(float(torch.dot((table * self.metric.diagonal).view(-1), x.double())) + (0 if self.shape.loss == "squared" else self.bend or 0))
