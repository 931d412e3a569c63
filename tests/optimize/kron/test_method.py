import copy
import math
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from dist_strme.errors import InputError
from dist_strme.optimize.optimizer import Stop
from dist_strme.optimize.requests import Evaluate, Sample
from tests.objectives.network.shards import Ranks

_DIGITS = load_digits()
X, Y = torch.tensor(_DIGITS.data[:800] / 16), torch.tensor(_DIGITS.target[:800])


def mlp():
    return nn.Sequential(nn.Linear(64, 24), nn.ReLU(), nn.Linear(24, 10))


def convolutional():
    """The last layer's inputs are sketched, and the norm's parameters are diagonal."""
    first = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 4, 3, padding=1), nn.GroupNorm(2, 4)
    return nn.Sequential(*first, nn.Tanh(), nn.Flatten(), nn.Linear(256, 10))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTM(8, 16, batch_first=True), nn.Linear(16, 10)

    def forward(self, rows):
        return self.head(self.cell(rows.view(-1, 8, 8))[0].mean(1))


class Odd(nn.Module):
    """Shared, frozen, unused, raw, scalar and zero parameters."""

    def __init__(self):
        super().__init__()
        self.raw = nn.Parameter(torch.randn(64, 16) / 8)
        self.frozen = nn.Linear(16, 16).requires_grad_(False)
        self.twice, self.tied, self.unused = nn.Linear(16, 16), nn.Linear(16, 16), nn.Linear(3, 3)
        self.tied.weight = self.twice.weight
        self.gain = nn.Parameter(torch.tensor(1.0))
        self.head = nn.Linear(16, 10, bias=False)
        nn.init.zeros_(self.head.weight)

    def forward(self, rows):
        hidden = self.frozen(rows @ self.raw)
        for layer in (self.twice, self.twice, self.tied):
            hidden = hidden + layer(hidden).tanh()
        return self.head(self.gain * hidden)


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(64 * 3, 10, sparse=True)

    def forward(self, rows):
        return self.table((2 * rows).round().long() + 3 * torch.arange(64)).sum(1) / 8


def separable():
    first = (
        nn.Unflatten(1, (1, 8, 8)),
        nn.ConvTranspose2d(1, 4, 2),
        nn.ReLU(),
        nn.Conv2d(4, 4, 3, 2, groups=4),
    )
    return nn.Sequential(*first, nn.Flatten(), nn.utils.parametrizations.weight_norm(nn.Linear(64, 10)))


def ranks_of(network, loss="cross-entropy", dtype=torch.float64, targets=Y, **options):
    torch.manual_seed(0)
    classes = None if targets.is_floating_point() else 10
    return Ranks(network().to(dtype), loss, X.to(dtype), targets, classes=classes, **options)


def run(optimizer, iterations):
    return [optimizer.step() for _ in range(iterations)]


def mean_loss(ranks, x):
    return float(ranks.ask(Evaluate(Sample(0, ranks.rows)), x).train.loss) / ranks.rows


@pytest.mark.parametrize("network", [mlp, convolutional, Recurrent, Odd, Bag, separable])
@pytest.mark.parametrize("l2", [0.0, 1e-4])
def test_it_trains(network, l2):
    ranks = ranks_of(network, dtype=torch.float32)
    optimizer = ranks.optimizer(l2=l2)
    run(optimizer, 80)
    assert mean_loss(ranks, optimizer.solution()) < 0.2 * mean_loss(ranks, ranks.start)


