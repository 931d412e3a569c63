import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.func import functional_call

from dist_strme.networks import NetworkObjective
from dist_strme.trust_region.requests import Evaluate, Gradient, Normalise, Product, Sample, Trial
from tests.networks.shards import PlainRows, Ranks

ROWS = 41
ALL = Sample(0, ROWS)


@pytest.fixture
def data():
    torch.manual_seed(0)
    return torch.randn(ROWS, 4, dtype=torch.float64), torch.randint(3, (ROWS,))


def mlp(*middle):
    return nn.Sequential(nn.Linear(4, 5), *middle, nn.Tanh(), nn.Linear(5, 3)).double()


def summed_loss(module, inputs, targets, weights=1.0):
    named = dict(module.named_parameters())

    def loss(x):
        parts = x.split([p.numel() for p in named.values()])
        values = {name: part.view_as(named[name]) for name, part in zip(named, parts, strict=True)}
        return (
            F.cross_entropy(functional_call(module, values, inputs), targets, reduction="none") * weights
        ).sum()

    return loss


def alone(module, inputs, targets, loss="cross-entropy", micro_batch=None):
    rows = PlainRows(inputs, targets)
    return NetworkObjective(module, loss, rows, rows, classes=3, seed=0, micro_batch=micro_batch)


@pytest.mark.parametrize("cuts", [(), (0, 1, 30)])
def test_derivatives_are_autograds(data, cuts):
    module, weights = mlp(), torch.rand(ROWS, dtype=torch.float64)
    ranks = Ranks(module, "cross-entropy", *data, cuts=cuts, classes=3, weights=weights, micro_batch=7)
    x, loss = ranks.start, summed_loss(module, *data, weights)
    sums = ranks.ask(Gradient(ALL, "hessian"), x)
    hessian = torch.autograd.functional.hessian(loss, x)
    torch.testing.assert_close(sums.loss, loss(x))
    torch.testing.assert_close(sums.gradient, torch.func.grad(loss)(x))
    torch.testing.assert_close(sums.curvature, hessian)
    assert sums.curvature_rows == ROWS
    torch.testing.assert_close(ranks.ask(Product(ALL), x.cos()).product, hessian @ x.cos())

    sums = ranks.ask(Trial(ALL, 0, gradient=True), 0.5 * x)
    torch.testing.assert_close(sums.decrease, loss(x) - loss(0.5 * x))
    torch.testing.assert_close(sums.gradient, torch.func.grad(loss)(0.5 * x))


def test_a_trial_takes_its_losses_from_the_samples_named(data):
    objective = alone(mlp(), *data)
    x = objective.start
    old, new = (
        objective.gradient(x, Gradient(Sample(10, 10))).loss,
        objective.gradient(2 * x, Gradient(Sample(20, 10))).loss,
    )
    slope = objective.gradient(2 * x, Gradient(Sample(0, 10))).gradient
    objective.gradient(x, Gradient(Sample(0, 10)))
    sums = objective.trial(2 * x, Trial(Sample(20, 10), before=10, gradient=True))
    torch.testing.assert_close(sums.decrease, old - new)
    torch.testing.assert_close(sums.gradient, slope)


def test_a_trial_with_its_gradient_is_one_forward_pass_in_micro_batches(data):
    module, sizes = mlp(), []
    objective = alone(module, *data, micro_batch=16)
    objective.gradient(objective.start, Gradient(ALL))
    module.register_forward_hook(lambda layer, inputs, outputs: sizes.append(len(outputs)))
    objective.trial(2 * objective.start, Trial(ALL, before=0, gradient=True))
    assert sizes == [16, 16, 9]


def test_dropout_repeats_within_a_sample_and_differs_between_passes(data):
    objective = alone(mlp(nn.Dropout(0.5)), *data, micro_batch=8)
    x = objective.start
    first = objective.gradient(x, Gradient(ALL)).loss
    assert objective.trial(x, Trial(ALL, before=0, gradient=False)).decrease == 0
    assert objective.gradient(x, Gradient(Sample(ROWS, ROWS))).loss != first


def test_close_leaves_the_module_as_found(data):
    module = mlp(nn.BatchNorm1d(5), nn.Dropout())
    module[2].eval()
    module[0].weight.grad = torch.ones(5, 4, dtype=torch.float64)
    before, storage, random = (
        copy.deepcopy(module.state_dict()),
        module[0].weight.data_ptr(),
        torch.get_rng_state(),
    )
    objective = alone(module, *data)
    objective.gradient(2 * objective.start, Gradient(ALL))
    objective.reduced(objective.normalise(objective.start, Normalise(ALL)))
    objective.evaluate(3 * objective.start, Evaluate(ALL))
    objective.close()
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert module[0].weight.data_ptr() == storage
    assert [layer.training for layer in module] == [True, True, False, True, True]
    assert module[1].track_running_stats
    assert module[0].weight.grad.eq(1).all() and module[0].bias.grad is None
    assert not any(layer._forward_hooks or layer._forward_pre_hooks for layer in module.modules())
    assert torch.equal(torch.get_rng_state(), random)


