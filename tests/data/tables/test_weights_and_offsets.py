import json

import numpy as np
import pandas as pd
import pytest

from dist_strme.data import DataOptions, Encoding, stream
from dist_strme.errors import InputError
from tests.data.reading import read, read_on

CLAIMS = "age,claims,years,exposure\n" + "".join(
    f"{20 + row},{row % 4},{1 + row % 3},{row / 10}\n" for row in range(30)
)
FLAGS = {"weight": "years", "offset": 4, "task": "counts"}


@pytest.mark.parametrize("size", [1, 3, 40])
def test_they_follow_their_rows_and_are_no_features(write, size):
    ranks = read_on(size, write(CLAIMS), holdout=0.2, **FLAGS)
    assert ranks[0].encoding.feature_names == ["age"]
    age = ranks[0].encoding.layout.columns[0]
    for shards in ([loaded.train for loaded in ranks], [loaded.test for loaded in ranks]):
        rows = np.rint(np.concatenate([s.features[:, 0] for s in shards]) * age.scale + age.mean) - 20
        np.testing.assert_array_equal(np.concatenate([s.offsets for s in shards]), rows / 10)
        np.testing.assert_array_equal(np.concatenate([s.targets for s in shards]), rows % 4)
        years = 1 + rows % 3
        np.testing.assert_allclose(np.concatenate([s.weights for s in shards]), years / years.mean())


def test_a_frame_beside_its_labels(write):
    frame, expected = pd.read_csv(write(CLAIMS)), read(write(CLAIMS), **FLAGS)
    data = frame.drop(columns="claims"), frame.claims
    np.testing.assert_equal(vars(read(data, **FLAGS | {"offset": -1}).train), vars(expected.train))
    with pytest.raises(InputError, match="given twice"):
        read((*data, frame.years), weight="years")


def test_another_offset_is_other_data(write):
    changed = read(write(CLAIMS.replace(",2.9\n", ",3\n")), **FLAGS)
    assert changed.fingerprint != read(write(CLAIMS), **FLAGS).fingerprint


def test_prediction_needs_the_offset_but_not_the_weight(write):
    stored = Encoding.from_json(json.loads(json.dumps(read(write(CLAIMS), **FLAGS).encoding.to_json())))
    for content in ("exposure,age\n0.5,30\n", "30,0.5\n", "age,years,exposure\n30,-1,0.5\n"):
        (rows,) = stream(write(content), stored, DataOptions(**FLAGS))
        assert (rows.offsets.tolist(), rows.warnings) == ([0.5], ())
    with pytest.raises(InputError, match="no column 'exposure'"):
        list(stream(write("age,years\n30,1\n"), stored, DataOptions()))
    with pytest.raises(InputError, match="line 2: the offset is missing"):
        list(stream(write("age,exposure\n30,?\n"), stored, DataOptions()))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("50,1,-2,0", "line 32: the weight is -2"),
        ("50,1,,0", "line 32: the weight is missing"),
        ("50,1,1,", "line 32: the offset is missing"),
        ("50,1,1,-inf", "line 32, column 4 ('exposure'): '-inf' is not a finite number. Each row's offset"),
    ],
)
def test_a_bad_value_is_named(write, line, message):
    assert all(message in str(error) for error in read_on(2, write(f"{CLAIMS}{line}\n"), **FLAGS))


def test_a_column_has_one_role(write):
    with pytest.raises(InputError, match=r"--weight names column 3 .* which --target names"):
        read(write(CLAIMS), weight="years", target=3)
    with pytest.raises(InputError, match="--offset names columns of a table"):
        read(write("1 1:2\n0 1:3\n"), offset=1)
