"""One table in every container, as the usual programs write them, and the ways that each can be broken."""

import gzip
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dist_strme
from dist_strme.data import limits
from dist_strme.data.readers import arrow
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, assert_same_rows, predicted, read, read_on


def random_table(seed, rows=90):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "size": (rng.normal(size=rows) * 10.0 ** rng.integers(-2, 5)).round(5),
            "count": pd.array(rng.integers(0, 9, rows), "Int64"),
            "when": pd.to_datetime(rng.integers(1.6e9, 1.7e9, rows), unit="s"),
            "open": rng.random(rows) < 0.5,
            "note": rng.choice(["a, b", 'say "x"', "Zürich", "7"], rows),
            "region": np.sort(rng.choice(["east", "north/west", "south"], rows)),
        }
    )
    signal = frame["count"].to_numpy(float) - 4 * frame["open"] + 3 * (frame["region"] == "east")
    signal += rng.normal(size=rows)
    frame["y"] = signal.round(3) if seed % 2 else np.where(signal > 3, "high", "low")
    for name in ("size", "count", "when", "note"):
        frame[name] = frame[name].mask(rng.random(rows) < 0.1)
    return frame


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def as_csv(frame):
    return frame.to_csv(index=False).encode()


def as_stream(frame):
    table, sink = pa.table(frame), io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, 20)
    return sink.getvalue()


def spark_json(frame):
    """Spark leaves out the keys of nulls."""
    rows = json.loads(frame.to_json(orient="records", date_format="iso"))
    return "".join(json.dumps({k: v for k, v in row.items() if v is not None}) + "\n" for row in rows)


def spark_csv(frame, path):
    for region, rows in frame.groupby("region"):
        folder = path / f"region={region.replace('/', '%2F')}"
        folder.mkdir(parents=True)
        (folder / "part-0.csv.gz").write_bytes(gzip.compress(as_csv(rows.drop(columns="region"))))
    (path / "_SUCCESS").touch()
    (path / "_committed_1").write_text("{}")


def in_tokyo(frame):
    return frame.assign(when=frame.when.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))


def shuffled_index(frame):
    return frame.set_index(np.arange(len(frame))[::-1] * 3)


