"""A folder whose files were deleted, swapped or damaged costs the user neither a model nor a file."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

import dist_strme
from dist_strme import InputError
from tests.problems import classes, flat

DATA = classes()


def contents(run):
    return {path.name: path.read_bytes() for path in run.iterdir() if path.name != "run.lock"}


def trained(run, model="mlp", data=DATA, **settings):
    dist_strme.fit(model, data, out=run, max_iterations=6, **settings)
    return run


def weights(run):
    return flat(dist_strme.load(run).model.state_dict())


def network(seed, activation=nn.Tanh, width=4):
    torch.manual_seed(seed)
    frozen = nn.Linear(6, 5).requires_grad_(False)
    return nn.Sequential(frozen, nn.BatchNorm1d(5), nn.Linear(5, width), activation(), nn.Linear(width, 2))


@pytest.mark.parametrize("model", ["linear", "mlp"])
def test_a_model_whose_checkpoints_were_deleted_is_not_replaced(tmp_path, model):
    for path in trained(tmp_path, model).glob("checkpoint-*"):
        path.unlink()
    before = contents(tmp_path)
    with pytest.raises(InputError, match="no checkpoints left"):
        dist_strme.resume(tmp_path, data=DATA, max_iterations=1)
    assert contents(tmp_path) == before
    assert dist_strme.fit(dist_strme.load(tmp_path).model, DATA, max_iterations=1).iterations <= 1


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_model_that_is_ahead_of_the_checkpoints_is_kept(tmp_path, harm):
    finished = (trained(tmp_path) / "model.safetensors").read_bytes()
    harm(max(tmp_path.glob("checkpoint-*")))
    with pytest.warns(UserWarning) as said:
        dist_strme.resume(tmp_path, data=DATA, max_iterations=2)
    assert "from iteration 6, but the newest whole checkpoint is from iteration 0" in str(said[-1].message)
    assert (tmp_path / "model-iteration-6.safetensors").read_bytes() == finished


@pytest.mark.parametrize("model", ["linear", "mlp"])
def test_the_files_of_another_run_are_refused(tmp_path, model):
    run, other = trained(tmp_path / "run", model), trained(tmp_path / "other", model, l2=0.1)
    for path in other.glob("*.safetensors"):
        shutil.copy(path, run)
    before = contents(run)
    with pytest.raises(InputError, match="belongs to another run"):
        dist_strme.resume(run, data=DATA, max_iterations=9)
    with pytest.raises(InputError, match="changed or replaced"):
        dist_strme.load(run)
    assert contents(run) == before


def test_one_wrong_bit_in_the_weights_is_noticed_and_resuming_mends_it(tmp_path):
    whole, path = weights(trained(tmp_path)), tmp_path / "model.safetensors"
    content = bytearray(path.read_bytes())
    content[-40] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"model\.safetensors is damaged"):
        dist_strme.load(tmp_path)
    dist_strme.resume(tmp_path, data=DATA)
    assert torch.equal(weights(tmp_path), whole)


def test_a_refusal_leaves_even_the_damaged_files(tmp_path):
    max(trained(tmp_path).glob("checkpoint-*")).write_bytes(b"half")
    (tmp_path / "checkpoint-000002.safetensors.partial").write_bytes(b"less")
    before = contents(tmp_path)
    with pytest.warns(UserWarning), pytest.raises(InputError, match="has changed"):
        dist_strme.resume(tmp_path, data=classes(seed=1))
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("opening", "shape"),
    [
        (lambda run, model: dist_strme.resume(run, model=model, data=DATA), {"activation": nn.ReLU}),
        (lambda run, model: dist_strme.resume(run, model=model, data=DATA), {"width": 3}),
        (dist_strme.load, {"width": 3}),
    ],
)
def test_a_model_that_does_not_fit_is_left_as_it_was(tmp_path, opening, shape):
    trained(tmp_path, network(0), dtype="float64")
    with pytest.raises(InputError):
        opening(tmp_path, model := network(1, **shape))
    torch.testing.assert_close(model.state_dict(), network(1, **shape).state_dict(), rtol=0, atol=0)
    assert model.training


def test_a_released_folder_gains_the_checks_when_it_is_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "copy"))
    for iterations in (4, 5):
        assert dist_strme.resume("lsr1", max_iterations=iterations).iterations == iterations
    manifest = json.loads(Path("lsr1/run.json").read_text())
    assert (manifest["format_version"], manifest["weights_iteration"]) == (3, 5)
    shutil.copy(max(Path("lsr1").glob("checkpoint-*")), "newton")
    with pytest.raises(InputError, match="belongs to another run"):
        dist_strme.resume("newton")
