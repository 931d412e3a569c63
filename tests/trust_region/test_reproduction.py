"""The code behind scripts/reproduce-paper, on small made-up files under the real names."""

import struct

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks.paper import figures, measurements, running
from benchmarks.paper.plan import FULL, QUICK, Plan
from benchmarks.paper.store import Store, Trace

PLAN = Plan(seeds=2, logistic_passes=3, network_passes=5, tuning_seeds=1, tuning_passes=2)


def write_idx(path, values):
    header = struct.pack(f">2xBB{values.ndim}I", 8, values.ndim, *values.shape)
    path.write_bytes(header + values.astype(np.uint8).tobytes())


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    for name in ("a9a", "ijcnn1"):
        features = rng.normal(size=(200, 9))
        dump_svmlight_file(features, np.sign(features[:, 0] + rng.normal(size=200)), str(folder / name))
    (folder / "mnist").mkdir()
    for part in ("train", "t10k"):
        images = rng.integers(256, size=(100, 4, 4))
        write_idx(folder / f"mnist/{part}-images-idx3-ubyte", images)
        write_idx(folder / f"mnist/{part}-labels-idx1-ubyte", images[:, 0].argmax(1))
    store = Store(folder / "runs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DIST_STRME_DATA", str(folder))
        patch.setattr(
            "dist_strme.data.readers.named._download", lambda name, cache: pytest.fail(f"{name} not found")
        )
        running.complete(PLAN.runs(), store, jobs=1)
    return store


def test_the_eight_figures_are_drawn(store, tmp_path):
    paths = figures.draw_all(PLAN, store, tmp_path)
    assert sorted(tmp_path.iterdir()) == paths
    assert [path.read_bytes()[:4] for path in paths] == [b"\x89PNG"] * 8


def test_the_tables_give_the_median_and_the_range(store):
    low, high = sorted(trace.objective[-1] for trace in store.get(PLAN.network("storm-lsr1")))
    assert f"{(low + high) / 2:.4f} ({low:.4f} to {high:.4f})" in measurements.tables(PLAN, store)


def test_no_run_ends_below_the_optimum(store):
    (optimum,) = store.get([PLAN.optimum("a9a")])
    assert optimum.stop_reason == "converged"
    for trace in store.get([run for run in PLAN.runs() if run.data == "a9a"]):
        assert trace.objective.min() >= optimum.objective[-1] - 1e-12


def test_finished_runs_are_not_repeated(store, capsys):
    running.complete(PLAN.runs(), store, jobs=1)
    assert capsys.readouterr().err == f"{len(PLAN.runs())} of {len(PLAN.runs())} runs are finished already.\n"


def test_runs_of_different_settings_have_different_files(store):
    runs = {*FULL.runs(), *QUICK.runs()}
    assert len({store.path(run) for run in runs}) == len(runs)


def test_the_success_ratio_is_accepted_over_rejected_steps():
    trace = Trace(*[np.zeros(4)] * 5, np.array([True, False, True, False]), "pass-budget", 0.0)
    np.testing.assert_array_equal(trace.success_ratio(), [np.nan, 1, 2, 1])
