"""What ``fit`` promises of models, data, budgets and settings."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
import torch.nn.functional as F

import dist_strme
from dist_strme import InputError
from tests.problems import classes, flat

X, y = classes()


class Items(torch.utils.data.Dataset):
    def __len__(self):
        return len(y)

    def __getitem__(self, index):
        return torch.from_numpy(X[index]), int(y[index])


@pytest.fixture(scope="module")
def optimum():
    def objective(x):
        return np.logaddexp(0, (1 - 2 * y) * (X @ x[:-1] + x[-1])).mean() + 0.005 * x[:-1] @ x[:-1]

    return scipy.optimize.minimize(objective, np.zeros(7), tol=1e-12)


@pytest.mark.parametrize(
    "data",
    [
        (X, y),
        (torch.from_numpy(X), torch.from_numpy(y)),
        (scipy.sparse.coo_matrix(X), 2 * y - 1),
        (np.asfortranarray(X), np.array(["no", "yes"])[y]),
        (X.reshape(-1, 2, 3), y.astype(bool)),
        Items(),
    ],
)
def test_every_form_of_data_gives_the_optimum(data, optimum):
    result = dist_strme.fit("linear", data, l2=0.01)
    assert result.objective == pytest.approx(optimum.fun, abs=1e-11)
    np.testing.assert_allclose(flat(result.model.state_dict()), optimum.x, atol=1e-5)


@pytest.mark.parametrize("method", ["strme-dogleg", "storm-dogleg", "strme-lsr1", "strme-1st"])
def test_the_papers_methods_converge_too(method, optimum):
    result = dist_strme.fit("linear", (X, y), l2=0.01, method=method, tol=1e-7)
    assert result.stop_reason == "converged"
    assert result.objective == pytest.approx(optimum.fun, abs=1e-11)


def test_a_linear_layer_is_trained_in_place_and_keeps_its_type(optimum):
    model = torch.nn.Linear(6, 1)
    result = dist_strme.fit(model, (X, y), l2=0.01)
    assert result.model is model
    assert (model.weight.dtype, result.method) == (torch.float32, "strme-newton")
    np.testing.assert_allclose(flat(model.state_dict()), optimum.x, atol=1e-5)


def test_a_linear_layer_with_a_loss_of_ones_own_keeps_its_intercept_unpenalised(optimum):
    def loss(outputs, targets):
        return F.binary_cross_entropy_with_logits(outputs[:, 0], targets.double())

    model = torch.nn.Linear(6, 1, dtype=torch.float64)
    result = dist_strme.fit(model, (X, y), l2=0.01, loss=loss, method="strme-dogleg", passes=100)
    assert result.objective == pytest.approx(optimum.fun, abs=1e-11)


def test_the_summary_is_that_of_the_returned_network():
    test = classes(seed=1)
    result = dist_strme.fit("mlp", (X, y), test=test, hidden=5, l2=1e-3, passes=3)
    with torch.no_grad():
        outputs = result.model(torch.from_numpy(X).float())
        objective = (
            F.cross_entropy(outputs, torch.from_numpy(y))
            + 5e-4 * flat(result.model.state_dict()).square().sum()
        )
    assert result.objective == pytest.approx(float(objective), rel=1e-5)
    assert result.test_accuracy == (result.predict(test[0]) == test[1]).mean()
    assert result.history[-1].objective == result.history[-1]["objective"] == result.objective
    assert 3 <= result.passes < 4.1


def test_micro_batches_change_only_the_rounding():
    whole, split = (
        dist_strme.fit("linear", (X, y), method="strme-lsr1", max_iterations=15, micro_batch=most)
        for most in (None, 7)
    )
    torch.testing.assert_close(
        flat(split.model.state_dict()), flat(whole.model.state_dict()), rtol=0, atol=1e-9
    )


def test_regression_predicts_values_and_has_no_accuracy():
    counts = np.random.default_rng(0).poisson(np.exp(X[:, 0]))
    result = dist_strme.fit("linear", (X, counts), loss="poisson")
    assert result.train_accuracy is None
    assert result.predict(X).mean() == pytest.approx(counts.mean(), rel=1e-6)
    with pytest.raises(InputError, match="no class probabilities"):
        result.predict_proba(X)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"passes": 2}, "pass-budget"),
        ({"max_rows": 500}, "row-budget"),
        ({"max_iterations": 2}, "iteration-budget"),
        ({"max_time": 1e-9}, "time-budget"),
        ({"callbacks": [lambda record: record.iteration == 3]}, "callback"),
    ],
)
def test_each_budget_has_its_reason(settings, reason):
    result = dist_strme.fit("linear", (X, y), method="strme-1st", **settings)
    assert result.stop_reason == reason
    assert len(result.history) == result.iterations <= 6


def test_monitoring_is_in_no_count():
    quiet, watched = (
        dist_strme.fit("linear", (X, y), method="adagrad", passes=3, monitor_every=n) for n in (0, 0.5)
    )
    assert [sum(record.objective is not None for record in run.history) for run in (quiet, watched)] == [1, 6]
    assert (watched.passes, watched.loss_rows, watched.objective) == (quiet.passes, 0, quiet.objective)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("linear", {"method": "strme-lrs1"}, "Did you mean 'strme-lsr1'"),
        ("linear", {"pases": 3}, "Did you mean 'passes'"),
        ("linear", {"epochs": 3}, "Did you mean 'passes'"),
        ("linear", {"method": "STRME-2st"}, "Did you mean 'strme-dogleg'"),
        ("linear", {"lr": 0.1}, "Leave out lr"),
        ("linear", {"l2": -1}, "l2 must be at least 0, not -1"),
        ("linear", {"workers": 1.5}, "whole number"),
        ("linear", {"holdout": 0.1, "test": (X, y)}, "not both"),
        ("linear", {"tensorboard": True}, "needs out"),
        ("resnet81", {}, "Did you mean 'resnet18'"),
        ("cnn", {}, "takes images"),
        ("missing.py:build", {}, "does not exist"),
        ("mlp", {"method": "strme-dogleg"}, "dense Hessian"),
        ("mlp", {"method": "strme-newton"}, "for linear models"),
        (torch.nn.Linear(5, 1), {}, "takes 5 features, and the data has 6"),
        (torch.nn.Linear(6, 3), {"loss": "squared"}, "3 outputs do not fit"),
        (torch.nn.Linear, {}, "Linear needs 'in_features'"),
        (3, {}, "must be a torch.nn.Module or a name"),
    ],
)
def test_bad_settings_are_named(model, settings, message):
    with pytest.raises(InputError, match=message):
        dist_strme.fit(model, (X, y), **settings)


def test_bad_input_is_found_before_ray_is_imported_and_one_process_never_imports_it():
    script = """
