"""A run folder through its life: written, resumed, damaged, shared and remote."""

import errno
import json
import os
import shutil
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest
import safetensors.torch
import torch

import dist_strme
from dist_strme import InputError, RunError
from tests.problems import classes, flat, path_of, write_libsvm

SETTINGS = {"method": "strme-lsr1", "checkpoint_every": 0}
VERSION_1 = Path(__file__).parent / "format-1"


@pytest.fixture
def data(tmp_path):
    return write_libsvm(tmp_path / "rows.txt", *classes())


@pytest.fixture
def run(tmp_path, data):
    dist_strme.fit("linear", data, out=tmp_path / "run", max_iterations=5, **SETTINGS)
    return tmp_path / "run"


def checkpoints(run):
    return sorted(run.glob("checkpoint-*.safetensors"))


def contents(run):
    return {path.name: path.read_bytes() for path in run.iterdir()}


def assert_ends_as_if_undisturbed(result, data):
    whole = dist_strme.fit("linear", data, max_iterations=9, **SETTINGS)
    assert path_of(result.history) == path_of(whole.history)
    assert torch.equal(flat(result.model.state_dict()), flat(whole.model.state_dict()))


def test_the_folder_holds_the_whole_run(run, data):
    manifest = json.loads((run / "run.json").read_text())
    assert manifest["format_version"] == 3
    assert (manifest["settings"]["memory"], manifest["settings"]["loss"]) == (30, "logistic")
    assert manifest["summary"]["iterations"] == len((run / "history.jsonl").read_text().splitlines()) == 5
    assert len(checkpoints(run)) == 2
    assert "strme-lsr1" in (run / "report.html").read_text()

    plain = torch.nn.Linear(6, 1, dtype=torch.float64)
    plain.load_state_dict(safetensors.torch.load_file(run / "model.safetensors"))
    X, y = classes()
    expected = (plain(torch.from_numpy(X))[:, 0] > 0).numpy()
    np.testing.assert_array_equal(dist_strme.load(run).predict(data), expected)
    assert manifest["summary"]["train_accuracy"] == (expected == y).mean()


def test_another_run_is_never_overwritten(run, data):
    before = contents(run)
    with pytest.raises(InputError, match="already holds a run"):
        dist_strme.fit("linear", data, out=run)
    assert contents(run) == before


def test_a_refused_run_leaves_no_folder(tmp_path):
    X, y = classes()
    with pytest.raises(InputError, match="one class"):
        dist_strme.fit("linear", (X, 0 * y), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, data):
    newest = checkpoints(run)[-1]
    newest.write_bytes(newest.read_bytes()[:-9])
    with open(run / "history.jsonl", "a") as history:
        history.write('{"iteration": 6, "pas')
    with pytest.warns(UserWarning, match=f"{newest.name} is damaged"):
        result = dist_strme.resume(run, max_iterations=9)
    assert_ends_as_if_undisturbed(result, data)
    assert path_of(dist_strme.load(run).history) == path_of(result.history)


def test_a_run_with_no_checkpoint_yet_starts_again(run, data):
    for path in [*checkpoints(run), run / "model.safetensors"]:
        path.unlink()
    with pytest.warns(UserWarning, match="starts again"):
        assert_ends_as_if_undisturbed(dist_strme.resume(run, max_iterations=9), data)


def test_a_full_disk_keeps_the_last_checkpoint(run, data, monkeypatch):
    def fill_up(record):
        def refuse(descriptor):
            if os.readlink(f"/proc/self/fd/{descriptor}").endswith(".safetensors.partial"):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        if record.iteration == 7:
            monkeypatch.setattr(os, "fsync", refuse)

    with pytest.raises(RunError, match="No space left on device"):
        dist_strme.resume(run, max_iterations=9, callbacks=fill_up)
    monkeypatch.undo()
    assert not list(run.glob("*.partial"))
    assert_ends_as_if_undisturbed(dist_strme.resume(run), data)


def test_changed_data_is_refused_and_nothing_is_lost(run, data):
    before = contents(run)
    X, y = classes()
    X[17, 2] += 1e-9
    write_libsvm(data, X, y)
    with pytest.raises(InputError, match="has changed since the run began"):
        dist_strme.resume(run, max_iterations=9)
    assert contents(run) == before


