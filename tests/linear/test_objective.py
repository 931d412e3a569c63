"""The closed forms against autograd, for every loss and every way of storing the rows."""

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.nn.functional as F

from dist_strme.data import Shard
from dist_strme.linear.objective import LinearObjective
from dist_strme.linear.rows import LinearBatch
from dist_strme.linear.views import View, compressed
from dist_strme.loaders.matrices import Dense, DeviceSparse, HostSparse
from dist_strme.loaders.rows import Layout
from dist_strme.loaders.stored import StoredRows
from dist_strme.native import find
from dist_strme.permutation import Permutation
from dist_strme.trust_region.problem import LinearShape
from dist_strme.trust_region.requests import Gradient, Gradients, Product, Sample, Trial

CPU = torch.device("cpu")
ROWS, FEATURES = 90, 7
FORMS = {
    "dense": lambda matrix: Dense(matrix.dense()),
    "sparse": lambda matrix: matrix,
    "device-sparse": lambda matrix: DeviceSparse.upload(matrix.csr, CPU),
    "compiled-dense": lambda matrix: View(Dense(matrix.dense())),
    "compiled-sparse": View,
}
LOSSES = [("logistic", 1), ("cross-entropy", 3), ("cross-entropy", 37), ("squared", 1), ("poisson", 1)]
CASES = [(form, *loss) for form in FORMS for loss in LOSSES]
CASES += [(form, loss, 2) for form in ("dense", "sparse") for loss in ("squared", "poisson")]
compiled = pytest.mark.skipif(find() is None, reason="the package was installed without a C compiler")


def make(form, loss, outputs, intercept=True, rows=ROWS, **options):
    if "compiled" in form and find() is None:
        pytest.skip("the package was installed without a C compiler")
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, FEATURES)) * (rng.random((rows, FEATURES)) < 0.5)
    X[3] = 0
    if loss in ("squared", "poisson"):
        y = rng.poisson(2.0, (rows, outputs) if outputs > 1 else rows).astype(float)
    else:
        y = rng.integers(max(outputs, 2), size=rows)
    weights = rng.random(rows) * (np.arange(rows) != 5) if intercept else None
    shape = LinearShape(FEATURES, outputs, intercept, loss, FEATURES / 2)
    x = torch.from_numpy(rng.standard_normal(shape.width * outputs))
    shard = Shard(scipy.sparse.csr_array(X), y, 0, rows, weights)
    stored = StoredRows(shard, Layout(CPU, torch.float64, True, FORMS[form]), seed=4)

    def total(point, sample):
        chosen = Permutation(rows, 4).rows(np.arange(sample.start, sample.start + sample.size) % rows)
        table, targets = point.view(-1, outputs), torch.from_numpy(y[chosen])
        m = torch.from_numpy(X[chosen]) @ table[:FEATURES] + (table[-1] if intercept else 0)
        if loss == "cross-entropy":
            each = F.cross_entropy(m, targets, reduction="none")
        elif loss == "logistic":
            each = F.binary_cross_entropy_with_logits(m[:, 0], targets.double(), reduction="none")
        else:
            targets = targets.view(m.shape)
            each = (0.5 * (m - targets) ** 2 if loss == "squared" else m.exp() - targets * m).sum(1)
        return each.sum() if weights is None else each @ torch.from_numpy(weights[chosen])

    return LinearObjective(shape, x, stored, None, **options), x, total


