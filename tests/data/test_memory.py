import pickle
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from torch.utils.data import DataLoader, TensorDataset

from dist_strme.data import DataOptions, inputs, limits, load, open_source
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, dense, predicted, read, read_on

X = np.arange(24.0).reshape(8, 3) % 5
Y = np.array([0, 1] * 4)


def changed(array, at, value):
    array = np.array(array, dtype=float)
    array[at] = value
    return array


@pytest.mark.parametrize(
    "data",
    [
        (X.tolist(), Y.tolist()),
        [X, Y],
        (np.asfortranarray(X), Y[:, None]),
        (X.astype(">i2"), Y.astype(np.uint8)),
        (torch.tensor(X, requires_grad=True), torch.tensor(Y)),
        (torch.tensor(X).bfloat16(), Y == 1),
        (torch.tensor(X).to_sparse(), Y),
        (scipy.sparse.csr_matrix(X), 2.0 * Y - 1),
        (scipy.sparse.coo_array(X), np.array(["a", "b"])[Y]),
        (pd.DataFrame(X).astype({0: "Int64"}), pd.Series(Y)),
        (pl.DataFrame(X), pl.Series(Y)),
        TensorDataset(torch.tensor(X), torch.tensor(Y)),
    ],
)
def test_every_container_gives_the_same_rows(data):
    loaded = assert_same_on_any_ranks(data, sizes=[3, 9])
    np.testing.assert_array_equal(dense(loaded.train.features), X, strict=True)
    np.testing.assert_array_equal(loaded.train.targets, Y, strict=True)


def test_arrays_that_fit_are_not_copied():
    sparse = scipy.sparse.csr_array(X)
    assert np.shares_memory(read((X, Y)).train.features, X)
    assert np.shares_memory(read((sparse, Y)).train.features.data, sparse.data)


def test_the_users_matrix_is_not_put_in_order():
    indices = np.array([2, 0, 2, 1], np.int32)
    matrix = scipy.sparse.csr_array(([1.0, 2, 3, 4], indices, np.array([0, 3, 4], np.int32)))
    features = read((matrix, [0, 1])).train.features
    assert (features.indices.tolist(), features.data.tolist()) == ([0, 2, 1], [2, 4, 4])
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([2, 0, 2, 1], [1, 2, 3, 4])


