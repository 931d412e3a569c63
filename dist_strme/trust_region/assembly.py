"""Builds an optimiser from settings, putting the user's own rules in place of the method's."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from dist_strme.errors import InputError
from dist_strme.settings import HOOKS, Settings
from dist_strme.trust_region.baselines import SGD, AdaGrad, SdLBFGS, WarmedUp
from dist_strme.trust_region.curvature import Curvature
from dist_strme.trust_region.loop import TrustRegion
from dist_strme.trust_region.optimizer import Optimizer
from dist_strme.trust_region.oracle import Oracle
from dist_strme.trust_region.problem import Problem
from dist_strme.trust_region.radius import Control, PowerRadius
from dist_strme.trust_region.sampling import (
    ExponentialGrowth,
    LinearGrowth,
    RadiusFloor,
    Sampler,
    SizeRule,
    StepwiseGrowth,
)

# With no N to stop it, the 1/δ² floor would ask for any number of rows.
ONLINE_SAMPLE_LIMIT = 100_000


@dataclass(frozen=True)
class Parts:
    """What a method is built from. The settings have the method's defaults filled in."""

    settings: Settings
    problem: Problem
    oracle: Oracle
    x: Tensor

    def get(self, name: str) -> Any:
        """A setting that the method's defaults cover, and so is not None."""
        return getattr(self.settings, name)

    def sampler(self, nested: bool = False) -> Sampler:
        rows, most = self.problem.rows, self.settings.max_batch
        limit = (most or ONLINE_SAMPLE_LIMIT) if rows is None else min(rows, most or rows)
        batches = self.problem.batch, self.settings.growth in ("stepwise", "measured")
        return Sampler(rows, limit, self.settings.sharing or "all", nested and rows is not None, *batches)


def growth_rule(parts: Parts, clock: Callable[[], float] | None = None) -> SizeRule:
    """``clock`` is the k of measured growth, if the method measures it."""
    rule: SizeRule
    if parts.get("growth") == "exponential":
        rule = ExponentialGrowth(parts.get("b0"), parts.get("growth_factor"))
    elif parts.get("growth") == "stepwise":
        rule = StepwiseGrowth(parts.get("b0"), parts.get("t0"))
    elif parts.get("growth") == "measured":
        if clock is None:
            raise InputError("Only strme-kron, with its own curvature, measures the growth. Use stepwise.")
        rule = StepwiseGrowth(parts.get("b0"), parts.get("t0"), clock)
    else:
        rule = LinearGrowth(parts.get("b0"), parts.get("t0"))
    return RadiusFloor(rule) if parts.get("radius_floor") else rule


def trust_region(
    parts: Parts,
    curvature: Curvature,
    *,
    size_rule: SizeRule | None = None,
    control: Control | None = None,
    sampler: Sampler | None = None,
    loop: Callable[..., TrustRegion] = TrustRegion,
) -> TrustRegion:
    """The loop, with the paper's part wherever neither the method nor the user gives one."""
    settings, get = parts.settings, parts.get
    if settings.curvature is not None:
        curvature = _users_curvature(settings.curvature)
    return loop(
        parts.oracle,
        parts.x,
        curvature=curvature,
        radius_rule=settings.radius_rule or PowerRadius(get("r1"), get("r2")),
        size_rule=settings.sample_rule or size_rule or growth_rule(parts),
        control=control or Control(get("mu0"), get("mu_max"), get("gamma"), get("eta1"), get("eta2")),
        sampler=sampler or parts.sampler(),
        tol=get("tol"),
    )


def adagrad(parts: Parts) -> Optimizer:
    _refuse_hooks(parts.settings)
    return AdaGrad(parts.oracle, parts.x, parts.sampler(), parts.get("b0"), parts.get("step_size"))


def sdlbfgs(parts: Parts) -> Optimizer:
    _refuse_hooks(parts.settings)
    options = (parts.get(name) for name in ("b0", "step_size", "step_decay", "memory", "gamma_floor"))
    return SdLBFGS(parts.oracle, parts.x, parts.sampler(), *options)


def with_warm_up(parts: Parts, method: Optimizer) -> Optimizer:
    settings, rows = parts.settings, parts.problem.rows
    if not settings.warmup:
        return method
    if rows is None:
        raise InputError("warmup counts passes, and a function that draws rows has none. Set warmup=0.")
    sgd = SGD(
        parts.oracle,
        parts.x.clone(),
        Sampler(rows, rows, batch=parts.problem.batch),
        settings.warmup_batch,
        settings.warmup_step,
    )
    return WarmedUp(sgd, method, round(settings.warmup * rows))


def _users_curvature(given: Any) -> Curvature:
    # A copy, so that a second fit starts afresh, in one process as it does on workers.
    curvature = given() if isinstance(given, type) else copy.deepcopy(given)
    if not isinstance(curvature, Curvature):
        raise InputError(f"curvature must be a dist_strme.Curvature, not {type(curvature).__name__}.")
    if type(curvature).solve is Curvature.solve:
        raise InputError(f"{type(curvature).__name__} needs a method solve(gradient, radius).")
    if isinstance(curvature.saved, str):
        raise InputError(f"A curvature's `saved` must be a tuple of names, such as ({curvature.saved!r},).")
    return curvature


def _refuse_hooks(settings: Settings) -> None:
    for name in HOOKS:
        if getattr(settings, name) is not None:
            raise InputError(f"{name} needs a trust-region method, and {settings.method} is none.")
