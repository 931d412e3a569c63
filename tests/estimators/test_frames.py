"""Frames with categorical columns, and tensors, as the estimators take them."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn.base import clone

from dist_strme import (
    STRMEGLM,
    STRMEGLMCV,
    InputError,
    STRMEClassifier,
    STRMEClassifierCV,
    STRMEElasticNet,
    STRMEElasticNetCV,
    STRMERegressor,
)

NAMES = ["zone[east]", "zone[north]", "zone[west]", "age", "band[1]", "band[2]", "band[3]"]


def policies(rows=200):
    rng = np.random.default_rng(0)
    zone, band = rng.choice(["north", "west", "east"], rows), rng.choice([1, 2, 3], rows)
    frame = pd.DataFrame({"zone": zone, "age": rng.normal(size=rows), "band": pd.Categorical(band)})
    dummies = np.c_[zone[:, None] == ["east", "north", "west"], frame.age, band[:, None] == [1, 2, 3]]
    return frame, dummies, rng.poisson(np.exp(dummies @ [0, 0.5, -0.3, 0.3, 0, 0.6, 0]))


@pytest.mark.parametrize(
    "model",
    [
        STRMEClassifier(),
        STRMERegressor(),
        STRMEElasticNet(0.01),
        STRMEGLM("poisson", alpha=0.01),
        STRMEClassifierCV(2, cv=2),
        STRMEElasticNetCV(alphas=3, cv=2),
        STRMEGLMCV("poisson", n_alphas=3, min_alpha_ratio=0.01, cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_estimator_fits_a_frame_as_it_fits_its_dummies(model):
    frame, dummies, y = policies()
    ours, plain = (clone(model).fit(X, y.clip(0, 2)) for X in (frame, dummies))
    assert ours.feature_names_in_.tolist() == list(frame) and ours.feature_names_ == NAMES
    np.testing.assert_allclose(ours.coef_, plain.coef_, atol=1e-6)
    ours = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(ours.predict(frame[:2]), plain.predict(dummies[:2]), atol=1e-6)


@pytest.mark.parametrize("form", [pa.table, pl.from_pandas])
def test_arrow_and_polars_frames(form):
    frame, dummies, y = policies()
    frame = form(frame.assign(band=frame.band.cat.rename_categories(str)))
    model = STRMERegressor().fit(frame, y)
    assert model.feature_names_ == NAMES
    np.testing.assert_allclose(model.predict(frame), STRMERegressor().fit(dummies, y).predict(dummies))


def test_levels_are_matched_by_value_and_a_new_one_sets_no_feature():
    frame, _, y = policies()
    model = STRMERegressor().fit(frame.assign(zone=frame.zone.where(frame.zone != "west")), y)
    of = dict(zip(model.feature_names_, model.coef_, strict=True))
    new = pd.DataFrame({"zone": ["south", None], "age": 0, "band": pd.Categorical([2, 3], [3, 2])})
    with pytest.warns(UserWarning, match="1 values in column 'zone' are of levels that training never saw"):
        margins = model.predict(new) - model.intercept_
    np.testing.assert_allclose(margins, [of["band[2]"], of["zone[(MISSING)]"] + of["band[3]"]])


def test_a_column_of_100_000_levels_stays_sparse():
    rng = np.random.default_rng(0)
    codes = rng.permutation(200_000) // 2
    y = rng.normal(size=len(codes))
    frame = pd.DataFrame({"customer": pd.Categorical(codes)})
    tracemalloc.start()
    try:
        model = STRMERegressor(1.0, fit_intercept=False).fit(frame, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    np.testing.assert_allclose(model.coef_, np.bincount(codes, y) / 3, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pd.Timestamp("2020-01-01"), "Column 'odd' holds neither numbers nor categories"),
        (np.nan, "Row 0, column 'odd': the value is nan"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(column, message):
    frame, _, y = policies()
    with pytest.raises(InputError, match=message):
        STRMEGLM().fit(frame.assign(odd=column), y)


def test_new_rows_must_have_the_columns_of_the_fit():
    frame, _, y = policies()
    model = STRMEGLM().fit(frame, y)
    with pytest.raises(InputError, match="'age' held numbers in the fit"):
        model.predict(frame.assign(age="old"))
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["band", "age", "zone"]])


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")
@pytest.mark.parametrize("form", [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr, torch.Tensor.clone])
@pytest.mark.parametrize("model", [STRMERegressor(), STRMEGLM("poisson", alpha=0.1)], ids=["ridge", "glm"])
def test_sparse_and_grad_tracking_tensors_are_taken(model, form):
    _, X, y = policies()
    tensors = form(torch.tensor(X)).requires_grad_(), torch.tensor(y * 1.0, requires_grad=True)
    assert clone(model).fit(*tensors).score(*tensors) == pytest.approx(clone(model).fit(X, y).score(X, y))
    with pytest.raises(InputError, match="X is a meta"):
        clone(model).fit(torch.tensor(X).to("meta"), y)
