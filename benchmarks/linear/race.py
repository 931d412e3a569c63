"""Times every solver to the same gap on one problem."""

import math
import statistics
import sys
import time
from dataclasses import dataclass, field

from benchmarks.linear import problems
from benchmarks.linear.runner import Runner
from benchmarks.linear.solvers import OURS, serves

GAP = 1e-6
DEFAULT_TOL = 1e-7
# Tolerances are 10^(-step / 3).
_STEPS = range(-9, 40)
_FIRST_STEP = 9


@dataclass
class Standings:
    """Median seconds by solver: infinite if it was cut off, absent if it cannot serve the problem."""

    shape: tuple[int, int]
    data_bytes: int
    seconds: dict[str, float] = field(default_factory=dict)
    failed: set[str] = field(default_factory=set)
    default_seconds: float = 0.0
    peak_bytes: int = 0

    @property
    def best_peer(self) -> float:
        return min((value for name, value in self.seconds.items() if name != OURS), default=math.inf)

    @property
    def ratio(self) -> float:
        return self.best_peer / self.seconds[OURS]


def race(problem: problems.Problem, solvers: tuple[str, ...], rounds: int, path: bool) -> Standings:
    """With ``path``, each solver cross-validates at the tolerance that it needs for the weakest penalty."""
    runners = {name: Runner(name, problem) for name in solvers if serves(name, problem)}
    standings = Standings(problem.X.shape, problem.nbytes)
    try:
        least = _minimum(runners[OURS], problem)
        tolerances = {}
        for name, runner in runners.items():
            try:
                found = _loosest(runner, problem, least, _cut_off(standings.best_peer * (10 if path else 1)))
            except EOFError:
                # Its process has printed the error.
                standings.failed.add(name)
                continue
            standings.seconds[name] = math.inf if found is None else found[1]
            print(f"{name}: (tolerance, seconds) = {found}", file=sys.stderr)
            if found is not None:
                tolerances[name] = found[0]
        if path:
            _time_paths(standings, runners, tolerances)
            return standings
        _time_in_turn(standings, runners, tolerances, rounds)
        standings.peak_bytes = runners[OURS].peak_bytes(DEFAULT_TOL)
    finally:
        for runner in runners.values():
            runner.close()
    return standings


def _cut_off(best: float) -> float:
    """Ten times the best peer so far. Where that is long, a peer only has to be known not to be the best."""
    return min(10 * best, max(1.5 * best, 0.5), 600)


def _minimum(runner: Runner, problem: problems.Problem) -> float:
    """Ours finds it, and the scorer's own gradient proves it."""
    answer = runner.fit(1e-11 if problem.l1 else 1e-7, 600)
    assert answer is not None
    value, bound = problem.score(answer[1])
    if bound > 1e-2 * GAP * value:
        raise RuntimeError(f"The minimum {value} is known only to {bound:.1e}.")
    return value


def _loosest(
    runner: Runner, problem: problems.Problem, least: float, limit: float
) -> tuple[float, float] | None:
    """The loosest tolerance that reaches the gap, with its seconds; None if none does in ``limit``."""
    failed, passed, step, best = _STEPS.start - 1, _STEPS.stop, _FIRST_STEP, None
    while passed - failed > 1:
        tol = 10 ** (-step / 3)
        answer = runner.fit(tol, limit)
        gap = 0.0 if answer is None else problem.score(answer[1])[0] / least - 1
        if gap > GAP:
            if answer is not None and answer[0][0] > 0.8 * limit and best is None:
                return None
            failed = step
        else:
            passed, best = step, best if answer is None else (tol, answer[0][0])
        # The gap falls roughly as the square of the tolerance.
        jump = -6 if answer is None else round(1.5 * math.log10(max(gap, 1e-4 * GAP) / GAP))
        step = min(max(step + jump, failed + 1), passed - 1)
    return best


def _time_paths(standings: Standings, runners: dict[str, Runner], tolerances: dict[str, float]) -> None:
    """Once each, the fastest single fit first."""
    order = sorted(tolerances, key=standings.seconds.__getitem__)
    standings.seconds = dict.fromkeys(standings.seconds, math.inf)
    for name in order:
        limit = 3600 if name == OURS else _cut_off(standings.best_peer)
        if answer := runners[name].fit(tolerances[name], limit, path=True):
            standings.seconds[name] = answer[0][0]


def _time_in_turn(
    standings: Standings, runners: dict[str, Runner], tolerances: dict[str, float], rounds: int
) -> None:
    """A peer that took long and is far behind keeps the time of its one fit."""
    entries = [
        (name, tol)
        for name, tol in tolerances.items()
        if name == OURS or standings.seconds[name] < max(2 * standings.best_peer, 0.2)
    ]
    entries.append((OURS, DEFAULT_TOL))
    times: list[list[float]] = [[] for _ in entries]
    for _ in range(rounds if standings.best_peer < 5 else min(rounds, 3)):
        for (name, tol), found in zip(entries, times, strict=True):
            # Lets the threads of the last solver fall asleep.
            time.sleep(0.1)
            answer = runners[name].fit(tol, 3600, burst=True)
            assert answer is not None
            found.append(statistics.median(answer[0]))
    *medians, standings.default_seconds = map(statistics.median, times)
    standings.seconds.update(zip((name for name, _ in entries), medians, strict=False))
