import bz2
import gzip
import lzma

import fsspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from dist_strme.data import limits
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, dense, predicted, read, read_on

CLEAN = "1 1:0.5 3:-2\n-1 2:100\n1\n-1 1:1 2:2 3:3\n"
ROWS = [[0.5, 0, -2], [0, 100, 0], [0, 0, 0], [1, 2, 3]]
LONG = "".join(f"{row % 3} {row % 7 + 1}:{row}.5 9:1\n" for row in range(60))

FORMS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "tabs": CLEAN.replace(" ", "\t"),
    "spaces": CLEAN.replace(" ", "   ").replace("\n", " \n "),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "no last line end": CLEAN.rstrip(),
    "comments": ("# café: 1:2\n" + CLEAN.replace("\n", " # 9:9\n")).encode("cp1252"),
    "qid": "1 qid:1 1:0.5 3:-2\n-1 qid:1 2:100\n1 qid:2\n-1 qid:2 1:1 2:2 3:3\n",
    "zero-based": "1 0:0.5 2:-2\n-1 1:100\n1\n-1 0:1 1:2 2:3\n",
    "unsorted": "1 3:-2 1:0.5\n-1 2:100\n1\n-1 2:2 3:3 1:1\n",
    "spelling": "+1.0 1:.5 3:-2.\n-1.0 2:1E+2\n+1\n-1e0 1:+1 2:2 3:3\n",
    "labels 0 and 1": "1 1:0.5 3:-2\n0 2:100\n1\n0 1:1 2:2 3:3\n",
    "labels 1 and 2": "2 1:0.5 3:-2\n1 2:100\n2\n1 1:1 2:2 3:3\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(write, form):
    loaded = assert_same_on_any_ranks(write(FORMS[form]), sizes=[3])
    assert dense(loaded.train.features).tolist() == ROWS
    assert loaded.train.targets.tolist() == [1, 0, 1, 0]
    assert loaded.train.features.has_canonical_format
    assert loaded.train.features.indices.dtype == loaded.train.features.indptr.dtype == np.int32


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 2:abc", "column 3: '2:abc' has a value that is not a finite number"),
        ("1 1:1 2:nan", "column 7: '2:nan' has a value that is not a finite"),
        ("1 2:1e999", "not a finite"),
        ("1 2:1e39", "--dtype float64"),
        ("1 2:", "not a finite"),
        ("1 2: 3", "not a finite"),
        ("1 2 :3", "is not index:value"),
        ("1 :3", "index that is not"),
        ("1 2:3:4", "not a finite"),
        ("1 2:3 7", "column 7: '7' is not index:value"),
        ("1 -2:3", "index that is not"),
        ("1 2.5:3", "index that is not"),
        ("1 2:3 2:4", "repeats an index"),
        ("1 99999999999:1", "limit"),
        ("2:3 4:5", "label should be"),
        ("nan 2:3", "LIBSVM label"),
        ("1,2 2:3", "exactly one label"),
        ("1 2:3\x00", "not a finite"),
    ],
)
def test_a_bad_line_in_the_middle_is_named_on_every_rank(write, small_blocks, line, message):
    path = write(f"{LONG}\n# remark\n{line}\n{LONG}")
    for error in read_on(3, path, dtype="float32"):
        assert isinstance(error, InputError)
        assert f"{path}, line 63, column" in str(error)
        assert message in str(error)


def test_base_width_and_classes_are_agreed_across_files(write, tmp_path):
    write("5 1:1\n5 2:1\n", "parts/a.svm")
    write(gzip.compress(b"7 0:1\n"), "parts/b.svm.gz")
    write("9 6:1", "parts/c.svm")
    write("", "parts/_SUCCESS")
    loaded = assert_same_on_any_ranks(tmp_path / "parts", task="classification")
    assert (loaded.encoding.index_base, loaded.encoding.features, loaded.encoding.classes) == (
        0,
        7,
        [5, 7, 9],
    )
    assert read(tmp_path / "parts" / "*.svm*", task="classification").fingerprint == loaded.fingerprint


def test_holdout_is_exact_seeded_and_the_same_on_any_ranks(write, small_blocks):
    path = write(LONG)
    loaded = assert_same_on_any_ranks(path, holdout=0.25)
    values = [dense(shard.features)[:, :7].sum(axis=1) for shard in (loaded.train, loaded.test)]
    assert len(loaded.test) == 15
    assert sorted(np.concatenate(values)) == [row + 0.5 for row in range(60)]
    assert read(path, holdout=0.25, seed=1).fingerprint != loaded.fingerprint


def test_a_test_file_may_be_narrower_or_wider(write):
    train = write(CLEAN)
    assert dense(read(train, write("1 1:4\n", "narrow")).test.features).tolist() == [[4, 0, 0]]
    wider = read(train, write("1 3:4 4:1 8:1\n-1 1:1\n", "wide"))
    assert dense(wider.test.features).tolist() == [[0, 0, 4], [1, 0, 0]]
    assert wider.warnings[0].endswith("feature indices are new: 2.")


