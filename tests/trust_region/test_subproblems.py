"""Every solver stays in the region and gives the Cauchy decrease; OBS gives the global minimum."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dist_strme.trust_region.curvature import FirstOrder
from dist_strme.trust_region.quasi_newton import LSR1, solve_diagonal
from dist_strme.trust_region.subproblems import dogleg
from tests.trust_region.reference import sr1_matrix

SPECTRA = ("definite", "indefinite", "singular", "hard", "nearly hard", "singular hard", "repeated hard")

seeds = st.integers(0, 2**32 - 1)
scales = st.integers(-8, 8).map(lambda power: 10.0**power)
reaches = st.integers(-6, 6).map(lambda power: 10 ** (power / 2))


def spectrum(kind, size, rng):
    """Ascending eigenvalues of order one, and the gradient's coordinates along their eigenvectors."""
    eigenvalues, a = np.sort(rng.uniform(0.1, 3, size)), rng.normal(size=size)
    leftmost = 2 if kind == "repeated hard" else 1
    if kind != "definite":
        eigenvalues[:leftmost] = 0 if "singular" in kind else -rng.uniform(0.1, 3)
    if "hard" in kind:
        a[:leftmost] *= 1e-9 if kind == "nearly hard" else 0
    return eigenvalues, a


def rotation(size, rng):
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def decrease(matrix, g, p):
    return -(g @ p + 0.5 * p @ matrix @ p)


def assert_cauchy(matrix, g, radius, step, tolerance=1e-9):
    p, norm = step.direction.double().numpy(), np.linalg.norm(g)
    bend = g @ matrix @ g / norm**2
    length = min(radius, norm / bend) if bend > 0 else radius
    reach = np.linalg.norm(p)
    slack = tolerance * reach * (norm + np.linalg.norm(matrix, 2) * reach)
    assert reach <= radius * (1 + tolerance)
    assert decrease(matrix, g, p) >= decrease(matrix, g, -length / norm * g) - slack
    assert step.predicted > 0
    assert step.predicted == pytest.approx(decrease(matrix, g, p), rel=0, abs=slack)


def assert_optimal(matrix, g, radius, p, sigma, tolerance):
    """The conditions of Moré and Sorensen, which hold at a global minimum and nowhere else."""
    size, reach = np.linalg.norm(matrix, 2), np.linalg.norm(p)
    assert np.linalg.norm(matrix @ p + sigma * p + g) <= tolerance * (np.linalg.norm(g) + size * reach)
    assert reach <= radius * (1 + tolerance)
    assert sigma * (radius - reach) <= tolerance * (sigma + size) * radius
    assert sigma >= 0
    assert sigma >= -np.linalg.eigvalsh(matrix)[0] - tolerance * size


def holding(pairs, tau, memory=30):
    curvature = LSR1(memory, tau)
    for s, y in pairs:
        curvature.add_pair(torch.from_numpy(s), torch.from_numpy(y))
    return curvature


def assert_solves(curvature, matrix, g, radius, tolerance=1e-8):
    step = curvature.solve(torch.from_numpy(g), radius)
    assert_optimal(matrix, g, radius, step.direction.numpy(), curvature.sigma, tolerance)
    assert_cauchy(matrix, g, radius, step, tolerance)


@given(seeds, scales, scales)
def test_a_first_order_step_is_the_cauchy_point(seed, slope, radius):
    g = slope * np.random.default_rng(seed).normal(size=7)
    assert_cauchy(np.zeros((7, 7)), g, radius, FirstOrder().solve(torch.from_numpy(g), radius))


@given(seeds, st.sampled_from((*SPECTRA, "zero")), scales, scales, reaches)
def test_a_dogleg_step_gives_the_cauchy_decrease(seed, kind, bend, slope, reach):
    rng = np.random.default_rng(seed)
    (eigenvalues, a), q = spectrum(kind, 6, rng), rotation(6, rng)
    matrix, g, radius = bend * (kind != "zero") * (q * eigenvalues) @ q.T, slope * q @ a, reach * slope / bend
    assert_cauchy(matrix, g, radius, dogleg(torch.from_numpy(matrix), torch.from_numpy(g), radius))


@pytest.mark.parametrize(
    ("radius", "expected"),
    [
        pytest.param(0.1, [-0.06, -0.08], id="the Cauchy point is outside"),
        pytest.param(10.0, [-3.0, -1.0], id="the Newton point is inside"),
    ],
)
def test_the_ends_of_the_dogleg(radius, expected):
    step = dogleg(torch.tensor([[1.0, 0], [0, 4]]).double(), torch.tensor([3.0, 4]).double(), radius)
    assert step.direction.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("kind", SPECTRA)
