"""Runs that Adam survives, and so the method must."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dist_strme
from dist_strme.optim import STRME
from tests.optim.networks import X, Y, mlp
from tests.optim.test_optimizer import train

DIGITS = X.float(), Y


def with_adam(model, batches, loss=F.cross_entropy):
    model = copy.deepcopy(model)
    train(model, torch.optim.Adam(model.parameters(), 3e-3), batches, loss)
    return model


@pytest.mark.filterwarnings("ignore:STRME skipped")
@pytest.mark.parametrize("where", [0, 1])
@pytest.mark.parametrize("value", [1e6, 1e9, 1e15])
def test_one_huge_value_leaves_no_lasting_trace(where, value):
    def loss_after(value):
        torch.manual_seed(0)
        inputs = torch.randn(300, 64, 6)
        data = inputs, inputs[..., :1].sin() * inputs[..., 1:2] + 0.1 * torch.randn(300, 64, 1)
        data[where][40, 0, 0] = value
        model = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 1))
        train(model, optimizer := STRME(model), zip(*data, strict=True), F.mse_loss)
        optimizer.load_average()
        return F.mse_loss(model(data[0][100:]), data[1][100:]).item()

    assert loss_after(value) < 1.5 * loss_after(0.0)


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.log_scale = mlp(), nn.Parameter(torch.zeros(()))

    def forward(self, rows):
        return self.log_scale.exp() * F.normalize(self.body(rows))


def test_a_temperature_is_learnt():
    model = Tempered()
    peer = with_adam(model, list(zip(*(part.split(32) for part in DIGITS), strict=True)) * 30)
    dist_strme.fit(model, DIGITS, passes=30)
    assert F.cross_entropy(model(DIGITS[0]), Y) < 2 * F.cross_entropy(peer(DIGITS[0]), Y)


def test_a_constant_in_the_loss_changes_no_step():
    plain = mlp().double()
    shifted = copy.deepcopy(plain)
    for model, constant in ((plain, 0), (shifted, 1000)):
        dist_strme.fit(
            model, (X, Y), loss=lambda z, y, c=constant: F.cross_entropy(z, y) + c, max_iterations=60
        )
    torch.testing.assert_close(shifted[0].weight, plain[0].weight, rtol=0, atol=1e-6)


def test_weights_without_a_gradient_stay_where_they_are():
    model = nn.Sequential(
        nn.Linear(64, 20), nn.Tanh(), nn.utils.parametrizations.orthogonal(nn.Linear(20, 10))
    )
    fixed, start = torch.rand(20, 64) < 0.5, model[0].weight.detach().clone()
    model[0].weight.register_hook(lambda gradient: gradient.masked_fill(fixed, 0))
    result = dist_strme.fit(model, DIGITS, loss=F.cross_entropy, max_iterations=80)
    assert result.settings["shrinkage"] > 0 and result.objective < 1.5
    assert torch.equal(model[0].weight[fixed], start[fixed])
    torch.testing.assert_close(model[2].weight @ model[2].weight.T, torch.eye(10), rtol=0, atol=1e-4)


def test_batches_without_labels_are_passed_over():
    labels = Y.clone()
    labels[64:128] = -100
    loader = DataLoader(TensorDataset(DIGITS[0], labels), 32)
    result = dist_strme.fit(mlp(), loader, loss=F.cross_entropy, passes=4, b0=32, max_batch=32)
    assert result.stop_reason == "pass-budget" and result.objective < 0.5


def test_new_classes_are_learnt_after_the_old_were_fitted_exactly():
    model, few = mlp(), Y < 2
    optimizer = STRME(model)
    train(model, optimizer, [(DIGITS[0][few], Y[few])] * 400)
    assert optimizer.last.loss < 1e-3
    train(model, optimizer, list(zip(*(part.split(32) for part in DIGITS), strict=True)) * 6)
    assert F.cross_entropy(model(DIGITS[0]), Y) < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_second_fit_goes_on_about_as_well_as_one_fit(seed):
    """It takes the model for a pretrained one. The head must not hold back the body's longer steps."""
    inputs = torch.randn(4000, 10, generator=torch.Generator().manual_seed(1))
    data = inputs, inputs[:, :1].abs() + inputs[:, 1:2] * inputs[:, 2:3] + (2 * inputs[:, 3:4]).cos()

    def objective(*budgets):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
        return [dist_strme.fit(model, data, loss="squared", passes=each).objective for each in budgets][-1]

    assert objective(2, 8) < 1.5 * objective(10)