def test_test_labels_that_training_lacks(write):
    train = write(CLEAN)
    rare = assert_same_on_any_ranks(train, test=write(f"{CLEAN}3 1:1\n{CLEAN}", "rare"))
    assert rare.test.targets.tolist() == [1, 0] * 4
    assert "left out" in rare.warnings[0]
    assert "rare, line 5" in rare.warnings[0]
    with pytest.raises(InputError, match=r"other, line 2: .* classes \(-1, 1\), as in 2 of 4"):
        read(train, write(FORMS["labels 0 and 1"], "other"))


def test_an_index_of_zero_in_the_test_file_alone_needs_the_flag(write):
    train, test = write(CLEAN), write("1 1:1\n1 0:4\n", "test")
    with pytest.raises(InputError, match=r"test, line 2 .* --index-base 0"):
        read(train, test)
    assert read(train, test, index_base=0).encoding.features == 4


def test_prediction_needs_no_labels(write, small_blocks):
    encoding = read(write(CLEAN)).encoding
    features, targets, unseen = predicted(write("1:2 9:1\n3:4\n" * 20, "new"), encoding)
    assert (features.tolist(), targets, unseen) == ([[2, 0, 0], [0, 0, 4]] * 20, None, 20)


def test_a_negative_count_is_named_by_its_line(write):
    with pytest.raises(InputError, match=r"line 64: the label -3 is negative"):
        read(write(f"{LONG}\n\n\n-3 1:1\n"), task="counts", holdout=0.3)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_truncated_archive_is_refused(write, compress):
    with pytest.raises(InputError, match="truncated"):
        read(write(compress(LONG.encode())[:-12]))


@pytest.mark.parametrize("content", ["", "\n \n", "# nothing\n", gzip.compress(b"")])
def test_an_empty_file_is_refused(write, content):
    with pytest.raises(InputError, match="is empty"):
        read(write(content))


def test_limits_of_line_length_and_expansion(write, monkeypatch, small_blocks):
    monkeypatch.setattr(limits, "LINE_BYTES", 1000)
    monkeypatch.setattr(limits, "INFLATED_BYTES", 10_000)
    with pytest.raises(InputError, match="line 5 is longer"):
        read(write(CLEAN + "1" + " 1:1" * 500))
    with pytest.raises(InputError, match="expands to more than"):
        read(write(bz2.compress(CLEAN.encode() * 10_000)))


def test_remote_files_and_folders():
    system = fsspec.filesystem("memory")
    system.pipe({"/libsvm/train/a": LONG.encode(), "/libsvm/test/a": gzip.compress(LONG.encode())})
    try:
        loaded = assert_same_on_any_ranks("memory://libsvm", sizes=[2])
        assert len(loaded.train) == len(loaded.test) == 60
        assert len(read("memory://libsvm/*/a").train) == 120
    finally:
        system.rm("/libsvm", recursive=True)


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=40)
@given(st.lists(st.tuples(finite, st.dictionaries(st.integers(1, 30), finite, max_size=6)), max_size=12))
def test_round_trip(tmp_path_factory, rows):
    rows = [(0.5, {30: 1.0}), *rows]
    path = tmp_path_factory.getbasetemp() / "round-trip"
    path.write_text("".join(f"{y!r} {' '.join(f'{i}:{v!r}' for i, v in x.items())}\n" for y, x in rows))
    loaded = assert_same_on_any_ranks(path, sizes=[2], task="regression")
    assert loaded.train.targets.tolist() == [y for y, _ in rows]
    assert dense(loaded.train.features).tolist() == [[x.get(i, 0) for i in range(1, 31)] for _, x in rows]


@pytest.mark.parametrize(
    "name", ["a9a", "mushrooms", "german.numer", "heart_scale", "svmlight/svmlight_classification.txt"]
)
def test_real_files_read_as_in_scikit_learn(real_data, name):
    loaded = read(real_data / name)
    features, labels = load_svmlight_file(real_data / name)
    assert (loaded.train.features != features).nnz == 0
    np.testing.assert_array_equal(np.take(loaded.encoding.classes, loaded.train.targets), labels)


def test_scikit_learns_other_format_files(real_data):
    folder = real_data / "svmlight"
    unsorted = read(folder / "svmlight_invalid_order.txt", task="regression").train.features
    assert (unsorted.indices.tolist(), unsorted.data.tolist()) == ([1, 4, 14], [-5.2, 2.5, 1.5])
    with pytest.raises(InputError, match="line 1, column 1: 'python'"):
        read(folder / "svmlight_invalid.txt")
    with pytest.raises(InputError, match="line 2, column 1: '1,0' is several labels"):
        read(folder / "svmlight_multilabel.txt")
