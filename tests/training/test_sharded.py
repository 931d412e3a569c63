"""``fit`` on weights that FSDP2 shards, over real process groups. The answer is that of one process."""

import functools
import os
import signal

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.checkpoint import checkpoint

import dist_strme
from dist_strme import InputError
from dist_strme.models import sharding
from dist_strme.runs.shard_files import ShardFile
from dist_strme.runs.writer import CheckpointWriter
from dist_strme.sharded import is_sharded, local, whole
from dist_strme.training.rank import building
from tests.launch import problem
from tests.ranks import on_ranks

SETTINGS = {
    "dtype": "float64",
    "b0": 24,
    "max_iterations": 30,
    "l2": 1e-3,
    "shrinkage": 0.1,
    "micro_batch": 5,
}


class Block(nn.Module):
    """It is checkpointed, has stacked experts, and uses a further layer only for some batches."""

    def __init__(self):
        super().__init__()
        self.norm, self.rare = nn.LayerNorm(17), nn.Linear(17, 17)
        self.experts = nn.Parameter(torch.randn(2, 17, 17) / 8)

    def forward(self, rows):
        return rows + checkpoint(self.mixed, self.norm(rows), use_reentrant=False)

    def mixed(self, rows):
        mixed, chosen = (rows @ self.experts).tanh().mean(0), rows[:, :1] > 1.5
        return mixed + chosen * self.rare(rows) if chosen.any() else mixed


class Awkward(nn.Module):
    """No side divides evenly, the gain leaves ranks an empty shard, and some weights are tied or frozen."""

    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(7, 17), nn.Linear(17, 7)
        self.head.weight = self.table.weight
        self.first = nn.Sequential(
            nn.Conv1d(5, 3, 2), nn.ReLU(inplace=True), nn.Linear(16, 11), nn.ReLU(inplace=True)
        )
        self.frozen = nn.Linear(33, 17).requires_grad_(False)
        self.blocks = nn.ModuleList([Block(), Block()])
        self.gain = nn.Parameter(torch.ones(1))
        self.register_buffer("shift", torch.randn(17), persistent=False)
        # An initialisation of the model's own, which reset_parameters would not repeat.
        nn.init.normal_(self.table.weight, std=0.3)

    def forward(self, tokens):
        hidden = self.frozen(self.first(self.table(tokens)).flatten(1)) + self.shift
        for block in self.blocks:
            hidden = block(hidden)
        return self.gain * self.head(hidden)


def seeded():
    torch.manual_seed(0)
    return Awkward().double()


def rows(count=101, seed=0):
    tokens = torch.randint(7, (count, 5), generator=torch.Generator().manual_seed(seed))
    return tokens, tokens[:, :2].amax(1)


def train(model, **settings):
    return dist_strme.fit(model, rows(), **{"test": rows(2, seed=1)} | SETTINGS | settings)


def account(result):
    weights = torch.cat([whole(value).flatten() for value in result.model.state_dict().values()])
    numbers = [result.objective, result.test_loss, *(record.loss for record in result.history)]
    return torch.cat([weights, torch.tensor(numbers, dtype=torch.float64)])


def assert_same(found, expected):
    """Only rank 0 has the history."""
    for rank, each in enumerate(found):
        assert isinstance(each, torch.Tensor), each
        wanted = account(expected)[: -len(expected.history) if rank else None]
        torch.testing.assert_close(each, wanted, rtol=0, atol=1e-7)


def from_a_factory(out):
    result = train(Awkward, shard_weights=True, out=out, callbacks=lambda record: None)
    assert result.sharded
    assert all(map(is_sharded, result.model.parameters())) and hasattr(result.model.blocks[1], "reshard")
    assert len(local(result.model.frozen.weight)) <= 6
    with pytest.raises(InputError, match="dist-strme export"):
        result.export(out / "exported")
    return account(result), result.predict(rows()[0])


def test_a_factorys_model_takes_the_steps_of_one_process_and_loads_whole(tmp_path):
    found, expected = on_ranks(functools.partial(from_a_factory, tmp_path / "run"), 3), train(Awkward)
    assert all(isinstance(each, tuple) for each in found), found
    assert_same([each[0] for each in found], expected)
    assert all((each[1] == expected.predict(rows()[0])).all() for each in found)
    assert dist_strme.load(tmp_path / "run", model=Awkward).parameters == expected.parameters
    assert expected.objective < expected.history[0].loss / 2
    assert_same([account(dist_strme.load(tmp_path / "run", model=Awkward))], expected)


def on_two_dimensions():
    from torch.distributed.fsdp import fully_shard

    mesh, model = dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("copies", "shards")), seeded()
    for part in (*model.blocks, model):
        fully_shard(part, mesh=mesh)
    return model


def interrupted_on_two_dimensions(out):
    model = on_two_dimensions()
    assert train(model, out=out, max_iterations=12).model is model
    return account(
        dist_strme.resume(out, model=on_two_dimensions(), data=rows(), test=rows(2, 1), max_iterations=30)
    )


def test_a_model_that_the_user_has_sharded_trains_and_resumes_on_its_own_mesh(tmp_path):
    assert_same(
        on_ranks(functools.partial(interrupted_on_two_dimensions, tmp_path / "run"), 4), train(seeded())
    )


def resumed(out, **settings):
    return account(dist_strme.resume(out, model=seeded(), data=rows(), test=rows(2, 1), **settings))


def test_a_run_goes_on_from_whole_weights_to_sharded_ones_and_back(tmp_path):
    train(seeded(), out=tmp_path, max_iterations=9)
    found = on_ranks(functools.partial(resumed, tmp_path, shard_weights=True, max_iterations=20), 2)
    assert_same(found, train(seeded(), max_iterations=20))
    assert_same([resumed(tmp_path, max_iterations=30)], train(seeded()))


