"""Random linear problems, and a judge of their solutions that shares no code with the package."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

LOSSES = ["logistic", "cross-entropy", "squared", "poisson", "gamma", "tweedie"]
POWER = 1.4


def targets_for(X, loss, rng):
    """From a model in which few columns matter."""
    columns = X[:, :8].toarray() if scipy.sparse.issparse(X) else X[:, :8]
    margins = columns @ rng.standard_normal((columns.shape[1], 3)) / 3
    means = np.exp(margins[:, 0].clip(-3, 3))
    if loss == "squared":
        return margins[:, 0] + rng.standard_normal(len(margins))
    if loss == "gamma":
        return rng.gamma(2, means / 2)
    if loss in ("poisson", "tweedie"):
        return rng.poisson(means) * (1.0 if loss == "poisson" else rng.gamma(2, 0.5, len(means)))
    return (2 * margins + rng.gumbel(size=margins.shape))[:, : 2 if loss == "logistic" else 3].argmax(1)


def settings_for(loss):
    return {"loss": loss, "power": POWER} if loss == "tweedie" else {"loss": loss}


def losses_and_slopes(m, y, loss):
    """Each row's excess over a perfect fit, and its derivative in the margins (rows, outputs)."""
    if loss == "cross-entropy":
        logs = scipy.special.log_softmax(m, axis=1)
        return -logs[np.arange(len(y)), y], np.exp(logs) - np.eye(m.shape[1])[y]
    m = m[:, 0]
    if loss == "logistic":
        sign = 1 - 2 * y
        losses, slopes = np.logaddexp(0, sign * m), sign * scipy.special.expit(sign * m)
    elif loss == "squared":
        losses, slopes = 0.5 * (m - y) ** 2, m - y
    else:
        p, mean = {"poisson": 1, "gamma": 2, "tweedie": POWER}[loss], np.exp(m.clip(-300, 300))
        slopes = (mean - y) * mean ** (1 - p)
        if p == 1:
            losses = mean - y * m - y + scipy.special.xlogy(y, y)
        elif p == 2:
            losses = m - np.log(y) + y / mean - 1
        else:
            losses = (
                y ** (2 - p) / ((1 - p) * (2 - p)) - y * mean ** (1 - p) / (1 - p) + mean ** (2 - p) / (2 - p)
            )
    return losses, slopes[:, None]


def parameters(result):
    weight, bias = result.model.weight.detach().double().numpy().T, result.model.bias
    return weight, np.zeros(weight.shape[1]) if bias is None else bias.detach().double().numpy()


def improvement(result, X, y, loss, l2, l1=0.0):
    """How far L-BFGS-B lowers the objective from the result, on standardised columns; and that objective."""
    X = X.toarray() if scipy.sparse.issparse(X) else X
    (weight, bias), intercept = parameters(result), result.model.bias is not None
    centre = np.median(X, 0) * intercept
    Z = X - centre
    unit = np.sqrt((Z**2).mean(0) + l2 + l1**2)
    unit[unit == 0] = 1
    Z, unit, bias = Z / unit, unit[:, None], bias + centre @ weight

    def objective(v):
        up, down = v[: -len(bias)].reshape(2, *weight.shape)
        w = (up - down) / unit
        losses, slopes = losses_and_slopes(Z @ (up - down) + v[-len(bias) :], y, loss)
        smooth = Z.T @ slopes / len(y) + l2 * w / unit
        value = losses.mean() + l2 / 2 * (w**2).sum() + l1 * ((up + down) / unit).sum()
        return value, np.r_[
            (l1 / unit + smooth).ravel(), (l1 / unit - smooth).ravel(), slopes.mean(0) * intercept
        ]

    scaled = (weight * unit).ravel()
    start = np.r_[scaled.clip(0), (-scaled).clip(0), bias]
    bounds = [(0, None)] * (2 * len(scaled)) + [(None, None)] * len(bias)
    options = {"ftol": 0, "gtol": 0, "maxiter": 60}
    best = scipy.optimize.minimize(
        objective, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )
    return objective(start)[0] - best.fun, objective(start)[0]


def awkward_problem(seed):
    """Columns of sizes from 1e-30 to 1e30, some far from zero, rare, duplicated or constant; tall or wide."""
    rng = np.random.default_rng(seed)
    loss = LOSSES[seed % len(LOSSES)]
    rows, features = [(300, 6), (3000, 10), (30, 80), (600, 150)][rng.integers(4)]
    X = rng.standard_normal((rows, features))
    y, intercept = targets_for(X, loss, rng), bool(rng.random() < 0.8)
    X[:, 3] *= rng.random(rows) < 0.1
    if intercept:
        X[:, 1] += rng.choice([0, 50, 1e5])
    X = np.c_[X, X[:, :2], np.ones(rows), np.zeros(rows)]
    X = X * 10.0 ** (rng.uniform(-1, 1, X.shape[1]) * rng.choice([0, 3, 10, 30]))
    penalty = {"l2": rng.choice([1e-4, 1e-1]), "l1": rng.choice([0, 0, 1e-2])}
    if rows > 25 * features and rng.random() < 0.4:
        penalty["l2"] = 0.0
    return scipy.sparse.csr_array(X) if rng.random() < 0.3 else X, y, loss, intercept, penalty
