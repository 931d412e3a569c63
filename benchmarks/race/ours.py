"""``fit`` with its defaults, as a curve of the test loss."""

import math
import time
from unittest import mock

import torch

import dist_strme
from benchmarks.race.peers import Point
from benchmarks.race.tasks import Task
from dist_strme.training.events import Scores
from dist_strme.training.rank.monitor import Monitor

# A run that has not reached its goal gives up after so many times the peers' passes.
LONGEST = 2


def run_ours(
    task: Task, seed: int, scores: int, goal: float = math.inf, precision: str = "float32"
) -> list[Point]:
    """Makes the peers' passes with so many scores, and goes on until the test loss is at most ``goal``.

    The path does not depend on the budget. So a point's seconds are those of a whole ``fit`` that ends there,
    set-up and BatchNorm's statistics too.
    The race's scorer stands in for the monitor, which would also go over all training rows at each point.
    """
    model, curve, paused = task.start(seed), [], 0.0

    def score(monitor: Monitor, x: torch.Tensor, *_: object) -> Scores:
        nonlocal paused
        stopped = time.perf_counter()
        monitor._objective.settle(monitor._ask, x)
        monitor._objective.weights(x)
        seconds = time.perf_counter() - started - paused
        curve.append(
            Point(monitor._oracle.work.gradient_rows / len(task.train[1]), seconds, task.score(model))
        )
        paused += time.perf_counter() - stopped
        return Scores(None, curve[-1].loss, None, None)

    def is_done(_: object) -> bool:
        return bool(curve) and curve[-1].passes >= task.passes and min(p.loss for p in curve) <= goal

    budget = {"passes": LONGEST * task.passes, "monitor_every": task.passes / scores, "callbacks": [is_done]}
    machine = {"threads": torch.get_num_threads(), "device": "cpu", "precision": precision}
    with mock.patch.object(Monitor, "scores", score):
        started = time.perf_counter()
        dist_strme.fit(model, task.train, loss="cross-entropy", seed=seed, **budget, **machine)
    if abs(task.score(model) - curve[-1].loss) > 1e-4:
        raise RuntimeError("fit returned other weights than were scored last.")
    return curve
