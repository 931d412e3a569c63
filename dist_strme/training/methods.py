"""The table of methods: each one's defaults, and how it is put together.

The paper's methods default to section 4 of Wang and Yuan: 4.2 for linear models and 4.3 for networks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from dist_strme.errors import InputError, unknown_name
from dist_strme.linear.newton import method as newton
from dist_strme.settings import METHOD, PER_FEATURE, SPECS, Settings
from dist_strme.training.network import defaults as kron
from dist_strme.training.network import steered
from dist_strme.training.network.loop import NetworkLoop
from dist_strme.training.network.owners import Owners
from dist_strme.trust_region.assembly import Parts, adagrad, sdlbfgs, trust_region, with_warm_up
from dist_strme.trust_region.curvature import FirstOrder
from dist_strme.trust_region.optimizer import Optimizer
from dist_strme.trust_region.oracle import Oracle
from dist_strme.trust_region.problem import Problem
from dist_strme.trust_region.quasi_newton import LSR1
from dist_strme.trust_region.subproblems import Dogleg

Defaults = dict[str, Any]


def _paper_defaults(problem: Problem) -> Defaults:
    defaults: Defaults = {"b0": problem.features + 1, "warmup": 0.0}
    if not problem.linear and problem.rows is not None:
        defaults["warmup"] = 1.0
    return defaults


def _trust_region_defaults(problem: Problem) -> Defaults:
    return _paper_defaults(problem) | {
        "tol": 1e-8,
        "gamma": 2.0,
        "eta1": 0.1,
        "r1": 1.0,
        "growth": "linear",
        "t0": 100.0 if problem.linear else 10.0,
        "growth_factor": 1.1,
        "radius_floor": True,
        "sharing": "losses" if problem.linear else "all",
    }


def _strme_defaults(problem: Problem, settings: Settings, network_mu_max: float = 10.0) -> Defaults:
    mu0, mu_max = (1.0, 1000.0) if problem.linear else (0.1, network_mu_max)
    return _trust_region_defaults(problem) | {"r2": 1.0, "eta2": 0.0, "mu0": mu0, "mu_max": mu_max}


def _storm_defaults(problem: Problem, settings: Settings) -> Defaults:
    mu0, mu_max = (1.0, 10.0) if problem.linear else (0.1, 1.0)
    return _trust_region_defaults(problem) | {"r2": 0.0, "eta2": 1e-3, "mu0": mu0, "mu_max": mu_max}


def _with_lsr1(
    base: Callable[[Problem, Settings], Defaults], problem: Problem, settings: Settings
) -> Defaults:
    """The paper's L-SR1 algorithm takes g, y, f0 and fd from one sample, whatever the model."""
    return base(problem, settings) | {
        "sharing": "all",
        "memory": 30,
        "tau": 1.0,
        "initial_curvature": "constant",
    }


def _adagrad_defaults(problem: Problem, settings: Settings) -> Defaults:
    return _paper_defaults(problem) | {"step_size": 1.0}


def _sdlbfgs_defaults(problem: Problem, settings: Settings) -> Defaults:
    """The paper gives no floor. Below 1, its step size of 10 blows up on its own network."""
    return _paper_defaults(problem) | {
        "step_size": 10.0,
        "step_decay": 10.0,
        "memory": 30,
        "gamma_floor": 1.0,
    }


# A float64 Hessian of this order takes 128 MB, in every all-reduce.
DENSE_HESSIAN_LIMIT = 4096
_DEFAULT_L2 = 1e-4
_METHOD_SETTINGS = ("tol", *(name for name, (_, spec) in SPECS.items() if spec.group == METHOD))


@dataclass(frozen=True)
class Method:
    """
    Attributes:
        defaults: The value of each method setting that the user leaves out.
        build: Gets the settings with the defaults filled in.
        refuses: Why the method cannot serve a problem, if it cannot.
        slices: Whether its many samples repay a shuffled copy of the shard, in which they are slices.
    """

    defaults: Callable[[Problem, Settings], dict[str, Any]]
    build: Callable[[Parts], Optimizer]
    refuses: Callable[[Problem], str | None] = lambda problem: None
    slices: bool = True


def _first_order(parts: Parts) -> Optimizer:
    return trust_region(parts, FirstOrder())


def _dogleg(parts: Parts) -> Optimizer:
    return trust_region(parts, Dogleg())


def _lsr1(parts: Parts) -> Optimizer:
    return trust_region(parts, LSR1(parts.get("memory"), parts.get("tau"), parts.get("initial_curvature")))


def _too_wide(problem: Problem) -> str | None:
    if problem.parameters <= DENSE_HESSIAN_LIMIT:
        return None
    return (
        f"it forms a dense Hessian, and this model has {problem.parameters:,} parameters "
        f"(limit {DENSE_HESSIAN_LIMIT:,})"
    )


