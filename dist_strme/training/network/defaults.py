"""The defaults of ``strme-kron`` in ``fit``, which depend on the data and the ranks."""

import math
import sys
from dataclasses import replace
from typing import Any

from dist_strme.networks.roles import Roles
from dist_strme.optim import constants, pace
from dist_strme.settings import Settings
from dist_strme.trust_region.problem import Problem

_FEWEST_ROWS = 8
# The first sample of a fine-tune or of little data, whose few passes must still hold many steps.
_SMALL_SAMPLE, _STEPS_A_PASS, _STEPS_A_TUNING_PASS = 32, 8, 32
# Of one label each. With fewer rows than this a GPU mostly waits for its next kernel.
_GPU_ROWS = 32
# The default penalty of a classifier, times the labels in its data, and the most that it comes to.
_PRIOR_PRECISION = 0.1
_LARGEST_L2 = 1e-4
_MOST_PENALISED_MATRICES = 4


def defaults(problem: Problem, settings: Settings) -> dict[str, Any]:
    l2 = _default_l2(problem, settings)
    own_curvature = settings.curvature is not None
    found = pace.defaults(
        settings.changed(l2=l2) if l2 and settings.l2 is None else settings, problem.structure.pretrained
    )
    return found | {
        "l2": l2,
        "b0": _first_sample(problem),
        "growth": "linear" if settings.t0 is not None else "stepwise" if own_curvature else "measured",
        "t0": constants.VALUES.growth / problem.labels,
        "growth_factor": 1.1,
        "radius_floor": False,
        "sharing": "all",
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


def _useful_sample(problem: Problem) -> float:
    # The labels of one row are far from independent, so it counts as the square root of their number.
    useful = 2 * constants.VALUES.full_worth / math.sqrt(problem.labels)
    rows = problem.rows or math.inf
    if problem.structure.pretrained:
        # A fine-tune makes few passes, so each should hold many steps.
        return min(useful, rows / _STEPS_A_TUNING_PASS, _SMALL_SAMPLE)
    return min(useful, max(rows / _STEPS_A_PASS, _SMALL_SAMPLE))


def _default_l2(problem: Problem, settings: Settings) -> float:
    """A wide prior, which matters only on small data, and only where it cannot do harm.

    It would wear down pretrained weights and rows of an embedding that the data never touch, drown the
    small gradients of a deep network's first layers, and mean nothing beside a loss of unknown scale.
    """
    roles: Roles = problem.structure
    kinds = [role.kind for role in roles.each]
    harms = roles.pretrained or "table" in kinds or kinds.count("matrix") > _MOST_PENALISED_MATRICES
    if harms or settings.loss not in ("logistic", "cross-entropy") or problem.rows is None:
        return 0.0
    return min(_PRIOR_PRECISION / (problem.rows * problem.labels), _LARGEST_L2)


def refuses(problem: Problem) -> str | None:
    return None if isinstance(problem.structure, Roles) else "it needs the layers of a network"
