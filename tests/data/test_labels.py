import numpy as np
import pandas as pd
import pytest

from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, read

ROWS = np.arange(60)


def table(write, **labels):
    return write(pd.DataFrame({"x": ROWS % 7, **labels}).to_csv(index=False))


def test_names_that_never_repeat_are_refused_unless_classes_are_asked_for(write):
    path = table(write, name=[f"user {row}" for row in ROWS])
    with pytest.raises(InputError, match=r"identifiers: 60 different ones in 60 rows.*'name'; --target"):
        read(path)
    assert len(read(path, task="classification").encoding.classes) == 60


@pytest.mark.parametrize(
    ("labels", "task"),
    [
        ({"name": [f"user {row % 40}" for row in ROWS]}, "auto"),
        ({"number": ROWS + 1000}, "auto"),
        ({"order_id": ROWS**2}, "auto"),
        ({"number": ROWS**2}, "classification"),
    ],
)
def test_other_identifiers_get_a_warning(write, labels, task):
    (warning,) = assert_same_on_any_ranks(table(write, **labels), sizes=[3], task=task).warnings
    assert "look like identifiers" in warning


@pytest.mark.parametrize("labels", [ROWS**2, ROWS / 7, [f"kind {row % 25}" for row in ROWS]])
def test_quantities_and_many_classes_get_none(write, labels):
    assert read(table(write, price=labels)).warnings == []
