"""The defaults of ``strme-kron``, and how it is put together."""

from typing import Any

from dist_strme.optimize.assembly import Parts, trust_region
from dist_strme.optimize.kron.averaging import Averaged
from dist_strme.optimize.kron.control import TargetRatio
from dist_strme.optimize.kron.layout import NetworkShape
from dist_strme.optimize.kron.metric import Metric
from dist_strme.optimize.kron.step import Kron
from dist_strme.optimize.optimizer import Optimizer
from dist_strme.optimize.problem import Problem
from dist_strme.settings import Settings

_FIRST_SAMPLE = 128


def defaults(problem: Problem, settings: Settings) -> dict[str, Any]:
    # A small data set still needs several steps in a pass.
    b0 = _FIRST_SAMPLE if problem.rows is None else min(_FIRST_SAMPLE, max(32, problem.rows // 8))
    return {
        "b0": b0,
        "growth": "linear",
        "t0": b0 / _FIRST_SAMPLE,
        "growth_factor": 1.1,
        "radius_floor": False,
        "sharing": "all",
        "mu0": 0.01,
        "mu_max": 1e12,
        "gamma": 2.0,
        "eta1": 0.1,
        "eta2": 0.0,
        "target_ratio": 0.8,
        "r1": 1.0,
        "r2": 1.0,
        "tol": 1e-8,
        "warmup": 0.0,
    }


def build(parts: Parts) -> Optimizer:
    get = parts.get
    metric = Metric(parts.problem.structure, parts.x, parts.oracle.penalty.l2)
    control = TargetRatio(
        get("mu0"), get("mu_max"), get("gamma"), get("eta1"), get("eta2"), target=get("target_ratio")
    )
    return trust_region(parts, Kron(metric, parts.x), control=control, loop=Averaged)


def refuses(problem: Problem) -> str | None:
    return None if isinstance(problem.structure, NetworkShape) else "it needs the layers of a network"
