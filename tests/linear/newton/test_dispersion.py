"""Estimating the negative binomial's theta. The estimators' property test compares it with statsmodels."""

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor

import dist_strme
from dist_strme import STRMEGLM, InputError


def counts():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 4))
    return X, rng.negative_binomial(2, 2 / (2 + np.exp(X @ [0.5, -0.4, 0, 0])))


def test_counts_with_no_overdispersion_give_the_poisson_fit_and_a_warning():
    X, _ = counts()
    y = np.random.default_rng(1).binomial(3, 1 / (1 + np.exp(X[:, 0])))
    with pytest.warns(UserWarning, match="no overdispersion"):
        model = STRMEGLM("negative-binomial").fit(X, y)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert model.theta_ < 1e-9
    np.testing.assert_allclose(model.coef_, theirs.coef_, atol=1e-6)


def test_a_feature_that_singles_out_zeros_is_reported():
    X, y = counts()
    X = np.c_[X, (y == 0) & (X[:, 2] > 1)]
    assert dist_strme.fit("linear", (X, y), loss="negative-binomial", l2=0).stop_reason == "unbounded"


@pytest.mark.parametrize("settings", [{}, {"cv": 2, "groups": np.arange(500) % 7}])
def test_a_resumed_run_finds_the_same_theta(settings, tmp_path):
    data, settings = counts(), {"loss": "negative-binomial", **settings}
    whole = dist_strme.fit("linear", data, **settings)
    part = dist_strme.fit("linear", data, passes=0.7 * whole.passes, out=tmp_path, **settings)
    resumed = dist_strme.resume(tmp_path, data=data, passes=1e6)
    assert (part.stop_reason, resumed.stop_reason) == ("pass-budget", "converged")
    assert resumed.summary["theta"] == pytest.approx(whole.summary["theta"], rel=1e-7)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "negative-binomial", "theta": 0}, "theta must be at least"),
        ({"loss": "poisson", "theta": 1}, "no other loss takes it"),
        ({"loss": "negative-binomial", "method": "strme-lsr1"}, "Estimating theta is for"),
    ],
)
def test_a_theta_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        dist_strme.fit("linear", counts(), **settings)
