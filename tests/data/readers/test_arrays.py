import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra import numpy as arrays

from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, predicted, read

X = np.arange(42.0).reshape(7, 6)
Y = np.array([0, 1, 1, 0, 2, 2, 1])


def saved(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    "names", [("X", "y"), ("data", "target"), ("features", "labels"), ("arr_0", "arr_1")]
)
def test_npz(tmp_path, save, names):
    save(
        tmp_path / "a.npz", **dict(zip(names, (np.asfortranarray(X), np.array(list("abc"))[Y]), strict=True))
    )
    loaded = assert_same_on_any_ranks(tmp_path / "a.npz", sizes=[3, 8])
    assert (loaded.train.features.tolist(), loaded.train.targets.tolist()) == (X.tolist(), Y.tolist())
    assert loaded.encoding.classes == ["a", "b", "c"]


def test_npz_with_weights_and_a_test_part(tmp_path):
    np.savez(tmp_path / "a.npz", x_train=X, y_train=Y, weights_train=Y, x_test=X[:2], y_test=Y[:2])
    loaded = read(tmp_path / "a.npz")
    np.testing.assert_allclose(loaded.train.weights, Y)
    assert loaded.test.features.tolist() == X[:2].tolist()


def test_features_beside_their_labels_are_mapped(write, tmp_path):
    path = write(saved(X), "X_1.npy")
    write(saved(Y), "y_1.npy")
    base = assert_same_on_any_ranks(path).train.features
    while isinstance(base, np.ndarray) and not isinstance(base, np.memmap):
        base = base.base
    assert isinstance(base, np.memmap)
    write(gzip.compress(saved(X + 1)), "X_2.npy.gz")
    write(saved(Y), "y_2.npy")
    assert assert_same_on_any_ranks(tmp_path).train.features.tolist() == [*X.tolist(), *(X + 1).tolist()]


@pytest.mark.parametrize(("target", "at"), [(None, 6), ("1", 0)])
def test_a_matrix_holds_its_labels(write, target, at):
    path = write(saved(np.insert(X, at, Y, axis=1)), "a.npy")
    loaded = assert_same_on_any_ranks(path, sizes=[2], target=target)
    assert (loaded.train.features.tolist(), loaded.encoding.classes) == (X.tolist(), [0, 1, 2])
    features, targets, _ = predicted(path, loaded.encoding)
    assert (features.tolist(), targets.tolist()) == (X.tolist(), Y.tolist())
    assert predicted(write(saved(X), "b.npy"), loaded.encoding)[1] is None


@settings(max_examples=25)
@given(
    arrays.arrays(
        arrays.floating_dtypes(sizes=(16, 32, 64)) | arrays.integer_dtypes(sizes=(8, 32)),
        arrays.array_shapes(min_dims=2, max_dims=4, max_side=4),
        elements={"allow_nan": False, "allow_infinity": False},
    )
)
def test_round_trip(tmp_path_factory, array):
    path = tmp_path_factory.getbasetemp() / "round-trip.npz"
    for stored in (array, np.asfortranarray(array)):
        np.savez(path, X=stored, y=np.arange(len(array)))
        loaded = assert_same_on_any_ranks(path, sizes=[2], task="regression")
        np.testing.assert_array_equal(loaded.train.features, array)


def archive(**members):
    file = io.BytesIO()
    np.savez(file, **members)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", saved(X)[:-8], "truncated"),
        ("a.npy", saved(X)[:30], "truncated"),
        ("a.npy", gzip.compress(saved(X)[:-8]), "truncated"),
        ("a.npy", saved(X).replace(b"(7, 6), }" + b" " * 12, b"(7000000000000, 6), }"), "header states"),
        ("a.npy", saved(X.astype(object)), "pickled"),
        ("a.npy", saved(Y), "one row an example"),
        ("a.npy", saved(np.where(X == 8, np.nan, X)), "a.npy, row 1, column 2: the value is NaN"),
        ("a.npz", archive(X=X, y=Y)[:-30], "truncated"),
        ("a.npz", archive(X=X, y=Y[:3]), "7 rows"),
        ("a.npz", archive(X=X, grade=Y), "X, grade. Name"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(write, name, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content, name), dtype="float32")
