"""What ``strme-lsr1`` costs beyond its gradient evaluations."""

import dist_strme
from benchmarks.devices import now
from benchmarks.networks.solvers import machine
from benchmarks.networks.tasks import Problem


def lsr1_and_bare_seconds(problem: Problem, seed: int) -> tuple[float, float]:
    """Of the iterations after the warm-up, and of a bare loop with two gradients for each of them."""
    settings = {
        "method": "strme-lsr1",
        "l2": problem.task.l2,
        "passes": problem.task.passes,
        "monitor_every": 0,
    }
    result = dist_strme.fit(problem.start(seed), problem.train, seed=seed, **settings, **machine(problem))
    first, *rest = result.history

    (X, y), model, at = problem.train, problem.start(seed), 0
    started = now()
    for record in rest:
        at = at if at + record.sample_size <= len(y) else 0
        rows = slice(at, at + record.sample_size)
        for _ in range(2):
            model.zero_grad()
            problem.loss(model(X[rows]), y[rows]).backward()
        at = rows.stop
    return result.history[-1].seconds - first.seconds, now() - started