def test_arrays_need_no_heavy_import():
    program = """
import sys, numpy as np
from dist_strme.data import DataOptions, load, open_source
load(open_source((np.eye(2), [0, 1]), DataOptions()), None, DataOptions())
print({"pyarrow", "sklearn", "fsspec", "torchvision", "pandas", "PIL", "ray"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


@pytest.mark.parametrize("features", [np.ones((4000, 10)), pd.DataFrame({"a": ["some text"] * 4000})])
def test_a_rank_is_sent_only_its_rows(features):
    source = open_source((features, np.arange(4000) % 2), DataOptions())
    assert len(pickle.dumps(source.part(1, 4))) < 0.3 * len(pickle.dumps(source))


@pytest.mark.parametrize(
    ("labels", "settings", "task", "classes"),
    [
        ([-1.0, 1.0] * 20, {}, "classification", [-1.0, 1.0]),
        ([True, False] * 20, {}, "classification", [False, True]),
        (["b", "B", "a", "a"] * 10, {}, "classification", ["B", "a", "b"]),
        (list(range(30)) * 5, {}, "classification", list(range(30))),
        ([1, 3] * 20, {"keep_class_indices": True}, "classification", [0, 1, 2, 3]),
        ([-1, 1] * 20, {"keep_class_indices": True}, "classification", [-1, 1]),
        ([0.5, 1.5, 2.5, 3.0] * 10, {}, "regression", None),
        (list(range(100, 4100, 100)), {}, "regression", None),
        ([[0, 1]] * 40, {}, "regression", None),
        ([0, 1] * 20, {"task": "counts"}, "counts", None),
        ([[0, 1]] * 40, {"task": "raw"}, "raw", None),
    ],
)
def test_the_task_follows_the_labels(labels, settings, task, classes):
    loaded = assert_same_on_any_ranks((np.ones((len(labels), 1)), labels), sizes=[3], **settings)
    assert (loaded.encoding.task, repr(loaded.encoding.classes)) == (task, repr(classes))
    targets = loaded.train.targets
    assert (targets if classes is None else np.take(classes, targets)).tolist() == labels
    assert len(loaded.notes) == ("task" not in settings)


def test_weights_have_mean_one_over_all_ranks():
    ranks = read_on(3, (X, Y, np.arange(8)))
    np.testing.assert_allclose(np.concatenate([each.train.weights for each in ranks]), np.arange(8) / 3.5)


def test_integer_features_can_be_kept():
    assert read((X.astype(np.int32), Y), keep_integer_features=True).train.features.dtype == np.int32


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        ((changed(X, (6, 1), np.nan), Y), {}, "row 6, column 1: the value is NaN"),
        ((scipy.sparse.csr_array(changed(X, (6, 1), np.inf)), Y), {}, "row 6, column 1: the value is inf"),
        ((changed(X, (6, 1), 1e39), Y), {"dtype": "float32"}, "--dtype float64"),
        ((X, changed(Y, 6, np.nan)), {}, "row 6: the label is missing"),
        ((X, changed(Y, 6, 1e39)), {"dtype": "float32", "task": "regression"}, "row 6: the label is too"),
        ((X, Y, changed(Y, 6, -1)), {}, "row 6: the weight is -1"),
        ((X, Y, 0 * Y), {}, "All weights are zero"),
        ((X, changed(Y, 6, -1)), {"task": "counts"}, "row 6: the label -1 is negative"),
        ((X, 0 * Y + 3), {"keep_class_indices": True}, "only one class, 3"),
        ((X, np.arange(8) / 7), {"task": "classification"}, "continuous"),
        ((X, np.eye(8)), {"task": "classification"}, "one label a row"),
        ((X, ["a", "b"] * 4), {"task": "regression"}, "labels are text"),
        ((X, Y * 10**9), {"task": "classification", "keep_class_indices": True}, "limit"),
        ((X[:0], Y[:0]), {}, "no rows"),
        ((X[:, :0], Y), {}, "no features"),
        ((X, Y), {"holdout": 0.99}, "leaves none"),
        (X, {}, "no labels"),
    ],
)
def test_bad_values_are_raised_on_every_rank(data, settings, message):
    for error in read_on(1, data, **settings) + read_on(3, data, **settings):
        assert isinstance(error, InputError)
        assert message in str(error)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, Y[:5]), r"8 rows, but y has shape \(5,\)"),
        ((X, Y, Y[:5]), "weights have shape"),
        ((X[:, 0], Y), "reshape"),
        (([[1, 2], [3]], [0, 1]), "rows of one length"),
        ((X * 1j, Y), "real numbers"),
        ((X[:2], ["a", float("nan")]), "row 1: the label is nan"),
        ((X, Y, Y, Y, Y), "tuple of 5"),
        (DataLoader([1]), "Pass its .dataset"),
        ("no/such/file", "does not exist"),
        ("minst", "mnist"),
    ],
)
def test_bad_containers(data, message):
    with pytest.raises(InputError, match=message):
        open_source(data, DataOptions())


def test_the_limit_of_classes(monkeypatch):
    monkeypatch.setattr(limits, "CLASSES", 5)
    assert all("more than 5 classes" in str(e) for e in read_on(2, (X, np.arange(8)), task="classification"))


@pytest.mark.parametrize("threads_start", [True, False])
def test_a_large_matrix_is_checked_to_its_end(threads_start, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(inputs, "_VALUES_FOR_A_THREAD", 5)
    if not threads_start:
        monkeypatch.setattr(threading.Thread, "start", refuse)
    assert inputs.first_not_finite(X) is None
    assert inputs.first_not_finite(changed(X, (7, 2), np.nan)) == (7, 2)


def test_large_values_are_finite():
    assert read((X * 0 + 1e308, Y)).train.features.min() == 1e308


def test_the_fingerprint_can_be_left_out():
    options = DataOptions()
    assert load(open_source((X, Y), options), None, options, fingerprint=False).fingerprint is None


@pytest.mark.parametrize("container", [np.array, scipy.sparse.csr_array])
def test_the_fingerprint_changes_with_any_value(container, monkeypatch):
    monkeypatch.setattr("dist_strme.data.loading._HASHED_VALUES", 5)
    variants = [(changed(X, at, np.nextafter(X[at], 9)), Y) for at in np.ndindex(X.shape)]
    variants += [(X, Y), (-X, Y), (X[::-1], Y), (X[:, ::-1], Y), (X, 1 - Y), (X, Y + 1), (X, Y, Y + 1)]
    assert len({read((container(x), *rest)).fingerprint for x, *rest in variants}) == len(variants)
    assert_same_on_any_ranks((container(X), Y), sizes=[3])


def test_a_stored_encoding_is_used_as_it_is():
    stored = read((X, Y + 5)).encoding
    assert read((X, 0 * Y + 6), stored=stored).train.targets.tolist() == [1] * 8
    with pytest.raises(InputError, match="data has changed"):
        read((X, Y), stored=stored)


def test_prediction_from_memory(monkeypatch):
    monkeypatch.setattr("dist_strme.data.source._STREAMED_VALUES", 9)
    frame = pd.DataFrame(X, columns=list("abc"))
    encoding = read((frame, Y)).encoding
    assert encoding.feature_names == list("abc")
    shuffled = frame[list("cab")]
    for data in (X, X.tolist(), torch.tensor(X), scipy.sparse.csc_array(X), shuffled, (shuffled, Y)):
        np.testing.assert_array_equal(predicted(data, encoding)[0], X)
    assert predicted((X, Y + 1), encoding)[1].tolist() == [1, -1] * 4
    with pytest.raises(InputError, match=r"shape \(2,\), but the model takes \(3,\)"):
        predicted(X[:, :2], encoding)
