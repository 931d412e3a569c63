"""``fit`` with its defaults, as a curve of the test loss."""

import math
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

import dist_strme
from benchmarks.devices import now
from benchmarks.race.peers import Point
from benchmarks.race.task import Task
from dist_strme.training.events import Scores
from dist_strme.training.rank.monitor import Monitor

# A run that has not reached its goal gives up after so many times the peers' passes.
LONGEST = 2


def run_ours(
    task: Task,
    seed: int,
    scores: int,
    goal: float = math.inf,
    then: Callable[[], bool] = lambda: True,
    **settings: Any,
) -> list[Point]:
    """Makes the peers' passes with so many scores, and goes on until the test loss is at most ``goal``.

    The path does not depend on the budget. So a point's seconds are those of a whole ``fit`` that ends there,
    set-up and BatchNorm's statistics too.
    The race's scorer stands in for the monitor, which would also go over all training rows at each point.
    After the last score it takes further steps, off the clock, until ``then`` returns True.
    """
    model, curve, paused, lingering = task.start(seed), [], 0.0, False

    def score(monitor: Monitor, x: torch.Tensor, *_: object) -> Scores:
        nonlocal paused
        if not lingering:
            stopped = now()
            monitor._objective.settle(monitor._ask, x)
            monitor._objective.weights(x)
            passes = monitor._oracle.work.gradient_rows / len(task.train[1])
            curve.append(Point(passes, now() - started - paused, task.score(model)))
            paused += now() - stopped
        return Scores(None, curve[-1].loss, None, None)

    def is_done(_: object) -> bool:
        nonlocal lingering
        passes = curve[-1].passes if curve else 0
        if passes < task.passes or (min(p.loss for p in curve) > goal and passes < LONGEST * task.passes):
            return False
        done = then()
        lingering |= not done
        return done

    settings |= {"passes": (LONGEST + 1) * task.passes, "monitor_every": task.passes / scores}
    settings |= {"threads": torch.get_num_threads(), "device": task.device, "precision": task.precision}
    settings |= {"b0": task.batch, "t0": 0} if task.batch else {}
    with mock.patch.object(Monitor, "scores", score):
        started = now()
        dist_strme.fit(model, task.train, loss=task.fit_loss, seed=seed, callbacks=[is_done], **settings)
    if not lingering and abs(task.score(model) - curve[-1].loss) > 1e-4:
        raise RuntimeError("fit returned other weights than were scored last.")
    return curve
