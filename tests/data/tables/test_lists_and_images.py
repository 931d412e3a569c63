import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

import dist_strme
from dist_strme.data import Encoding
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, assert_same_rows, contents, predicted, read, read_on

X = np.random.default_rng(0).integers(-2, 3, (30, 4)) / 4
Y = np.arange(30) % 2
VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
)


def spark_vector(row, sparse):
    if sparse:
        return {"type": 0, "size": 4, "indices": row.nonzero()[0], "values": row[row != 0]}
    return {"type": 1, "values": row}


def saved(path, **columns):
    pq.write_table(pa.table(columns), path, row_group_size=7)
    return path


@pytest.mark.parametrize(
    "column",
    [
        pa.array(X.tolist()),
        pa.array(X.tolist(), pa.list_(pa.float32(), 4)),
        pa.array(X.reshape(30, 2, 2).tolist(), pa.large_list(pa.list_(pa.float64()))),
        pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(30, 2, 2)),
        pa.array([spark_vector(row, at % 3) for at, row in enumerate(X)], VECTOR),
        pa.array(map(str, X.tolist())),
        pa.array(map(str, X)),
    ],
    ids=["list", "fixed", "nested", "tensor", "spark", "printed list", "printed array"],
)
def test_a_list_is_as_many_columns(tmp_path, column):
    expected = read(pd.DataFrame(X).assign(y=Y).rename(columns=str))
    path = saved(tmp_path / "a.parquet", y=Y, v=column)
    loaded = assert_same_on_any_ranks(path, sizes=[3])
    assert_same_rows(loaded.train, expected.train)
    assert loaded.encoding.feature_names == ["v[0]", "v[1]", "v[2]", "v[3]"]
    stored = Encoding.from_json(json.loads(json.dumps(loaded.encoding.to_json())))
    np.testing.assert_array_equal(predicted(pd.DataFrame({"v": list(X)}), stored)[0], expected.train.features)


def test_a_null_list_is_missing(tmp_path):
    loaded = read(saved(tmp_path / "a.parquet", v=[[1, 2], None, [3, 6]], c=list("aba"), y=[0, 1, 0]))
    assert loaded.train.features.tolist() == [[-1, -1, 1, 0], [0, 0, 0, 1], [1, 1, 1, 0]]


@pytest.mark.parametrize(
    ("usual", "odd", "message"),
    [
        ([1.0, 2], [1.0], "has 1 numbers, not 2"),
        ([1.0, 2], [], "has 0 numbers, not 2"),
        ([1.0, 2], [1, np.inf], "holds an infinite number"),
        ([[1, 2], [3, 4]], [[1], [2, 3, 4]], "holds lists of several lengths"),
        ("[1, 2, 3]", "[1, x, 3]", "holds 'x'"),
    ],
)
def test_a_ragged_list_is_named(tmp_path, usual, odd, message):
    path = saved(tmp_path / "a.parquet", x=X[:, 0], v=[usual] * 24 + [odd] + [usual] * 5, y=Y)
    assert all(f"row 25, column 2 ('v') {message}" in str(error) for error in read_on(2, path))
    assert read(path, drop=("v",)).encoding.features == 1


def png(pixels):
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "png")
    return content.getvalue()


PIXELS = (np.random.default_rng(0).integers(0, 99, (30, 8, 10, 3)) + 150 * Y.reshape(-1, 1, 1, 1)).astype(
    "u1"
)
CELLS = [{"bytes": png(pixels), "path": None} for pixels in PIXELS]


@pytest.mark.parametrize("cells", [CELLS, [cell["bytes"] for cell in CELLS]], ids=["struct", "bytes"])
def test_a_column_of_images(tmp_path, cells):
    path = saved(tmp_path / "a.parquet", name=list(map(str, range(30))), label=Y, image=cells)
    loaded = assert_same_on_any_ranks(path, sizes=[3], test=path)
    pixels, labels = contents(loaded.test)
    np.testing.assert_allclose(pixels, PIXELS.transpose(0, 3, 1, 2) / 255, atol=1e-7)
    assert labels.tolist() == Y.tolist()
    assert "not column 'name'" in loaded.warnings[0]


def test_a_run_on_images_predicts_from_tables_and_arrays(tmp_path):
    names = np.array(["dark", "light"])[Y]
    path = saved(tmp_path / "a.parquet", image=CELLS, label=names)
    dist_strme.fit("mlp", path, hidden=[4], max_iterations=30, out=tmp_path / "run")
    result = dist_strme.load(tmp_path / "run")
    for data in (path, saved(tmp_path / "b.parquet", image=CELLS), PIXELS.transpose(0, 3, 1, 2) / 255):
        assert result.predict(data).tolist() == names.tolist()


@pytest.mark.parametrize(
    ("cell", "message"),
    [(None, "is missing"), ({"path": "a.png"}, "names its file only"), ({"bytes": b"\x89PNG"}, "damaged")],
)
def test_a_bad_image_is_named(tmp_path, cell, message):
    with pytest.raises(InputError, match=f"row 30.* {message}"):
        read(saved(tmp_path / "a.parquet", image=[*CELLS[:-1], cell], label=Y))