import sys, pytest, dist_strme
assert "torch" not in sys.modules
dist_strme.fit("linear", ([[0.0], [1.0], [2.0]], [0, 1, 0]))
with pytest.raises(dist_strme.InputError, match="NaN"):
    dist_strme.fit("linear", ([[0.0], [float("nan")]], [0, 1]), workers=2)
print("ray" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.stdout, done.stderr) == ("False\n", "")


def test_whole_number_features_reach_a_module_that_wants_floats():
    class Wrapped(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(6, 2)

        def forward(self, rows):
            return self.layer(rows)

    whole = (10 * X).astype(int)
    result = dist_strme.fit(Wrapped(), (whole, y), passes=5)
    assert (result.predict(whole) == y).mean() == result.train_accuracy > 0.7


def test_two_logistic_outputs_give_their_own_probabilities():
    result = dist_strme.fit(torch.nn.Sequential(torch.nn.Linear(6, 2)), (X, y), loss="logistic", passes=20)
    own = result.model(torch.from_numpy(X).float()).sigmoid().detach()
    np.testing.assert_allclose(result.predict_proba(X), own / own.sum(1, keepdim=True), atol=1e-6)


def test_labels_from_one_and_weights_on_one_class_are_explained():
    with pytest.raises(InputError, match="class indices from 0"):
        dist_strme.fit(torch.nn.Linear(6, 2), (X, y + 1))
    with pytest.raises(InputError, match="Only one class has any weight"):
        dist_strme.fit("linear", (X, y), sample_weight=y)


@pytest.mark.filterwarnings("error")
def test_a_fit_that_float32_cannot_hold_is_pointed_out():
    stamps, targets = X + 1.7e9 * np.eye(6)[0], X[:, 0] + X[:, 1] ** 2
    with pytest.warns(UserWarning, match='Pass dtype="float64"'):
        dist_strme.fit(torch.nn.Linear(6, 1), (stamps, targets))
    for rows, settings in ((stamps, {"dtype": "float64"}), (X, {})):
        result = dist_strme.fit(torch.nn.Linear(6, 1), (rows, targets), l2=0, **settings)
        assert np.mean((result.predict(rows) - targets) ** 2) / 2 == pytest.approx(result.objective, rel=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_row_that_gets_no_prediction_is_pointed_out(tmp_path, end):
    result, path = dist_strme.fit("linear", (X[:, :2], y)), tmp_path / "rows.csv"
    path.write_bytes(end.join(["a,b", "1,1", ",", "3,3", ""]).encode())
    with pytest.warns(UserWarning, match="line 3: the row has only empty cells"):
        assert len(result.predict(path)) == 2
    path.write_bytes(end.join(["a,b", "1,1", "", "3,3", "", ""]).encode())
    assert len(result.predict(path)) == 2
