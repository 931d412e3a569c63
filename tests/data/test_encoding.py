import copy

import pytest

from dist_strme.data import Encoding
from dist_strme.errors import InputError
from tests.data.reading import predicted

# As the first release wrote it. Every later one must read it.
PLAIN = {"mean": 0.0, "scale": 1.0, "categories": [], "verbatim": False}
VERSION_1 = {
    "version": 1,
    "task": "classification",
    "classes": ["no", "yes"],
    "input_shape": [3],
    "outputs": 2,
    "names": None,
    "index_base": None,
    "label_column": None,
    "layout": {
        "named": True,
        "decimal": ".",
        "columns": [
            {**PLAIN, "name": "id", "role": "dropped"},
            {**PLAIN, "name": "age", "role": "number", "mean": 30.0, "scale": 5.0},
            {**PLAIN, "name": "city", "role": "category", "categories": ["", "Oslo"]},
            {**PLAIN, "name": "churn", "role": "target"},
        ],
    },
}


def test_version_1(write):
    encoding = Encoding.from_json(VERSION_1)
    assert encoding.to_json() == VERSION_1
    features, targets, _ = predicted(write("churn,city,age\nyes,Oslo,40\nno,?,?\n"), encoding)
    assert (features.tolist(), targets.tolist()) == ([[2, 0, 1], [0, 1, 0]], [1, 0])


@pytest.mark.parametrize(
    "change",
    [
        {"version": "1"},
        {"task": "ranking"},
        {"classes": None},
        {"classes": ["yes", "no"]},
        {"classes": ["no", 1]},
        {"classes": [["no"], ["yes"]]},
        {"outputs": 3},
        {"input_shape": [4]},
        {"input_shape": 3},
        {"index_base": 2},
        {"label_column": 9},
        {"layout": {}},
    ],
)
def test_damage_is_refused(change):
    with pytest.raises(InputError, match="damaged"):
        Encoding.from_json(VERSION_1 | change)


@pytest.mark.parametrize("change", [{"scale": 0}, {"mean": float("nan")}, {"role": "date"}, {"name": None}])
def test_a_damaged_column_is_refused(change):
    stored = copy.deepcopy(VERSION_1)
    stored["layout"]["columns"][1] |= change
    with pytest.raises(InputError, match=f"damaged: '{next(iter(change))}'"):
        Encoding.from_json(stored)


def test_other_versions_and_types():
    with pytest.raises(InputError, match="Upgrade"):
        Encoding.from_json({"version": 3})
    with pytest.raises(InputError, match="damaged"):
        Encoding.from_json([])
