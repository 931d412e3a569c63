"""``converged`` means at the optimum, and a problem without one says so."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, Ridge

import dist_strme
from dist_strme.linear.newton.costs import Costs
from tests.linear.newton.optimality import (
    awkward_problem,
    improvement,
    parameters,
    settings_for,
    targets_for,
)


@pytest.mark.parametrize("seed", range(60))
def test_no_scale_offset_or_duplicate_hides_a_better_point(seed):
    X, y, loss, intercept, penalty = awkward_problem(seed)
    result = dist_strme.fit(
        "linear", (X, y), intercept=intercept, max_iterations=80, **settings_for(loss), **penalty
    )
    decrease, objective = improvement(result, X, y, loss, **penalty)
    assert decrease <= 1e-9 * objective + 1e-14 or (result.stop_reason != "converged" and objective < 1e-8)
    assert result.stop_reason == "converged" or objective < 1e-8


@pytest.mark.parametrize("metric", ["hessian", "moments"])
@pytest.mark.parametrize("dtype", ["auto", "float32"])
@pytest.mark.parametrize("size", [1e-30, 1e18, 1e30])
def test_a_column_beyond_float32_hides_no_other(size, dtype, metric, monkeypatch):
    monkeypatch.setattr(Costs, "best_metric", lambda *arguments: metric)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 4)) + np.array([0, 0, 0, 30])
    y, scales = targets_for(X - X.mean(0), "logistic", rng), np.array([1, 1, 1, size])
    result = dist_strme.fit("linear", (X * scales, y), l2=0, dtype=dtype)
    expected = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert result.stop_reason == "converged"
    np.testing.assert_allclose(parameters(result)[0][:, 0] * scales, expected.coef_[0], atol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("l1", [0.0, 1e-3])
@pytest.mark.parametrize("size", [1e155, 1e200])
def test_squares_that_overflow_are_refused(size, l1, intercept):
    X = np.random.default_rng(0).standard_normal((100, 2)) * [1, size]
    with pytest.raises(dist_strme.InputError, match="scale of the data"):
        dist_strme.fit("linear", (X, X[:, 0] > 0.3), l1=l1, intercept=intercept)


@pytest.mark.parametrize("density", [1, 0.02, 0.001])
def test_wide_ridge_of_mixed_scale_has_the_coefficients_of_least_norm(density):
    rng = np.random.default_rng(1)
    width = 3000 if density > 0.01 else 30_000
    X = rng.standard_normal((60, width)) * np.logspace(-3, 6, width) * (rng.random((60, width)) < density)
    y = rng.standard_normal(60)
    result = dist_strme.fit(
        "linear", (X if density == 1 else scipy.sparse.csr_array(X), y), loss="squared", l2=1 / 60
    )
    expected = Ridge(solver="svd").fit(X, y).coef_
    assert result.stop_reason == "converged"
    assert np.linalg.norm(parameters(result)[0][:, 0] - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("rows", [400, 40_000])
@pytest.mark.parametrize(
    ("loss", "reason"),
    [
        ("logistic", "separable"),
        ("cross-entropy", "separable"),
        ("poisson", "unbounded"),
        ("tweedie", "unbounded"),
    ],
)
def test_a_category_with_one_outcome_leaves_no_optimum(loss, reason, rows):
    rng = np.random.default_rng(2)
    X = np.c_[rng.standard_normal((rows, 3)), np.arange(rows) < 20]
    y = targets_for(X, loss, rng)
    assert dist_strme.fit("linear", (X, y), l2=0, **settings_for(loss)).stop_reason == "converged"
    y[:20] = 0
    assert dist_strme.fit("linear", (X, y), l2=0, **settings_for(loss)).stop_reason == reason
    assert dist_strme.fit("linear", (X, y), **settings_for(loss)).stop_reason == "converged"


def test_targets_that_leave_an_intercept_no_optimum():
    X = np.random.default_rng(3).standard_normal((90, 2))
    with pytest.raises(dist_strme.InputError, match="is 0 in target column 2"):
        dist_strme.fit("linear", (X, np.tile([1.0, 0.0], (90, 1))), loss="poisson")
    with pytest.raises(dist_strme.InputError, match="Every target with any weight is 0"):
        dist_strme.fit("linear", (X, np.zeros(90)), loss="poisson")
    assert (
        dist_strme.fit("linear", (abs(X), np.zeros(90)), loss="poisson", intercept=False, l2=0).stop_reason
        == "unbounded"
    )
    y = np.arange(90) % 3
    result = dist_strme.fit("linear", (X, y), sample_weight=y != 1)
    assert result.stop_reason == "separable" and "class 1" in result.stop_message


@pytest.mark.parametrize("size", [1e-30, 1e30])
@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
def test_the_scale_of_the_targets_only_moves_the_intercept(loss, size):
    rng = np.random.default_rng(4)
    X = rng.standard_normal((500, 3))
    y = targets_for(X, loss, rng)
    plain, scaled = (dist_strme.fit("linear", (X, y * s), l2=0, **settings_for(loss)) for s in (1, size))
    assert scaled.stop_reason == "converged"
    np.testing.assert_allclose(scaled.predict(X) / size, plain.predict(X), rtol=1e-5)


@pytest.mark.parametrize("method", ["adagrad", "sdlbfgs"])
def test_a_baselines_default_budget_is_ten_thousand_batches(method):
    X = np.random.default_rng(5).standard_normal((30_000, 2))
    result = dist_strme.fit("linear", (X, X[:, 0] > 0), method=method, callbacks=lambda record: True)
    assert result.settings["passes"] == 10_000 * 3 / 30_000


def test_small_counts_beside_huge_ones_are_not_taken_for_unbounded():
    group = np.arange(500) < 5
    y = np.random.default_rng(6).poisson(np.where(group, 1, 1e6 * np.exp(np.linspace(0, 3, 500))))
    result = dist_strme.fit("linear", (np.c_[group, np.linspace(0, 3, 500)], y), loss="poisson", l2=0)
    assert result.stop_reason == "converged" and 0 < y[:5].sum() < 20
