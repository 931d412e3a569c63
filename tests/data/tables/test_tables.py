import csv
import gzip
import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from dist_strme.data import Encoding, limits
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, assert_same_rows, dense, predicted, read, read_on

HEADER = ["age", "income", "city", "churn"]
ROWS = [
    [str(20 + row * 7 % 31), "" if row == 5 else f"{1000 + row * 37.25:.2f}", city, label]
    for row, (city, label) in enumerate(
        zip(["Oslo", "Zürich", "New York, NY", "Oslo", ""] * 8, ["no", "yes", "no", "no"] * 10, strict=True)
    )
]


def table(rows=ROWS, header=HEADER, cell=str, **dialect):
    text = io.StringIO()
    writer = csv.writer(text, **{"lineterminator": "\n", **dialect})
    writer.writerows([header] * bool(header) + [[cell(value) for value in row] for row in rows])
    return text.getvalue()


def grouped(cell, marks):
    return f"{float(cell):,.2f}".translate(str.maketrans(",.", marks)) if "." in cell else cell


CLEAN = table()
FORMS = {
    "semicolons": table(delimiter=";"),
    "tabs": table(delimiter="\t"),
    "bars": table(delimiter="|"),
    "spaces": table(delimiter=" ", cell=lambda cell: cell or "NA"),
    "decimal commas": table(delimiter=";", cell=lambda cell: cell.replace(".", ",")),
    "quoted decimal commas": table(cell=lambda cell: cell.replace(".", ",")),
    "thousands": table(cell=lambda cell: grouped(cell, ",.")),
    "german thousands": table(delimiter=";", cell=lambda cell: grouped(cell, ".,")),
    "currency": table(cell=lambda cell: f"${cell}" if "." in cell else cell),
    "all quoted": table(quoting=csv.QUOTE_ALL),
    "spaces before quotes": table(quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "stray spaces": table(cell=lambda cell: f" {cell}  "),
    "crlf": table(lineterminator="\r\n"),
    "cr": table(lineterminator="\r"),
    "bom": table(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no header": table(header=None),
    "title": "Customers, 2024\n\n" + CLEAN,
    "padded title": "Customers,,,\n,,,\n" + CLEAN,
    "excel's sep line": "sep=;\n" + table(delimiter=";"),
    "empty rows": CLEAN.replace("yes\n", "yes\n\n,,,\n") + "  \n",
    "delimiter at the end": table(lineterminator=",\n"),
    "letter case": CLEAN.replace("Oslo", "OSLO", 2).replace("yes", "Yes", 1),
    "question marks": table(cell=lambda cell: cell or "?"),
    "NA": table(cell=lambda cell: cell or "NA"),
}


@pytest.fixture
def clean(write):
    return read(write(CLEAN, "clean.csv"))


def test_numbers_are_standardised_and_text_is_one_hot(clean):
    features = clean.train.features
    income = np.array([float(row[1] or "nan") for row in ROWS])
    expected = np.nan_to_num((income - np.nanmean(income)) / np.nanstd(income))
    np.testing.assert_allclose(features[:, 1], expected, atol=1e-14)
    assert clean.encoding.feature_names == [
        *("age", "income", "city=", "city=New York, NY", "city=Oslo", "city=Zürich")
    ]
    assert features[:5, 2:].tolist() == np.eye(4)[[2, 3, 1, 2, 0]].tolist()
    assert clean.encoding.classes == ["no", "yes"]
    assert clean.warnings == []
    assert "column 4 ('churn')" in " ".join(clean.notes)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(write, clean, form):
    path = write(FORMS[form])
    loaded = assert_same_on_any_ranks(path, sizes=[3])
    assert_same_rows(loaded.train, clean.train)
    assert loaded.encoding.classes == ["no", "yes"]
    np.testing.assert_array_equal(predicted(path, clean.encoding)[0], clean.train.features)


@pytest.mark.parametrize(
    ("form", "warning"), [("cp1252", "--encoding"), ("title", "Customers"), ("letter case", "--categorical")]
)
def test_guesses_are_warned_of(write, form, warning):
    assert warning in read(write(FORMS[form])).warnings[0]


def test_another_code_page(write):
    path = write("x,y\n1,да\n2,нет\n".encode("cp1251"))
    assert read(path, encoding="cp1251").encoding.classes == ["да", "нет"]
    with pytest.raises(InputError, match=r"line 2: .* not valid utf-8"):
        read(path, encoding="utf-8")


def test_parquet_and_frames_give_the_same_rows(write, clean, tmp_path):
    frame = pd.read_csv(write(CLEAN)).set_index(np.arange(40)[::-1] ** 2)
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=7)
    polars = pl.read_csv(write(CLEAN))
    for data in [
        tmp_path / "a.parquet",
        frame,
        (frame.drop(columns="churn").astype({"city": "category"}), frame.churn),
        (polars.drop("churn"), polars["churn"]),
        polars.with_columns(pl.col("city").cast(pl.Categorical)),
        (frame.drop(columns="churn").to_numpy(), frame.churn.tolist()),
    ]:
        assert_same_rows(assert_same_on_any_ranks(data, sizes=[3]).train, clean.train)
    np.testing.assert_array_equal(predicted(frame.iloc[:, ::-1], clean.encoding)[0], clean.train.features)


def test_damaged_parquet(write):
    content = pd.DataFrame({"x": [1, 2], "y": [0, 1]}).to_parquet()
    with pytest.raises(InputError, match="truncated"):
        read(write(content[:-20], "a.parquet"))


def test_many_files_with_their_columns_in_any_order(write, clean, tmp_path):
    write(table(ROWS[:15]), "parts/1.csv")
    write(table([row[::-1] for row in ROWS[15:30]], HEADER[::-1], delimiter=";"), "parts/2.csv")
    write(table(ROWS[30:], None), "parts/3.csv")
    assert_same_rows(assert_same_on_any_ranks(tmp_path / "parts").train, clean.train)


def test_the_encoding_is_fitted_on_training_rows_alone(write, small_blocks):
    path = write(table([[row**2, f"c{row}", row % 2] for row in range(40)], ["x", "c", "y"]))
    loaded = assert_same_on_any_ranks(path, sizes=[2, 3, 4, 5], holdout=0.25)
    assert loaded.train.features[:, 0].mean() == pytest.approx(0, abs=1e-14)
    assert loaded.train.features[:, 0].std() == pytest.approx(1)
    assert loaded.encoding.features == 31
    assert not loaded.test.features[:, 1:].any()


def test_a_column_whose_first_values_come_late(write, small_blocks):
    rows = [[row % 5, "" if row < 280 else "rare", "", row % 2] for row in range(300)]
    loaded = assert_same_on_any_ranks(write(table(rows, list("abcy"))), sizes=[3])
    assert loaded.encoding.feature_names == ["a", "b=", "b=rare"]
    assert "('c') is empty" in loaded.warnings[0]


def test_flags_choose_columns_by_name_or_number(write):
    path = write(CLEAN)
    by_name = read(path, target="Age", drop=("city",), categorical=("income",))
    assert by_name.encoding == read(path, target=1, drop=("-2",), categorical=("2",)).encoding
    assert (by_name.encoding.task, by_name.encoding.features) == ("regression", 42)
    assert read(write("x,y\n1,a\n2,A\n3,NA\n"), categorical=("y",)).encoding.classes == ["A", "NA", "a"]
    with pytest.raises(InputError, match="Did you mean 'churn'"):
        read(write(CLEAN), target="chrun")
    with pytest.raises(InputError, match="numbered from 1 to 4"):
        read(path, target=0)


@pytest.mark.parametrize("identifier", [lambda row: row + 100, lambda row: f"u{row * 7919}"])
def test_an_identifier_is_warned_of(write, identifier):
    path = write(table([[identifier(at), *row] for at, row in enumerate(ROWS)], ["customer", *HEADER]))
    assert "--drop 'customer'" in read(path).warnings[0]
    assert read(path, drop=("customer",)).warnings == []


def test_many_categories_stay_sparse_up_to_the_limit(write, monkeypatch):
    path = write(table([[f"c{row}", row, row % 2] for row in range(600)], list("cxy")))
    features = assert_same_on_any_ranks(path, sizes=[2]).train.features
    assert (features.shape, features.nnz, features.has_canonical_format) == ((600, 601), 1200, True)
    monkeypatch.setattr(limits, "CATEGORIES", 500)
    assert all("--drop 'c'" in str(error) for size in (1, 2) for error in read_on(size, path))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("31,abc,Oslo,no", ", column 2 ('income'): 'abc' is not a finite number"),
        ("inf,1,Oslo,no", ", column 1 ('age'): 'inf' is not a finite number"),
        ('31,"1,5",Oslo,no', ", column 2 ('income'): '1,5' is not a finite number. The decimal mark"),
        ("years,$,name,", ", column 1 ('age'): 'years' is not a finite number. Its row has no number"),
        ("31,1,Oslo", ": the table has 4 columns, but this row 3"),
        ("31,1,Oslo,no,x", ": the table has 4 columns, but this row 5"),
        ("31,1,Oslo,?", ": the label is missing"),
    ],
)
def test_a_bad_row_in_the_middle_is_named_on_every_rank(write, line, message):
    path = write(f'{CLEAN}\n1,2,"two\nlines",no\n{line}\n{table(header=None)}')
    for error in read_on(1, path) + read_on(3, path):
        assert f"{path}, line 45{message}" in str(error)


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        ("a;y\n1,234;0\n2,345;1\n", "--decimal", {"decimal": ","}),
        ("a;y\n1.234;0\n2.345;1\n", "--decimal", {"decimal": "."}),
        ("2023,y\n1.234,0\n2.345,1\n", "--header or --no-header", {"header": True}),
        ("a~y\n1.234~0\n2.345~1\n", "--delimiter", {"delimiter": "~"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(write, content, message, cure):
    path = write(content, "a.csv")
    with pytest.raises(InputError, match=message):
        read(path)
    assert read(path, **cure).encoding.layout.columns[0].mean == pytest.approx(1.7895)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + '1,2,x,"no\n3,4,x,yes\n', "line 42: a quote is never closed"),
        (CLEAN + '1,2,"x,no\n3,4,"z",yes\n', "line 42: a quote is never closed"),
        ("Oslo,,\nBern,1,0\nRome,2,1\n", "line 1: the label is missing"),
        ("+1 1:0,5 2:1\n-1 1:1,5\n", "line 1, column 4: '1:0,5' has a value"),
        ("a,b,y\n", "is empty"),
        ("1,2\n" + "1,2,3,0\n4,5,6,1\n" * 3, "line 1: the table has 4 columns"),
        ("Oslo,2\n" + "Oslo,2,3,0\nBern,5,6,1\n" * 3, "line 1: the table has 4 columns"),
        (bytes(range(256)) * 4, "is not text"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content, "a.csv"))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("colour,size,y\nred,big,a\nblue,big,b\nred,big,a\n", ["colour", "size", "y"]),
        ("red,big,a\nblue,big,b\nred,big,a\n", ["1", "2", "3"]),
        ('"x" "y"\n"1" 0.5 1\n"2" 0.7 0\n"3" 0.1 0\n', ["1", "x", "y"]),
        ("0,1,2,3\n0.5,1,2,1\n0.7,3,4,0\n0.1,5,6,0\n", ["0", "1", "2", "3"]),
        ("# a,a,y\n0.5,1,1\n0.7,3,0\n0.1,5,0\n", ["a", "a (2)", "y"]),
        ("Results of the second trial\nx,y\n1,0\n2,1\n3,1\n", ["x", "y"]),
        ("Exported,2024\nx,z,y\n1,2,0\n2,3,1\n3,4,1\n", ["x", "z", "y"]),
        ("at,y\n10:30,0\n11:45,1\n12:00,1\n", ["at", "y"]),
    ],
)
def test_headers(write, content, names):
    loaded = read(write(content))
    assert ([column.name for column in loaded.encoding.layout.columns], len(loaded.train)) == (names, 3)


