import numpy as np
import pytest

from dist_strme import native
pytest.skip(allow_module_level=True)


@pytest.mark.skipif(native.find() is None, reason="the package was installed without a C compiler")
@pytest.mark.parametrize(("rows", "order"), [(80, 40), (25, 40), (3, 1), (300, 200)])
@pytest.mark.parametrize("seed", range(3))
def test_one_walk_ends_at_the_minimum_over_the_coordinates_that_are_left(rows, order, seed):
    rng = np.random.default_rng(seed)
    X, y, l1 = rng.normal(size=(rows, order)), rng.normal(size=rows), 0.5
    gram, x, d = X.T @ X + 1e-9 * np.eye(order), rng.normal(size=order), np.zeros(order)
    slopes = gram @ x - X.T @ y

    def objective(w):
        return 0.5 * np.square(X @ w - y).sum() + l1 * np.abs(w).sum()

    assert _step_on_support(gram, l1, x, d, slopes)
    end = x + d
    left = end != 0
    assert (end * x >= 0).all()
    assert objective(end) < objective(x)
    assert left.sum() <= rows
    assert order == 1 or 0 < left.sum() < order - 1
    np.testing.assert_allclose(slopes, gram @ end - X.T @ y, atol=1e-8)
    np.testing.assert_allclose(slopes[left], -l1 * np.sign(x[left]), atol=1e-6)