@pytest.mark.parametrize("network", [mlp, convolutional, Odd])
def test_the_path_does_not_depend_on_the_shards(network):
    one = ranks_of(network).optimizer()
    many = ranks_of(network, cuts=(0, 2, 500), micro_batch=32).optimizer()
    assert [step.accepted for step in run(one, 30)] == [step.accepted for step in run(many, 30)]
    torch.testing.assert_close(many.solution(), one.solution(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("network", [convolutional, Odd])
def test_a_restored_run_goes_on_to_the_bit(network):
    whole, resumed = (ranks_of(network, dtype=torch.float32).optimizer() for _ in range(2))
    run(whole, 21)
    resumed.restore(copy.deepcopy(whole.state()))
    assert run(resumed, 12) == run(whole, 12)
    assert torch.equal(resumed.solution(), whole.solution())


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("l2", [0.0, 1e-3])
def test_the_scale_of_the_objective_changes_no_step(scale, l2):
    plain = ranks_of(convolutional).optimizer(l2=l2)
    scaled = ranks_of(convolutional, lambda z, y: scale * F.cross_entropy(z, y)).optimizer(l2=scale * l2)
    run(plain, 25), run(scaled, 25)
    torch.testing.assert_close(scaled.solution(), plain.solution(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "scale"), [("squared", 1.0), ("squared", 1e4), (F.l1_loss, 1.0), (F.huber_loss, 100.0)]
)
def test_it_fits_a_regression(loss, scale):
    targets = scale * (X[:, 20] * X[:, 43] + X[:, 28].square())
    ranks = ranks_of(lambda: nn.Sequential(mlp(), nn.Linear(10, 1)), loss, torch.float32, targets.float())
    optimizer = ranks.optimizer()
    run(optimizer, 120)
    assert mean_loss(ranks, optimizer.solution()) < 0.1 * mean_loss(ranks, ranks.start)


def test_steps_reach_the_boundary_with_a_quarter_of_the_cauchy_decrease():
    optimizer = ranks_of(
        lambda: nn.Sequential(nn.Linear(64, 2), nn.LayerNorm(2), nn.Linear(2, 10))
    ).optimizer()
    curvature, checked = optimizer.curvature, []
    solve = curvature.solve

    def checking(gradient, radius):
        step = solve(gradient, radius)
        inverse = torch.eye(len(gradient)).double()
        for row in inverse:
            curvature.metric.solve(row.clone(), row)
        norm = math.sqrt(gradient @ inverse @ gradient)
        assert radius == pytest.approx(optimizer.control.mu * norm)
        assert math.sqrt(step.direction @ torch.linalg.solve(inverse, step.direction)) == pytest.approx(
            radius
        )
        assert step.predicted == pytest.approx(-float(gradient @ step.direction))
        checked.append(step.predicted / (radius * norm))
        return step

    curvature.solve = checking
    run(optimizer, 20)
    assert 0.25 <= min(checked) < 0.99


def test_an_iteration_is_two_requests_and_few_bring_factors():
    ranks = ranks_of(mlp)
    steps = run(ranks.optimizer(), 150)
    assert Counter(type(request).__name__ for request in ranks.requests) == {"Gradient": 150, "Trial": 150}
    assert 10 < sum(getattr(request, "curvature", None) == "factors" for request in ranks.requests) < 50
    assert steps[-1].sample_size > steps[0].sample_size


def test_a_trial_that_is_not_finite_is_rejected():
    def fragile(outputs, targets):
        return F.cross_entropy(outputs, targets) + torch.where(outputs.abs().max() > 50, torch.nan, 0.0)

    ranks = ranks_of(mlp, fragile)
    optimizer = ranks.optimizer(mu0=1e3)
    first = optimizer.step()
    assert (first.accepted, first.ratio) == (False, None)
    assert torch.equal(optimizer.solution(), ranks.start)
    run(optimizer, 50)
    assert mean_loss(ranks, optimizer.solution()) < 0.5


@pytest.mark.parametrize(
    ("loss", "what"),
    [(lambda z, y: z.log().mean(), "loss"), (lambda z, y: (0 * z).sqrt().mean(), "gradient")],
)
def test_a_start_that_is_not_finite_is_an_error(loss, what):
    with pytest.raises(InputError, match=f"The {what}.*not finite at the starting point"):
        ranks_of(mlp, loss).optimizer().step()


def test_a_flat_objective_ends_the_run_with_the_weights_unchanged():
    ranks = ranks_of(convolutional, lambda z, y: (0 * z).mean())
    optimizer = ranks.optimizer(l2=0)
    assert optimizer.step().reason == "converged"
    assert torch.equal(optimizer.solution(), ranks.start)


def test_it_converges_to_the_ridge_solution():
    inputs, targets = X[:60, 20:26], Y[:60].double()
    ranks = Ranks(nn.Linear(6, 1, bias=False).double(), "squared", inputs, targets)
    optimizer = ranks.optimizer(l2=0.1, tol=1e-6)
    stop = next(step for step in (optimizer.step() for _ in range(1000)) if isinstance(step, Stop))
    exact = torch.linalg.solve(inputs.T @ inputs / 60 + 0.1 * torch.eye(6), inputs.T @ targets / 60)
    assert stop.reason == "converged"
    torch.testing.assert_close(optimizer.solution(), exact, rtol=0, atol=1e-5)
