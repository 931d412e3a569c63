"""The start from the dual, on data like text."""

import numpy as np
import pytest
import scipy.sparse

import dist_strme
from tests.linear.newton.optimality import losses_and_slopes, parameters


def documents(scale=0.2):
    rng = np.random.default_rng(0)
    X = scale * (rng.random((300, 900)) < 1 / np.arange(2, 902) ** 0.7)
    y = X @ rng.standard_normal(900) / scale + rng.logistic(size=300) > 1
    return scipy.sparse.csr_array(X), y * 1, rng.choice([0, 0.5, 2], 300), rng.uniform(-1, 1, 300)


def largest_slope(result, X, y, weights, offsets):
    weight, bias = parameters(result)
    slopes = losses_and_slopes(X @ weight + bias + offsets[:, None], y, "logistic")[1]
    slopes *= weights[:, None] / weights.sum()
    return max(
        np.abs(X.T @ slopes + 1e-3 * weight).max(), abs(slopes.sum()) * (result.model.bias is not None)
    )


@pytest.mark.parametrize("intercept", [True, False])
def test_the_start_is_the_minimum(intercept):
    data = documents()
    result = dist_strme.fit("linear", data, l2=1e-3, intercept=intercept)
    assert result.stop_reason == "converged" and result.iterations <= 1
    assert largest_slope(result, *data) < 1e-7
    counted = dist_strme.fit("linear", data, l2=1e-3, intercept=intercept, passes=100)
    assert counted.iterations > 3 and counted.objective == pytest.approx(result.objective, rel=1e-12)


@pytest.mark.parametrize("scale", [1.5, 100])
def test_newton_finishes_where_descent_is_slow(scale):
    data = documents(scale)
    result = dist_strme.fit("linear", data, l2=1e-3)
    assert result.stop_reason == "converged" and largest_slope(result, *data) < 1e-6 * scale


def test_workers_find_the_same_start(local_ray):
    alone, shared = (dist_strme.fit("linear", documents(), l2=1e-3, tol=0.1, workers=n) for n in (None, 2))
    assert (shared.workers, shared.iterations) == (2, 0)
    np.testing.assert_allclose(parameters(shared)[0], parameters(alone)[0], atol=1e-12)
