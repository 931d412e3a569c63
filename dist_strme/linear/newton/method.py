"""The defaults of strme-newton, and its rules for μ and the sample size."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dist_strme.linear.newton.convergence import LinearCurvature
from dist_strme.linear.newton.costs import Costs
from dist_strme.linear.newton.curvature import Newton
from dist_strme.linear.newton.dispersion import Alternating
from dist_strme.linear.newton.path import Path
from dist_strme.linear.newton.proximal import ProximalNewton
from dist_strme.settings import PathPlan, Settings
from dist_strme.trust_region.assembly import Parts, trust_region
from dist_strme.trust_region.curvature import Outcome
from dist_strme.trust_region.loop import TrustRegion
from dist_strme.trust_region.optimizer import Optimizer
from dist_strme.trust_region.problem import Problem
from dist_strme.trust_region.radius import Control
from dist_strme.trust_region.requests import TRAIN, VALIDATE
from dist_strme.trust_region.sampling import LinearGrowth, Progress, SizeRule
from dist_strme.trust_region.subproblems import MeasuredStep

# The sample grows once the squared decrement is within this factor of its sampling noise: the next would be
# about this many times smaller, and so lost in the noise.
_SIGNAL = 8.0
# It also grows every this many iterations, since on a separable sample the noise vanishes with the gradient.
_PATIENCE = 8
# A larger sample costs as much to gather as the whole set costs to read.
_LARGEST_SHARE = 0.3
# With this many rows a parameter, and this share of all, a step on all rows beats another sample.
_AMPLE, _AMPLE_SHARE = 500, 0.03


def defaults(problem: Problem, settings: Settings) -> dict[str, Any]:
    return {
        "tol": 1e-4 if settings.dtype == "float32" else 1e-7,
        "curvature_dtype": "float64" if settings.dtype == "float64" else "float32",
        "b0": max(1000, 4 * problem.structure.width, Costs(problem.structure, problem.rows or 1).first_rows),
        "growth_factor": 4.0,
        "mu0": 1e8,
        "mu_max": 1e8,
        "gamma": 4.0,
        "eta1": 0.1,
        "eta2": 0.0,
        "r1": 1.0,
        "r2": 1.0,
        "sharing": "all",
        "warmup": 0.0,
    }


def refuses(problem: Problem) -> str | None:
    return None if problem.linear else "it is for linear models with a built-in loss"


@dataclass
class StepControl(Control):
    """μ starts large enough for full Newton steps, so a rejection first cuts it to step length / ‖g‖."""

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if not accepted and isinstance(outcome.step, MeasuredStep) and outcome.gradient_norm:
            self.mu = min(self.mu, outcome.step.length / outcome.gradient_norm)
            if outcome.ratio is None or outcome.ratio < -10:
                self.mu /= self.gamma
        super().update(outcome, accepted)


@dataclass(frozen=True)
class VarianceTest:
    """Grows the sample once its gradient is mostly sampling noise, both measured in the metric."""

    newton: Newton
    first: int
    factor: float
    parameters: int

    def __call__(self, progress: Progress) -> float:
        size: float = progress.size
        if size == 0:
            size = self.first
        elif self.newton.decrement <= _SIGNAL * self.newton.noise or progress.iteration % _PATIENCE == 0:
            ample = size >= _AMPLE * self.parameters and size >= _AMPLE_SHARE * (progress.rows or math.inf)
            size = math.inf if ample else size * self.factor
        return progress.rows if progress.rows and size > _LARGEST_SHARE * progress.rows else size


def build(parts: Parts) -> Optimizer:
    settings, shape = parts.settings, parts.problem.structure
    if shape.terms is not None:
        terms = torch.from_numpy(shape.terms.repeat(shape.outputs, 1)).to(parts.x)
        bounds = terms[1:] if np.isfinite(shape.terms[1:]).any() else None
        parts.oracle.penalty = replace(parts.oracle.penalty, factors=terms[0], bounds=bounds)
    if estimates := shape.loss == "negative-binomial" and settings.theta is None:
        parts.oracle.estimated["theta"] = shape.theta
    if settings.cv is None:
        return _loop(parts, False, estimates)
    plan = (
        settings.cv
        if isinstance(settings.cv, PathPlan)
        else PathPlan(settings.cv, count=100 if settings.l1 else 36)
    )
    if shape.folds is not None:
        held = shape.folds == np.arange(plan.folds)[:, None]
        plan = replace(plan, roles=np.where(held, np.int8(VALIDATE), np.int8(TRAIN)))

    def make_loop(x: Tensor, tol: float, last: bool) -> TrustRegion:
        return _loop(replace(parts, x=x, settings=settings.changed(tol=tol)), True, estimates and last)

    return Path(parts.oracle, parts.x, shape, plan, make_loop, parts.get("tol"))


def _loop(parts: Parts, all_rows: bool, estimates_theta: bool) -> TrustRegion:
    get, shape, rows = parts.get, parts.problem.structure, parts.problem.rows
    whole = parts.sampler().limit == rows and parts.settings.sample_rule is None and get("sharing") == "all"
    sampler = parts.sampler(nested=whole)
    costs, penalty = Costs(shape, sampler.limit), parts.oracle.penalty
    proximal = bool(penalty.l1) or penalty.bounds is not None
    curvature: LinearCurvature
    size_rule: SizeRule = LinearGrowth(sampler.limit, 0)
    if proximal:
        curvature = ProximalNewton(parts.oracle, costs, get("tol"), parts.settings.cv is not None)
    else:
        curvature = Newton(parts.oracle, costs, get("curvature_dtype"), get("tol"))
        size_rule = (
            size_rule if all_rows else VarianceTest(curvature, get("b0"), get("growth_factor"), len(parts.x))
        )
    control = StepControl(get("mu0"), get("mu_max"), get("gamma"), get("eta1"), get("eta2"), eta_grow=0.5)
    kind = Alternating if estimates_theta else TrustRegion
    loop = trust_region(parts, curvature, size_rule=size_rule, control=control, sampler=sampler, loop=kind)
    loop.may_retreat = False
    if penalty.bounds is not None:
        loop.x = penalty.confine(loop.x.clone(), loop.x)
    if shape.loss == "cross-entropy" and not proximal and loop.x.any():
        # At the minimum each feature's weights sum to 0 over the classes, and steps keep that sum.
        table = loop.x.view(shape.width, -1)
        loop.x = (table - table.mean(1, keepdim=True)).view(-1)
    return loop