@given(seeds, scales, scales, reaches)
def test_the_diagonal_subproblem_is_solved(kind, seed, bend, slope, reach):
    eigenvalues, a = spectrum(kind, 6, np.random.default_rng(seed))
    eigenvalues, a, radius = bend * eigenvalues, slope * a, reach * slope / bend
    assert_optimal(np.diag(eigenvalues), a, radius, *solve_diagonal(eigenvalues, a, radius), 1e-12)


@pytest.mark.parametrize("kind", SPECTRA)
@given(seeds, st.sampled_from((4, 5, 12)), scales, scales, reaches)
def test_obs_solves_the_subproblem_of_the_dense_matrix(kind, seed, size, bend, slope, reach):
    """B − τI has rank 4, and four pairs y = Bs in its range make L-SR1 equal to B."""
    rng = np.random.default_rng(seed)
    (eigenvalues, a), q = spectrum(kind, size, rng), rotation(size, rng)
    tau = eigenvalues[4:] = 3.5
    matrix = bend * (q * eigenvalues) @ q.T
    steps = rng.uniform(0.01, 100, (4, 1)) * slope / bend * rotation(4, rng) @ q[:, :4].T
    curvature = holding([(s, matrix @ s) for s in steps], bend * tau)
    assert_solves(curvature, matrix, slope * q @ a, reach * slope / bend)


@pytest.mark.parametrize("kind", ["general", "dropped pairs", "more pairs than parameters", "low rank"])
@given(seeds, st.booleans(), scales, scales, reaches)
def test_obs_solves_the_subproblem_of_the_sr1_recursion(kind, seed, g_in_range, bend, slope, reach):
    rng = np.random.default_rng(seed)
    size, memory = 3 if kind == "more pairs than parameters" else 10, 4 if kind == "dropped pairs" else 7
    steps, psi = rng.normal(size=(2, 7, size))
    if kind == "low rank":
        # Ψ has rank 3, and M⁻¹ is still regular.
        psi = rng.normal(size=(7, 3)) @ psi[:3]
    pairs = [(s * slope / bend, (s + row) * slope) for s, row in zip(steps, psi, strict=True)]
    g = slope * (psi[-1] - psi[-2] if g_in_range else rng.normal(size=size))
    matrix = sr1_matrix(pairs[-memory:], bend, size)
    assert_solves(holding(pairs, bend, memory), matrix, g, reach * slope / bend)


@given(seeds, scales, scales, reaches)
def test_obs_solves_the_subproblem_before_any_pair(seed, bend, slope, reach):
    g = slope * np.random.default_rng(seed).normal(size=5)
    assert_solves(LSR1(tau=bend), bend * np.eye(5), g, reach * slope / bend)


@given(seeds, scales, reaches)
def test_a_repeated_pair_makes_the_compact_form_singular_and_changes_nothing(seed, scale, reach):
    rng = np.random.default_rng(seed)
    half, steps = rng.normal(size=(6, 6)), rng.normal(size=(3, 6))
    pairs = [(s, scale * (half + half.T) @ s) for s in steps]
    curvature = holding([*pairs, pairs[0]], scale)
    assert_solves(curvature, sr1_matrix(pairs, scale, 6), scale * rng.normal(size=6), reach)


@given(seeds, reaches)
def test_an_lsr1_step_in_float32_gives_the_cauchy_decrease(seed, radius):
    rng = np.random.default_rng(seed)
    pairs, g = list(rng.normal(size=(3, 2, 8))), torch.from_numpy(rng.normal(size=8)).float()
    step = holding([pair.astype(np.float32) for pair in pairs], 1.0).solve(g, radius)
    assert step.direction.dtype == torch.float32
    assert_cauchy(sr1_matrix(pairs, 1.0, 8), g.double().numpy(), radius, step, 1e-4)


@pytest.mark.filterwarnings("error")
def test_a_radius_of_zero_gives_no_step():
    pairs, g = list(np.random.default_rng(0).normal(size=(3, 2, 8))), torch.ones(8).double()
    steps = [solver.solve(g, 0.0) for solver in (FirstOrder(), LSR1(), holding(pairs, 1.0))]
    for step in [*steps, dogleg(torch.eye(8).double(), g, 0.0)]:
        assert not step.direction.any()
        assert step.predicted == 0
