import pytest
import torch

from dist_strme.optimize.kron import layout
from dist_strme.optimize.kron.blocks import Damping, Stack
from dist_strme.optimize.kron.factor import Factor, moment
from dist_strme.optimize.kron.layout import Layer

WIDE = layout.WHOLE_LIMIT + 8
SMALL = Layer(0, None, 1, 1)


def vectors(width, rank=12):
    return torch.randn(40, rank, dtype=torch.float64) @ torch.randn(rank, width, dtype=torch.float64)


def inverse(rows, damped, power=1, dim=1):
    part = Factor(1, SMALL.factor_shape(rows.shape[1]), rows)
    part.absorb(moment(rows[None], part.moment.shape[2]), rows.new_ones(1))
    part.invert(rows.new_full((1,), damped), power)
    return part.solve(identity := torch.eye(rows.shape[1], dtype=rows.dtype)[None], dim, identity)[0]


def damped_moment(rows, damped):
    square = rows.T @ rows
    return (1 - damped) * square / square.diagonal().mean() + damped * torch.eye(
        len(square), dtype=rows.dtype
    )


@pytest.mark.parametrize("width", [7, WIDE])
@pytest.mark.parametrize("power", [1, 0.5])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_factor_of_low_rank_is_inverted_exactly(width, power, dim):
    torch.manual_seed(0)
    rows = vectors(width)
    found = torch.linalg.matrix_power(inverse(rows, 0.1, power, dim), round(1 / power))
    expected = torch.linalg.inv(damped_moment(rows, 0.1))
    assert (found - expected).norm() < 1e-3 * expected.norm()


def test_a_sketch_keeps_the_leading_eigenvalues_and_the_diagonal():
    torch.manual_seed(0)
    rows = torch.randn(2000, 500, dtype=torch.float64) / torch.arange(1, 501)
    kept, true = torch.linalg.inv(inverse(rows, 0.01)), damped_moment(rows, 0.01)
    torch.testing.assert_close(*(torch.linalg.eigvalsh(m)[-8:] for m in (kept, true)), rtol=0.1, atol=0)
    torch.testing.assert_close(kept.diagonal(), true.diagonal())


def test_the_widest_factors_are_diagonal(monkeypatch):
    monkeypatch.setattr(layout, "SKETCH_LIMIT", WIDE - 1)
    rows = vectors(WIDE)
    torch.testing.assert_close(inverse(rows, 0.1), damped_moment(rows, 0.1).diagonal().reciprocal().diag())


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(("outputs", "inputs"), [(3, 5), (3, WIDE), (WIDE, 4), (WIDE, WIDE)])
def test_a_stack_solves_with_each_layers_kronecker_product(outputs, inputs, count):
    torch.manual_seed(0)
    size = outputs * (inputs + 1)
    layers = [Layer(i * size + outputs, i * size, outputs, inputs, seen=True) for i in range(count)]
    x, gradient = torch.randn(2, count * size, dtype=torch.float64)
    a, g = (torch.stack([vectors(width) for _ in layers]) for width in (inputs + 1, outputs))
    stack = Stack(layers, False, x, work := gradient.clone(), x.new_empty(2, len(x)))
    stack.observe(moment(a, stack.inputs.moment.shape[2]), moment(g, stack.outputs.moment.shape[2]))
    # So strong a penalty that the other damping is lost beside it.
    stack.invert(Damping(l2=1e6, unit=x.new_tensor(2.0), rows=40), scaled=False)
    assert float(stack.solve(stack.gradients(), None)) == pytest.approx(float(gradient @ work))

    for layer, ins, outs in zip(layers, a, g, strict=True):
        given, solved = (
            torch.cat([layer.weight_in(v), layer.bias_in(v)[:, None]], 1) for v in (gradient, work)
        )
        mean = float(ins.square().sum(0).mean() * outs.square().sum(0).mean() / 2)
        roots = mean**0.5 + 1e3
        product = roots**2 * damped_moment(outs, 1e3 / roots) @ solved @ damped_moment(ins, 1e3 / roots)
        assert (product - given).norm() < 0.01 * given.norm()
