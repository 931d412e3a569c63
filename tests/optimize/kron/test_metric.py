import pytest
import torch

from dist_strme.optimize.kron import factor
from dist_strme.optimize.kron.blocks import Damping, KroneckerBlock
from dist_strme.optimize.kron.factor import Factor, moment
from dist_strme.optimize.kron.layout import Layer

RANK = 64
WIDE = factor.WHOLE_LIMIT + 8


def vectors(width, rank=12):
    return torch.randn(40, rank, dtype=torch.float64) @ torch.randn(rank, width, dtype=torch.float64)


def dense(part):
    values, identity = part.decompose().clone(), torch.eye(len(part.moment), dtype=torch.float64)
    part.discount(values, 0)
    return part.apply(identity, 0, lambda coordinates, which: values[which, None] * coordinates)


def factor_of(rows):
    part = Factor(rows.shape[1], RANK, rows)
    part.absorb(moment(rows, RANK), rows.square().sum(), 1.0)
    return part


@pytest.mark.parametrize("width", [7, WIDE])
def test_a_factor_of_low_rank_is_recovered(width):
    torch.manual_seed(0)
    rows = vectors(width)
    expected = rows.T @ rows
    assert (dense(factor_of(rows)) - expected).norm() < 1e-4 * expected.norm()


def test_a_sketch_keeps_the_leading_eigenvalues_and_a_floor_for_the_rest():
    torch.manual_seed(0)
    rows = torch.randn(2000, 500, dtype=torch.float64) / torch.arange(1, 501)
    found, true = (torch.linalg.eigvalsh(m).flip(0) for m in (dense(factor_of(rows)), rows.T @ rows))
    torch.testing.assert_close(found[:8], true[:8], rtol=0.1, atol=0)
    assert true[-1] < found[-1] < true[RANK // 2]


def test_the_widest_factors_are_diagonal():
    rows = vectors(factor.SKETCH_LIMIT + 1)
    part = factor_of(rows)
    torch.testing.assert_close(part.decompose(), rows.square().sum(0))
    assert part.basis is None


@pytest.mark.parametrize(("outputs", "inputs"), [(3, 5), (3, WIDE), (WIDE, 4), (WIDE, WIDE)])
def test_a_block_inverts_the_damped_kronecker_product(outputs, inputs):
    torch.manual_seed(0)
    layer = Layer(outputs, 0, outputs, inputs)
    x, vector = torch.randn(2, outputs * layer.width, dtype=torch.float64)
    a, g = vectors(layer.width, 100), vectors(outputs, 100)
    block = KroneckerBlock(layer, False, x)
    block.observe(moment(a, RANK), moment(g, RANK), torch.stack([a.square().sum(), g.square().sum()]))
    block.invert(x, Damping(l2=0.1, unit=2.0, rows=40))
    solved = block.solve(vector)
    matrix = torch.cat([vector[outputs:].view(outputs, inputs), vector[:outputs, None]], 1)

    rest = matrix - dense(block.outputs) @ solved @ dense(block.inputs) / 2.0
    damping = (rest * solved).sum() / solved.square().sum()
    assert damping > 0.1
    assert (rest - damping * solved).norm() < 1e-6 * vector.norm()
