"""L1 fits, judged by their optimality conditions."""

import numpy as np
import pytest
import scipy.sparse

import dist_strme
from dist_strme.linear.newton.costs import Costs
from tests.linear.newton.optimality import LOSSES, losses_and_slopes, parameters, settings_for, targets_for


def violation(result, X, y, loss, l1, l2):
    weight, bias = parameters(result)
    slopes = losses_and_slopes(X @ weight + bias, y, loss)[1] / len(y)
    g = X.T @ slopes + l2 * weight
    excess = np.where(weight == 0, (np.abs(g) - l1).clip(0), np.abs(g + l1 * np.sign(weight)))
    return max(excess.max(), np.abs(slopes.sum(0)).max() * (result.model.bias is not None))


def problem(loss, form=scipy.sparse.csr_array, rows=300, features=400):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, features)) * (rng.random((rows, features)) < 0.1)
    X[:, :8] = rng.standard_normal((rows, 8))
    return form(X), targets_for(X, loss, rng)


@pytest.fixture(params=["matrix", "columns"])
def hessian(request, monkeypatch):
    monkeypatch.setattr(Costs, "prefers_matrix", lambda *arguments: request.param == "matrix")


@pytest.mark.parametrize(
    ("form", "intercept", "l2"), [(np.asarray, True, 0), (scipy.sparse.csr_array, False, 0.01)]
)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_solution_is_optimal_and_has_exact_zeros(loss, form, intercept, l2, hessian):
    X, y = problem(loss, form)
    result = dist_strme.fit("linear", (X, y), l1=0.015, l2=l2, intercept=intercept, **settings_for(loss))
    assert result.stop_reason == "converged" and result.iterations < 30
    assert violation(result, X, y, loss, 0.015, l2) < 1e-6
    assert 0 < np.count_nonzero(parameters(result)[0]) < 300


@pytest.mark.parametrize("loss", ["logistic", "cross-entropy", "tweedie"])
def test_without_a_compiler_the_answer_is_the_same(loss, hessian, remove_compiler):
    X, y = problem(loss)
    settings = {
        "l1": 0.02,
        "offset": None if loss == "cross-entropy" else np.linspace(0, 1, 300),
        **settings_for(loss),
    }
    compiled = parameters(dist_strme.fit("linear", (X, y), **settings))[0]
    remove_compiler()
    plain = parameters(dist_strme.fit("linear", (X, y), **settings))[0]
    np.testing.assert_array_equal(plain != 0, compiled != 0)
    np.testing.assert_allclose(plain, compiled, atol=1e-6)


def test_a_rare_feature_that_the_hessians_rows_miss():
    rng = np.random.default_rng(1)
    X = np.c_[rng.standard_normal((60_000, 20)), np.eye(60_000, 5) * 1e4]
    y = targets_for(X, "gamma", rng)
    result = dist_strme.fit("linear", (X, y), loss="gamma", l1=1e-3, l2=0)
    assert result.stop_reason == "converged" and violation(result, X, y, "gamma", 1e-3, 0) < 1e-5


def test_a_start_far_from_the_minimum_is_damped():
    X, y = problem("logistic", np.asarray)
    model = dist_strme.fit("linear", (X, y), l1=0.02).model
    expected = model.weight.detach().clone()
    model.weight.data[:, :20] = 50
    result = dist_strme.fit(model, (X, y), l1=0.02)
    assert result.stop_reason == "converged" and not all(record.accepted for record in result.history)
    np.testing.assert_allclose(model.weight.detach(), expected, atol=1e-5)


def test_a_resumed_run_repeats_the_whole_one(tmp_path, hessian):
    data, settings = problem("cross-entropy"), {"l1": 0.01}
    whole = dist_strme.fit("linear", data, **settings)
    dist_strme.fit("linear", data, max_iterations=3, out=tmp_path, **settings)
    resumed = dist_strme.resume(tmp_path, data=data, max_iterations=100)
    assert [record.loss for record in resumed.history] == [record.loss for record in whole.history]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("mlp", {"l1": 0.1}, "l1 is for linear models"),
        ("linear", {"l1": 0.1, "method": "strme-lsr1"}, "l1 is for linear models"),
        ("linear", {"l1": 0.1, "max_batch": 10}, "needs every row"),
        ("linear", {"l1": -1}, "l1 must be at least 0"),
        ("mlp", {"cv": 3}, "cv is for linear models"),
        ("linear", {"cv": 301}, "only 300 rows"),
        ("linear", {"loss": "tweedie"}, "needs power"),
        ("linear", {"loss": "poisson", "power": 1.5}, "no other loss"),
        ("linear", {"loss": "tweedie", "power": 3}, "at most 2"),
        ("linear", {"loss": "gamma"}, "needs targets above 0"),
        ("mlp", {"loss": "gamma"}, "for linear models"),
        ("mlp", {"offset": np.zeros(300)}, "An offset is for linear models"),
        ("linear", {"offset": np.full(300, np.inf)}, "offset is inf"),
        ("linear", {"offset": np.zeros(300), "loss": "cross-entropy"}, "changes nothing"),
        ("linear", {"weight": -np.ones(300)}, "not negative"),
    ],
)
def test_what_would_be_ignored_or_is_out_of_range_is_refused(model, settings, message):
    with pytest.raises(dist_strme.InputError, match=message):
        dist_strme.fit(model, problem("logistic", np.asarray), **settings)
