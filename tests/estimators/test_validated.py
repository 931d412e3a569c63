import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNetCV, LogisticRegression, LogisticRegressionCV, enet_path
from sklearn.metrics import mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit

import dist_strme
from dist_strme import STRMEGLM, STRMEGLMCV, InputError, STRMEClassifierCV, STRMEElasticNetCV
from dist_strme.report import write_report
from tests.linear.newton.optimality import targets_for


def rows(loss, count=150, features=30):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((count, features))
    return X, targets_for(X, loss, rng)


@pytest.mark.parametrize(("features", "cv"), [(30, None), (200, TimeSeriesSplit(2))])
def test_the_elastic_net_path_and_choice_match_scikit_learn(features, cv):
    X, y = rows("squared", features=features)
    options = {"l1_ratio": [0.5, 1.0], "alphas": 15, "eps": 0.02, "cv": cv}
    ours, theirs = (
        STRMEElasticNetCV(**options).fit(X, y),
        ElasticNetCV(tol=1e-10, max_iter=10**5, **options).fit(X, y),
    )
    assert (ours.l1_ratio_, ours.alpha_) == pytest.approx((theirs.l1_ratio_, theirs.alpha_))
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-4)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    path = enet_path(
        X - X.mean(0), y - y.mean(), l1_ratio=ours.l1_ratio_, alphas=15, eps=0.02, tol=1e-12, max_iter=10**5
    )
    np.testing.assert_allclose(ours.coef_path_, path[1].T, atol=1e-5)
    assert not ours.coef_path_[0].any() and ours.intercept_path_[0] == pytest.approx(y.mean())


@pytest.mark.parametrize("loss", ["logistic", "cross-entropy"])
def test_the_classifiers_scores_are_those_of_a_grid_search(loss):
    X, y = rows(loss)
    ours = STRMEClassifierCV([10, 0.01, 0.3], cv=3).fit(scipy.sparse.csr_array(X), y)
    model = LogisticRegression(solver="newton-cholesky", tol=1e-10)
    theirs = GridSearchCV(model, {"C": [0.01, 0.3, 10]}, cv=3, scoring="neg_log_loss").fit(X, y)
    np.testing.assert_allclose(ours.scores_.mean(0), theirs.cv_results_["mean_test_score"], rtol=1e-4)
    assert theirs.best_params_["C"] == ours.C_ and ours.coef_path_.shape == (3, *ours.coef_.shape)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_a_glms_folds_keep_their_weights_and_offsets():
    X, y = rows("poisson")
    weights, offsets = np.linspace(0.5, 2, 150), np.sin(np.arange(150))
    ours = STRMEGLMCV("poisson", l1_ratio=0.5, alphas=[0.3, 0.03], cv=3).fit(X, y, weights, offsets)
    for fold, (train, held) in enumerate(KFold(3).split(X)):
        model = STRMEGLM("poisson", alpha=0.03, l1_ratio=0.5).fit(
            X[train], y[train], weights[train], offsets[train]
        )
        deviance = mean_poisson_deviance(
            y[held], model.predict(X[held], offsets[held]), sample_weight=weights[held]
        )
        assert ours.deviance_path_[1, fold] == pytest.approx(deviance, rel=1e-4)


def test_a_class_that_a_fold_lacks():
    X, y = rows("cross-entropy")
    y[0] = 3
    scores = STRMEClassifierCV([0.1, 1], cv=KFold(3)).fit(X, y).scores_
    assert (scores > -2).all()
    with pytest.raises(InputError, match="fold 1 have only one class"):
        STRMEClassifierCV(2, cv=KFold(3)).fit(X, np.arange(150) < 5)


@pytest.mark.parametrize("given", [{}, {"l1": 1.0, "l2": 0.01}])
def test_cv_chooses_l1_if_given_and_else_l2_and_resumes(given, tmp_path):
    data = rows("logistic", features=10)
    whole = dist_strme.fit("linear", data, cv=2, **given)
    l1, l2 = whole.cv["l1"], whole.cv["l2"]
    assert (0 < l1 < 1 and l2 == 0.01) if given else (l1 == 0 and l2 > 1e-4)
    assert whole.objective == pytest.approx(dist_strme.fit("linear", data, l1=l1, l2=l2).objective, rel=1e-10)
    assert (
        "cv"
        not in dist_strme.fit("linear", data, cv=2, passes=whole.passes / 2, out=tmp_path, **given).summary
    )
    assert dist_strme.resume(tmp_path, data=data, passes=1e6).cv == whole.cv


def test_the_report_names_the_coefficients_and_draws_the_path(tmp_path):
    X, y = rows("squared", features=3)
    frame = pd.DataFrame(
        {"<b>$age": 10 * X[:, 0], "town": np.where(X[:, 1] > 0, "Ayr", "Ely"), "y": y + X[:, 0] + X[:, 1]}
    )
    result = dist_strme.fit("linear", frame, l1=1, cv=2, out=tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    per_unit = result.model.weight[0, 0].item() / frame["<b>$age"].std(ddof=0)
    for text in (
        "<td>&lt;b&gt;$age</td>",
        "town=",
        f"{per_unit:.6g}",
        "Held-out loss",
        "Path of the largest",
        "Chosen l1",
    ):
        assert text in page
    assert "<b>$age" not in page and "Held-out loss" in [axes.get_title() for axes in result.plot().axes]
    write_report([str(tmp_path / "run")], str(tmp_path / "again.html"))
    assert (tmp_path / "again.html").read_text() == page


def test_class_weights_are_scored_as_scikit_learn_scores_them():
    X, y = rows("logistic", features=8)
    same = {"Cs": 4, "class_weight": {0: 1, 1: 8}, "cv": 3}
    theirs = LogisticRegressionCV(
        **same, scoring="neg_log_loss", tol=1e-10, l1_ratios=(0,), use_legacy_attributes=False
    )
    weights = np.linspace(0.5, 2, len(y))
    ours = STRMEClassifierCV(**same).fit(X, y, weights)
    np.testing.assert_allclose(ours.scores_, theirs.fit(X, y, weights).scores_[:, 0], rtol=1e-4)


def test_groups_stay_in_one_fold():
    X, y = rows("squared", features=8)
    groups = np.random.default_rng(0).choice(list("abcdefg"), len(y))
    theirs = ElasticNetCV(alphas=5, cv=list(GroupKFold(3).split(X, y, groups)), tol=1e-10).fit(X, y)
    for cv in (3, GroupKFold(3)):
        ours = STRMEElasticNetCV(alphas=5, cv=cv).fit(X, y, groups=groups)
        np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-4)


@pytest.mark.parametrize(
    ("cv", "groups", "message"),
    [
        (3, np.zeros(150), "only 1 groups"),
        ([(np.arange(100), np.arange(100, 150))], np.arange(150) % 5, "has the group 0 in both"),
        (3, np.arange(5), "groups has shape"),
        (3, np.r_[np.nan, np.arange(149)], "missing value"),
    ],
)
def test_groups_that_cannot_be_kept_apart_are_refused(cv, groups, message):
    with pytest.raises(InputError, match=message):
        STRMEElasticNetCV(cv=cv).fit(*rows("squared"), groups=groups)