CONTAINERS = {
    "indexed.csv": lambda frame, path: shuffled_index(frame).to_csv(path),
    "zoned.csv": lambda frame, path: in_tokyo(frame).to_csv(path, index=False, sep=";", decimal=","),
    "polars.csv": lambda frame, path: pl.from_pandas(frame).write_csv(path),
    "a.csv.zst": lambda frame, path: path.write_bytes(zstd(as_csv(frame)[:500]) + zstd(as_csv(frame)[500:])),
    "csv.zip": lambda frame, path: path.write_bytes(
        zipped({"t/2.csv": as_csv(frame[40:]), "t/1.csv": as_csv(frame[:40]), "__MACOSX/t/._1.csv": "\0"})
    ),
    "parquet.zip": lambda frame, path: path.write_bytes(zipped({"t.parquet": frame.to_parquet()})),
    "a.parquet": lambda frame, path: shuffled_index(in_tokyo(frame)).to_parquet(path, row_group_size=25),
    "int96.parquet": lambda frame, path: frame.to_parquet(path, use_deprecated_int96_timestamps=True),
    "partitioned": lambda frame, path: frame.to_parquet(path, partition_cols=["region"]),
    "polars": lambda frame, path: pl.from_pandas(frame).write_parquet(path, partition_by="region"),
    "spark": spark_csv,
    "a.feather": lambda frame, path: shuffled_index(frame).to_feather(path, chunksize=20),
    "polars.arrow": lambda frame, path: (
        pl.from_pandas(frame).with_columns(pl.col("note").cast(pl.Categorical)).write_ipc(path)
    ),
    "stream.arrow": lambda frame, path: path.write_bytes(as_stream(frame)),
    "coded.arrow": lambda frame, path: path.write_bytes(as_stream(frame.astype({"note": "category"}))),
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    "part-0": lambda frame, path: path.write_text(spark_json(frame)),
    "a.xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(2))
def test_every_container_gives_one_objective_and_one_set_of_predictions(tmp_path, seed):
    frame = random_table(seed)
    expected = dist_strme.fit("linear", frame, tol=1e-12)
    assert expected.encoding.features == 13

    def outputs(result, data):
        return result.predict(data) if seed % 2 else result.predict_proba(data)

    for name, save in CONTAINERS.items():
        save(frame, tmp_path / name)
        result = dist_strme.fit("linear", tmp_path / name, tol=1e-12)
        assert result.objective == pytest.approx(expected.objective, rel=1e-10), name
        for model, data in [(result, frame), (expected, tmp_path / name)]:
            np.testing.assert_allclose(
                outputs(model, data), outputs(expected, frame), atol=1e-7, err_msg=name
            )


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_is_the_same_on_any_ranks(tmp_path, monkeypatch, name):
    monkeypatch.setattr("dist_strme.data.readers.text.BLOCK_BYTES", 700)
    CONTAINERS[name](random_table(5), tmp_path / name)
    assert len(assert_same_on_any_ranks(tmp_path / name, sizes=[4]).train) == 90


def test_partition_values(tmp_path):
    frame = pd.DataFrame({"x": np.arange(300.0) % 7, "y": np.arange(300) % 2})
    for folder in ("year=2020/shop=1", "year=2021/shop=A2", "year=2022/shop=__HIVE_DEFAULT_PARTITION__"):
        (tmp_path / "set" / folder).mkdir(parents=True)
        frame.to_parquet(tmp_path / "set" / folder / "0.parquet")
    loaded = read(tmp_path / "set")
    assert loaded.encoding.feature_names == ["x", "year", "shop=", "shop=1", "shop=A2"]
    assert read(tmp_path / "set", target=-1).encoding == loaded.encoding
    assert read(tmp_path / "set", target="year").encoding.classes == [2020, 2021, 2022]
    alone = predicted(tmp_path / "set/year=2021/shop=A2/0.parquet", loaded.encoding)[0]
    np.testing.assert_array_equal(alone, loaded.train.features[300:600])


@pytest.mark.parametrize("way", ["pandas", "arrow", "feather", "frame", "partition", "hugging face"])
def test_what_the_container_calls_categorical(tmp_path, way):
    frame = pd.DataFrame({"code": np.arange(60) // 20 * 10, "y": np.arange(60) % 30 * 7})
    coded, path = frame.astype("category"), tmp_path / "data"
    if way == "pandas":
        coded.to_parquet(path)
    elif way == "arrow":
        pq.write_table(pa.table(coded).replace_schema_metadata(), path)
    elif way == "feather":
        coded.to_feather(path)
    elif way == "partition":
        coded.to_parquet(path, partition_cols=["code"])
    elif way == "hugging face":
        features = {name: {"_type": "ClassLabel", "names": []} for name in frame}
        metadata = {"huggingface": json.dumps({"info": {"features": features}})}
        pq.write_table(pa.table(frame).replace_schema_metadata(metadata), path)
    encoding = read(coded if way == "frame" else path).encoding
    assert encoding.feature_names == ["code=0", "code=10", "code=20"]
    assert encoding.classes == list(range(0, 210, 7))


def test_a_hugging_face_repository_keeps_its_test_part_apart(write, tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2, 4], "y": [0, 1, 0], "__index_level_0__": [5, 3, 9]})
    for name in ("train-00000-of-00002", "train-00001-of-00002", "test-00000-of-00001"):
        write(frame.to_parquet(), f"repo/data/{name}.parquet")
    write("A card", "repo/README.md")
    loaded = read(tmp_path / "repo")
    assert (len(loaded.train), len(loaded.test), loaded.encoding.feature_names) == (6, 3, ["x"])


def test_the_parts_and_members_of_a_zip(write):
    members = {"train.csv": "x,y\n1,0\n2,1\n3,1\n", "test.csv": "x,y\n1,0\n"}
    loaded = read(write(zipped(members), "a.zip"))
    assert (len(loaded.train), len(loaded.test)) == (3, 1)
    path = write(zipped(members | {"submission.csv": "id,y\n1,0\n"}), "b.zip")
    with pytest.raises(InputError, match="Name the training data"):
        read(path)
    assert_same_rows(read(path / "train.csv").train, loaded.train)
    with pytest.raises(InputError, match=r"Did you mean 'train\.csv'"):
        read(path / "trian.csv")


def test_a_rank_decodes_only_its_own_batches(tmp_path, monkeypatch):
    pd.DataFrame({"x": np.arange(4000.0), "y": np.arange(4000) % 2}).to_feather(tmp_path / "a", chunksize=200)
    firsts, original = [], arrow.typed_chunks
    monkeypatch.setattr(arrow, "typed_chunks", lambda *given: firsts.append(given[4:]) or original(*given))
    read_on(4, tmp_path / "a")
    assert len(set(firsts)) == 20
    assert all(start <= first < stop for first, (start, stop) in firsts)


def test_json_with_nested_late_and_mixed_keys(write, small_blocks):
    rows = [{"user": {"age": row, "code": [1, "a", "b"][row % 3]}, "y": row % 2} for row in range(120)]
    rows[9]["user"], rows[110]["late"] = None, 0.5
    path = write("\n\n".join(map(json.dumps, rows)), "a.jsonl")
    loaded = assert_same_on_any_ranks(path, sizes=[3])
    assert loaded.encoding.feature_names == ["user.age", *(f"user.code={c}" for c in ["", 1, *"ab"]), "late"]
    np.testing.assert_array_equal(predicted(path, loaded.encoding)[0], loaded.train.features)


def test_a_key_that_one_row_adds_is_not_the_label(write):
    path = write('{"x": 1, "y": 0, "remark": "new"}\n{"x": 2, "y": 1}\n{"x": 3, "y": 1}\n', "a.jsonl")
    assert read(path).train.targets.tolist() == [0, 1, 1]


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def test_the_choice_of_a_sheet(write):
    path = write(
        workbook(
            Cover=[["Sales"], ["By", "me"]],
            Old=[["x", "y"], [1, "a"], [2, "b"]],
            New=[["x", "y"], [1, "c"], [2, "d"]],
        ),
        "a.xlsx",
    )
    loaded = read(path)
    assert loaded.encoding.classes == ["a", "b"]
    assert "--sheet chooses 'New'" in loaded.warnings[0]
    assert read(path, sheet="new").encoding.classes == read(path, sheet=4).encoding.classes == ["c", "d"]
    with pytest.raises(InputError, match="Did you mean 'New'"):
        read(path, sheet="News")


def test_a_sheet_with_a_title_totals_and_an_error(write):
    rows = [["Sales"], [], ["shop", "x", "y"], *([f"s{n % 2}", 1.234 * n, n * n] for n in range(1, 9))]
    path = write(workbook(A=[*rows, ["Total", "=SUM(B4:B11)", "=SUM(C4:C11)"]]), "a.xlsx")
    loaded = read(path, decimal=",")
    assert loaded.encoding.layout.columns[1].mean == pytest.approx(1.234 * 4.5)
    assert "sheet 'A', row 12 is a row of totals" in " ".join(loaded.notes)
    with pytest.raises(InputError, match=r"row 12, column 2 \('x'\): '#DIV/0!'"):
        read(write(workbook(A=[*rows, ["s0", "#DIV/0!", 1]]), "a.xlsx"))


@pytest.mark.parametrize(
    "name", ["a.csv.zst", "csv.zip", "a.parquet", "a.feather", "stream.arrow", "a.jsonl", "a.xlsx"]
)
def test_a_file_that_is_cut_off(tmp_path, name):
    path = tmp_path / name
    CONTAINERS[name](random_table(1), path)
    content = path.read_bytes()
    for kept in (len(content) - 13, len(content) // 2 + 1):
        path.write_bytes(content[:kept])
        with pytest.raises(InputError, match=r"truncated|cut off"):
            read(path)


def encrypted_zip():
    content = bytearray(zipped({"a.csv": "x,y\n1,0\n"}))
    content[content.index(b"PK\x01\x02") + 8] |= 1
    return bytes(content)


def nested_parquet():
    value, content = 1, io.BytesIO()
    for _ in range(30):
        value = [value]
    pq.write_table(pa.table({"x": [value], "y": [0]}), content)
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (encrypted_zip(), "encrypted"),
        (b"PARE" + bytes(100), "encrypted"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "encrypted workbook"),
        (zipped({"a.zip": zipped({"a.csv": "x,y\n1,0\n"})}), "within an archive"),
        (zipped({"a.csv.gz": gzip.compress(b"x,y\n1,0\n")}), "within an archive"),
        (zipped({"a.csv": "x,y\n1,0\n"}, zipfile.ZIP_BZIP2), "Deflate"),
        (zipped({"_delta_log/0.json": "{}", "0.parquet": "x"}), "Delta table"),
        (nested_parquet(), "nested more than 16"),
        ('{"x": 1, "y": 0}\n{"x": ' + "[" * 100_000 + "]" * 100_000 + "}\n", "line 2 has values nested"),
        ('{"x": 1, "y": 0}\n' + '{"x": ' * 20 + "1" + "}" * 20, "line 2 has values nested"),
        ('{"x": 1, "y": 0}\n[1, 0]\n', "line 2 is not a JSON object"),
        ('{"x": {"0": 1, "1": 2}, "y": {"0": 0, "1": 1}}', "lines=True"),
        ("".join(f'{{"k{row}": 1}}\n' for row in range(5000)), "different keys"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content, "data"))


@pytest.mark.parametrize("form", ["zstd", "zip", "parquet", "feather", "xlsx"])
def test_expansion_beyond_the_limit_is_refused(write, monkeypatch, form):
    frame, content = pd.DataFrame({"x": np.zeros(10**6), "y": 0.0}), io.BytesIO()
    text = b"x,y\n" + b"0,0\n" * 10**6
    if form == "feather":
        frame.to_feather(content, compression="zstd", chunksize=10**6)
    elif form == "parquet":
        frame.to_parquet(content)
    else:
        wide = [["x", "y"], *[{"A": 1, "XFD": " "}] * 100]
        content.write({"zstd": zstd(text), "zip": zipped({"a.csv": text}), "xlsx": workbook(A=wide)}[form])
    monkeypatch.setattr(limits, "INFLATED_BYTES", 2**20)
    monkeypatch.setattr(limits, "INFLATION", 100)
    monkeypatch.setattr(
        "dist_strme.data.tables.parsing._Parser.parse", lambda *_: pytest.fail("Rows were parsed.")
    )
    with pytest.raises(InputError, match="expands to more than 100 times"):
        read(write(content.getvalue(), "data"))
