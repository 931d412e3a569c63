"""Sharded checkpoints that are written in the background, and what can go wrong with them."""

import errno
import functools
import os
import shutil
import signal
import threading
import uuid
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import dist_strme
from dist_strme import InputError, RunError
from dist_strme.runs import writer
from dist_strme.runs.storage import Storage
from dist_strme.training.network import saving
from tests.launch.scripted import PATIENCE
from tests.optim.networks import X, Y
from tests.problems import flat
from tests.ranks import on_ranks

DATA = X.float(), Y


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(64, 24), nn.LayerNorm(24), nn.ReLU(), nn.Linear(24, 10))


def fit(iterations, **settings):
    return dist_strme.fit(
        network(), DATA, max_iterations=iterations, checkpoint_every=0, threads=1, **settings
    )


def assert_resumes_as_if_undisturbed(run):
    result, whole = dist_strme.resume(run, model=network(), data=DATA, max_iterations=20), fit(20)
    assert [record.loss for record in result.history] == [record.loss for record in whole.history]
    assert torch.equal(flat(result.model.state_dict()), flat(whole.model.state_dict()))


def assert_tidy(run):
    kept = {path.stem[-6:] for path in run.glob("checkpoint-*")}
    assert len(kept) == 2 and {path.name[6:12] for path in run.glob("shard-*")} == kept


@pytest.fixture(autouse=True)
def as_for_a_large_model(monkeypatch):
    monkeypatch.setattr(saving, "LEAST_SHARD_BYTES", 20_000)
    monkeypatch.setattr(writer, "BACKGROUND_BYTES", 0)


def test_training_goes_on_while_a_checkpoint_is_written(tmp_path, monkeypatch):
    stepped, publish, waited = threading.Event(), Storage.publish, []

    def slow(*arguments):
        waited.append(stepped.wait(PATIENCE))
        publish(*arguments)

    monkeypatch.setattr(Storage, "publish", slow)
    fit(14, out=tmp_path, callbacks=lambda record: stepped.set())
    assert waited and all(waited)
    assert len(list(tmp_path.glob("shard-*"))) > 4
    assert_tidy(tmp_path)
    assert_resumes_as_if_undisturbed(tmp_path)


def test_shards_go_to_a_remote_folder():
    fit(14, out=(run := f"memory://{uuid.uuid4()}"))
    assert_resumes_as_if_undisturbed(run)


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-1] + b"?")])
def test_a_missing_or_damaged_shard_is_named_and_the_checkpoint_before_is_taken(tmp_path, harm):
    fit(14, out=tmp_path)
    harm(shard := max(tmp_path.glob("shard-*")))
    with pytest.warns(UserWarning, match=f"its shard {shard.name}"):
        assert_resumes_as_if_undisturbed(tmp_path)
    assert_tidy(tmp_path)


def test_with_no_whole_checkpoint_nothing_is_deleted(tmp_path):
    fit(3, out=tmp_path)
    for path in tmp_path.glob("shard-*-0000.safetensors"):
        path.unlink()
    before = sorted(tmp_path.iterdir())
    with pytest.raises(InputError, match=r"No checkpoint can be read.*-0000.safetensors is missing"):
        dist_strme.resume(tmp_path, model=network(), data=DATA)
    assert sorted(tmp_path.iterdir()) == before


def test_a_full_disk_in_the_background_ends_the_run_and_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    shards = []

    def fill_up(descriptor):
        shards.extend(["shard-" in os.readlink(f"/proc/self/fd/{descriptor}")])
        if shards[-1] and sum(shards) > 15:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left on device"):
        patch.setattr(os, "fsync", fill_up)
        fit(14, out=tmp_path)
    assert not list(tmp_path.glob("*.partial")) and len(list(tmp_path.glob("checkpoint-*"))) == 2
    assert_resumes_as_if_undisturbed(tmp_path)


def killed_while_writing(run):
    publish = Storage.publish

    def fatal(storage, name, staged):
        if name == "shard-000009-0001.safetensors":
            os.kill(os.getpid(), signal.SIGKILL)
        publish(storage, name, staged)

    saving.LEAST_SHARD_BYTES, writer.BACKGROUND_BYTES, Storage.publish = 20_000, 0, fatal
    fit(20, out=run)


def test_a_kill_during_a_background_write_leaves_the_checkpoint_before(tmp_path):
    assert on_ranks(functools.partial(killed_while_writing, tmp_path), 1) == [None]
    assert list(tmp_path.glob("*.partial")) and max(tmp_path.glob("checkpoint-*")).stem.endswith("8")
    assert_resumes_as_if_undisturbed(tmp_path)
    assert_tidy(tmp_path)


@pytest.mark.parametrize("version", [2, 3])
def test_a_sharded_format_opens_and_resumes(tmp_path, monkeypatch, version):
    """Two workers wrote the fixture. It is never regenerated: a later format has to migrate it."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(f"format-{version}"), tmp_path / "copy"))
    old = dist_strme.load("kron")
    expected = np.loadtxt("kron-probabilities.txt")
    np.testing.assert_allclose(old.predict_proba("flowers.csv"), expected, atol=1e-5)

    again = dist_strme.resume("kron", workers=None)
    np.testing.assert_allclose(again.predict_proba("flowers.csv"), expected, atol=1e-5)
    new = dist_strme.resume("kron", max_iterations=old.iterations + 20)
    assert new.history[: old.iterations] == old.history and new.objective < old.objective
