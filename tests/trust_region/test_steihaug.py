import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dist_strme.trust_region.subproblems import steihaug


def problem(seed, order, lowest):
    generator = torch.Generator().manual_seed(seed)
    basis, root, g = torch.randn(3, order, order, generator=generator, dtype=torch.float64)
    basis = torch.linalg.qr(basis)[0]
    B = basis * torch.linspace(lowest, 3, order, dtype=torch.float64) @ basis.T
    return B, root @ root.T + torch.eye(order), g[0]


def solve(B, M, g, radius, forcing):
    inverse = M.inverse()
    return steihaug(lambda v: B @ v, lambda v: inverse @ v, g, inverse @ g, radius, forcing, 200)


@given(
    seed=st.integers(0, 10**6),
    order=st.integers(1, 9),
    lowest=st.sampled_from([-2.0, 0.0, 0.1]),
    scale=st.integers(-8, 8),
    reach=st.integers(-3, 4),
    forcing=st.sampled_from([0.5, 1e-6]),
)
def test_the_step_stays_in_the_region_and_gives_the_cauchy_decrease(
    seed, order, lowest, scale, reach, forcing
):
    B, M, g = problem(seed, order, lowest)
    g, radius = g * 10.0**scale, 10.0 ** (scale + reach)
    step = solve(B, M, g, radius, forcing)
    p = step.direction

    assert math.sqrt(p @ M @ p) == pytest.approx(step.length, rel=1e-4)
    assert step.length <= radius * (1 + 1e-12)
    assert step.predicted == pytest.approx(float(-g @ p - 0.5 * p @ B @ p), rel=1e-4)
    downhill = -torch.linalg.solve(M, g)
    downhill /= math.sqrt(downhill @ M @ downhill)
    slope, bend = float(-g @ downhill), float(downhill @ B @ downhill)
    length = min(slope / bend, radius) if bend > 0 else radius
    assert step.predicted >= length * (slope - 0.5 * length * bend) * (1 - 1e-9)


@given(st.integers(0, 10**6), st.integers(1, 9))
def test_a_wide_region_gives_the_newton_step(seed, order):
    B, M, g = problem(seed, order, 0.1)
    step = solve(B, M, g, 1e9, 1e-12)
    assert step.inside
    torch.testing.assert_close(step.direction, -torch.linalg.solve(B, g))


@given(st.integers(0, 10**6), st.sampled_from([0.3, 0.1, 0.03]))
def test_a_guess_costs_no_product_and_still_solves_a_mild_problem(seed, forcing):
    B, _, g = problem(seed, 200, 1.0)
    plain, guessed = (
        steihaug(lambda v: B @ v, torch.clone, g, g.clone(), 1e9, forcing, 200, guess)
        for guess in (False, True)
    )
    p = guessed.direction
    assert guessed.products <= plain.products
    assert (B @ p + g).norm() < 1.2 * forcing * g.norm()
    assert guessed.predicted == pytest.approx(float(-g @ p - 0.5 * p @ B @ p), rel=forcing / 4)
    assert guessed.length == pytest.approx(float(p.norm()))


def test_a_guess_nearly_always_saves_a_product():
    """It is made only when the last residual promises that the next will do."""

    def products(seed, guess):
        B, _, g = problem(seed, 200, 1.0)
        return steihaug(lambda v: B @ v, torch.clone, g, g.clone(), 1e9, 0.03, 200, guess).products

    assert sum(products(seed, False) - products(seed, True) for seed in range(20)) >= 18