def close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("form", "loss", "outputs"), CASES)
def test_derivatives_agree_with_autograd(form, loss, outputs, intercept):
    objective, x, total = make(form, loss, outputs, intercept, micro_batch=25 if intercept else None)
    sample, other = Sample(70, 60), Sample(130, 60)
    point, vector = x + 0.1, x.flip(0)
    hessian = torch.func.hessian(lambda at: total(at, sample))(x)

    sums = objective.gradient(x, Gradient(sample, curvature="hessian"))
    close(sums.loss, total(x, sample))
    close(sums.gradient, torch.func.grad(total)(x, sample))
    close(sums.curvature, hessian)
    close(objective.product(vector, Product(sample)).product, hessian @ vector)

    trial = objective.trial(point, Trial(other, before=10, gradient=True))
    close(trial.decrease, total(x, Sample(10, 60)) - total(point, other))
    close(trial.gradient, torch.func.grad(total)(point, sample))

    features = np.array([1, 2, 5], np.int32)
    lines = torch.arange(len(x)).view(-1, outputs)[[1, 2, 5, -1][: 3 + intercept]].flatten()
    close(
        objective.gradient(x, Gradient(sample, "hessian", features=features)).curvature,
        hessian[lines][:, lines],
    )
    several = objective.gradients(Gradients(sample, torch.stack([x, point]).numpy()))
    close(several.loss, torch.stack([total(at, sample) for at in (x, point)]))
    close(several.gradient, torch.stack([torch.func.grad(total)(at, sample) for at in (x, point)]))

    block = hessian.view(-1, outputs, len(x) // outputs, outputs).diagonal(dim1=1, dim2=3).mean(2)
    close(objective.gradient(x, Gradient(sample, curvature="gram")).curvature, block)
    moments = objective.gradient(x, Gradient(sample, curvature="moments")).moments
    close(moments[:, 1], block.diagonal())
    if intercept:
        close(moments[:, 0], block[-1])


@compiled
@pytest.mark.parametrize(("loss", "outputs"), LOSSES)
def test_compiled_kernels_on_threads_draw_the_same_rows_as_torch(loss, outputs):
    threads, answers = torch.get_num_threads(), []
    torch.set_num_threads(3)
    try:
        for form in ("sparse", "compiled-sparse"):
            objective, x, _ = make(form, loss, outputs, rows=60_000)
            sample, statistics = Sample(0, 60_000), ("magnitudes", "squared_residuals")
            sums = objective.gradient(
                x / 4, Gradient(sample, curvature="gram", rate=2.0, statistics=statistics)
            )
            answers.append(vars(sums) | vars(objective.product(x, Product(sample))))
    finally:
        torch.set_num_threads(threads)
    assert 0 < answers[0]["curvature_rows"] < 60_000
    torch.testing.assert_close(*answers, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("form", ["dense", "compiled-dense"])
def test_a_hessian_on_fewer_rows_is_close_to_the_whole(form):
    objective, x, _ = make(form, "logistic", 1, rows=40_000)
    whole = objective.gradient(x, Gradient(Sample(0, 40_000), curvature="hessian"))
    thin = objective.gradient(
        x, Gradient(Sample(0, 40_000), curvature="hessian", rate=10_000 / float(whole.trace))
    )
    assert thin.curvature_rows == pytest.approx(10_000, rel=0.03)
    assert (thin.curvature - whole.curvature).norm() < 0.05 * whole.curvature.norm()


@compiled
def test_compiled_losses_keep_their_digits_at_extreme_margins():
    margins = torch.cat(
        [torch.linspace(-700, 700, 4001), torch.randn(4000, generator=torch.Generator())]
    ).double()
    count = len(margins)
    references = {"logistic": torch.logaddexp(margins, 0 * margins), "poisson": margins.exp()}
    for loss, expected in references.items():
        targets = np.zeros(count, np.int64 if loss == "logistic" else float)
        rows = StoredRows(
            Shard(margins[:, None].numpy(), targets, 0, count), Layout(CPU, torch.float64, True, View), 0
        )
        one = torch.ones(1, dtype=torch.float64)
        kernels = LinearObjective(LinearShape(1, 1, False, loss, 1), one, rows, None)._kernels
        batch = LinearBatch(next(rows.everything(count)))
        torch.testing.assert_close(kernels.sweep(batch, one, None)[0], expected, rtol=1e-15, atol=0)
        assert kernels.sweep(batch, one * np.nan, None)[0].isnan().all()
    assert kernels.sweep(batch, one * 1e9, None)[0][4000] == np.inf


@compiled
def test_compression_keeps_every_value():
    rng = np.random.default_rng(1)
    values = rng.standard_normal((50, 9)) * (rng.random((50, 9)) < 0.3)
    values[[0, 7, -1]] = 0
    matrix = compressed(Dense(torch.from_numpy(values)))
    assert isinstance(matrix, HostSparse)
    assert matrix.size == np.count_nonzero(values)
    np.testing.assert_array_equal(matrix.csr.toarray(), values)
