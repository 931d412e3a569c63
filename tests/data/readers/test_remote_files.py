"""Data on a real S3 server and on web servers."""

import base64
import gzip
import random
import shutil
import traceback
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

from dist_strme.data import remote
from dist_strme.data.readers import files
from dist_strme.errors import InputError, RunError
from tests.data.reading import assert_same_rows, contents, read, read_on
from tests.launch.scripted import free_port

X = np.random.default_rng(0).normal(size=(60_000, 12)).round(9)
Y = (X[:, 0] > 0).astype(np.int64)
ROWS = "1 1:0.5 2:1\n0 1:2 2:-1\n" * 9000


def write(path):
    table = pa.table({**{f"c{at}": column for at, column in enumerate(X.T)}, "label": Y})
    if path.suffix == ".npy":
        np.save(path, np.column_stack([X, Y]))
    elif path.suffix == ".parquet":
        pyarrow.parquet.write_table(table, path, row_group_size=None if "one" in path.name else 2000)
    else:
        pyarrow.csv.write_csv(table, path)
    if path.suffix == ".gz":
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    return path


def assert_workers_read(url, path, workers):
    shards = [contents(loaded.train) for loaded in read_on(workers, url)]
    for parts, expected in zip(zip(*shards, strict=True), contents(read(path).train), strict=True):
        np.testing.assert_allclose(np.concatenate(parts), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.npy", "many.parquet", "one.parquet"])
def test_three_workers_together_fetch_a_file_about_once(s3, tmp_path, name):
    path, url = write(tmp_path / name), f"{s3.new_bucket()}/{name}"
    s3.request("PUT", url, path.read_bytes())
    before = s3.sent
    assert_workers_read(url, path, workers=3)
    assert 0.99 < (s3.sent - before) / path.stat().st_size < 1.5


def test_a_listing_is_never_stale(s3):
    bucket = s3.new_bucket()
    for parts in (1, 2):
        s3.request("PUT", f"{bucket}/data/part-{parts}.svm", ROWS.encode())
        assert len(read(f"{bucket}/data").train) == len(read(f"{bucket}/data/*.svm").train) == 18_000 * parts


@pytest.mark.parametrize(("ranges", "lengths"), [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize("name", ["a.npy", "many.parquet"])
def test_any_web_server_is_read_about_once(web, name, ranges, lengths):
    path, web.ranges, web.lengths = write(web.folder / name), ranges, lengths
    assert_workers_read(f"{web.url}/{name}", path, workers=2)
    assert web.sent < 1.5 * path.stat().st_size


@pytest.mark.parametrize("room", [True, False])
def test_random_reads_return_the_files_bytes_even_with_a_full_disk(web, monkeypatch, room):
    moves = random.Random(0)
    (web.folder / "a").write_bytes(content := moves.randbytes(1_000_003))
    if not room:
        monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=0))
    with files.find(f"{web.url}/a").raw() as handle:
        for _ in range(100):
            start, count = moves.randrange(len(content) + 9), int(2 ** moves.uniform(0, 19))
            handle.seek(start)
            assert handle.read(count) == content[start : start + count]
    assert (web.sent <= len(content)) == room


@pytest.mark.parametrize("missing", [403, 404])
def test_labels_are_found_beside_features_on_a_server_that_lists_nothing(web, missing):
    web.missing = missing
    np.save(web.folder / "X_train.npy", X[:50])
    np.save(web.folder / "y_train.npy", Y[:50])
    assert_same_rows(read(f"{web.url}/X_train.npy").train, read(web.folder / "X_train.npy").train)


@pytest.mark.parametrize(
    ("missing", "message"), [(403, "403.*missing, or the server refuses"), (404, "not exist")]
)
def test_a_missing_web_file(web, missing, message):
    web.missing = missing
    with pytest.raises(InputError, match=message):
        read(f"{web.url}/absent.csv")


def test_an_empty_web_file(web):
    (web.folder / "é 表.csv").touch()
    with pytest.raises(InputError, match="is empty"):
        read(f"{web.url}/é 表.csv")


@pytest.mark.parametrize("lengths", [True, False])
def test_errors_and_cut_bodies_are_tried_again(web, lengths):
    (web.folder / "a.svm").write_text(ROWS)
    web.mishaps, web.lengths = [503, "cut", None, 429, "cut"], lengths
    assert_same_rows(read(f"{web.url}/a.svm").train, read(web.folder / "a.svm").train)
    assert web.mishaps == []


def test_a_lasting_outage_fails_the_run_and_a_wrong_address_is_bad_input(web, monkeypatch):
    monkeypatch.setattr(remote, "FIRST_CONTACT_SECONDS", 0.2)
    monkeypatch.setattr(remote, "OUTAGE_SECONDS", 0.4)
    (web.folder / "a.svm").write_text(ROWS)
    web.mishaps = [None, *[503] * 100]
    with pytest.raises(RunError, match=r"503.*Resume the run"):
        read(f"{web.url}/a.svm")
    with pytest.raises(InputError, match=r"refused.*Check the address"):
        read(f"http://127.0.0.1:{free_port()}/a.svm")


def test_a_file_that_changes_while_it_is_read_is_refused(web):
    (web.folder / "a.svm").write_text(ROWS)
    file = files.find(f"{web.url}/a.svm")
    (web.folder / "a.svm").write_text(ROWS * 2)
    with pytest.raises(InputError, match="changed while"), file.raw() as handle:
        handle.read()


@pytest.mark.parametrize("form", ["http://me:{}@HOST/a.csv", "http://HOST/a.csv?v=2&X-Amz-Signature={}"])
def test_a_secret_reaches_the_server_and_no_message(web, form):
    secret = "s3cr3t"
    url = form.format(secret).replace("HOST", web.url.removeprefix("http://"))
    web.requires = secret if "?" in form else base64.b64encode(b"me:s3cr3t").decode()
    (web.folder / "a.csv").write_text("a,b,y\n1,,0\n2,,1\n")
    loaded = read(url)
    assert "a.csv" in loaded.warnings[0] and secret not in loaded.warnings[0]
    for web.requires in ("", "another"):
        (web.folder / "a.csv").write_text("a,y\n1,0\n2,1\n3\n")
        with pytest.raises(InputError, match=r"a\.csv") as caught:
            read(url)
        assert secret not in "".join(traceback.format_exception(caught.value))
