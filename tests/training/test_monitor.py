"""When the model is evaluated by default, on a made-up clock."""

import numpy as np
import pytest
import torch

from dist_strme.training.rank.monitor import Monitor
from dist_strme.trust_region.oracle import Oracle
from dist_strme.trust_region.problem import Penalty
from dist_strme.trust_region.requests import EvaluationSums, ScoreSums

ROWS, BATCH = 1000, 10


class Settled:
    metrics = None

    def settle(self, ask, x):
        pass


def evaluations(monkeypatch, passes, cost, planned):
    """The passes at which they come, if a pass takes a second and an evaluation ``cost``."""
    clock, found = [0.0], []
    monkeypatch.setattr("dist_strme.training.rank.monitor.time.perf_counter", lambda: clock[0])

    def ask(request, x):
        clock[0] += cost
        return EvaluationSums(ScoreSums(1.0, ROWS))

    oracle = Oracle(ask, ROWS, Penalty())
    monitor = Monitor(Settled(), ask, oracle, None, ROWS, planned * ROWS)
    for used in range(BATCH, passes * ROWS, BATCH):
        oracle.work.gradient_rows, oracle.work.seconds = used, {"gradient": 0.6 * used / ROWS}
        if monitor.is_due(used - BATCH, used / ROWS, clock[0]):
            monitor.scores(torch.zeros(1))
            found.append(used / ROWS)
    return found


@pytest.mark.parametrize("cost", [0.02, 0.1, 0.3])
@pytest.mark.parametrize("passes", [1, 4, 10, 100])
@pytest.mark.parametrize("known", [False, True])
def test_they_add_at_most_a_tenth_and_are_evenly_spread(monkeypatch, passes, cost, known):
    found = evaluations(monkeypatch, passes, cost, passes * known)
    assert len(found) * cost <= 0.1 * passes
    assert bool(found) == (passes > 1)
    assert all(np.diff(found) >= 10 * cost)


def test_with_a_known_budget_the_first_comes_early(monkeypatch):
    found = evaluations(monkeypatch, 10, 0.1, 10)
    assert found[0] < 0.5
    assert len(found) >= 6
