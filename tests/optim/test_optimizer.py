"""``STRME`` in a loop of one's own, under DDP and under Lightning."""

import copy
import io
import pickle
import random
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.distributed.algorithms import Join
from torch.utils.data import DataLoader, TensorDataset

import dist_strme
from dist_strme import InputError
from dist_strme.optim import STRME

X = torch.randn(640, 8, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] * X[:, 1] > 0).long()
BATCHES = list(zip(X.split(32), Y.split(32), strict=True))


def network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 32), *middle, nn.Tanh(), nn.Linear(32, 2))


def weights(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def train(model, optimizer, batches, loss=F.cross_entropy):
    for inputs, targets in batches:

        def closure(inputs=inputs, targets=targets):
            optimizer.zero_grad()
            value = loss(model(inputs.to(next(model.parameters()).dtype)), targets)
            value.backward()
            return value

        result = optimizer.step(closure)
    return result


def trained(model, batches=BATCHES, **settings):
    optimizer = STRME(model, **settings)
    train(model, optimizer, batches)
    return model, optimizer


def accuracy(model):
    return (model(X.to(next(model.parameters()).dtype)).argmax(1) == Y).float().mean()


def test_it_learns_and_its_average_is_lent_to_the_model():
    model, optimizer = trained(network(), BATCHES * 10)
    iterate = weights(model)
    with optimizer.averaged():
        assert accuracy(model) > 0.95
        assert not torch.equal(weights(model), iterate)
    assert torch.equal(weights(model), iterate)
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert dist_strme.optim.STRME is STRME


@pytest.mark.parametrize("no_decay", [(), ["bias"]])
def test_it_finds_the_minimum_of_the_penalised_loss(no_decay):
    model, targets = nn.Linear(8, 1).double(), (X.sum(1, keepdim=True) + 3).double()
    optimizer = STRME(model, l2=0.5, no_decay=no_decay)
    train(model, optimizer, [(X, targets)] * 200, lambda outputs, targets: F.mse_loss(outputs, targets) / 2)
    rows = F.pad(X.double(), (0, 1), value=1)
    penalty = torch.diag(torch.tensor([0.5] * 8 + [0 if no_decay else 0.5]))
    exact = torch.linalg.solve(rows.T @ rows / len(X) + penalty, rows.T @ targets / len(X))
    optimizer.load_average()
    torch.testing.assert_close(weights(model), exact.flatten(), atol=2e-3, rtol=0)


def test_a_trial_repeats_the_randomness_skips_the_backward_pass_and_leaves_no_trace():
    model = network(nn.BatchNorm1d(32), nn.Dropout(0.5))
    optimizer, draws, backwards = STRME(model), [], []
    model[2].register_forward_hook(lambda _, inputs, out: draws.append((out == 0, random.random())))
    model[0].weight.register_hook(backwards.append)
    train(model, optimizer, BATCHES[:1])
    (mask, number), (trial_mask, trial_number) = draws
    assert torch.equal(mask, trial_mask)
    assert number == trial_number
    assert len(backwards) == model[1].num_batches_tracked == 1

    after, plain = torch.get_rng_state(), network(nn.BatchNorm1d(32), nn.Dropout(0.5))
    plain(BATCHES[0][0])
    assert torch.equal(after, torch.get_rng_state())
    assert torch.equal(model[1].running_mean, plain[1].running_mean)


def test_it_takes_the_steps_of_fit_on_the_same_batch():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 1)).double()
    twin, data = copy.deepcopy(model), (X[:64].double(), X[:64, :1].double().sin())
    train(model, optimizer := STRME(model, l2=1e-3), [data] * 40, lambda *pair: F.mse_loss(*pair) / 2)
    optimizer.load_average()
    loader = DataLoader(TensorDataset(*data), batch_sampler=[list(range(64))] * 40)
    dist_strme.fit(twin, loader, loss="squared", l2=1e-3, b0=64, max_batch=64, passes=1, threads=1)
    torch.testing.assert_close(weights(model), weights(twin))


