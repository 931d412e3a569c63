"""Bounds, penalty factors, theta and groups from the command line, alone and on workers."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

import dist_strme
from dist_strme.cli.main import run


@pytest.fixture
def claims(tmp_path, monkeypatch):
    rng, rows = np.random.default_rng(0), 406
    frame = pd.DataFrame({"age": rng.normal(40, 10, rows), "zone": rng.choice(["a", "b", "c"], rows)})
    # Groups of different sizes leave GroupKFold no choice.
    frame["broker"] = rng.permutation(np.arange(28).repeat(np.arange(1, 29)))
    means = np.exp(0.5 * (frame.zone == "b") - 0.03 * (frame.age - 40))
    frame["count"] = rng.negative_binomial(2, 2 / (2 + means))
    monkeypatch.chdir(tmp_path)
    frame.to_csv("claims.csv", index=False)
    return frame


@pytest.mark.parametrize("workers", [1, 2])
def test_the_command_fits_the_model_of_the_estimator(claims, workers, request, capfd):
    if workers > 1:
        request.getfixturevalue("local_ray")
    flags = (
        "--loss negative-binomial --lower-bounds age=-0.01 --penalty-factors zone=2 --groups broker --cv 2"
    )
    flags += f" --json --out run {'--workers 2' * (workers > 1)}"
    assert run(f"train claims.csv {flags}".split()) == 0
    summary = json.loads(capfd.readouterr().out)
    assert (summary["workers"], summary["features"], summary["stop_reason"]) == (workers, 4, "converged")

    # A table's numbers are standardised, but a bound is for one unit of its column.
    scale, y = claims.age.std(ddof=0), claims["count"]
    X = claims[["age", "zone"]].assign(age=claims.age / scale)
    same = {"lower_bounds": {"age": -0.01 * scale}, "penalty_factors": {"zone": 2}}
    model = dist_strme.STRMEGLM("negative-binomial", alpha=summary["cv"]["l2"], **same).fit(X, y)
    assert model.coef_[0] == -0.01 * scale and model.theta_ == pytest.approx(summary["theta"], rel=1e-5)
    np.testing.assert_allclose(dist_strme.load("run").predict(claims), model.predict(X), rtol=1e-5)


def test_the_folds_of_a_column_of_groups_are_those_of_scikit_learn(claims):
    path = dist_strme.fit("linear", "claims.csv", loss="poisson", groups="broker", cv=3).path
    X = claims[["age", "zone"]].assign(age=claims.age / claims.age.std(ddof=0))
    splits = list(GroupKFold(3).split(X, groups=claims.broker))
    model = dist_strme.STRMEGLMCV("poisson", alphas=path.l2[[10]], cv=splits).fit(X, claims["count"])
    np.testing.assert_allclose(2 * path.losses[:, 10], model.deviance_path_[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--lower-bounds age=1 --upper-bounds 0", "bounds of 'age' are crossed"),
        ("--penalty-factors agee=0", "Did you mean 'age'"),
        ("--groups zone --cv 4", "only 3 groups"),
        ("--groups zone", "Give cv too"),
        ("--groups zone --cv 2 --holdout 0.2", "would split the groups"),
    ],
)
def test_bad_flags_name_their_cause(claims, flags, message, capfd):
    assert run(f"train claims.csv --loss poisson {flags}".split()) == 2
    assert message in capfd.readouterr().err
