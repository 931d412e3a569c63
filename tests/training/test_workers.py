"""One process and any number of Ray actors follow the same path."""

import warnings

import numpy as np
import pytest
import scipy.sparse

from dist_strme import Record, api
from dist_strme.launch.contract import Driver, Resources
from dist_strme.launch.launcher import launch
from dist_strme.models.blueprint import Blueprint
from dist_strme.settings import PathPlan, Settings
from dist_strme.training.events import Finished, Started
from dist_strme.training.methods import METHODS
from dist_strme.training.rank.program import RankProgram
from tests.problems import classes, flat, write_libsvm

OPTIMA = {
    "a9a": 0.324506924713757,
    "ijcnn1": 0.203007393487585,
    "german.numer": 0.472029059086105,
    "mushrooms": 0.012653620497609,
    "reuters.bz2": 0.123050709701208,
    "letter.scale": 1.173134933872835,
}


class Series(Driver):
    """Runs many fits on one group, since starting actors takes far longer than these fits do."""

    def __init__(self, cases):
        self.jobs = [
            api._job(Blueprint.of(model), data, None, Settings(monitor_every=0, **settings), None)
            for model, data, settings in cases
        ]
        self.runs = []

    def run(self, workers):
        self.runs = []
        launch(self, Resources(workers=workers))
        assert [run["started"].workers for run in self.runs] == [workers or 1] * len(self.jobs)
        return self.runs

    def program(self, rank, size):
        programs = [RankProgram(job.part(rank, size)) for job in self.jobs]
        return lambda group, channel: [program(group, channel) for program in programs] and None

    def receive(self, event):
        if isinstance(event, Started):
            self.runs.append({"started": event, "history": []})
        elif isinstance(event, Record):
            self.runs[-1]["history"].append(event)
        elif isinstance(event, Finished):
            self.runs[-1]["finished"] = event

    def stop_request(self):
        return None

    def restarting(self, cause):
        raise AssertionError(cause)

    def warn(self, message):
        warnings.warn(message, stacklevel=2)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    X, y = classes(rows=3001)
    order = np.argsort(y, kind="stable")
    # Sorted by label. The long lines at its start make the byte ranges hold uneven numbers of rows.
    X[order[500:]] = X[order[500:]].round(1)
    by_label = write_libsvm(tmp_path_factory.mktemp("data") / "sorted.txt", X[order], y[order])
    wide = scipy.sparse.random_array((200, 5000), density=0.01, format="csr", rng=0), y[:200], X[:200, 0] ** 2
    # Samples of one row and little more leave workers with none.
    small = {"b0": 1, "t0": 1, "radius_floor": False}
    cases = {
        f"linear {name}": ("linear", by_label, {"method": name}) for name in METHODS if name != "strme-kron"
    }
    cases["linear sdlbfgs"][2].update(step_size=0.1, b0=50)
    cases |= {
        "tiny samples": ("linear", by_label, {"method": "strme-dogleg", "l2": 0.1, **small}),
        "a worker with no rows": ("linear", (X[order[[0, -1]]], [0, 1]), {"l2": 0.1}),
        "softmax": ("linear", classes(20_000, count=3), {}),
        "wide and weighted": ("linear", wide, {}),
        "l1": ("linear", by_label, {"l1": 0.01}),
        "l1 on columns": ("linear", (wide[0], np.arange(200) % 9), {"l1": 2e-3}),
        "l1 with a worker with no rows": ("linear", (X[order[[0, -1]]], [0, 1]), {"l1": 0.01}),
        "wide, of mixed scale": (
            "linear",
            (wide[0] * np.logspace(-2, 4, 5000), X[:200, 1]),
            {"loss": "squared"},
        ),
        "gamma, offsets, cv": (
            "linear",
            (X, np.exp(X[:, 0]), None, X[:, 1] ** 2),
            {"loss": "gamma", "cv": PathPlan(2, count=3)},
        ),
        "l1 path": ("linear", by_label, {"cv": PathPlan(2, 1.0, count=30, span=0.05)}),
        "lasso path": ("linear", (X[:, 1:], X[:, 0]), {"loss": "squared", "cv": PathPlan(2, 0.5, count=9)}),
        "mlp tiny samples": ("mlp", by_label, {"method": "strme-1st", "hidden": 4, "warmup": 0, **small}),
        "mlp strme-lsr1": ("mlp", by_label, {"method": "strme-lsr1", "hidden": 4, "activation": "tanh"}),
        "mlp strme-kron": ("mlp", by_label, {"hidden": 4, "activation": "tanh"}),
    }
    shared = {"dtype": "float64", "max_iterations": 30}
    # Networks train in float32 unless told otherwise.
    single = {"dtype": "auto", "hidden": 4, "activation": "tanh"}
    cases |= {
        f"float32 {name}": ("mlp", by_label, {"method": name, **single}) for name in ("strme-1st", "auto")
    }
    cases["float32 linear"] = ("linear", by_label, {"method": "strme-1st", "dtype": "float32"})
    series = Series([(model, data, shared | settings) for model, data, settings in cases.values()])
    return series, dict(zip(cases, series.run(None), strict=True))


@pytest.mark.parametrize("workers", [1, 3])
def test_every_method_makes_the_same_decisions(local_ray, series, workers):
    series, alone = series
    assert any(not record.accepted for record in alone["linear strme-lsr1"]["history"])
    for (name, expected), run in zip(alone.items(), series.run(workers), strict=True):
        decisions = [[(each.accepted, each.sample_size) for each in r["history"]] for r in (run, expected)]
        assert decisions[0] == decisions[1], name
        assert len(decisions[0]) == 30 or run["finished"].stop.reason == "converged", name
        ours, theirs = flat(run["finished"].weights), flat(expected["finished"].weights)
        single = name.startswith("float32")
        assert run["started"].settings.dtype == ("float32" if single else "float64"), name
        assert (ours - theirs).abs().max() < (1e-3 if single else 1e-8), name
        if name.split()[-1] in ("strme-1st", "strme-dogleg", "strme-lsr1") and name.startswith("linear"):
            assert run["finished"].collectives == 4 * 30, name


@pytest.mark.parametrize("workers", [None, 2])
def test_the_reference_optima_are_reached(local_ray, real_data, workers):
    cases = [("linear", real_data / name, {"intercept": False}) for name in OPTIMA]
    for optimum, run in zip(OPTIMA.values(), Series(cases).run(workers), strict=True):
        assert run["finished"].stop.reason == "converged"
        assert run["finished"].scores.objective == pytest.approx(optimum, abs=1e-12)