def test_a_step_that_raises_the_loss_is_undone():
    model = network()
    start, (_, optimizer) = weights(model), trained(model, BATCHES[:1], mu0=1e6)
    assert not optimizer.last.accepted
    assert torch.equal(weights(model), start)


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize("model_first", [False, True])
def test_a_saved_state_goes_on_to_the_bit(averaged, model_first):
    model, optimizer = trained(network(), BATCHES[:11])
    if averaged:
        optimizer.load_average()
    torch.save([model.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    train(model, optimizer, BATCHES[11:])

    again = network()
    resumed = STRME(again)
    pairs = list(zip([again, resumed], torch.load(io.BytesIO(file.getvalue())), strict=True))
    for part, state in pairs if model_first else pairs[::-1]:
        part.load_state_dict(state)
    train(again, resumed, BATCHES[11:])
    assert torch.equal(weights(again), weights(model))
    assert torch.equal(weights(model), weights(trained(network())[0]))


@pytest.mark.parametrize("form", ["iterate", "average", "pickle"])
def test_a_state_of_format_2_loads_and_goes_on(form):
    """That release wrote the file, after 57 batches. It is never regenerated."""
    saved = torch.load(Path(__file__).with_name("saved-by-format-2.pt"))
    if form == "pickle":
        model, optimizer = pickle.loads(saved["pickle"].numpy().tobytes())
    else:
        (model := network()).load_state_dict(saved[form])
        (optimizer := STRME(model)).load_state_dict(saved["optimizer"])
    with optimizer.averaged():
        torch.testing.assert_close(model.state_dict(), saved["average"])
        before = F.cross_entropy(model(X), Y)
    torch.testing.assert_close(model.state_dict(), saved["iterate"])
    train(model, optimizer, BATCHES * 3)
    optimizer.load_average()
    assert F.cross_entropy(model(X), Y) < 0.7 * before


def test_the_state_is_a_copy_by_trainable_parameter():
    (model := network())[0].weight.requires_grad_(False)
    optimizer = trained(model)[1]
    saved = optimizer.state_dict()["state"]
    kept = copy.deepcopy(saved)
    assert {i: each["momentum"].shape for i, each in saved.items()} == {1: (32,), 2: (2, 32), 3: (2,)}
    train(model, optimizer, BATCHES)
    torch.testing.assert_close(saved, kept, rtol=0, atol=0)


def test_a_pickled_optimizer_goes_on_with_its_model():
    model, optimizer = pickle.loads(pickle.dumps(trained(network(), BATCHES[:5])))
    train(model, optimizer, BATCHES[5:])
    assert torch.equal(weights(model), weights(trained(network())[0]))


def test_changes_to_the_model_between_steps_take_effect():
    model = network()
    frozen = model[0].requires_grad_(False).weight.clone()
    _, optimizer = trained(model)
    assert torch.equal(model[0].weight, frozen)

    model[2].weight.data.zero_()
    expected = F.cross_entropy(model(BATCHES[0][0]), BATCHES[0][1])
    assert train(model, optimizer, BATCHES[:1]) == expected

    model[0].requires_grad_(True)
    train(model, optimizer, BATCHES * 10)
    assert accuracy(model) > 0.9


def test_a_batch_that_is_not_finite_is_skipped():
    with pytest.warns(UserWarning, match="not finite"):
        model, _ = trained(network(), [*BATCHES[:5], (X[:32] * torch.nan, Y[:32]), *BATCHES[5:]])
    assert F.cross_entropy(model(X), Y) < 1.2 * F.cross_entropy(trained(network())[0](X), Y)


def test_an_error_in_a_trial_leaves_the_model_as_it_was():
    model, calls = network(), iter([F.cross_entropy])
    start = weights(model)
    with pytest.raises(StopIteration):
        train(model, STRME(model), BATCHES, lambda *pair: next(calls)(*pair))
    assert torch.equal(weights(model), start)


def test_it_learns_in_bfloat16():
    narrow, mixed = network().bfloat16(), network()
    train(
        narrow,
        STRME(narrow),
        BATCHES * 10,
        lambda outputs, targets: F.cross_entropy(outputs.float(), targets),
    )
    with torch.autocast("cpu"):
        trained(mixed, BATCHES * 10)
    assert (narrow[0].weight.dtype, mixed[0].weight.dtype) == (torch.bfloat16, torch.float32)
    assert min(accuracy(narrow), accuracy(mixed)) > 0.9


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda model: STRME(model.parameters()), "the model itself"),
        (lambda model: STRME(model, lr=0.1), "Leave out lr"),
        (lambda model: STRME(model, weight_decay=0.01), "which shrinkage sets"),
        (lambda model: STRME(model, passes=3), "passes is a setting of fit"),
        (lambda model: STRME(model).step(), "needs a closure"),
        (lambda model: STRME(model).step(lambda: model(X).sum()), "backward"),
        (lambda model: STRME(model).step(lambda: model(X).sum().backward()), "return its loss"),
        (lambda model: trained(model.bfloat16()), r"outputs.float\(\)"),
        (lambda model: STRME(model).add_param_group({"params": [X]}), "one group"),
        (lambda model: STRME(model).load_state_dict({"state": {}}), "another optimizer"),
        (lambda model: STRME(model[0]).load_state_dict(trained(model)[1].state_dict()), "other trainable"),
    ],
)
def test_slips_are_named(slip, message):
    with pytest.raises(InputError, match=message):
        slip(network())


