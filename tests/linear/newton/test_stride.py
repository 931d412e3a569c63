"""Paths whose penalties are solved several at a time, judged by optimality and by fits of one penalty."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

import dist_strme
from dist_strme.linear.newton.proximal import ProximalNewton
from dist_strme.settings import PathPlan
from tests.linear.newton.optimality import LOSSES, losses_and_slopes, settings_for, targets_for


def weighted_rows(loss, rows, features):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((rows, features)) * (rng.random((rows, features)) < 0.7)
    offsets = None if loss == "cross-entropy" else 0.3 * rng.standard_normal(rows)
    weights = rng.random(rows) * (rng.random(rows) < 0.9)
    return X, targets_for(X, loss, rng), weights / weights.mean(), offsets


def path_of(X, y, weights, offsets, loss, ratio=1.0, **settings):
    plan = PathPlan(2, ratio, count=40, span=0.1)
    settings |= settings_for(loss) | {"sample_weight": weights, "offset": offsets}
    return dist_strme.fit("linear", (X, y), cv=plan, **settings).path


@pytest.mark.parametrize(
    ("form", "shape", "ratio", "intercept"),
    [(np.asarray, (300, 12), 1.0, True), (scipy.sparse.csr_array, (120, 200), 0.6, False)],
)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_penalty_is_solved_and_scored_as_by_the_loop(loss, form, shape, ratio, intercept, monkeypatch):
    X, y, weights, offsets = weighted_rows(loss, *shape)
    problem = form(X), y, weights, offsets, loss, ratio
    path = path_of(*problem, intercept=intercept)
    for l1, l2, flat, bias in zip(
        path.l1, path.l2, path.coefficients.toarray(), path.intercepts, strict=True
    ):
        w = flat.reshape(len(bias), -1).T
        margins = X @ w + bias + (0 if offsets is None else offsets[:, None])
        slopes = losses_and_slopes(margins, y, loss)[1] * weights[:, None] / len(y)
        g = X.T @ slopes + l2 * w
        assert np.where(w == 0, np.abs(g) - l1, np.abs(g + l1 * np.sign(w))).max() < 1e-6
        assert np.abs(slopes.sum(0)).max() * intercept < 1e-6

    monkeypatch.setattr(ProximalNewton, "can_stride", lambda _: False)
    one_by_one = path_of(*problem, intercept=intercept)
    np.testing.assert_allclose(path.losses, one_by_one.losses, rtol=1e-3)
    assert path.iterations < (0.5 if shape[1] < 100 else 1.1) * one_by_one.iterations


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_path_is_the_same_without_a_compiler_and_in_float32(loss, remove_compiler):
    problem = *weighted_rows(loss, 300, 12), loss
    compiled, narrow = path_of(*problem), path_of(*problem, dtype="float32")
    remove_compiler()
    for other, error in ((path_of(*problem), 1e-6), (narrow, 2e-3)):
        np.testing.assert_allclose(other.coefficients.toarray(), compiled.coefficients.toarray(), atol=error)
        np.testing.assert_allclose(other.losses, compiled.losses, rtol=max(error, 1e-4))


def test_a_fold_keeps_its_digits_when_it_leaves_out_a_huge_value():
    X, y, _, _ = weighted_rows("squared", 300, 12)
    X[0, 2] = 1e9
    roles = np.ones((1, 300), np.int8)
    roles[0, 0], roles[0, 1:100] = 0, 2
    plan = PathPlan(1, 1.0, strengths=(0.1, 0.05, 0.01), roles=roles)
    path = dist_strme.fit("linear", (X, y), loss="squared", cv=plan).path
    models = [Lasso(alpha, tol=1e-12).fit(X[100:], y[100:]) for alpha in plan.strengths]
    expected = [0.5 * np.mean((model.predict(X[1:100]) - y[1:100]) ** 2) for model in models]
    np.testing.assert_allclose(path.losses[0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("loss", "shape", "ratio"),
    [("logistic", (300, 12), 1.0), ("squared", (60, 300), 1.0), ("logistic", (300, 12), 0.0)],
)
def test_a_path_resumes_anywhere_to_the_bit(loss, shape, ratio, tmp_path):
    data, plan = weighted_rows(loss, *shape)[:2], PathPlan(2, ratio, count=40, span=0.05)
    whole = dist_strme.fit("linear", data, loss=loss, cv=plan)
    result, stops = dist_strme.fit("linear", data, loss=loss, cv=plan, passes=5, out=tmp_path), 1
    while result.stop_reason != "converged":
        result, stops = dist_strme.resume(tmp_path, data=data, passes=result.passes + 25), stops + 1
    assert stops > 4
    np.testing.assert_array_equal(result.path.losses, whole.path.losses)
    np.testing.assert_array_equal(result.path.coefficients.toarray(), whole.path.coefficients.toarray())