@pytest.mark.parametrize("cuts", [(), (0, 20)])
def test_settle_gives_batch_norm_the_statistics_of_all_rows(data, cuts):
    module = mlp(nn.BatchNorm1d(5))
    ranks = Ranks(module, "cross-entropy", *data, cuts=cuts, classes=3, micro_batch=10)
    ranks.first.settle(ranks.ask, 2 * ranks.start)
    hidden = 2 * module[0](data[0]).detach()
    for objective in ranks.objectives:
        weights = objective.weights(2 * ranks.start)
        torch.testing.assert_close(weights["1.running_mean"], hidden.mean(0))
        torch.testing.assert_close(weights["1.running_var"], hidden.var(0, correction=0))
    module.load_state_dict(weights)
    sums, outputs = ranks.ask(Evaluate(ALL), 2 * ranks.start), module.eval()(data[0])
    torch.testing.assert_close(sums.train.loss, F.cross_entropy(outputs, data[1], reduction="sum"))
    assert sums.train.correct == (outputs.argmax(1) == data[1]).sum()
    assert sums.train.rows == ROWS


def test_batch_norm_survives_a_rank_and_a_micro_batch_of_one_row(data):
    ranks = Ranks(mlp(nn.BatchNorm1d(5)), "cross-entropy", *data, cuts=(1,), classes=3, micro_batch=13)
    sums = ranks.ask(Gradient(ALL), ranks.start)
    assert sums.gradient.isfinite().all()
    assert 0.8 < sums.loss / ROWS < 1.6


def test_buffers_change_only_when_the_base_point_moves(data):
    module = mlp(nn.BatchNorm1d(5))
    nn.utils.parametrizations.spectral_norm(module[0])
    objective = alone(module, *data)
    x, y = objective.start.cos(), objective.start.sin()
    before = objective.weights(x)
    objective.gradient(x, Gradient(ALL))
    assert objective.trial(x, Trial(ALL, before=0, gradient=False)).decrease == 0
    objective.trial(y, Trial(ALL, before=0, gradient=False))
    objective.gradient(x, Gradient(ALL))
    torch.testing.assert_close(objective.weights(x), before, rtol=0, atol=0)

    state = copy.deepcopy(objective.state())
    loss = objective.gradient(y, Gradient(ALL)).loss
    name = "0.parametrizations.weight.0._u"
    assert not torch.equal(objective.weights(x)[name], before[name])
    objective.close()
    resumed = alone(module, *data)
    resumed.restore(state)
    assert resumed.gradient(y, Gradient(ALL)).loss == loss


def test_a_model_that_writes_to_its_inputs_leaves_the_data_alone(data):
    class Views(PlainRows):
        def batches(self, sample, most):
            return [whole]

    whole = next(PlainRows(*data).everything(ROWS))
    module = nn.Sequential(nn.ReLU(inplace=True), mlp())
    objective = NetworkObjective(
        module, "cross-entropy", Views(*data), None, classes=3, seed=0, micro_batch=None
    )
    for _ in range(2):
        objective.gradient(objective.start, Gradient(ALL))
    assert torch.equal(whole.inputs, data[0])


class Spread(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = mlp()

    def forward(self, left, right):
        return self.inner(torch.cat([left, right], 1))


class Packed(Spread):
    def forward(self, inputs):
        return super().forward(*(inputs.values() if isinstance(inputs, dict) else inputs))


@pytest.mark.parametrize("kind", [Spread, Packed])
@pytest.mark.parametrize(
    "pack", [tuple, list, lambda parts: dict(zip(["left", "right"], parts, strict=True))]
)
def test_inputs_may_be_several_tensors(data, kind, pack):
    module = kind()
    expected = F.cross_entropy(module.inner(data[0]), data[1], reduction="sum")
    objective = alone(module, pack(data[0].split(2, 1)), data[1])
    torch.testing.assert_close(objective.gradient(objective.start, Gradient(ALL)).loss, expected)


def test_the_micro_batch_shrinks_as_the_activations_grow(data):
    wide = nn.Sequential(nn.Linear(4, 20_000), nn.ReLU(), nn.Linear(20_000, 3)).double()
    assert alone(wide, *data).micro_batch <= 64 < 1024 <= alone(mlp(), *data).micro_batch


@pytest.mark.parametrize(("width", "rows"), [(4, 8), (1024, 48)])
def test_a_vocabularys_scores_make_micro_batches_small_unless_the_weights_are_larger(width, rows):
    tokens = torch.randint(4096, (ROWS, 32))
    module = nn.Sequential(nn.Embedding(4096, width), nn.Linear(width, 4096))
    assert alone(module, tokens, tokens).micro_batch == rows