def test_an_empty_last_column_without_a_header_is_pointed_out(write):
    path = write("1,2,\n3,5,\n4,5,\n")
    assert "column 2 is the last" in read(path).warnings[0]
    assert read(path, target=2).warnings == []


def test_prediction_matches_columns_by_name(write, clean):
    encoding = Encoding.from_json(json.loads(json.dumps(clean.encoding.to_json())))
    features, targets, unseen = predicted(
        write("CITY,id,income,age\noslo,7,1000,20\nRome,8,1037.25,27\n"), encoding
    )
    np.testing.assert_array_equal(features[0], clean.train.features[0])
    assert (features[1, 2:].tolist(), targets, unseen) == ([0, 0, 0, 0], None, 1)
    assert predicted(write(table([[1, 2, "Oslo", "YES"], [1, 2, "", "maybe"]])), encoding)[1].tolist() == [
        1,
        -1,
    ]
    assert predicted(write(table([[1, 2, "Oslo", ""]])), encoding)[1] is None
    np.testing.assert_array_equal(predicted(write("20,1000,Oslo"), encoding)[0], clean.train.features[:1])
    with pytest.raises(InputError, match="no column 'income'"):
        predicted(write("age,city\n1,Oslo\n"), encoding)


def test_a_model_of_arrays_predicts_from_a_table(write):
    encoding = read((np.eye(2), [3, 4])).encoding
    features, targets, _ = predicted(write("a,b,y\n1,2,4\n"), encoding)
    assert (features.tolist(), targets.tolist()) == ([[1, 2]], [1])
    with pytest.raises(InputError, match="line 2, column 1: the value is NaN"):
        predicted(write("1,2\n3,?\n"), encoding)


