"""A run's budget in passes, rows, iterations or time: its default, and when it is used up."""

import math

from dist_strme.errors import InputError
from dist_strme.loaders.streams import StreamRows
from dist_strme.settings import Settings
from dist_strme.training.methods import BASELINES
from dist_strme.trust_region.optimizer import Stop
from dist_strme.trust_region.problem import Problem

LINEAR_PASSES = 1000.0
# A method with a step size never reports convergence, so it uses all of its budget.
BASELINE_BATCHES = 10_000
# Cross-validation makes some hundreds of fits.
PATH_FITS = 1000
NETWORK_PASSES = (10.0, 100.0)
NETWORK_ROWS = 300_000


def with_default_budget(
    settings: Settings, problem: Problem, stream: StreamRows | None, warnings: list[str]
) -> Settings:
    """Add a default budget in passes, unless the user gave one of any kind."""
    given = settings.passes, settings.max_rows, settings.max_iterations, settings.max_time
    if problem.rows is None and stream is None:
        if settings.passes is not None or all(limit is None for limit in given):
            raise InputError("A function that draws rows has no passes. Give the budget as max_rows.")
        return settings
    if any(limit is not None for limit in given):
        return settings
    if problem.linear and settings.method in BASELINES:
        passes = min(BASELINE_BATCHES * (settings.b0 or 1) / (problem.rows or 1), NETWORK_PASSES[1])
        return settings.changed(passes=float(f"{passes:.2g}"))
    if problem.linear:
        return settings.changed(passes=LINEAR_PASSES * (PATH_FITS if settings.cv else 1))
    fewest, largest = NETWORK_PASSES
    if (rows := problem.rows if stream is None else stream.expected_rows) is None:
        warnings.append(
            f"The stream is read {fewest:g} times, however long it is. "
            "If it has no end, give the budget as max_rows, max_iterations or max_time."
        )
        return settings.changed(passes=fewest)
    return settings.changed(passes=min(max(fewest, math.ceil(NETWORK_ROWS / rows)), largest))


def planned_rows(settings: Settings, problem: Problem) -> float:
    """The number of row gradients that the budget allows, or 0 if the run may well end sooner."""
    if settings.max_time is not None or settings.max_iterations is not None:
        return 0
    if problem.linear and (settings.passes or 0) >= LINEAR_PASSES:
        return 0
    limits = (settings.passes or 0) * (problem.rows or 0), settings.max_rows or 0
    return min(filter(None, limits), default=0)


def exhausted(
    settings: Settings, rows: int | None, used: int, iterations: int, seconds: float
) -> Stop | None:
    """``used`` counts row gradients. The iteration that crosses a budget is completed."""
    if settings.passes is not None and rows is not None and used >= settings.passes * rows:
        made = f"{used / rows:.4g} pass{'' if used == rows else 'es'}"
        return Stop("pass-budget", f"{made} reached the budget of {settings.passes:g}")
    if settings.max_rows is not None and used >= settings.max_rows:
        return Stop("row-budget", f"{used:,} rows reached the budget of {settings.max_rows:,}")
    if settings.max_iterations is not None and iterations >= settings.max_iterations:
        return Stop(
            "iteration-budget", f"{iterations} iterations reached the budget of {settings.max_iterations}"
        )
    if settings.max_time is not None and seconds >= settings.max_time:
        return Stop(
            "time-budget", f"{seconds:.3g} s of training reached the budget of {settings.max_time:g} s"
        )
    return None
