"""The user's own rules, curvature and rows. The examples are those of docs/extending.md."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import dist_strme
from tests.trust_region.problems import LOGISTIC, flat

PAGE = Path(__file__).parents[2] / "docs/extending.md"
RESULTS = ("ruled", "curved", "stopped", "online")


def run_examples(workers):
    first, *others = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    names = {"__name__": "__main__"}
    exec(first, names)
    names["workers"] = workers
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("\n".join(others), names)
    return names


@pytest.fixture(scope="module")
def examples():
    return run_examples(None)


def test_the_rules_of_the_example_set_radius_and_sample_size(examples):
    history = examples["ruled"].history
    assert [record.sample_size for record in history] == [100 + k**2 for k in range(len(history))]
    assert [r.radius for r in history] == [r.mu * min(r.gradient_norm, 0.25) for r in history]
    assert max(record.gradient_norm for record in history) > 0.25


def test_the_curvature_of_the_example_trains(examples):
    result = examples["curved"]
    assert result.settings["curvature"] == "custom"
    assert result.gradient_rows == 2 * sum(record.sample_size for record in result.history)
    assert result.train_accuracy > 0.9


def test_the_callback_of_the_example_stops_at_its_first_chance(examples):
    result = examples["stopped"]
    assert result.stop_reason == "callback"
    assert [record for record in result.history if examples["good_enough"](record)] == result.history[-1:]


def test_the_online_example_finds_the_truth(examples):
    result = examples["online"]
    assert (result.stop_reason, result.passes, result.rows) == ("row-budget", None, None)
    assert result.history[-2].gradient_rows < 20_000 <= result.gradient_rows
    np.testing.assert_allclose(flat(result.model), examples["truth"], atol=0.01)


def test_the_examples_take_the_same_path_on_two_workers(examples, local_ray):
    distributed = run_examples(2)
    for name in RESULTS:
        one, two = examples[name], distributed[name]
        assert two.workers == 2
        assert [record.accepted for record in two.history] == [record.accepted for record in one.history]
        np.testing.assert_allclose(flat(two.model), flat(one.model), rtol=1e-6, atol=1e-8, err_msg=name)


def test_a_curvature_is_copied_and_checkpointed(examples, tmp_path):
    curvature = examples["Secant"]()
    whole = LOGISTIC.fit(curvature=curvature, max_iterations=12)
    assert curvature.bend == 1.0

    LOGISTIC.fit(curvature=curvature, max_iterations=6, out=tmp_path / "run")
    again = {
        "model": torch.nn.Linear(5, 1, bias=False).double(),
        "data": (LOGISTIC.features, LOGISTIC.labels),
    }
    resumed = dist_strme.resume(tmp_path / "run", curvature=curvature, max_iterations=12, **again)
    np.testing.assert_array_equal(flat(resumed.model), flat(whole.model))


def test_a_curvature_can_ask_for_hessian_products():
    class Cauchy(dist_strme.Curvature):
        def estimate(self, oracle, x, sample):
            self.oracle = oracle
            return oracle.gradient(x, sample)

        def solve(self, gradient, radius):
            norm = float(gradient.norm())
            bend = float(gradient @ self.oracle.product(gradient)) / norm**2
            length = min(radius, norm / bend)
            return dist_strme.Step(gradient * (-length / norm), length * (norm - 0.5 * length * bend))

    result = LOGISTIC.fit(curvature=Cauchy, b0=LOGISTIC.rows, max_iterations=30)
    assert result.curvature_rows == result.gradient_rows
    assert result.history[-1].ratio == pytest.approx(1, abs=0.01)


def test_a_sample_rule_sees_the_iteration_before_and_is_kept_within_the_data():
    seen = []

    def rule(progress):
        seen.append(progress)
        return [-5, 10.2, 1e99][progress.iteration]

    history = LOGISTIC.fit(method="strme-1st", sample_rule=rule, max_iterations=3).history
    assert [record.sample_size for record in history] == [1, 11, LOGISTIC.rows]
    assert seen[0] == dist_strme.Progress(0, LOGISTIC.rows, None, 0)
    assert seen[2] == dist_strme.Progress(2, LOGISTIC.rows, history[1].radius, 11)


def curvature_with(solve, **attributes):
    return type("Own", (dist_strme.Curvature,), {"solve": staticmethod(solve)} | attributes)


@pytest.mark.parametrize("norm", [torch.linalg.norm, lambda g: np.linalg.norm(g.numpy())])
def test_a_curvature_may_answer_with_any_scalar(norm, tmp_path):
    def solve(g, radius):
        return dist_strme.Step(-radius * g / g.norm(), radius * norm(g))

    own = curvature_with(solve, norm=staticmethod(norm))
    history = LOGISTIC.fit(curvature=own, max_iterations=12, out=tmp_path / "run").history
    usual = LOGISTIC.fit(method="strme-1st", max_iterations=12).history
    assert [record.accepted for record in history] == [record.accepted for record in usual]
    assert {type(record.accepted) for record in history} == {bool}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"curvature": dist_strme.Curvature}, "needs a method solve"),
        ({"curvature": curvature_with(lambda g, radius: (g, 1.0))}, "must return dist_strme.Step"),
        ({"curvature": curvature_with(lambda g, radius: dist_strme.Step(g[:, None], 1))}, r"not \(\(5, 1\)"),
        ({"curvature": curvature_with(lambda g, radius: dist_strme.Step(g.float(), 1))}, "float32"),
        ({"curvature": curvature_with(print, saved="bend")}, "must be a tuple"),
        ({"r1": 400, "mu0": 10}, "radius rule gave inf"),
        ({"radius_rule": lambda mu, norm: -1.0}, "radius rule gave -1"),
        ({"radius_rule": lambda mu, norm: float("nan")}, "radius rule gave nan"),
        ({"radius_rule": lambda mu, norm: None}, "radius rule gave None"),
        ({"radius_rule": 0.5}, "radius_rule must be a function"),
        ({"sample_rule": lambda progress: float("nan")}, "sample-size rule returned"),
        ({"sample_rule": lambda progress: None}, "sample-size rule returned"),
        ({"curvature": "lsr1"}, "must be a dist_strme.Curvature"),
        ({"method": "adagrad", "sample_rule": lambda progress: 10}, "needs a trust-region method"),
    ],
)
def test_a_bad_rule_is_named(settings, message):
    with pytest.raises(dist_strme.InputError, match=message):
        LOGISTIC.fit(**{"method": "strme-1st", "max_iterations": 2} | settings)


def two_clouds(b, rng):
    labels = rng.integers(2, size=b)
    return rng.normal(size=(b, 2)) + 4 * labels[:, None] - 2, np.array(["cat", "dog"])[labels]


@pytest.mark.parametrize("model", ["linear", "mlp"])
@pytest.mark.parametrize("method", ["auto", "strme-1st", "storm-dogleg", "strme-lsr1", "adagrad"])
def test_a_method_trains_online(model, method):
    budget = {"max_rows": 3000, "b0": 50, "max_batch": 500}
    result = dist_strme.fit(model, two_clouds, hidden=[4], activation="tanh", method=method, **budget)
    assert result.stop_reason == "row-budget"
    assert max(record.sample_size for record in result.history) <= 500
    assert result.predict(np.array([[-2.0, -2.0], [2.0, 2.0]])).tolist() == ["cat", "dog"]


def test_online_rows_are_fresh_and_follow_from_the_seed():
    def drawn(seed):
        rows = []

        def draw(b):
            rows.append(torch.randn(b, 2).double())
            return rows[-1], rows[-1].sum(1)

        dist_strme.fit("linear", draw, method="strme-1st", max_rows=2000, seed=seed)
        return torch.cat(rows)

    state, rows = torch.get_rng_state(), drawn(0)
    assert torch.equal(torch.get_rng_state(), state)
    assert len(rows.unique(dim=0)) == len(rows)
    assert torch.equal(rows, drawn(0))
    assert not torch.equal(rows[:100], drawn(1)[:100])


def test_the_generator_may_be_a_keyword():
    results = (
        dist_strme.fit("linear", draw, method="adagrad", max_rows=30)
        for draw in (two_clouds, lambda b, *, rng: two_clouds(b, rng))
    )
    np.testing.assert_array_equal(*(flat(result.model) for result in results))


def test_a_run_does_not_change_between_online_and_fixed_rows(tmp_path):
    rows = two_clouds(100, np.random.default_rng(0))
    for name, first, second in (("a function", two_clouds, rows), ("a fixed data set", rows, two_clouds)):
        dist_strme.fit("linear", first, method="adagrad", max_rows=30, out=tmp_path / name)
        with pytest.raises(dist_strme.InputError, match=f"began on {name}"):
            dist_strme.resume(tmp_path / name, data=second, max_rows=60)
        assert dist_strme.resume(tmp_path / name, data=first, max_rows=60).gradient_rows == 60


def with_a_late_nan(b, rng):
    targets = rng.normal(size=b)
    targets[-1] = np.nan if b < 1000 else 0
    return rng.normal(size=(b, 2)), targets


@pytest.mark.parametrize(
    ("draw", "settings", "message"),
    [
        (two_clouds, {}, "max_rows"),
        (with_a_late_nan, {"max_rows": 100}, "label that is missing"),
        (two_clouds, {"passes": 3}, "max_rows"),
        (two_clouds, {"max_rows": 100, "warmup": 1}, "warmup"),
        (lambda b, rng: two_clouds(b - 1, rng), {"max_rows": 100}, "asked for"),
        (lambda b, rng: two_clouds(b, rng)[0], {"max_rows": 100}, r"return \(X, y\)"),
    ],
)
def test_a_bad_online_run_is_refused(draw, settings, message):
    with pytest.raises(dist_strme.InputError, match=message):
        dist_strme.fit("linear", draw, method="strme-1st", **settings)
