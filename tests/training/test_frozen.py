"""Frozen weights are stored once, and a resumed run has them all the same."""

import pytest
import safetensors.torch
import torch
from torch import nn

import dist_strme
from dist_strme.runs import checkpoint

X = torch.randint(3000, (256, 2), generator=torch.Generator().manual_seed(0))
DATA = X, X[:, 0] % 3
BASE_BYTES = 4 * 3000 * 64


class Adapted(nn.Module):
    """A frozen table that is tied to a frozen layer, and a small head."""

    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.table, self.tied, self.head = nn.Embedding(3000, 64), nn.Linear(64, 3000, False), nn.Linear(4, 3)
        self.tied.weight = self.table.requires_grad_(False).weight

    def forward(self, tokens):
        return self.head(self.tied(self.table(tokens).mean(1))[:, :4] / 8)


def fit(out, iterations, **settings):
    return dist_strme.fit(Adapted(0), DATA, out=out, max_iterations=iterations, threads=1, **settings)


def resumed(run, seed=1):
    return dist_strme.resume(run, model=Adapted(seed), data=DATA, max_iterations=8).model.state_dict()


def size(run):
    return sum(file.stat().st_size for file in run.iterdir())


@pytest.fixture(scope="module")
def whole():
    return fit(None, 8).model.state_dict()


def test_a_finished_run_has_them_once_and_loads_and_resumes(tmp_path, whole):
    trained = fit(tmp_path, 4).model.state_dict()
    assert BASE_BYTES < size(tmp_path) < 1.2 * BASE_BYTES
    safetensors.torch.load_model(plain := Adapted(1), tmp_path / "model.safetensors")
    for model in (plain, dist_strme.load(tmp_path, Adapted(1)).model):
        torch.testing.assert_close(model.state_dict(), trained, rtol=0, atol=0)
    torch.testing.assert_close(resumed(tmp_path), whole, rtol=0, atol=0)
    assert size(tmp_path) < 1.2 * BASE_BYTES


def test_a_run_that_died_has_them_once_and_resumes(tmp_path, whole):
    def die(record):
        if record.iteration == 4:
            raise SystemExit

    with pytest.raises(SystemExit):
        fit(tmp_path, 8, callbacks=die, checkpoint_every=0)
    assert BASE_BYTES < size(tmp_path) < 1.2 * BASE_BYTES
    torch.testing.assert_close(resumed(tmp_path), whole, rtol=0, atol=0)


def test_damaged_ones_are_refused_unless_the_model_brings_them(tmp_path, whole):
    fit(tmp_path, 4)
    content = bytearray((tmp_path / "model.safetensors").read_bytes())
    content[len(content) // 2] ^= 1
    (tmp_path / "model.safetensors").write_bytes(content)
    with pytest.raises(dist_strme.InputError, match="frozen parameters are not those"):
        resumed(tmp_path)
    torch.testing.assert_close(resumed(tmp_path, seed=0), whole, rtol=0, atol=0)


def test_a_checkpoint_that_holds_them_itself_resumes(tmp_path, whole):
    fit(tmp_path, 4)
    newest, cpu = max(tmp_path.glob("checkpoint-*")), torch.device("cpu")
    state = checkpoint.decode(newest.read_bytes(), cpu)
    del state["frozen"]
    state["fixed"] = {name: whole[name] for name in ("table.weight", "tied.weight")}
    newest.write_bytes(
        checkpoint.listing(checkpoint.encode(state, cpu), checkpoint.verify(newest.read_bytes()))
    )
    (tmp_path / "model.safetensors").unlink()
    torch.testing.assert_close(resumed(tmp_path), whole, rtol=0, atol=0)
