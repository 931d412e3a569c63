import numpy as np
import pytest
import scipy.linalg
import torch

from dist_strme.linear.newton import cholesky


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", [1, 7, 8, 9, 33, 100])
def test_the_factor_and_its_solves_are_scipys(order, dtype, compiled, remove_compiler):
    if not compiled:
        remove_compiler()
    rng = np.random.default_rng(order)
    A = rng.normal(size=(3 * order, order)) * np.logspace(-3, 3, order)
    matrix = torch.from_numpy(A.T @ A).to(dtype)
    mean = matrix.double().numpy() / len(A)
    scale = torch.from_numpy(mean.diagonal()[:, None] ** -0.5)
    expected = scipy.linalg.cholesky(mean * (scale * scale.T).numpy() + 0.01 * np.eye(order), lower=True)

    factor, pivot = cholesky.factorise(matrix, scale, 1 / len(A), 0.01)

    np.testing.assert_allclose(factor, expected, atol=1e-12)
    assert pivot == pytest.approx(expected.diagonal().min() ** 2)
    for columns in (1, 3, 8, 26):
        right = rng.normal(size=(order, columns))
        solution = scale.numpy() * scipy.linalg.cho_solve((expected, True), scale.numpy() * right)
        for layout in (factor, factor.contiguous()):
            found = cholesky.solve(layout, scale, torch.from_numpy(right.ravel()))
            np.testing.assert_allclose(found, solution.ravel(), rtol=1e-8)


@pytest.mark.parametrize("entry", [2.0, np.nan])
def test_a_matrix_that_is_not_positive_has_no_pivot(entry):
    matrix = torch.eye(20, dtype=torch.float64)
    matrix[3, 17] = matrix[17, 3] = entry
    assert cholesky.factorise(matrix, torch.ones(20, 1, dtype=torch.float64), 1.0, 0.0)[1] == 0
