"""Algorithm 1 of Wang and Yuan: the one trust-region loop, and its test for stagnation."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from dist_strme.errors import InputError
from dist_strme.native.buffers import empty_like
from dist_strme.trust_region.curvature import Curvature, Outcome, Step
from dist_strme.trust_region.optimizer import Iteration, Optimizer, Stateful, Stop
from dist_strme.trust_region.oracle import Estimate, Oracle, TrialEstimate
from dist_strme.trust_region.radius import Control, RadiusRule, checked_radius
from dist_strme.trust_region.requests import Sample
from dist_strme.trust_region.sampling import Progress, Sampler, SizeRule


class TrustRegion(Optimizer):
    """STRME, STORM and their relatives, told apart by the parts given.

    Args:
        tol: The paper's ε: a smaller gradient is convergence on the full data set, and is drawn again on
            a sample twice the size below it.

    Attributes:
        may_retreat: Whether to keep the point before x, for ``retreat``.
    """

    may_retreat = True

    saved: ClassVar[tuple[str, ...]] = (
        "x",
        "k",
        "radius",
        "size",
        "curvature",
        "control",
        "sampler",
        "watch",
    )

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        *,
        curvature: Curvature,
        radius_rule: RadiusRule,
        size_rule: SizeRule,
        control: Control,
        sampler: Sampler,
        tol: float,
    ) -> None:
        super().__init__(oracle, x)
        self.curvature = curvature
        self.radius_rule = radius_rule
        self.size_rule = size_rule
        self.control = control
        self.sampler = sampler
        self.tol = tol
        self.watch = Stagnation()
        self.k = 0
        self.radius: float | None = None
        self.size = 0
        self._earlier: Tensor | None = None

    def step(self) -> Iteration | Stop:
        if stop := self.watch.verdict(self.radius):
            return stop
        estimate, norm = self._estimate()
        if stop := self._finished(estimate, norm, self.oracle.is_full(estimate.sample)):
            return stop

        mu = self.control.mu
        radius = checked_radius(self.radius_rule, mu, norm)
        step = _checked(self.curvature.solve(estimate.gradient, radius), estimate.gradient)
        accepted, ratio = self._take(estimate, norm, radius, step)
        self.k, self.radius, self.size = self.k + 1, radius, estimate.sample.size
        return Iteration(self.size, estimate.loss, norm, accepted, radius, mu, ratio)

    def retreat(self) -> None:
        if self._earlier is not None:
            self.x = self._earlier

    def _take(self, estimate: Estimate, norm: float, radius: float, step: Step) -> tuple[bool, float | None]:
        """Test the step, move if it passes, and update μ. Returns whether it passed, and its ratio."""
        point = torch.add(self.x, step.direction.detach(), out=empty_like(self.x))
        point = self.oracle.penalty.confine(point, self.x)
        trial = self.oracle.trial(point, *self._loss_samples(estimate), gradient=self.curvature.needs_pair)
        accepted, ratio = self._judge(estimate, norm, radius, step, trial)
        if accepted:
            self._earlier, self.x = self.x if self.may_retreat else None, point
        return accepted, ratio

    def _loss_samples(self, estimate: Estimate) -> tuple[Sample, Sample]:
        sample = estimate.sample
        return (sample, sample) if self.oracle.is_full(sample) else self.sampler.for_losses(sample)

    def _judge(
        self, estimate: Estimate, norm: float, radius: float, step: Step, trial: TrialEstimate
    ) -> tuple[bool, float | None]:
        rounding = self.curvature.rounding(estimate)
        outcome = Outcome(estimate, norm, radius, step, trial, _ratio(trial, step, rounding))
        accepted = self.control.accepts(outcome)
        self.control.update(outcome, accepted)
        self.curvature.update(outcome, accepted)
        full = self.oracle.is_full(estimate.sample)
        self.watch.update(accepted, trial.decrease, norm, rounding if full else None)
        return accepted, outcome.ratio

    def _estimate(self) -> tuple[Estimate, float]:
        wanted = self.size_rule(Progress(self.k, self.oracle.rows, self.radius, self.size))
        while True:
            sample = self.sampler.draw(wanted)
            estimate = self.curvature.estimate(self.oracle, self.x, sample)
            norm = float(self.curvature.norm(estimate.gradient)) if math.isfinite(estimate.loss) else math.nan
            if not norm <= self.tol or sample.size >= self.sampler.limit:
                return estimate, norm
            wanted = 2 * sample.size

    def _finished(self, estimate: Estimate, norm: float, full: bool) -> Stop | None:
        stop = unusable(self.k, estimate.loss, norm, None if full else estimate.sample.size)
        return stop or (self.curvature.finished(estimate, norm, self.tol) if full else None)


def unusable(k: int, loss: float, norm: float, rows: int | None) -> Stop | None:
    """Why iteration k can make no step from its sample. ``rows`` is None if that is the full data set."""
    if not math.isfinite(norm):
        what = "gradient" if math.isfinite(loss) else f"loss ({loss})"
        if k == 0:
            raise InputError(
                f"The {what} is not finite at the starting point. "
                "Check the model's initial weights, the loss and the scale of the data."
            )
        return Stop("diverged", f"the {what} is not finite on the sample of iteration {k + 1}")
    if norm == 0 and rows is not None:
        return Stop("stalled", f"the gradient is 0 on the largest sample, {rows} rows")
    return None


def _checked(step: object, gradient: Tensor) -> Step:
    if not isinstance(step, Step) or not isinstance(step.direction, Tensor):
        raise InputError("A curvature's solve must return dist_strme.Step(direction tensor, predicted).")
    found, wanted = ((tuple(v.shape), v.dtype, v.device) for v in (step.direction, gradient))
    if found != wanted:
        raise InputError(f"A step's shape, type and device must be the gradient's, {wanted}, not {found}.")
    return step


def _ratio(trial: TrialEstimate, step: Step, rounding: float) -> float | None:
    """ρ, which tends to 1 and not to noise once both decreases sink to the objective's rounding error."""
    if not (math.isfinite(trial.decrease) and 0 < step.predicted < math.inf):
        return None
    return (trial.decrease + rounding) / (step.predicted + rounding)


# Fifty halvings take a radius through all the digits of a float64.
_REJECTIONS = 50
_IDLE = 60


class Stagnation(Stateful):
    """Counts rejections in a row, and full-sample iterations that lower neither objective nor gradient."""

    saved = ("rejections", "idle", "best_norm")

    def __init__(self) -> None:
        self.rejections = 0
        self.idle = 0
        self.best_norm = math.inf

    def update(self, accepted: bool, decrease: float, norm: float, rounding: float | None) -> None:
        """``rounding`` is the objective's rounding error, or None below the full sample."""
        self.rejections = 0 if accepted else self.rejections + 1
        if rounding is None:
            return
        lower = accepted and decrease > rounding
        self.idle = 0 if lower or norm < 0.99 * self.best_norm else self.idle + 1
        if self.idle == 0:
            self.best_norm = norm if lower else min(self.best_norm, norm)

    def verdict(self, radius: float | None) -> Stop | None:
        if self.rejections >= _REJECTIONS:
            return Stop(
                "radius-collapsed",
                f"{self.rejections} steps in a row were rejected (limit {_REJECTIONS}), "
                f"down to a radius of {radius:.3g}",
            )
        if self.idle >= _IDLE:
            return Stop(
                "stalled",
                f"{self.idle} iterations (limit {_IDLE}) changed the objective by no more than its rounding "
                f"error, at a gradient norm of {self.best_norm:.3g}",
            )
        return None
