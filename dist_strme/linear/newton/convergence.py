"""The stopping tests of strme-newton, which are invariant to the scale of the features and of the loss."""

import math
from dataclasses import replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from dist_strme.linear.newton.costs import Upkeep
from dist_strme.trust_region.curvature import Curvature, Outcome
from dist_strme.trust_region.optimizer import Stateful, Stop
from dist_strme.trust_region.oracle import Estimate, Oracle
from dist_strme.trust_region.problem import LinearShape, Penalty
from dist_strme.trust_region.requests import Drift, Statistic
from dist_strme.trust_region.subproblems import MeasuredStep

# Once the summed loss of all rows can fall by only this share of one row's, the margins have settled.
_SETTLED = 1e-4
# Settling is tested once the decrement is within this many times the tolerance. A diverging margin then has
# about nine more steps in which to show itself.
_NEAR = 100.0
# A decrement below this fraction of ``first_scale`` counts as 0. An objective that itself falls to 0 needs
# this test, since it never meets a relative tolerance.
_VANISHED = 1e-12
# Huge columns can fit the rows almost for free, and the relative gap of so small an objective may be beyond
# float64. After this many iterations on all rows, the gap is therefore also measured against the first
# objective.
_LONG = 50
_MAX_SHORTFALL = 0.25
# The logistic loss is most curved at margins of 0, so Newton's step from there falls short: by about this
# many times the share of the objective that it promises to remove.
_OPENING = 1.5


class Convergence(Stateful):
    """Judges the Newton decrement λ = √(gᵀH⁻¹g). The objective is about λ²/2 above its minimum.

    Attributes:
        saturated: The loss of a model that fits every row, which is 0 except with a log link.
            None until known.
        floor: The decrement that rounding errors in the margins alone would give.
    """

    saved = ("saturated", "floor")
    saved_as: ClassVar[dict[str, str]] = {"saturated": "least"}

    def __init__(self, shape: LinearShape) -> None:
        self.saturated: float | None = None if shape.log_link else 0.0
        self.floor = 0.0
        self._exact_link = shape.loss == "squared"

    def measure_floor(self, size: float, dtype: torch.dtype, trace: float) -> None:
        """``size`` is Σ x²·the Hessian's diagonal."""
        floor = 8 * torch.finfo(dtype).eps * math.sqrt(abs(size) + (0 if self._exact_link else trace))
        self.floor = floor if math.isfinite(floor) else 0.0

    def scale(self, objective: float) -> float:
        """The decrement of a step that would take the objective all the way down."""
        saturated = self.saturated or 0.0
        # The difference cannot be resolved below the rounding error of its terms.
        return math.sqrt(2 * max(objective - saturated, 4e-16 * abs(saturated), 0.0))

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


