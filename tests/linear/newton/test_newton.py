"""strme-newton on awkward problems, judged by a dense Newton decrement that is computed here."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch

import dist_strme
from benchmarks.linear import claims
from dist_strme.linear.newton.costs import Costs

LOSSES = ["logistic", "cross-entropy", "squared", "poisson"]


def labelled(X, loss, rng):
    margins = X @ rng.standard_normal((X.shape[1], 3)) / np.sqrt(X.shape[1])
    if loss == "squared":
        return margins[:, 0] + rng.standard_normal(len(margins))
    if loss == "poisson":
        return rng.poisson(np.exp(margins[:, 0].clip(-3, 3))).astype(float)
    noisy = 2 * margins + rng.gumbel(size=margins.shape)
    return noisy[:, : 2 if loss == "logistic" else 3].argmax(1)


def gap(result, X, y, loss, l2):
    """Half the squared Newton decrement of the result, and its objective."""
    X = X.toarray() if scipy.sparse.issparse(X) else X
    weights, bias = (part.detach().double().numpy() for part in (result.model.weight, result.model.bias))
    m, outputs = X @ weights.T + bias, len(weights)
    if loss == "cross-entropy":
        p = scipy.special.softmax(m, axis=1)
        losses, residuals = scipy.special.logsumexp(m, axis=1) - m[np.arange(len(y)), y], p - np.eye(3)[y]
        bends = p[:, :, None] * (np.eye(3) - p[:, None, :])
    else:
        m = m[:, 0]
        if loss == "logistic":
            losses, mean = np.logaddexp(0, (1 - 2 * y) * m), scipy.special.expit(m)
            bends = mean * (1 - mean)
        elif loss == "squared":
            losses, mean, bends = 0.5 * (m - y) ** 2, m, np.ones_like(m)
        else:
            losses, mean, bends = np.exp(m) - y * m, np.exp(m), np.exp(m)
        residuals, bends = (mean - y)[:, None], bends[:, None, None]
    # Centring is a change of variables, which leaves the decrement as it is.
    A = np.hstack([X - X.mean(0), np.ones((len(X), 1))])
    penalty = np.repeat(np.r_[np.full(X.shape[1], l2), 0], outputs)
    g = (A.T @ residuals).ravel() / len(y) + penalty * np.c_[weights, bias].T.ravel()
    blocks = np.array([[A.T @ (bends[:, a, b, None] * A) for b in range(outputs)] for a in range(outputs)])
    H = blocks.transpose(2, 0, 3, 1).reshape(len(g), len(g)) / len(y) + np.diag(penalty)
    scale = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1))
    g, H = g / scale, H / scale / scale[:, None]
    return 0.5 * g @ np.linalg.pinv(H, 1e-12, hermitian=True) @ g, losses.mean() + l2 / 2 * (weights**2).sum()


def check(X, y, loss, l2, within=1e-10, **settings):
    result = dist_strme.fit("linear", (X, y), loss=loss, l2=l2, **settings)
    assert (result.method, result.stop_reason) == ("strme-newton", "converged"), result.stop_message
    distance, objective = gap(result, X, y, loss, l2)
    assert distance <= within * max(abs(objective), 1e-12)
    assert result.objective == pytest.approx(objective, rel=max(within, 1e-9), abs=1e-15)
    return result


def with_rare_columns(X, rng):
    return np.c_[X, rng.random((len(X), 30)) < 0.003]


AWKWARD = {
    "plain": lambda X, rng: X,
    "constant, duplicate and zero": lambda X, rng: np.c_[X, X[:, :2], np.full(len(X), 3.0), np.zeros(len(X))],
    "scaled": lambda X, rng: X * np.logspace(-6, 6, X.shape[1]),
    "offset": lambda X, rng: X + np.logspace(0, 5, X.shape[1]),
    "correlated": lambda X, rng: X[:, :1] + 0.01 * X,
    "sparse": lambda X, rng: scipy.sparse.csr_array(X * (rng.random(X.shape) < 0.2)),
}


@pytest.fixture(params=["hessian", "gram", "moments"])
def metric(request, monkeypatch):
    monkeypatch.setattr(Costs, "best_metric", lambda *arguments: request.param)


@pytest.mark.parametrize("l2", [1e-4, 0.0])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("columns", AWKWARD)
def test_awkward_columns_converge_under_every_metric(columns, loss, l2, metric):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 12))
    result = check(AWKWARD[columns](X, rng), labelled(X, loss, rng), loss, l2)
    assert result.iterations < 40


@pytest.mark.parametrize("loss", LOSSES)
def test_rare_columns_converge(loss, metric):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((20_000, 5))
    assert check(with_rare_columns(X, rng), labelled(X, loss, rng), loss, 1e-6).iterations < 40


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("scaled", [False, True])
def test_more_features_than_rows(loss, scaled):
    rng = np.random.default_rng(2)
    X = rng.standard_normal((40, 200))
    check(X * np.logspace(-6, 6, 200) if scaled else X, labelled(X, loss, rng), loss, 1e-2, within=1e-8)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_scale_of_the_targets_changes_nothing(size):
    rng = np.random.default_rng(3)
    X = rng.standard_normal((5000, 6))
    check(X, labelled(X, "squared", rng) * size, "squared", 1e-3)


def test_large_counts_and_a_large_offset():
    rng = np.random.default_rng(3)
    X = rng.standard_normal((5000, 6))
    check(X, rng.poisson(1e6 * np.exp(X[:, 0] / 2)).astype(float), "poisson", 1e-3)
    check(X, labelled(X, "squared", rng) + 1e8, "squared", 1e-3, within=1e-8)


def test_an_exact_fit_converges():
    X = np.random.default_rng(4).standard_normal((500, 6))
    result = dist_strme.fit("linear", (X, X @ np.arange(6.0) + 2), loss="squared", l2=0)
    assert result.stop_reason == "converged"
    np.testing.assert_allclose(result.model.weight.detach()[0], np.arange(6.0), atol=1e-12)


@pytest.mark.parametrize("classes", [2, 3])
def test_separable_data_without_a_penalty_says_so(classes):
    X = np.random.default_rng(5).standard_normal((6000, 5))
    result = dist_strme.fit("linear", (X, X[:, :classes].argmax(1)), l2=0)
    assert (result.stop_reason, result.train_accuracy) == ("separable", 1.0)


def test_a_start_far_from_the_minimum_recovers():
    rng = np.random.default_rng(6)
    X = rng.standard_normal((3000, 4))
    y = labelled(X, "logistic", rng)
    model = torch.nn.Linear(4, 1, dtype=torch.float64)
    torch.nn.init.constant_(model.weight, 300.0)
    result = dist_strme.fit(model, (X, y), l2=0)
    assert result.stop_reason == "converged"
    assert gap(result, X, y, "logistic", 0)[0] < 1e-12
    assert not all(record.accepted for record in result.history)


@pytest.mark.parametrize("loss", LOSSES)
def test_float32_converges_to_its_own_precision(loss):
    rng = np.random.default_rng(7)
    X = rng.standard_normal((5000, 8)).astype(np.float32)
    check(X, labelled(X, loss, rng), loss, 1e-4, within=1e-6, dtype="float32")


def test_samples_grow_and_only_the_full_set_converges():
    rng = np.random.default_rng(8)
    X = rng.standard_normal((100_000, 5))
    y = labelled(X, "logistic", rng)
    order = np.argsort(y)
    result = check(X[order], y[order], "logistic", 1e-4)
    sizes = [record.sample_size for record in result.history]
    assert sizes == sorted(sizes)
    assert (sizes[0], sizes[-1]) == (1000, 100_000)
    assert result.passes < 8
    assert dist_strme.fit("linear", (X, y), tol=0.5, max_batch=20_000, passes=3).stop_reason == "pass-budget"


def test_a_million_sparse_features():
    rng = np.random.default_rng(9)
    X = scipy.sparse.random_array((2000, 1_000_000), density=2e-5, format="csr", rng=rng)
    y = rng.integers(2, size=2000)
    result = dist_strme.fit("linear", (X, y), l2=1e-3, intercept=False)
    w = result.model.weight.detach().numpy()[0]
    assert result.stop_reason == "converged"
    assert np.linalg.norm(X.T @ (scipy.special.expit(X @ w) - y) / 2000 + 1e-3 * w) < 1e-8


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_timestamp_column_gives_the_weights_of_the_centred_one(loss, form):
    rng = np.random.default_rng(10)
    X = rng.integers(-200, 200, (500, 3)) / 128
    y, far = labelled(X, loss, rng), X + np.array([1.7e9, 0, -1e7])
    plain = dist_strme.fit("linear", (X, y), loss=loss)
    result = dist_strme.fit("linear", (form(far), y), test=(form(far), y), loss=loss)
    assert (result.stop_reason, result.test_accuracy) == ("converged", result.train_accuracy)
    torch.testing.assert_close(result.model.weight, plain.model.weight, rtol=0, atol=1e-6)
    outputs = result.model(torch.from_numpy(far)), plain.model(torch.from_numpy(X))
    torch.testing.assert_close(*outputs, rtol=0, atol=1e-5)
    assert dist_strme.fit(result.model, (form(far), y), loss=loss, tol=1e-5).iterations == 0


def test_a_column_below_the_range_of_float32_counts(metric):
    rng = np.random.default_rng(11)
    X = rng.standard_normal((500, 3))
    check(X * [1e-25, 1, 1], labelled(X, "logistic", rng), "logistic", 0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_row_without_weight_cannot_overflow(dtype):
    X = np.random.default_rng(12).standard_normal((200, 2))
    y, settings = np.exp(X[:, 0]).round(), {"loss": "poisson", "dtype": dtype}
    extended = np.r_[X, [[1e4, 0]]], np.r_[y, 0], np.r_[np.ones(200), 0]
    expected = dist_strme.fit("linear", (X, y), **settings).objective
    assert dist_strme.fit("linear", extended, **settings).objective == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("l1", [0.0, 1e-3])
@pytest.mark.parametrize("signal", [0.05, 0.5, 3.0])
def test_the_first_logistic_step_does_better_than_newtons(signal, l1):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((900, 10))
    y = (rng.random(900) < scipy.special.expit(signal * X.sum(1))).astype(int)
    newton = np.linalg.lstsq(X, 4 * y - 2.0)[0]
    plain = np.logaddexp(0, (1 - 2 * y) * (X @ newton)).mean() + l1 * np.abs(newton).sum()
    result = dist_strme.fit("linear", (X, y), intercept=False, l2=0, l1=l1, max_iterations=1)
    assert result.objective < plain * (0.98 if signal > 0.1 else 1)


def test_rare_levels_that_the_hessians_rows_miss_do_not_run_away_on_a_sample(monkeypatch):
    monkeypatch.setattr(Costs, "best_metric", lambda *arguments: "hessian")
    rows = claims.generated("claims-postcodes", 4)
    settings = {"loss": "tweedie", "power": 1.5, "b0": 8400, "max_iterations": 3}
    history = dist_strme.fit("linear", (rows.X, rows.y, rows.exposure), **settings).history
    assert history[2].loss < 2 * history[0].loss
