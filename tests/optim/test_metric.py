import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

from dist_strme.networks.roles import Role
from dist_strme.optim.constants import VALUES
from dist_strme.optim.factor import Factor
from dist_strme.optim.metric import Matrices, Rows
from dist_strme.optim.pace import Aim

AIM = Aim(full=False, tested=False, newest=0.1, negligible=0.0)


def ones(count):
    return torch.ones(count).double()


@given(st.integers(1, 128), st.integers(1, 200), st.integers(-12, 12), st.integers(0, 10**6))
def test_the_root_is_scipys_in_float32_at_any_rank_and_scale(width, rank, exponent, seed):
    rows = torch.randn(1, width, rank, generator=torch.Generator().manual_seed(seed))
    factor = Factor(1, width, 128, rows)
    factor.absorb(rows * 10.0**exponent, 1.0)
    factor.renew(1e-3)
    square = (rows[0].double() @ rows[0].double().T).numpy()
    root = scipy.linalg.sqrtm(square / square.diagonal().mean() + 1e-3 * np.eye(width)).real
    assert np.linalg.norm(factor.root[0, 0].double().numpy() @ root - np.eye(width), 2) < 0.05


def test_the_root_survives_the_users_fast_products():
    rows, before = torch.randn(1, 128, 2), torch.get_float32_matmul_precision()
    exact, fast = Factor(1, 128, 128, rows), Factor(1, 128, 128, rows)
    exact.absorb(rows, 1.0), fast.absorb(rows, 1.0), exact.renew(1e-3)
    torch.set_float32_matmul_precision("medium")
    try:
        fast.renew(1e-3)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision(before)
    torch.testing.assert_close(fast.root, exact.root)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(("rows", "columns"), [(3, 5), (3, 131), (200, 40), (192, 256)])
def test_each_matrix_is_whitened_by_its_own_blocks_to_its_reach(rows, columns, count):
    weights, gradients, estimates = (list(torch.randn(count, rows, columns).double()) for _ in range(3))
    block = Matrices(Role("matrix", (1, rows, columns)), weights, VALUES)
    block.solve([each.clone() for each in gradients], ones(count), AIM)
    block.absorb(gradients, 1.0)
    block.renew(weights)
    steps, product = block.solve([each.clone() for each in estimates], ones(count), AIM)

    for i, state in enumerate(block.state()):
        left, right = (torch.block_diag(*state[side][0]) for side in ("left_root", "right_root"))
        whitened, side = left @ estimates[i] @ right.T, min(rows, columns)
        # The geometric mean of its norm and that of a new nn.Linear, each with a floor.
        size = ((weights[i].square().sum() + 0.1 * side) * (side / 3 + 0.1 * side)) ** 0.25
        torch.testing.assert_close(steps[i], VALUES.reach * size * whitened / whitened.norm())
    assert float(product) == pytest.approx(float((torch.stack(steps) * torch.stack(estimates)).sum()))


def test_the_factors_find_the_covariances_of_kronecker_noise():
    left, right = (torch.randn(side, side).double() + 2 * torch.eye(side) for side in (5, 7))
    weights = [torch.zeros(5, 7).double()]
    block = Matrices(Role("matrix", (1, 5, 7)), weights, VALUES)
    for k in range(600):
        gradient = left @ torch.randn(5, 7).double() @ right.T
        block.solve([gradient.clone()], ones(1), AIM)
        block.absorb([gradient], 2 / (k + 2))
        block.renew(weights)
    for factor, mixing in ((block.left, left), (block.right, right)):
        found, true = factor.moment[0, 0], mixing @ mixing.T
        assert (found / found.trace() - true / true.trace()).norm() < 0.05


def test_a_tables_rows_take_equal_steps_and_unused_ones_none():
    table = torch.zeros(3, 4)
    gradient = torch.randn(3, 4) * torch.tensor([[1e-4], [1e4], [0]])
    (step,), _ = Rows(Role("table", (1, 3, 4)), [table], VALUES).solve(
        [gradient], torch.ones(1), Aim(False, False, 1.0, 0.0)
    )
    torch.testing.assert_close(step.square().mean(1).sqrt(), VALUES.table_reach * torch.tensor([1.0, 1, 0]))
