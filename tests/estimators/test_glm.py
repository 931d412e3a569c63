import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor, TweedieDistribution
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, LogisticRegression, TweedieRegressor

import dist_strme
from dist_strme import STRMEGLM, InputError, STRMEClassifier, STRMEElasticNet
from tests.linear.newton.optimality import POWER, targets_for

FAMILIES = {
    "normal": ("squared", sm.families.Gaussian()),
    "binomial": ("logistic", sm.families.Binomial()),
    "poisson": ("poisson", sm.families.Poisson()),
    "gamma": ("gamma", sm.families.Gamma(sm.families.links.Log())),
    "tweedie": ("tweedie", sm.families.Tweedie(var_power=POWER)),
}


def policies(family, features=5):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, features))
    return X, targets_for(X, FAMILIES[family][0], rng), rng.uniform(0.5, 2, 400), rng.uniform(-0.5, 0.5, 400)


@pytest.mark.parametrize("family", [*FAMILIES, "proportions"])
def test_the_elastic_net_with_weights_and_offsets_matches_glum(family):
    X, y, weights, offsets = policies(family.replace("proportions", "binomial"), 20)
    if family == "proportions":
        family, y = "binomial", 0.6 * y + 0.1 * weights
    theirs = GeneralizedLinearRegressor(
        family=TweedieDistribution(POWER) if family == "tweedie" else family,
        alpha=0.04,
        l1_ratio=0.7,
        gradient_tol=1e-10,
    ).fit(X, y, weights, offsets)
    ours = STRMEGLM(family, POWER, 0.04, 0.7).fit(X, y, weights, offsets)
    np.testing.assert_array_equal(ours.coef_ != 0, theirs.coef_ != 0)
    np.testing.assert_allclose(
        ours.predict(X, offsets), theirs.predict(X, offset=offsets), rtol=1e-5, atol=1e-6
    )
    # For proportions, glum does not measure the deviance from a perfect fit.
    if not (family == "binomial" and (y % 1).any()):
        assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights), abs=1e-6)