class LinearCurvature(Curvature):
    """The base class of strme-newton's curvatures, with and without L1.

    On the full data set each trial also computes its gradient, so an iteration reads the rows only once.

    Attributes:
        known: Whether the next point is the last ``trial`` or still the ``base``; ``slope`` is its gradient
            on the full data set, and ``objective`` its value.
        anchor: Without a penalty, x when the objective had all but stopped falling. Margins that move far
            after that are on their way to infinity.
        first_scale: ``Convergence.scale`` at the start.
        shortfall: By how much the last step's best length exceeded the Newton step's, as a fraction.
    """

    saved: ClassVar[tuple[str, ...]] = (
        *(
            "upkeep",
            "convergence",
            "known",
            "slope",
            "objective",
            "last_norm",
            "anchor",
            "first_scale",
            "verdicts",
            "shortfall",
        ),
    )

    def __init__(self, oracle: Oracle, upkeep: Upkeep, tol: float) -> None:
        self.oracle, self.upkeep, self.shape, self.tol = oracle, upkeep, upkeep.costs.shape, tol
        self.convergence = Convergence(self.shape)
        self.known: Literal["trial", "base"] = "base"
        self.slope: Tensor | None = None
        self.anchor: Tensor | None = None
        self.verdicts, self.shortfall, self._stretch = 0, 0.0, 1.0
        self.objective, self.first_scale, self.last_norm = 0.0, 0.0, math.inf
        self._opens = False

    @property
    def unpenalised(self) -> bool:
        """Whether any feature has no penalty, so that its coefficient may grow without bound."""
        return not ((self.oracle.penalty.l2 or self.oracle.penalty.l1) and self.shape.least_factor)

    def statistics(self) -> tuple[Statistic, ...]:
        """What ``verdict`` needs of a gradient on the full data set."""
        wanted: tuple[Statistic, ...] = ("saturated_loss",) if self.convergence.saturated is None else ()
        free = self.unpenalised and self.shape.terms is None
        return (*wanted, "errors") if free and self.shape.classifies else wanted

    def note(self, estimate: Estimate) -> None:
        sums, size = estimate.sums, estimate.sample.size
        if sums.saturated_loss is not None:
            self.convergence.saturated = float(sums.saturated_loss) / size
        if sums.trace is not None:
            self.upkeep.trace = float(sums.trace) / size

    def rounding(self, estimate: Estimate) -> float:
        in_margins = self.convergence.floor * self.convergence.scale(estimate.loss)
        # With a log link the terms of a row's loss may cancel, and are of the size of its curvature.
        in_terms = 16 * torch.finfo(estimate.point.dtype).eps * self.upkeep.trace * self.shape.log_link
        return super().rounding(estimate) + in_terms + in_margins / math.sqrt(estimate.sample.size)

    def verdict(self, estimate: Estimate, decrement: float, tol: float) -> Stop | None:
        """Return why the run should stop, or None. The reason is ``converged`` only if a minimum exists."""
        if estimate.sums.errors is not None and float(estimate.sums.errors) == 0:
            return Stop("separable", "0 rows are misclassified and l2 is 0, so the loss has no minimum")
        stop = self.convergence.verdict(decrement, estimate.loss, tol)
        reason = "separable" if self.shape.classifies else "unbounded"
        if stop and self.shape.unbounded:
            return Stop(reason, f"{self.shape.unbounded}, so the loss has no minimum")
        scale = self.convergence.scale(estimate.loss)
        self.first_scale, self.verdicts = self.first_scale or scale, self.verdicts + 1
        if not self.unpenalised or self.shape.loss == "squared":
            if stop is None and self.verdicts > _LONG and scale <= tol * self.first_scale:
                share = (scale / self.first_scale) ** 2 if scale else 0.0
                return Stop(
                    "converged", f"the objective is above a perfect fit by {share:.3g} of where it began"
                )
            return stop
        if self.anchor is None:
            near = self.convergence.is_within(decrement / _NEAR, estimate.loss, tol)
            near = near or decrement < _NEAR * _VANISHED * self.first_scale
            if near and estimate.sample.size * decrement**2 <= _SETTLED * self.first_scale**2:
                self.anchor = estimate.point
        elif (stop or decrement < _VANISHED * self.first_scale) and (
            rows := round(float(self.oracle.ask(Drift(estimate.sample), self.anchor).rows))
        ):
            return Stop(
                reason,
                f"the objective has converged, but the margins of {rows:,} rows grow without bound and "
                f"{'l2' if self.shape.least_factor else 'a penalty factor'} is 0, so the loss has no minimum",
            )
        return stop

    def opening_stretch(self, predicted: float, direction: Tensor) -> float:
        """Return the factor by which to lengthen Newton's step from x = 0.

        Only the loss flattens along the step; the L2 term's share of the curvature stays the same.
        """
        ridge = replace(self.oracle.penalty, l1=0.0).value(direction)
        share = 1 - ridge / predicted if predicted > ridge else 0.0
        return 1 + _OPENING * share * share * min(predicted / self.objective, 1.0)

    def note_opening(self, x: Tensor) -> None:
        first = self.last_norm == math.inf and self.shape.loss == "logistic"
        self._opens = first and self.objective > 0 and not x.any()

    def note_shortfall(self, outcome: Outcome, accepted: bool) -> None:
        """Record how far Newton's step fell short: far from the minimum, the loss flattens along a step."""
        step, self.shortfall = outcome.step, 0.0
        assert isinstance(step, MeasuredStep)
        if accepted and step.inside and outcome.ratio is not None:
            self.shortfall = min(max(self._stretch / (2 - min(outcome.ratio, 1.5)) - 1, 0.0), _MAX_SHORTFALL)

    def advance(self, outcome: Outcome, accepted: bool) -> None:
        """Record the next point's gradient and objective, after a trial that computed its gradient."""
        trial, self.last_norm = outcome.trial, outcome.gradient_norm
        self.known, self.slope = (
            ("trial", trial.gradient) if accepted else ("base", outcome.estimate.gradient)
        )
        self.objective -= trial.decrease if accepted else 0.0

    def retarget(self, x: Tensor, penalty: Penalty) -> None:
        """Go on from x, where the loop has stopped, with another penalty."""
        old, self.oracle.penalty = self.oracle.penalty, penalty
        self.last_norm, self.verdicts, self.shortfall, self.anchor = math.inf, 0, 0.0, None
        self.objective += penalty.value(x) - old.value(x)
        if self.slope is not None:
            self.slope = replace(old, l2=penalty.l2 - old.l2).add_gradient(self.slope.clone(), x)

    def change_loss(self, x: Tensor, change: float) -> None:
        """Go on from x, where the loop has stopped, after the rows' curvatures have changed by this share."""
        self.slope = self.convergence.saturated = None
        self.upkeep.drift += change
        # Keep the anchor: margins that were diverging under the old loss still are.
        anchor = self.anchor
        self.retarget(x, self.oracle.penalty)
        self.anchor = anchor