words = st.text('ab,;" \n', max_size=5).map(lambda inner: f"x{inner}x")
numbers = st.floats(-1e300, 1e300) | st.floats(-10, 10)


@settings(max_examples=30)
@given(
    st.lists(st.tuples(numbers, words), min_size=2, max_size=10), st.sampled_from(",;\t"), st.integers(2, 7)
)
def test_round_trip_with_line_breaks_in_cells(tmp_path_factory, rows, delimiter, size):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    path.write_text(table([[word, x, x] for x, word in rows], list("wxy"), delimiter=delimiter))
    flags = {"delimiter": delimiter, "decimal": ".", "categorical": ("w",), "task": "regression"}
    loaded = assert_same_on_any_ranks(path, sizes=[size], **flags)
    word, number, _ = loaded.encoding.layout.columns
    values, features = np.array([x for x, _ in rows]), dense(loaded.train.features)
    assert loaded.train.targets.tolist() == values.tolist()
    assert [word.categories[at] for at in features[:, :-1].argmax(axis=1)] == [word for _, word in rows]
    restored = features[:, -1] * number.scale + number.mean
    np.testing.assert_allclose(restored, values, atol=1e-14 * abs(values).max() + 1e-300)


def test_a_split_at_any_byte_loses_and_doubles_no_record(write):
    content = 'w,y\n"a\n1,2\n",1\n5" b,2\n\n"""\n",3\n'
    ranks = read_on(len(content), write(content, "a.csv"), task="regression", header=True)
    assert np.concatenate([loaded.train.targets for loaded in ranks]).tolist() == [1, 2, 3]


def test_adult(real_data):
    path = real_data / "tables" / "adult-train.csv"
    loaded = assert_same_on_any_ranks(path, sizes=[3], holdout=0.2)
    assert (loaded.train.total + loaded.test.total, loaded.encoding.classes) == (32561, ["<=50K", ">50K"])
    model = LogisticRegression(solver="newton-cholesky").fit(loaded.train.features, loaded.train.targets)
    assert model.score(loaded.test.features, loaded.test.targets) > 0.84


def test_wine(real_data):
    path = real_data / "tables" / "winequality-white.csv"
    loaded, raw = read(path), np.loadtxt(path, delimiter=";", skiprows=1)[:, :-1]
    np.testing.assert_allclose(loaded.train.features, (raw - raw.mean(axis=0)) / raw.std(axis=0), atol=1e-10)
    assert loaded.encoding.classes == [3, 4, 5, 6, 7, 8, 9]
    assert "--loss" in loaded.notes[-1]
