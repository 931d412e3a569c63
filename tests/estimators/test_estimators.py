from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import dist_strme
from dist_strme import STRMEClassifier, STRMERegressor


def expected_failures(estimator):
    reason = "The check ignores the tag positive_only, and gives the Poisson loss negative counts."
    return {"check_regressor_multioutput": reason} if getattr(estimator, "loss", "") == "poisson" else {}


@parametrize_with_checks(
    [
        STRMEClassifier(),
        STRMERegressor(),
        STRMERegressor(loss="poisson"),
        STRMEClassifier(l1_ratio=0.5),
        dist_strme.STRMEElasticNet(0.1),
        dist_strme.STRMEGLM(),
        dist_strme.STRMEGLM("tweedie", alpha=0.01),
        dist_strme.STRMEClassifierCV([0.1, 10], cv=2),
        dist_strme.STRMEElasticNetCV(alphas=3, eps=0.01, cv=2),
        dist_strme.STRMEGLMCV(alphas=[0.1, 0.01], cv=2),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def weights_for(y, weighted):
    return np.random.default_rng(0).integers(0, 4, len(y)) * 1.5 if weighted else None


def assert_same_fit(ours, theirs):
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-5, atol=1e-6 * np.abs(theirs.coef_).max())
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-5, atol=1e-6)
    assert ours.coef_.shape == theirs.coef_.shape


@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize(
    ("weighted", "options"),
    [
        (False, {}),
        (False, {"fit_intercept": False, "C": 0.01}),
        (True, {"class_weight": "balanced"}),
        (True, {"class_weight": {0: 3.0}, "C": 10}),
    ],
)
def test_unscaled_classification_matches_logistic_regression(load, form, weighted, options):
    X, y = load(return_X_y=True)
    weights = weights_for(y, weighted)
    ours = STRMEClassifier(**options).fit(form(X), y, weights)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12, **options).fit(X, y, weights)
    assert_same_fit(ours, theirs)
    np.testing.assert_allclose(ours.predict_proba(form(X)), theirs.predict_proba(X), atol=1e-5)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-4)


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_regression_matches_ridge_and_poisson(fit_intercept, weighted):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    weights = weights_for(y, weighted)
    for targets in (y, np.c_[y, X[:, 0] ** 2]):
        ours = STRMERegressor(30.0, fit_intercept=fit_intercept).fit(X, targets, weights)
        assert_same_fit(ours, Ridge(30.0, fit_intercept=fit_intercept).fit(X, targets, weights))

    ours = STRMERegressor(30.0, fit_intercept=fit_intercept, loss="poisson").fit(X, y, weights)
    alpha = 30.0 / (weights.sum() if weighted else len(y))
    theirs = PoissonRegressor(alpha=alpha, fit_intercept=fit_intercept, solver="newton-cholesky", tol=1e-12)
    assert_same_fit(ours, theirs.fit(X, y, weights))
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)


def test_a_grid_search_over_a_pipeline_of_data_frames():
    wine = load_wine(as_frame=True)
    labels = pd.Series(wine.target_names[wine.target])
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), STRMEClassifier())
    search = GridSearchCV(pipeline, {"strmeclassifier__C": [1e-5, 1.0]}, cv=3).fit(wine.data, labels)
    best = search.best_estimator_[-1]
    assert best.C == 1.0
    assert search.best_score_ > 0.9
    assert list(best.feature_names_in_) == wine.feature_names
    assert list(best.classes_) == list(wine.target_names)


def test_a_warm_start_goes_on_and_a_short_budget_warns():
    X, y = load_wine(return_X_y=True)
    model = STRMEClassifier(max_iter=2, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="budget of 2"):
        model.fit(X, y)
    cold = STRMEClassifier().fit(X, y)
    assert 0 < model.set_params(max_iter=100).fit(X, y).n_iter_[0] <= cold.n_iter_[0]
    assert_same_fit(model, cold)
    assert model.fit(X, y).n_iter_[0] <= 1


def test_separable_data_without_a_penalty_warns():
    with pytest.warns(ConvergenceWarning, match="separable"):
        STRMEClassifier(C=np.inf).fit([[0.0], [1.0], [2.0], [3.0]], [0, 0, 1, 1])


def test_a_fit_writes_and_prints_nothing_and_leaves_its_input(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    X, y = load_wine(return_X_y=True)
    STRMEClassifier().fit(X, y)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(X, load_wine().data)


X, y = np.arange(12.0).reshape(6, 2), np.array([0, 1] * 3)
OUT_OF_RANGE = scipy.sparse.csr_matrix((np.ones(6), [0, 1, 0, 1, 0, 7], np.arange(7)), (6, 2))


@pytest.mark.parametrize(
    ("estimator", "arguments", "message"),
    [
        (STRMEClassifier(), (np.where(X == 5, np.nan, X), y), "row 2, column 1.*NaN"),
        (STRMERegressor(), (np.where(X == 5, np.inf, X), y), "inf"),
        (STRMEClassifier(), (X, 0 * y), "one class"),
        (STRMEClassifier(), (X, y, y), "one class"),
        (STRMEClassifier(), (X, y, y - 0.5), "negative"),
        (STRMEClassifier(), (X, y, [1, 1]), "shape"),
        (STRMEClassifier(), (X, y[1:]), "inconsistent"),
        (STRMEClassifier(), (OUT_OF_RANGE, y), "index 7"),
        (STRMEClassifier(C=0), (X, y), "C must be"),
        (STRMERegressor(alpha=-1), (X, y), "alpha must be"),
        (STRMERegressor(loss="poison"), (X, y), "Did you mean 'poisson'"),
        (STRMERegressor(loss="poisson"), (X, y - 1), "negative"),
    ],
)
def test_bad_input_is_named(estimator, arguments, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*arguments)


@pytest.mark.parametrize("labels", [["b", "a", "c"], [1, 5, 3]])
def test_a_run_folder_keeps_the_labels(tmp_path, labels):
    X, y = load_wine(return_X_y=True)
    model = STRMEClassifier(out=tmp_path).fit(X, np.array(labels)[y])
    np.testing.assert_array_equal(dist_strme.load(tmp_path).predict(X), model.predict(X))
    assert model.score(X, np.array(labels)[y]) > 0.95


def test_a_fit_leaves_the_thread_count_that_other_threads_start_with():
    def in_a_new_thread(function):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()

    def note(record):
        seen.add(in_a_new_thread(torch.get_num_threads))

    data, seen, before = load_wine(return_X_y=True), set(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda l2: dist_strme.fit("linear", data, l2=l2, callbacks=note), [1, 2, 3] * 2))
        STRMEClassifier().fit(*data)
        assert seen | {torch.get_num_threads(), in_a_new_thread(torch.get_num_threads)} == {2}
    finally:
        torch.set_num_threads(before)
