"""The L1 subproblem, judged by its optimality conditions."""

import math

import numpy as np
import pytest

from dist_strme.linear.newton.descent import Gram, Target
from dist_strme.trust_region.problem import LinearShape

EXACT = Target(math.inf, 1e-22, 0.0, 1.0)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("chained", [True, False])
@pytest.mark.parametrize(("intercept", "ridge"), [(False, 0.0), (True, 0.0), (True, 0.1)])
@pytest.mark.parametrize(("rows", "features"), [(80, 37), (25, 40), (3, 1), (150, 130)])
def test_each_penalty_ends_at_its_minimum(
    rows, features, intercept, ridge, chained, compiled, remove_compiler
):
    if not compiled:
        remove_compiler()
    rng = np.random.default_rng(rows)
    X = rng.normal(size=(rows, features)) + 2 * rng.normal(size=(rows, 1))
    X[:, -1] = X[:, 0]
    A = np.c_[X, np.ones((rows, int(intercept)))]
    H, penalised = A.T @ A, np.arange(A.shape[1]) < features
    # Rising again, so that the support also shrinks.
    l1 = np.r_[np.geomspace(20, 0.2, 12), 1, 10]
    shape = (1 if chained else len(l1), len(H))
    x = np.broadcast_to(rng.normal(size=shape) * (rng.random(shape) < 0.5), (len(l1), len(H))).copy()
    g = x @ H - A.T @ rng.normal(size=rows) + ridge * l1[:, None] * x * penalised
    gram = Gram(LinearShape(features, 1, intercept, "squared", features), H.copy())

    step = gram.minimise_each(g.copy(), x, np.c_[l1, ridge * l1], np.zeros(len(H)), EXACT, chained)

    assert step.solved.all()
    np.testing.assert_array_equal(gram.matrix, H)
    image = step.d @ H + ridge * l1[:, None] * step.d * penalised
    slopes, end, bound = g + image, x + step.d, l1[:, None] * penalised
    assert np.where(end == 0, np.abs(slopes) - bound, np.abs(slopes + bound * np.sign(end))).max() < 1e-7
    assert (end[0] == 0).any()
    np.testing.assert_allclose(step.quadratic, (step.d * image).sum(1), rtol=1e-8, atol=1e-9)
    change = (step.d * (g + 0.5 * image) + bound * (np.abs(end) - np.abs(x))).sum(1)
    np.testing.assert_allclose(step.decrease, -change, rtol=1e-8, atol=1e-9)