def test_a_closure_may_be_called_by_the_loop_too_and_may_read_its_gradients():
    model = network()
    optimizer = STRME(model)

    def closure():
        optimizer.zero_grad(set_to_none=False)
        loss = F.cross_entropy(model(X), Y)
        loss.backward()
        assert model[0].weight.grad.norm() > 0
        return loss.item()

    assert closure() == optimizer.step(closure) > closure()


def ddp_rank(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    halves = [(inputs.chunk(2)[rank], targets.chunk(2)[rank]) for inputs, targets in BATCHES]
    model, _ = trained(nn.parallel.DistributedDataParallel(network().double()), halves)
    normalised, _ = trained(nn.parallel.DistributedDataParallel(network(nn.BatchNorm1d(32))), halves * 8)
    torch.save((weights(model), weights(normalised), accuracy(normalised.module)), f"{folder}/{rank}.pt")
    assert_join_is_refused(BATCHES[: 3 + rank])
    dist.destroy_process_group()


def assert_join_is_refused(batches):
    """On all ranks, unless it ends them together."""
    for inner, earlier in [(False, 0), (True, 0), (True, 7)]:
        model = nn.parallel.DistributedDataParallel(network())
        optimizer = STRME(model.module if inner else model)
        if earlier:
            train(model, optimizer, BATCHES[:earlier])
        with pytest.raises(InputError, match="within join"), model.join():
            train(model, optimizer, batches)
    with pytest.raises(InputError, match="within join"):
        Join([model, optimizer])
    with pytest.raises(RuntimeError, match="exhausted"), model.join(throw_on_early_termination=True):
        train(model, optimizer, batches)


def test_ddp_takes_the_steps_of_one_process_and_refuses_join(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.spawn(ddp_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first[:2], second[:2], rtol=0, atol=0)
    torch.testing.assert_close(first[0], weights(trained(network().double())[0]), rtol=0, atol=1e-6)
    assert first[2] > 0.8


def lightning_fit(folder, checkpoint=None, **options):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def training_step(self, batch):
            return F.cross_entropy(self.net(batch[0]), batch[1])

        def configure_optimizers(self):
            return STRME(self)

        def on_train_epoch_end(self):
            self.optimizers().load_average()

    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(accelerator="cpu", default_root_dir=folder, **quiet, **options)
    trainer.fit(module := Module(), DataLoader(TensorDataset(X, Y), batch_size=32), ckpt_path=checkpoint)
    return module, trainer.checkpoint_callback.best_model_path


def test_lightning_takes_the_steps_of_a_plain_loop_and_resumes(tmp_path):
    _, checkpoint = lightning_fit(tmp_path, max_epochs=1)
    module, _ = lightning_fit(tmp_path, checkpoint, max_epochs=2)
    model, optimizer = trained(network(), BATCHES * 2)
    optimizer.load_average()
    assert torch.equal(weights(module), weights(model))


def test_lightnings_accumulation_is_refused(tmp_path):
    with pytest.raises(InputError, match="accumulate_grad_batches"):
        lightning_fit(tmp_path, max_epochs=1, accumulate_grad_batches=2)
