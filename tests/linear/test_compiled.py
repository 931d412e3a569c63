"""The compiled kernels beside torch's, at the edges of their tiles and on several threads."""

import ctypes
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from dist_strme import native
from dist_strme.linear.compiled import NativeKernels
from dist_strme.linear.kernels import Kernels
from dist_strme.linear.points import sums_at_points
from dist_strme.linear.rows import LinearBatch, Offsets
from dist_strme.linear.views import View
from dist_strme.loaders.matrices import Dense, HostSparse
from dist_strme.loaders.rows import Batch
from dist_strme.trust_region.problem import LinearShape

pytestmark = pytest.mark.skipif(
    native.find() is None, reason="the package was installed without a C compiler"
)

problems = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10**6),
        "rows": st.sampled_from([1, 31, 97, 700]),
        "features": st.sampled_from([1, 7, 8, 23, 24, 33, 57, 150]),
        "density": st.sampled_from([None, 0.05, 0.7]),
        "intercept": st.booleans(),
        "picked": st.booleans(),
        "threads": st.integers(1, 3),
    }
)


@contextmanager
def tiles_of(octets):
    allowed = ctypes.c_int.in_dll(native.library(), "allows_octets")
    allowed.value = octets
    try:
        yield
    finally:
        allowed.value = 1


def both(loss, outputs, seed, rows, features, density, intercept, picked, threads):
    """The compiled kernels with their batch, and torch's with theirs."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((2 * rows, features)) * (rng.random((2 * rows, features)) < (density or 1))
    whole = Dense(torch.from_numpy(X)) if density is None else HostSparse(scipy.sparse.csr_array(X))
    part = np.sort(rng.permutation(2 * rows)[:rows]) if picked else slice(rows, 2 * rows)
    shape = LinearShape(features, outputs, intercept, loss, features * (density or 1), 1.5)
    y = torch.from_numpy(rng.integers(max(outputs, 2), size=rows))
    weights = torch.from_numpy(rng.random(rows) * (rng.random(rows) < 0.8)) if intercept else None
    offsets = Offsets(torch.from_numpy(rng.normal(size=rows)), 0) if picked and outputs == 1 else None
    labels = y if shape.classifies else y.double(), weights, np.arange(rows)
    return (
        (NativeKernels(shape, 0, threads), LinearBatch(Batch(View(whole).take(part), *labels), offsets)),
        (Kernels(shape, 0), LinearBatch(Batch(whole.take(part), *labels), offsets)),
    )


@given(problems, st.sampled_from([1, 2, 5]), st.booleans(), st.booleans(), st.booleans())
def test_hessians(problem, outputs, restricted, single, octets):
    rng, answers = np.random.default_rng(problem["seed"]), []
    features = np.flatnonzero(rng.random(problem["features"]) < 0.6).astype(np.int32)
    features = features if restricted and len(features) else None
    order = ((problem["features"] if features is None else len(features)) + problem["intercept"]) * outputs
    x = torch.from_numpy(0.2 * rng.standard_normal((problem["features"] + problem["intercept"]) * outputs))
    for kernels, batch in both("logistic" if outputs == 1 else "cross-entropy", outputs, **problem):
        piece = kernels.thin(batch, kernels.sweep(batch, x, None)[1], None, torch.float64)[0]
        answers.append(torch.ones(order, order, dtype=torch.float32 if single and not answers else x.dtype))
        with tiles_of(octets):
            kernels.add_hessian(answers[-1], piece, features)
    error = 1e-6 if single else 1e-11
    torch.testing.assert_close(answers[0].double(), answers[1], rtol=error, atol=error)


@given(
    problems,
    st.sampled_from(["logistic", "squared", "poisson", "tweedie"]),
    st.sampled_from([1, 8, 17, 50]),
    st.sampled_from([0.0, 0.3, 1.0]),
    st.booleans(),
)
def test_sums_at_several_points_are_those_at_each(problem, loss, count, used, octets):
    rng, width = np.random.default_rng(problem["seed"]), problem["features"] + problem["intercept"]
    points = 0.1 * rng.standard_normal((count, width)) * (rng.random(width) < used)
    compiled, (kernels, batch) = both(loss, 1, **problem)
    expected = torch.zeros(count, 1 + width, dtype=torch.float64)
    for point, sums in zip(torch.from_numpy(points), expected, strict=True):
        sums[0] = kernels.sweep(batch, point, sums[1:])[0].sum()
    with tiles_of(octets):
        found = [sums_at_points(*compiled, batch.weights, points, wanted) for wanted in (True, False)]
    torch.testing.assert_close(found, [expected, expected[:, :1]], rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("intercept", "picked", "size"), [(True, True, 0.1), (False, False, 0.1), (True, False, 0)]
)
@pytest.mark.parametrize(
    ("outputs", "features", "density"), [(41, 3100, 0.4), (41, 3100, 0.002), (1, 1 << 17, 0.2)]
)
def test_tables_that_outgrow_the_cache(outputs, features, density, intercept, picked, size, threads):
    generator, answers = torch.Generator().manual_seed(0), []
    x, vector = torch.randn(2, (features + intercept) * outputs, dtype=torch.float64, generator=generator)
    loss, rows = ("logistic", 12) if outputs == 1 else ("cross-entropy", 40)
    for kernels, batch in both(loss, outputs, 0, rows, features, density, intercept, picked, threads):
        losses, fitted = kernels.sweep(batch, size * x, gradient := torch.zeros_like(x))
        piece = kernels.thin(batch, fitted, None, torch.float64)[0]
        answers.append((losses, gradient, kernels.product([piece], vector)))
    torch.testing.assert_close(*answers, rtol=1e-9, atol=1e-9)
