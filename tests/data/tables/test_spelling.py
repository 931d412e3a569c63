import pandas as pd
import pytest

from dist_strme.data import Encoding
from tests.data.reading import assert_same_on_any_ranks, predicted, read


@pytest.mark.parametrize("categorical", [(), ("c",)])
@pytest.mark.parametrize(
    ("trained", "given"),
    [
        ([1, 2, 100000], ["1.0", "2.00", "1e+05"]),
        ([0.5, 1.0, 2.0], [".5", "1", "2"]),
        ([False, True], ["FALSE", "True"]),
        ([False, True], [0, 1]),
        (["01234", "98765"], [1234, 98765]),
        (pd.to_datetime(["2024-01-31", "2024-02-01"]), ["31/01/2024", "Feb 1, 2024"]),
        (["09:30", "10:00"], ["9:30:00", "10:00:00.000000"]),
    ],
)
def test_a_category_is_found_in_another_spelling(trained, given, categorical):
    loaded = read(
        pd.DataFrame({"c": pd.Categorical(trained), "y": range(len(given))}), categorical=categorical
    )
    features, _, unseen = predicted(pd.DataFrame({"c": given}), loaded.encoding)
    assert (features.tolist(), unseen) == (loaded.train.features.tolist(), 0)


def test_spellings_are_merged_in_training(write):
    path = write("c,flag,y\n1,1,a\n1.0,0,b\n1,TRUE,a\n1.10,0,b\n1.1,false,a\n")
    loaded = read(path, categorical=("c",))
    assert loaded.encoding.feature_names == ["c=1", "c=1.1", "c=1.10", "flag"]
    assert loaded.encoding.layout.columns[1].mean == pytest.approx(0.4)
    long = [str(2**60), str(2**60 + 1), "x", "y", "z"]
    assert read(pd.DataFrame({"c": long, "y": range(5)})).encoding.features == 5


@pytest.mark.parametrize(
    "slip",
    ["acepted", "accpeted", "acceptedd", "axxepted", "ACCEPTED", "accepted ", "acc epted", "accepted # new"],
)
def test_a_slip_in_a_label_is_pointed_out(write, slip):
    labels = ["accepted", "rejected"] * 20 + [slip]
    path = write("x,y\n" + "".join(f"{at % 3},{label}\n" for at, label in enumerate(labels)))
    (in_file,) = assert_same_on_any_ranks(path, sizes=[3]).warnings
    (in_memory,) = read(([[at] for at in range(41)], labels)).warnings
    assert repr(slip) in in_file and "'accepted'" in in_file
    assert f"row 40: the label {slip!r}" in in_memory


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ("class1", "class2"),
        ("A", "B"),
        ("complete", "incomplete"),
        ("'-1'", "'1'"),
        ("b'-1'", "b'1'"),
        ("'A'", "'B'"),
        ("AB+", "AB-"),
        ("<=50K", "<50K"),
        ("1.5 mg", "15 mg"),
    ],
)
def test_a_rare_class_is_no_slip(common, rare):
    assert read(([[0]] * 41, [common] * 40 + [rare])).warnings == []


def test_the_cell_that_makes_categories_of_numbers_is_named(write):
    path = write("x,y\n" + "".join(f"{'unknown' if row % 3 else row},{row % 2}\n" for row in range(60)))
    (warning,) = assert_same_on_any_ranks(path, sizes=[3]).warnings
    assert "line 3: because of 'unknown', column 'x' is read as categories" in warning


def test_an_encoding_of_the_first_release_reads_as_that_did(write):
    content = "day,code,y\n2024-01-01,1,10\n2024-01-02,2,20\n"
    stored = read(write(content), categorical=("day", "code"), task="regression").encoding.to_json()
    later = write("day,code,y\n1 Jan 2024,1.0,10\n2024-01-02,2,20\nTotal,,30\n")
    assert predicted(later, Encoding.from_json(stored))[0].tolist() == [[1, 0, 1, 0], [0, 1, 0, 1]]
    del stored["legacy"]
    assert predicted(later, Encoding.from_json(stored))[0].tolist() == [[0] * 4, [0, 1, 0, 1], [0] * 4]


@pytest.mark.parametrize("stray", ["basic.", "\uff42\uff41\uff53\uff49\uff43"])
def test_a_category_that_only_looks_like_another_is_named(stray):
    frame = pd.DataFrame({"plan": ["basic", "gold"] * 10 + [stray], "y": [0, 1] * 10 + [0]})
    assert [text for text in read(frame).warnings if f"'basic' and {stray!r} count as different" in text]
    assert not read(frame, categorical=("plan",)).warnings and not read(frame[:-1]).warnings
