"""Run folders on a real S3 server."""

import json
import sys
import threading
import time
import traceback

import pytest

import dist_strme
from dist_strme.cli.main import run as command
from dist_strme.errors import InputError, RunError
from dist_strme.runs import lock
from dist_strme.runs.folder import RunFolder
from dist_strme.runs.storage import Storage
from tests.launch import problem
from tests.launch.scripted import wait_until
from tests.problems import classes, write_libsvm
from tests.stores import SECRET

SETTINGS = {"method": "strme-dogleg", "max_iterations": 4, "checkpoint_every": 0}


@pytest.fixture
def out(s3):
    return f"{s3.new_bucket()}/runs/first"


def fit(**settings):
    return dist_strme.fit("linear", classes(), **SETTINGS | settings)


def lease(owner, seconds):
    return json.dumps({"owner": owner, "until": time.time() + seconds}).encode()


def test_a_run_outlasts_an_outage(s3, out):
    def mend():
        wait_until(lambda: s3.cut >= 8, "the run has tried again")
        s3.down = False

    def break_down(record):
        if record.iteration == 2:
            s3.down, s3.cut = True, 0
            threading.Thread(target=mend).start()

    fit(out=out, callbacks=break_down)
    assert s3.cut >= 8
    problem.assert_same_run(dist_strme.load(out), fit(), tolerance=0)
    assert lock.LOCK not in Storage(out).names()


def test_a_checkpoint_of_another_process_is_seen_at_once(s3, out):
    storage = Storage(out)
    assert storage.names() == [] and storage.read("checkpoint-000001.safetensors") is None
    s3.request("PUT", f"{out}/checkpoint-000001.safetensors", b"new")
    assert [storage.read(name) for name in storage.names()] == [b"new"]


def test_a_mistyped_bucket_is_refused_and_not_created(s3, tmp_path, capsys):
    fit(out=tmp_path / "run")
    data = write_libsvm(tmp_path / "a.svm", *classes())
    for arguments in (
        ["train", data, "--out", "s3://mistyped/run"],
        ["train", "s3://mistyped/a.svm", "--out", tmp_path / "other"],
        ["resume", "s3://mistyped/run"],
        ["report", tmp_path / "run", "--out", "s3://mistyped/report.html"],
        ["predict", tmp_path / "run", data, "--out", "s3://mistyped/folder/predictions.txt"],
    ):
        assert command(list(map(str, arguments))) != 0
        assert "bucket does not exist" in capsys.readouterr().err, arguments
    assert b"mistyped" not in s3.request("GET", "")


@pytest.mark.parametrize("wrong", [True, False])
def test_wrong_or_missing_credentials_are_named_and_not_shown(s3, out, monkeypatch, wrong):
    if not wrong:
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    # This makes moto check keys, of which it knows none.
    s3.request("POST", "moto-api/reset-auth", b"0")
    try:
        for call in (lambda: fit(out=out), lambda: dist_strme.fit("linear", f"{out}/a.csv")):
            with pytest.raises(InputError, match=r"Check this machine's credentials \(AWS_") as caught:
                call()
            assert SECRET not in "".join(traceback.format_exception(caught.value))
    finally:
        s3.request("POST", "moto-api/reset-auth", b"inf")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    with pytest.raises(InputError, match=r"pip install 'dist-strme\[gcs\]'"):
        fit(out="gs://bucket/run")


def test_a_run_that_lost_its_lease_changes_nothing_more(s3, out):
    theirs, storage, then = lease("heir", 60), Storage(out), {}

    def contents():
        return {name: storage.read(name) for name in storage.names()}

    def take_over(record):
        if record.iteration == 2:
            s3.request("PUT", f"{out}/run.lock", theirs)
            then.update(contents())

    with pytest.raises(RunError, match="lost its lease"):
        fit(out=out, callbacks=take_over)
    assert contents() == then and then["run.lock"] == theirs


def test_a_lease_is_renewed_but_never_over_anothers(s3, out, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 1)
    storage = Storage(out)
    with lock.locked(storage):
        first = storage.read(lock.LOCK)
        wait_until(lambda: storage.read(lock.LOCK) != first, "the lease is renewed")
        s3.request("PUT", f"{out}/run.lock", theirs := lease("heir", 60))
        time.sleep(0.6)
    assert storage.read(lock.LOCK) == theirs


def test_of_runs_that_start_at_once_one_gets_the_folder(out):
    folders, together, holders = [RunFolder(out) for _ in range(3)], threading.Barrier(3), []

    def contend(folder):
        together.wait()
        try:
            with lock.locked(folder.storage):
                holders.append(folder)
                together.wait()
        except InputError:
            together.wait()

    threads = [threading.Thread(target=contend, args=(folder,)) for folder in folders]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert len(holders) == 1


def test_a_dead_runs_lease_is_refused_or_waited_out(s3, out):
    s3.request("PUT", f"{out}/run.lock", lease("dead", 60))
    with pytest.raises(InputError, match="its lease ends in"), lock.locked(Storage(out)):
        pass
    s3.request("PUT", f"{out}/run.lock", lease("dead", 1.5))
    with lock.locked(storage := Storage(out), wait=True):
        assert b"dead" not in storage.read(lock.LOCK)


def test_a_run_folder_keeps_no_secret_and_opens_from_a_web_server(web):
    write_libsvm(web.folder / "a.svm", *classes())
    url, run = f"{web.url}/a.svm?token=s3cr3t", web.folder / "run"
    dist_strme.fit("linear", url, test=url, out=run, **SETTINGS)
    assert not [path for path in run.iterdir() if b"s3cr3t" in path.read_bytes()]
    with pytest.raises(InputError, match="Give the whole URL again"):
        dist_strme.resume(run)
    resumed = dist_strme.resume(run, data=url, test=url, max_iterations=6)

    web.missing = 403
    problem.assert_same_run(dist_strme.load(f"{web.url}/run"), resumed, tolerance=0)
    with pytest.raises(InputError, match="is not a run folder"):
        dist_strme.load(f"{web.url}/absent")