@pytest.mark.parametrize("power", [1, 1.01, 1.5, 1.99, 2])
def test_tweedie_matches_scikit_learn_at_every_power(power):
    X, y, *_ = policies("gamma")
    theirs = TweedieRegressor(power=power, alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(STRMEGLM("tweedie", power, 0.1).fit(X, y).coef_, theirs.coef_, atol=1e-6)


@pytest.mark.parametrize("l1_ratio", [0.5, 1])
def test_sparse_models_match_scikit_learn(l1_ratio):
    X, y, weights, _ = policies("normal", 30)
    several, classes = np.c_[y, X[:, 9] - y], np.digitize(y, [-1, 0, 1]) % 3
    for ours, theirs, targets in [
        (STRMEElasticNet(0.1, l1_ratio), ElasticNet(0.1, l1_ratio=l1_ratio, tol=1e-12), several),
        (
            STRMEClassifier(0.1, l1_ratio),
            LogisticRegression(C=0.1, l1_ratio=l1_ratio, solver="saga", tol=1e-10, max_iter=9999),
            classes,
        ),
    ]:
        ours.fit(scipy.sparse.csr_matrix(X), targets, weights)
        theirs.fit(X, targets, weights)
        np.testing.assert_array_equal(ours.coef_ != 0, theirs.coef_ != 0)
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
        np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_standard_errors_match_statsmodels(family, robust):
    X, y, weights, offsets = policies(family)
    frame = pd.DataFrame(X * [1, 1e3, 1e-3, 1, 1] + [0, 0, 0, 100, 0], columns=list("abcde"))
    table = (
        STRMEGLM(family, POWER)
        .fit(frame, y, weights, offsets)
        .coef_table(frame, y, weights, offsets, robust=robust)
    )
    model = sm.GLM(y, sm.add_constant(frame), FAMILIES[family][1], offset=offsets, var_weights=weights)
    theirs = model.fit(tol=1e-13, cov_type="HC0" if robust else "nonrobust")
    assert list(table.index) == ["intercept", *"abcde"]
    assert list(table) == ["coef", "std_error", "z", "p_value", "ci_lower", "ci_upper"]
    expected = np.c_[theirs.params, theirs.bse, theirs.tvalues, theirs.pvalues, theirs.conf_int()]
    np.testing.assert_allclose(table, expected, rtol=1e-3, atol=1e-9)


def test_standard_errors_that_are_not_valid_are_refused_or_marked():
    X, y, *_ = policies("poisson")
    with pytest.raises(InputError, match="L1"):
        STRMEGLM("poisson", alpha=0.1, l1_ratio=0.5).fit(X, y).coef_table(X, y)
    with pytest.warns(UserWarning, match="bias"):
        STRMEGLM("poisson", alpha=0.1).fit(X, y).coef_table(X, y)
    with pytest.warns(ConvergenceWarning), pytest.raises(InputError, match="separable"):
        STRMEGLM("binomial").fit(X, X[:, 0] > 0).coef_table(X, X[:, 0] > 0)
    plain = STRMEGLM("poisson").fit(X, y).coef_table(X, y).std_error
    for extra, marked in [
        (3 * X[:, 0], ["x0", "x5"]),
        (np.full(400, 0.1), ["intercept", "x5"]),
        (0 * y, ["x5"]),
    ]:
        wider = np.c_[X, extra]
        with pytest.warns(UserWarning, match="collinear"):
            errors = STRMEGLM("poisson").fit(wider, y).coef_table(wider, y).std_error
        assert list(errors.index[errors.isna()]) == marked
        np.testing.assert_allclose(errors["x1":"x4"], plain["x1":"x4"], rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("binomial", {"y": np.arange(400)}, "from 0 to 1"),
        ("gamma", {"y": np.arange(400)}, "above 0"),
        ("tweedie", {"y": np.arange(400) - 1}, "not negative"),
        ("poisson", {"offset": np.full(400, np.nan)}, "offset must be finite"),
        ("poisson", {"offset": np.zeros(3)}, "offset has shape"),
        ("poisson", {"sample_weight": -np.ones(400)}, "must not be negative"),
        ("gama", {}, "gamma"),
    ],
)
def test_bad_input_is_named(family, change, message):
    X, y, *_ = policies("gamma")
    with pytest.raises(InputError, match=message):
        STRMEGLM(family).fit(X, **{"y": y} | change)


def test_a_tables_offset_and_weight_columns_give_the_estimators_model(tmp_path):
    X, y, weights, offsets = policies("poisson", 2)
    frame = pd.DataFrame({"a": X[:, 0], "w": weights, "b": X[:, 1], "log exposure": offsets, "claims": y})
    frame.to_csv(path := tmp_path / "policies.csv", index=False)
    dist_strme.fit(
        "linear", path, loss="poisson", l2=0, weight="w", offset="log exposure", out=tmp_path / "run"
    )
    expected = STRMEGLM("poisson").fit(X, y, weights, offsets).predict(X, offsets)
    np.testing.assert_allclose(dist_strme.load(tmp_path / "run").predict(path), expected, rtol=1e-6)
    arrays = dist_strme.fit("linear", (X, y), loss="poisson", l2=0, weight=weights, offset=offsets)
    np.testing.assert_allclose(arrays.predict(X, offset=offsets), expected, rtol=1e-6)
    with pytest.raises(InputError, match="offset"):
        arrays.predict(X, offset=np.r_[offsets, 0])


@pytest.mark.parametrize("name", ["offset", "sample_weight"])
def test_standard_errors_need_the_offset_and_the_weights_of_the_fit(name):
    X, y, values, _ = policies("poisson")
    model = STRMEGLM("poisson").fit(X, y, **{name: values})
    for wrong in (None, np.exp(values)):
        with pytest.raises(InputError, match=f"The fit had its own {name}"):
            model.coef_table(X, y, **{name: wrong})
    with pytest.raises(InputError, match=f"The fit had no {name}"):
        STRMEGLM("poisson").fit(X, y).coef_table(X, y, **{name: values})
