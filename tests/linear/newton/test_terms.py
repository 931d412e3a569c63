"""Penalty factors and bounds, judged by their optimality conditions."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet

import dist_strme
from dist_strme import STRMEGLM, STRMEGLMCV, InputError, STRMEElasticNet
from tests.linear.newton.optimality import LOSSES, losses_and_slopes, parameters, settings_for, targets_for


def rows(loss, count=300, features=10, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((count, features))
    X[:, 8:] *= rng.random((count, features - 8)) < 20 / features
    return X, targets_for(X, loss, rng)


@pytest.mark.parametrize("seed", range(24))
def test_the_solution_is_optimal(seed):
    rng, loss = np.random.default_rng(seed), LOSSES[seed % len(LOSSES)]
    X, y = rows(loss, *[(300, 10), (150, 300), (1000, 1500)][rng.integers(3)], seed)
    features, (l1, l2) = X.shape[1], [(0, 0.01), (0.02, 0), (0.01, 0.01)][rng.integers(3)]
    factors = np.r_[0, rng.choice([0.3, 1, 5], features - 1)]
    lower, upper = np.full(features, -np.inf), np.full(features, np.inf)
    if seed >= len(LOSSES):
        lower, upper = rng.choice([-np.inf, -0.05, 0, 0.01], features), rng.choice([np.inf, 0.01], features)
    terms = {"penalty_factors": factors, "lower_bounds": lower, "upper_bounds": upper}
    data = scipy.sparse.csr_array(X) if features > 10 else X, y
    result = dist_strme.fit("linear", data, l1=l1, l2=l2, **terms, **settings_for(loss))

    weight, bias = parameters(result)
    slopes = losses_and_slopes(X @ weight + bias, y, loss)[1] / len(y)
    moved = weight.T - slopes.T @ X - l2 * factors * weight.T
    proximal = (np.sign(moved) * (np.abs(moved) - l1 * factors).clip(0)).clip(lower, upper)
    assert result.stop_reason == "converged" and ((lower <= weight.T) & (upper >= weight.T)).all()
    assert max(np.abs(proximal - weight.T).max(), np.abs(slopes.sum(0)).max()) < 2e-6


def test_positive_is_that_of_scikit_learn():
    X, y = rows("squared")
    theirs = ElasticNet(0.01, positive=True, tol=1e-12).fit(X, y)
    assert (ElasticNet(0.01).fit(X, y).coef_ < 0).any()
    np.testing.assert_allclose(STRMEElasticNet(0.01, positive=True).fit(X, y).coef_, theirs.coef_, atol=1e-7)


@pytest.mark.filterwarnings("error")
def test_a_path_begins_with_only_the_unpenalised_feature_and_every_fit_converges():
    X, _ = rows("poisson")
    y = np.random.default_rng(0).poisson(np.exp(X[:, 0] + X[:, 1]))
    options = {"family": "poisson", "l1_ratio": 1, "penalty_factors": [0] + [1] * 9, "lower_bounds": -0.01}
    model = STRMEGLMCV(n_alphas=12, cv=2, **options).fit(X, y)
    assert np.flatnonzero(model.coef_path_[0]).tolist() == [0] and model.coef_path_[1, 1] > 0
    np.testing.assert_allclose(
        model.coef_, STRMEGLM(alpha=model.alpha_, **options).fit(X, y).coef_, atol=1e-6
    )


def test_an_unpenalised_feature_that_separates_the_classes_is_reported():
    X, _ = rows("logistic")
    result = dist_strme.fit("linear", (X, X[:, 0] > 0), l2=0.1, penalty_factors=[0] + [1] * 9)
    assert result.stop_reason == "separable"


def test_a_coefficient_at_its_bound_has_no_standard_error_and_the_others_take_it_as_fixed():
    import statsmodels.api as sm

    X, y = rows("poisson")
    model = STRMEGLM("poisson", lower_bounds=[1] + [-np.inf] * 9).fit(X, y)
    with pytest.warns(UserWarning, match="at one of its bounds has no standard error: column 'x0'"):
        table = model.coef_table(X, y)
    theirs = sm.GLM(y, sm.add_constant(X[:, 1:]), sm.families.Poisson(), offset=X[:, 0]).fit(tol=1e-12)
    assert table.coef["x0"] == 1 and table.loc["x0"].drop("coef").isna().all()
    np.testing.assert_allclose(table.std_error.drop("x0"), theirs.bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lower_bounds": 1, "upper_bounds": 0}, "bounds of feature 0 are crossed"),
        ({"positive": True, "upper_bounds": -1}, "the lower is 0 with positive"),
        ({"penalty_factors": [1] * 9 + [-2]}, "not negative, and one is -2"),
        ({"penalty_factors": [1, 2]}, "length 2, but the data has 10 features"),
        ({"lower_bounds": np.nan}, "cannot hold nan"),
        ({"upper_bounds": {"age": 1}}, "columns have no names"),
    ],
)
def test_bad_factors_and_bounds_are_refused(settings, message):
    X, y = rows("squared")
    with pytest.raises(InputError, match=message):
        STRMEGLM(**settings).fit(X, y)
    with pytest.raises(InputError, match=message):
        dist_strme.fit("linear", (X, y), **settings)


@pytest.mark.parametrize(("model", "settings"), [("mlp", {}), ("linear", {"method": "strme-lsr1"})])
def test_a_method_that_would_ignore_them_refuses(model, settings):
    with pytest.raises(InputError, match="positive is for linear models"):
        dist_strme.fit(model, rows("squared"), positive=True, **settings)