METHODS: dict[str, Method] = {
    "strme-kron": Method(kron.defaults, steered.build, kron.refuses),
    "strme-1st": Method(partial(_strme_defaults, network_mu_max=2.0), _first_order),
    "strme-dogleg": Method(_strme_defaults, _dogleg, _too_wide),
    "strme-lsr1": Method(partial(_with_lsr1, _strme_defaults), _lsr1),
    "storm-1st": Method(_storm_defaults, _first_order),
    "storm-dogleg": Method(_storm_defaults, _dogleg, _too_wide),
    "storm-lsr1": Method(partial(_with_lsr1, _storm_defaults), _lsr1),
    "strme-newton": Method(newton.defaults, newton.build, newton.refuses, slices=False),
    "adagrad": Method(_adagrad_defaults, adagrad),
    "sdlbfgs": Method(_sdlbfgs_defaults, sdlbfgs),
}
AUTO_LINEAR = "strme-newton"
AUTO_NETWORK = "strme-kron"
BASELINES = ("adagrad", "sdlbfgs")


def choose(settings: Settings, linear: bool) -> str:
    """The method's name, with ``auto`` settled. A curvature of the user's own runs in the paper's STRME."""
    if settings.method != "auto":
        if settings.method not in METHODS:
            raise unknown_name("method", settings.method, ["auto", *METHODS])
        return settings.method
    if settings.curvature is not None:
        return "strme-1st"
    return AUTO_LINEAR if linear else AUTO_NETWORK


def complete(settings: Settings, problem: Problem) -> Settings:
    """``settings`` with the method and all its defaults filled in."""
    name = choose(settings, problem.linear)
    if reason := METHODS[name].refuses(problem):
        usual = AUTO_LINEAR if problem.linear else AUTO_NETWORK
        raise InputError(f"The method {name} cannot serve this model: {reason}. Use {usual} or strme-lsr1.")
    _check_linear_settings(settings, problem, name)
    defaults: Defaults = {"l2": _DEFAULT_L2} | METHODS[name].defaults(problem, settings)
    return settings.with_defaults(defaults).changed(method=name)


def _check_linear_settings(settings: Settings, problem: Problem, method: str) -> None:
    """Refuses what would otherwise be ignored."""
    if settings.power is not None and settings.loss != "tweedie":
        raise InputError("power is for the tweedie loss, and no other loss takes it.")
    if settings.theta is not None and settings.loss != "negative-binomial":
        raise InputError("theta is for the negative-binomial loss, and no other loss takes it.")
    if settings.groups is not None and not settings.cv:
        raise InputError("groups keeps rows together in the folds of cv. Give cv too.")
    asked = [name for name in ("l1", "cv", "positive") if getattr(settings, name)]
    asked += [name for name in PER_FEATURE if getattr(settings, name) is not None]
    if settings.loss == "negative-binomial" and settings.theta is None:
        asked.append("Estimating theta")
    for name in asked:
        if method != AUTO_LINEAR or settings.curvature is not None:
            raise InputError(
                f"{name} is for linear models with a built-in loss and the method {AUTO_LINEAR}."
            )
        sampled = problem.rows is None or (settings.max_batch or problem.rows) < problem.rows
        if sampled or settings.sample_rule is not None or settings.warmup:
            raise InputError(
                f"{name} needs every row in each step: no max_batch, sample_rule, warmup or drawn rows."
            )


def cautions(settings: Settings, problem: Problem) -> list[str]:
    """What in completed ``settings`` will not act as it seems to."""
    defaults = METHODS[settings.method].defaults(problem, settings)
    used = {*defaults, "max_batch", *(("warmup_step", "warmup_batch") if settings.warmup else ())}
    idle = dict.fromkeys(set(_METHOD_SETTINGS) - used, f"on {settings.method}")
    idle |= {name: "without warmup" for name in idle if name.startswith("warmup_")}
    if settings.l1 or settings.cv:
        idle |= dict.fromkeys(("b0", "growth_factor", "sharing"), "with l1 or cv")
    elif settings.positive or settings.lower_bounds is not None or settings.upper_bounds is not None:
        idle |= dict.fromkeys(("b0", "growth_factor", "sharing"), "with bounds")
    if "shrinkage" in used and settings.curvature is not None:
        idle["shrinkage"] = "with a curvature of your own"
    if "growth" in used:
        idle["t0" if settings.growth == "exponential" else "growth_factor"] = f"with {settings.growth} growth"
    found = [
        f"{name} has no effect {why}."
        for name, why in sorted(idle.items())
        if getattr(settings, name) != defaults.get(name, SPECS[name][0])
    ]
    if settings.passes is not None and settings.passes <= (settings.warmup or 0):
        found.append(
            f"The SGD warm-up takes the whole budget, so {settings.method} makes no step. "
            f"Give more than {settings.warmup:g} passes, or set warmup=0."
        )
    return found


def has_owners(settings: Settings) -> bool:
    """Whether the method for a network divides its state among the ranks, and so needs ``Owners``."""
    return choose(settings, linear=False) == AUTO_NETWORK and settings.curvature is None


def build(
    settings: Settings, problem: Problem, oracle: Oracle, x: Tensor, owners: Owners | None = None
) -> Optimizer:
    """The optimiser for completed ``settings``, starting at ``x``."""
    parts = Parts(settings, problem, oracle, x)
    method = METHODS[settings.method].build(parts) if owners is None else NetworkLoop(parts, owners)
    return with_warm_up(parts, method)
