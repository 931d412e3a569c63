"""Made-up runs."""

import math

from dist_strme.record import Record
from dist_strme.report import RunView

SUMMARY = {
    "method": "strme-1st",
    "objective": 0.123456,
    "test_accuracy": 0.875,
    "passes": 2.0,
    "train_seconds": 1.5,
    "stop_reason": "pass-budget",
    "stop_message": "2 passes reached the budget of 2",
    "phase_seconds": {"gradient": 1.0, "trial": 0.25, "coordinator": 0.25},
    "load_seconds": 0.5,
}


def record(k, **changes):
    totals = {
        "passes": k / 10,
        "gradient_rows": 100 * k,
        "loss_rows": 0,
        "curvature_rows": 0,
        "seconds": k / 20,
    }
    sample = {"sample_size": 10 + k, "loss": 1 / k + 0.1 * math.sin(k) ** 2, "gradient_norm": 1 / k}
    step = {"accepted": k % 4 > 0, "radius": 2.0 ** -(k % 5), "mu": 2.0 ** (k % 3)}
    scores = {"objective": 1 / k, "train_accuracy": 0.9, "test_accuracy": 0.8} if k % 5 == 0 else {}
    return Record(k, **totals | sample | step | scores | changes)


def view(name="first", iterations=20, summary=SUMMARY, settings=None, **changes):
    history = [record(k, **changes) for k in range(1, iterations + 1)]
    return RunView(name, history, settings or {"method": "strme-1st", "mu_max": 1000.0}, summary)