def test_moved_data_can_be_named(run, data):
    moved = data.rename(data.with_name("moved.txt"))
    assert_ends_as_if_undisturbed(dist_strme.resume(run, data=moved, max_iterations=9), moved)


def test_the_objective_cannot_change(run):
    with pytest.raises(InputError, match="cannot change l2"):
        dist_strme.resume(run, l2=1.0)


@pytest.mark.parametrize("remote", [False, True])
def test_a_folder_in_use_is_refused(tmp_path, data, remote):
    run, refusals = f"memory://{uuid.uuid4()}" if remote else tmp_path / "run", []

    def intrude(record):
        with pytest.raises(InputError, match="Another run is using") as refusal:
            dist_strme.resume(run)
        refusals.append(refusal)

    dist_strme.fit("linear", data, out=run, max_iterations=2, callbacks=intrude, **SETTINGS)
    assert len(refusals) == 2
    assert_ends_as_if_undisturbed(dist_strme.resume(run, max_iterations=9), data)
    with fsspec.open(f"{run}/history.jsonl") as history:
        assert len(history.readlines()) == 9
    assert len(dist_strme.load(run).predict(data)) == 400


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("run.json", lambda text: text[:50], "run.json is damaged"),
        ("run.json", lambda text: b"[]", "no format_version"),
        (
            "run.json",
            lambda text: text.replace(b'"format_version": 3', b'"format_version": 4'),
            "newer release",
        ),
        ("run.json", lambda text: text.replace(b'"outputs"', b'"output"'), "'outputs' is missing"),
        ("model.safetensors", lambda content: content[:-4], "model.safetensors is damaged"),
    ],
)
def test_a_damaged_or_newer_folder_is_named(run, name, change, message):
    (run / name).write_bytes(change((run / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        dist_strme.load(run)


def test_no_readable_checkpoint_is_an_error_that_deletes_nothing(run):
    for path in checkpoints(run):
        path.write_bytes(b"")
    with pytest.raises(InputError, match="No checkpoint can be read"):
        dist_strme.resume(run)
    assert len(checkpoints(run)) == 2


def test_code_that_a_folder_names_is_not_run(tmp_path, data):
    code, witness = tmp_path / "net.py", tmp_path / "imported"
    code.write_text(
        f"import pathlib, torch\npathlib.Path({str(witness)!r}).touch()\n"
        "def build(features, outputs):\n    return torch.nn.Sequential(torch.nn.Linear(features, outputs))\n"
    )
    result = dist_strme.fit(f"{code}:build", data, out=tmp_path / "run", max_iterations=3)
    witness.unlink()
    for opening in (dist_strme.load, dist_strme.resume):
        with pytest.raises(InputError, match="Pass --model"):
            opening(tmp_path / "run")
    assert not witness.exists()
    again = dist_strme.load(tmp_path / "run", model=f"{code}:build")
    np.testing.assert_array_equal(again.predict_proba(data), result.predict_proba(data))


@pytest.mark.parametrize("name", ["newton", "kron", "lsr1"])
def test_format_version_1_opens_and_resumes(tmp_path, monkeypatch, name):
    """The fixture was written by a release. It is never regenerated: a later format has to migrate it."""
    monkeypatch.chdir(shutil.copytree(VERSION_1, tmp_path / "copy"))
    old = dist_strme.load(name)
    expected = np.loadtxt(f"{name}-probabilities.txt")
    np.testing.assert_allclose(old.predict_proba("flowers.csv"), expected, atol=1e-5)
    assert (old.iterations, len(old.history), old.classes) == (3, 3, ["blue", "red", "white"])

    new = dist_strme.resume(name, max_iterations=30)
    assert new.history[:3] == old.history
    assert new.history[3].gradient_rows > old.gradient_rows
    assert new.objective < old.objective


def test_a_released_kron_run_keeps_its_settings_and_warms_up_its_new_metric(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(VERSION_1, tmp_path / "copy"))
    old, new = dist_strme.load("kron"), dist_strme.resume("kron", max_iterations=12)
    for name in ("l2", "b0", "t0", "mu0", "mu_max", "target_ratio"):
        assert new.settings[name] == old.settings[name]
    assert new.settings["shrinkage"] == 0
    assert new.settings["cooling"] == 200
    assert [record.sample_size for record in new.history] == [np.ceil(32 + k / 4) for k in range(12)]
    assert new.history[3].mu <= 1 / 32 and new.objective < old.objective
