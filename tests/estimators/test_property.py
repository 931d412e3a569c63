"""Random models with categorical columns, penalty factors and bounds, judged by glum and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.special
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution, TweedieDistribution

from dist_strme import STRMEGLM

# glum keeps theta in float32, so these are exact in it.
THETAS = (0.125, 0.5, 2.0)
FAMILIES = ("normal", "binomial", "poisson", "gamma", "tweedie", "negative-binomial")


def portfolio(rng, family, theta, levels):
    rows = int(rng.choice([400, 1500]))
    frame, margins = {}, rng.uniform(-0.3, 0.3, rows)
    offsets = margins.copy()
    for name in rng.permutation(["age", "power", "value", "zone", "brand"]).tolist():
        if name in ("zone", "brand"):
            count = levels if name == "zone" else 3
            codes = rng.permutation(rows) % count
            frame[name] = pd.Categorical.from_codes(codes, rng.permutation(count) + 1)
            margins += rng.normal(0, 0.4, count)[codes]
        else:
            values = rng.normal(size=rows)
            frame[name] = values * rng.choice([0.1, 1, 30])
            margins += rng.normal(0, 0.3) * values
    means = np.exp(margins)
    y = {
        "normal": margins + rng.normal(size=rows),
        "binomial": rng.random(rows) < scipy.special.expit(margins),
        "poisson": rng.poisson(means),
        "gamma": rng.gamma(2, means / 2),
        "tweedie": rng.poisson(means) * rng.gamma(2, 0.5, rows),
        "negative-binomial": rng.poisson(rng.gamma(1 / theta, means * theta)),
    }[family]
    return pd.DataFrame(frame), y.astype(float), rng.uniform(0.5, 2, rows), offsets


@pytest.mark.parametrize("seed", range(36))
def test_factors_and_bounds_on_a_frame_match_glum(seed, remove_compiler):
    rng = np.random.default_rng(seed)
    family, theta, levels = FAMILIES[seed % 6], rng.choice(THETAS).item(), rng.choice([4, 12, 150]).item()
    if seed % 5 == 0:
        remove_compiler()
    frame, *rest = portfolio(rng, family, theta, levels)
    widths = [{"zone": levels, "brand": 3}.get(name, 1) for name in frame]
    # A level without a penalty could have no optimum, or many.
    least = np.repeat([0.0 if width == 1 else 0.2 for width in widths], widths)
    factors = np.maximum(rng.choice([0, 0.5, 1, 4], len(least)), least)
    same = {
        "alpha": rng.choice([0.003, 0.05]),
        "l1_ratio": rng.choice([0, 0.3, 0.9]),
        "fit_intercept": bool(rng.random() < 0.8),
    }
    if rng.random() < 0.7:
        same["lower_bounds"] = rng.choice([-np.inf, -0.1, 0, 0.002], len(least))
        same["upper_bounds"] = rng.choice([np.inf, 0.1, 0.003], len(least))
    ours = STRMEGLM(family, theta=theta, penalty_factors=factors, **same).fit(frame, *rest)

    peers = {"tweedie": TweedieDistribution(1.5), "negative-binomial": NegativeBinomialDistribution(theta)}
    theirs = GeneralizedLinearRegressor(
        family=peers.get(family, family), P1=factors, P2=factors, gradient_tol=1e-10, max_iter=1000, **same
    )
    with warnings.catch_warnings(action="ignore"):
        theirs.fit(frame, *rest)
    assert ours.feature_names_ == theirs.feature_names_
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(frame), theirs.predict(frame), rtol=1e-5, atol=1e-5)
    for name in {"lower_bounds", "upper_bounds"} & set(same):
        near = np.abs(theirs.coef_ - same[name]) < 1e-12
        np.testing.assert_array_equal(ours.coef_ == same[name], near)


@pytest.mark.parametrize("seed", range(12))
def test_the_negative_binomial_and_its_errors_on_a_frame_match_statsmodels(seed, remove_compiler):
    rng = np.random.default_rng(seed)
    theta, robust = rng.choice(THETAS).item(), seed % 4 == 0
    if seed % 3 == 0:
        remove_compiler()
    frame, y, weights, offsets = portfolio(rng, "negative-binomial", theta, 5)
    design = sm.add_constant(pd.get_dummies(frame, prefix_sep="[", drop_first=True, dtype=float))
    design.columns = ["intercept", *(name + "]" * ("[" in name) for name in design.columns[1:])]
    if estimated := seed % 2:
        weights = np.ones(len(y))
    ours = STRMEGLM("negative-binomial", theta=None if estimated else theta).fit(frame, y, weights, offsets)
    if estimated:
        model = sm.NegativeBinomial(y, design, offset=offsets)
        rough = model.fit(method="bfgs", maxiter=500, disp=0)
        theta = model.fit(rough.params, method="newton", tol=1e-12, disp=0).params["alpha"]
    assert ours.theta_ == pytest.approx(theta, rel=1e-5)

    model = sm.GLM(y, design, sm.families.NegativeBinomial(alpha=theta), offset=offsets, var_weights=weights)
    theirs = model.fit(tol=1e-13, cov_type="HC0" if robust else "nonrobust")
    table = ours.coef_table(frame, y, weights, offsets, robust=robust)
    np.testing.assert_allclose(table.coef[design.columns], theirs.params, atol=1e-5)
    np.testing.assert_allclose(table.std_error[design.columns], theirs.bse, rtol=1e-4)
    references = table.drop(design.columns)
    assert len(references) == 2 and (references.coef == 0).all() and references.std_error.isna().all()
    constant = model.family.deviance(y, np.full(len(y), np.average(y, weights=weights)), weights)
    assert ours.score(frame, y, weights, offsets) == pytest.approx(1 - theirs.deviance / constant, abs=1e-6)
