"""The defaults of ``strme-kron``, and how it is put together."""

import math
import sys
from dataclasses import replace
from functools import partial
from typing import Any

from dist_strme.optimize.assembly import Parts, trust_region
from dist_strme.optimize.curvature import FirstOrder
from dist_strme.optimize.kron.layout import NetworkShape
from dist_strme.optimize.kron.loop import COOLING, Averaged, SpotChecked, TargetRatio
from dist_strme.optimize.kron.step import Kron
from dist_strme.optimize.optimizer import Optimizer
from dist_strme.optimize.problem import Problem
from dist_strme.settings import Settings

_FIRST_SAMPLE = 128
_FINE_TUNING_SAMPLE = 32
_FEWEST_ROWS = 8
# Of one label each. With fewer rows than this a GPU mostly waits for its next kernel.
_GPU_ROWS = 32
# The default penalty of a classifier, times the labels in its data, and the most that it comes to.
_PRIOR_PRECISION = 0.1
_LARGEST_L2 = 1e-4
_SHALLOW = 4
_SHRINKAGE = 0.1
_RECURRENT_COOLING = 1200.0


def defaults(problem: Problem, settings: Settings) -> dict[str, Any]:
    b0, worth = _first_sample(problem), _worth(problem)
    l2, shape = _default_l2(problem, settings), problem.structure
    new = not any(layer.trained for layer in shape.layers) and (_is_deep_and_new(problem) or shape.recurrent)
    shrinks = new and not l2 and settings.l2 is None and settings.curvature is None
    cools_slowly = shrinks and shape.recurrent and settings.target_ratio is None
    return {
        "l2": l2,
        "b0": b0,
        "growth": "stepwise" if settings.t0 is None else "linear",
        "t0": _useful_sample(problem) / _FIRST_SAMPLE / (8 if problem.structure.pretrained else worth),
        "growth_factor": 1.1,
        "radius_floor": False,
        "sharing": "all",
        "mu0": 0.02 if shape.pretrained else 0.125,
        "mu_max": 1e12,
        "gamma": 2.0,
        "eta1": 0.1,
        "eta2": 0.0,
        "target_ratio": _target_ratio(problem, settings, shrinks),
        "cooling": _RECURRENT_COOLING if cools_slowly else COOLING,
        "shrinkage": _SHRINKAGE if shrinks else 0.0,
        "r1": 1.0,
        "r2": 1.0,
        "tol": 1e-8,
        "warmup": 0.0,
    }


def first_sample_notice(problem: Problem, given: int | None) -> list[str]:
    """If the machines have decided the default ``b0``, or a ``given`` one leaves some of them idle."""
    ranks = f"{problem.workers} {'GPUs' if problem.on_gpus else 'workers'}"
    if given is not None:
        batches = max(round(given / problem.batch), 1)
        if problem.batch == 1 or batches % problem.workers == 0 or given >= (problem.rows or math.inf):
            return []
        return [
            f"With b0={given}, {ranks} cannot share a sample's batches of {problem.batch} rows equally, "
            f"so some will wait. Use a multiple of {problem.batch * problem.workers}, or leave out b0."
        ]
    alone, used = _first_sample(replace(problem, workers=1)), _first_sample(problem)
    if used == alone:
        return []
    return [
        f"The first sample is b0={used} rows in place of {alone}, to keep {ranks} busy. "
        "Give b0 for one path on any number of them."
    ]


def _is_deep_and_new(problem: Problem) -> bool:
    """Such a network gains from more steps, and noisier ones, than a shallow or a pretrained one does."""
    shape: NetworkShape = problem.structure
    return len(shape.layers) > _SHALLOW and not (shape.pretrained or shape.recurrent)


def _target_ratio(problem: Problem, settings: Settings, shrinks: bool) -> float:
    """Long, noisy steps gain more, provided that the weights cannot grow from them."""
    shape: NetworkShape = problem.structure
    if shrinks:
        return 0.75 if shape.recurrent else 0.6
    if shape.pretrained:
        return 0.6
    return 0.75 if _is_deep_and_new(problem) or (settings.l2 and not shape.recurrent) else 0.8


def _worth(problem: Problem) -> float:
    """The labels of one row are far from independent, so it counts as the square root of their number."""
    return max(math.sqrt(problem.labels), 2 if _is_deep_and_new(problem) else 1)


def _useful_sample(problem: Problem) -> int:
    # A small data set still needs several steps in a pass.
    rows = _FIRST_SAMPLE if problem.rows is None else min(_FIRST_SAMPLE, max(32, problem.rows // 8))
    rows = _FINE_TUNING_SAMPLE if problem.structure.pretrained else rows
    return max(round(rows / _worth(problem)), _FEWEST_ROWS)


def _first_sample(problem: Problem) -> int:
    """Near the useful size, with an equal number of rows or of a loader's batches for each worker."""
    workers, batch = problem.workers, problem.batch
    # A multiple of eight rows suits up to eight processors, which therefore all take one path.
    unit = batch if batch > 1 else _FEWEST_ROWS
    rows = max(round(_useful_sample(problem) / unit), 1) * unit
    if workers > 1 and (batch > 1 or problem.on_gpus or workers > _FEWEST_ROWS):
        fewest = math.ceil(_GPU_ROWS / math.sqrt(problem.labels)) if problem.on_gpus and batch == 1 else 1
        shared = max(math.ceil(rows / batch / workers), fewest) * batch * workers
        rows = max(rows, min(shared, problem.rows or sys.maxsize))
    return rows


def _default_l2(problem: Problem, settings: Settings) -> float:
    """A wide prior, which matters only on small data, and only where it cannot do harm.

    It would wear down pretrained weights and rows of an embedding that the data never touch, drown the
    small gradients of a deep network's first layers, and mean nothing beside a loss of unknown scale.
    """
    shape: NetworkShape = problem.structure
    keeps = any(layer.trained for layer in shape.layers) or any(span.fan_in > 1 for span in shape.spans)
    classifies = settings.loss in ("logistic", "cross-entropy")
    if keeps or not classifies or problem.rows is None or len(shape.layers) > _SHALLOW:
        return 0.0
    return min(_PRIOR_PRECISION / (problem.rows * problem.labels), _LARGEST_L2)


def build(parts: Parts) -> Optimizer:
    get = parts.get
    rule = get("mu0"), get("mu_max"), get("gamma"), get("eta1"), get("eta2")
    control = TargetRatio(*rule, target=get("target_ratio"), cooling=get("cooling"))
    if parts.settings.curvature is not None:
        return trust_region(parts, FirstOrder(), control=control, loop=Averaged)
    assert parts.tell is not None
    problem, shape = parts.problem, parts.problem.structure
    rows = max(min(get("b0"), parts.sampler().limit), problem.batch)
    return trust_region(
        parts,
        Kron(parts.tell, shape.recurrent, 1 if shape.pretrained else rows * problem.labels, shape.pretrained),
        control=control,
        loop=partial(
            SpotChecked,
            tell=parts.tell,
            shrinkage=get("shrinkage"),
            pretrained=shape.pretrained,
            labels=problem.labels,
        ),
    )


def refuses(problem: Problem) -> str | None:
    return None if isinstance(problem.structure, NetworkShape) else "it needs the layers of a network"
