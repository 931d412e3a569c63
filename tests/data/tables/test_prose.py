"""Columns of prose, and the columns of text that are none."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.preprocessing import normalize

import dist_strme
from dist_strme import InputError
from dist_strme.data import Encoding
from tests.data.reading import assert_same_on_any_ranks, dense, predicted, read

WORDS = [first + second for first in ("ba", "de", "ki", "lo", "mu") for second in ("n", "st", "ra", "ve")]


def reviews(count=120):
    """Only the order of two words tells the label."""
    rng = np.random.default_rng(0)
    ends = "good, not bad", "bad, not good"
    texts = [f"{' '.join(rng.choice(WORDS, rng.integers(2, 7)))} {ends[at % 2]}" for at in range(count)]
    return texts, ["yes", "no"] * (count // 2)


def table(path, **columns):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def roles(loaded):
    return [column.role for column in loaded.encoding.layout.columns]


def test_the_features_are_the_words_and_pairs_that_two_rows_share(tmp_path):
    texts, labels = reviews()
    texts[3], texts[4] = "", texts[4].upper()
    features = read(table(tmp_path / "t.csv", review=texts, label=labels)).train.features
    expected = normalize(CountVectorizer(ngram_range=(1, 2), min_df=2, binary=True).fit_transform(texts))
    assert scipy.sparse.issparse(features) and features.shape == expected.shape
    np.testing.assert_allclose(dense(features @ features.T), dense(expected @ expected.T), atol=1e-12)


@pytest.mark.parametrize("most", [30, 1000])
def test_any_number_of_ranks_gives_the_same_rows_beside_other_columns(tmp_path, most):
    texts, labels = reviews()
    columns = {"title": texts[::-1], "age": np.arange(120) % 7, "body": texts, "shop": ["a", "b", "c"] * 40}
    path = table(tmp_path / "t.csv", **columns, label=labels)
    loaded = assert_same_on_any_ranks(path, sizes=(3,), holdout=0.2, most_words=most)
    assert roles(loaded) == ["text", "number", "text", "category", "target"]
    names = loaded.encoding.feature_names
    assert names[:4] == ["age", "shop=a", "shop=b", "shop=c"] and len(names) <= 4 + 2 * most
    rows = dense(loaded.train.features)
    np.testing.assert_array_equal(rows[:, 1:4].sum(1), 1)
    np.testing.assert_allclose(np.square(rows[:, [name.startswith("body#") for name in names]]).sum(1), 1)


@pytest.mark.parametrize("model", ["linear", "mlp"])
def test_a_stored_run_predicts_from_a_table_from_lines_and_from_strings(tmp_path, model):
    texts, labels = reviews()
    path = table(tmp_path / "t.csv", label=labels, review=texts)
    dist_strme.fit(model, path, out=tmp_path / "run", passes=20)
    result = dist_strme.load(tmp_path / "run")
    new = ["Unheard of: GOOD, not bad.", "well, well, it was bad, not good", "1,000 times good,not bad"]
    (tmp_path / "lines.txt").write_text("\n".join(new))
    (tmp_path / "named.txt").write_text("\n".join(["review", *new]))
    for data in (new, table(tmp_path / "new.csv", review=new), *tmp_path.glob("*.txt")):
        assert result.predict(data).tolist() == ["yes", "no", "yes"]
    (tmp_path / "bare.csv").write_text('no,"bad, not good"\nyes,good not bad\n')
    assert result.predict(tmp_path / "bare.csv").tolist() == ["no", "yes"]


@pytest.mark.parametrize(
    "value",
    [
        lambda at: f"I strongly agree with statement {WORDS[at % 4]}",
        lambda at: f"a kind of thing called {WORDS[at % 20]} {WORDS[at // 20 % 5]}",
        lambda at: f"{WORDS[at % 20].title()}, Mr. Owen {WORDS[at // 20].title()}",
        lambda at: f"{at} Baker Street, North London",
        lambda at: f"https://example.org/a/long/path/to/page-{at}",
        lambda at: f"3f2a{at:04x}-aaaa-bbbb-cccc-dddddddddddd",
    ],
    ids=["answers", "many long categories", "names", "addresses", "links", "uuids"],
)
def test_categories_and_identifiers_are_not_prose(tmp_path, value):
    path = table(tmp_path / "t.csv", x=[value(at) for at in range(400)], label=[0, 1] * 200)
    assert roles(assert_same_on_any_ranks(path, sizes=(3,))) == ["category", "target"]


def test_text_without_spaces_is_prose():
    letters = np.random.default_rng(0).choice(list("这部电影很好看不太难"), (40, 12))
    loaded = read((["".join(row) for row in letters], [0, 1] * 20))
    assert roles(loaded) == ["text"] and loaded.encoding.features > 50


def test_the_flags_settle_it(tmp_path):
    texts, labels = reviews()
    short = [" ".join(text.split()[:2]) for text in texts]
    path = table(tmp_path / "t.csv", long=texts, label=labels, short=short)
    assert roles(read(path, target="label")) == ["text", "target", "category"]
    assert roles(read(path, text="short", categorical=("long",))) == ["category", "target", "text"]
    lines = [json.dumps({"label": label, "short": text}) for label, text in zip(labels, short, strict=True)]
    (tmp_path / "t.jsonl").write_text("\n".join(lines))
    frame = pd.DataFrame({"label": labels, "short": short})
    assert read(tmp_path / "t.jsonl", text=2).encoding.features == read(frame, text="short").encoding.features
    for flags, cause in [
        ({"text": "shrot"}, "Did you mean 'short'"),
        ({"text": "short", "categorical": (3,)}, "--categorical names column 3"),
        ({"text": "short", "drop": (3,)}, "--drop leaves out column 3"),
        ({"text": "short", "target": 3}, "--text names column 3"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(path, **flags)
    with pytest.raises(InputError, match="No word of column 'x' is in two training rows"):
        read(table(tmp_path / "t.csv", x=WORDS, label=[0, 1] * 10), text="x")


def test_a_bad_first_label_does_not_make_a_header_of_a_sentence(tmp_path):
    lines = [f"{text}\t{at % 2}" for at, text in enumerate(reviews()[0])]
    path = tmp_path / "t.tsv"
    path.write_text("\n".join(["it was a long and very dull film\t#DIV/0!", *lines]))
    with pytest.raises(InputError, match=r"line 1 .* could be a header or a row of data"):
        read(path)
    path.write_text("\n".join(["What did you think of the whole film?\tliked", *lines]))
    assert read(path).encoding.layout.named


def test_there_may_be_more_texts_than_categories(tmp_path, monkeypatch):
    monkeypatch.setattr("dist_strme.data.limits.CATEGORIES", 50)
    texts, labels = reviews()
    assert roles(read(table(tmp_path / "t.csv", x=texts * 4, label=labels * 4))) == ["text", "target"]


def test_a_stored_encoding_stays_as_it_is(tmp_path):
    texts, labels = reviews()
    path = table(tmp_path / "t.csv", review=texts, label=labels)
    for flags, version in [({"categorical": ("review",)}, 1), ({}, 2)]:
        fitted = read(path, **flags)
        stored = json.loads(json.dumps(fitted.encoding.to_json()))
        assert stored["version"] == version
        assert read(path, stored=Encoding.from_json(stored)).fingerprint == fitted.fingerprint
        np.testing.assert_array_equal(predicted(path, fitted.encoding)[0], dense(fitted.train.features))
    stored["layout"]["columns"][0]["hashes"][0] = -1
    with pytest.raises(InputError, match="'hashes'"):
        Encoding.from_json(stored)


def test_the_hashes_are_those_that_stored_runs_have():
    """MurmurHash3 of "foo" is -156908512."""
    loaded = read((["Ｆoo", "foo"], [0, 1]), text=1)
    assert loaded.encoding.layout.columns[0].hashes == (156908512 % 2**22,)


def test_sst_2_with_the_defaults(real_data):
    result = dist_strme.fit("linear", real_data / "sst2/train.tsv", test=real_data / "sst2/dev.tsv")
    assert result.test_accuracy > 0.76