def impatient(**settings):
    noise = rows(20, seed=1)[0], rows(20, seed=2)[1]
    return train(seeded(), test=noise, patience=2, max_iterations=200, **settings)


def sharded_and_impatient():
    return account(impatient(shard_weights=True))


def test_patience_returns_the_best_weights():
    expected = impatient()
    assert expected.stop_reason == "no-improvement"
    assert_same(on_ranks(sharded_and_impatient, 2), expected)


def normalised():
    return nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Tanh(), nn.Linear(8, 3))


def from_a_loader(**settings):
    """Five batches in a pass and one in a sample, so some ranks always have none."""
    data = torch.utils.data.TensorDataset(*map(torch.from_numpy, problem.data()))
    loader = torch.utils.data.DataLoader(data, 64, shuffle=True)
    result = dist_strme.fit(normalised, loader, test=loader, dtype="float64", b0=64, passes=3, **settings)
    return account(result) if settings else result


def test_the_rows_with_which_an_idle_rank_keeps_step_count_for_nothing():
    assert_same(on_ranks(functools.partial(from_a_loader, shard_weights=True), 3), from_a_loader())


def short_of_memory(out, die_at=None, resume=False):
    """Three copies of the weights take 66 kB."""
    building.own_memory = lambda ranks: 60_000

    def die(record):
        if record.iteration == die_at:
            os.kill(os.getpid(), signal.SIGKILL)

    if resume:
        result = dist_strme.resume(out, model=Awkward, data=rows(), test=rows(2, 1))
    else:
        result = train(Awkward, out=out, callbacks=die, checkpoint_every=0, max_iterations=8)
    assert result.sharded and "The weights are sharded over the 2 ranks" in " ".join(result.notes)
    return account(result)


def test_a_model_that_would_not_fit_is_sharded_unasked_and_survives_a_kill(tmp_path):
    assert on_ranks(functools.partial(short_of_memory, tmp_path, die_at=5), 2)[0] is None
    found = on_ranks(functools.partial(short_of_memory, tmp_path, resume=True), 2)
    assert_same(found, train(Awkward, max_iterations=8))


@pytest.mark.parametrize("has_folder", [False, True])
def test_ray_replaces_a_killed_rank_and_the_driver_gets_the_whole_model(
    local_ray, tmp_path, monkeypatch, has_folder
):
    def kill(record):
        if record.iteration == 7 and not killed:
            os.kill(int((tmp_path / "1").read_text()), signal.SIGKILL)
            killed.append(True)

    killed, settings = [], {"method": "auto", "checkpoint_every": 0}
    monkeypatch.setattr(sharding, "LEAST_FILE_BYTES", 8)
    factory = functools.partial(problem.Network, tmp_path)
    if out := tmp_path / "run" if has_folder else None:
        # The driver neither writes nor reads a shard.
        monkeypatch.setattr(CheckpointWriter, "stage", None)
        monkeypatch.setattr(ShardFile, "__call__", None)
    result = problem.fit(factory, workers=2, shard_weights=True, callbacks=kill, out=out, **settings)
    assert not list(tmp_path.glob("run/*.partial"))
    assert (result.sharded, result.restarts) == (True, 1)
    assert not result.model.first.untyped_storage().resizable()
    problem.assert_same_run(result, problem.fit(**settings), tolerance=1e-9)


def test_a_model_that_is_built_in_files_has_the_same_values_and_ties(monkeypatch):
    monkeypatch.setattr(sharding, "LEAST_FILE_BYTES", 8)
    with sharding.in_files():
        model = seeded()
    assert not any(p.untyped_storage().resizable() for p in model.parameters())
    assert model.head.weight is model.table.weight
    torch.testing.assert_close(model.state_dict(), seeded().state_dict(), rtol=0, atol=0)


def test_a_factorys_model_that_fits_nowhere_is_refused_before_it_takes_memory():
    def huge():
        return nn.Sequential(*(nn.Linear(1 << 20, 1 << 14) for _ in range(64)))

    with pytest.raises(InputError, match=r"1,099,512,676,352 trainable parameters.*12,288.0 GB"):
        dist_strme.fit(huge, problem.data())


def refusals(out):
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.tensor import Shard

    def refused(match, model, **settings):
        with pytest.raises(InputError, match=match):
            train(model, **settings)

    mesh = dist.init_device_mesh("cpu", (2,))
    refused("strme-kron", seeded(), shard_weights=True, method="strme-lsr1")
    refused("sharded already", fully_shard(seeded(), mesh=mesh), shard_weights=False)
    refused("its own ranks", fully_shard(seeded(), mesh=mesh), workers=2)
    refused("before fully_shard", fully_shard(seeded().float(), mesh=mesh))
    refused("by rows", fully_shard(nn.Linear(4, 4, False), mesh=mesh, shard_placement_fn=lambda _: Shard(1)))
    refused("meta device", nn.Sequential(nn.Linear(5, 7, device="meta")), shard_weights=True)
    refused("fails on", nn.Sequential(nn.Linear(3, 7)), shard_weights=True)
    (scaled := seeded()).gain = nn.Parameter(torch.tensor(1.0))
    refused("scalar gain", scaled, shard_weights=True)
    train(seeded(), out=out, shard_weights=True, max_iterations=2)
    nn.init.zeros_((other := seeded()).frozen.bias)
    with pytest.raises(InputError, match="frozen parameters are not those"):
        dist_strme.resume(out, model=other, data=rows(), max_iterations=3)
    return True


def test_what_cannot_be_sharded_is_refused_on_every_rank(tmp_path):
    assert on_ranks(functools.partial(refusals, tmp_path), 2) == [True, True]
