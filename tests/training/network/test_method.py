import gc
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dist_strme.errors import InputError
from dist_strme.trust_region.optimizer import Stop
from dist_strme.trust_region.requests import Sample
from tests.networks.shards import Ranks
from tests.optim.networks import (
    Bag,
    Odd,
    Recurrent,
    X,
    Y,
    convolutional,
    mean_loss,
    mlp,
    ranks_of,
    run,
    separable,
    take_over,
)


@pytest.mark.parametrize("network", [mlp, convolutional, Recurrent, Odd, Bag, separable])
@pytest.mark.parametrize("l2", [0.0, 1e-4])
def test_it_trains(network, l2):
    ranks = ranks_of(network, dtype=torch.float32)
    optimizer = ranks.optimizer(l2=l2)
    run(optimizer, 240)
    assert mean_loss(ranks, optimizer.solution()) < 0.2 * mean_loss(ranks, ranks.start)


@pytest.mark.parametrize("network", [convolutional, Odd])
def test_a_restored_run_goes_on_to_the_bit(network):
    whole, resumed = (ranks_of(network, dtype=torch.float32).optimizer() for _ in range(2))
    run(whole, 21)
    take_over(resumed, whole)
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
    run(optimizer, 360)
    assert mean_loss(ranks, optimizer.solution()) < 0.1 * mean_loss(ranks, ranks.start)


@pytest.mark.parametrize("l2", [0.0, 0.01])
def test_the_radius_is_mu_times_the_norm_and_the_ratio_is_the_samples(l2):
    def network():
        return nn.Sequential(nn.Linear(64, 2), nn.LayerNorm(2), nn.Linear(2, 10))

    optimizer, oracle, checked = ranks_of(network).optimizer(l2=l2), ranks_of(network).oracle(l2), 0
    for _ in range(12):
        x, start = optimizer.iterate().clone(), optimizer.sampler.position
        if not ((step := optimizer.step()).accepted and step.ratio):
            continue
        before, after = (
            oracle.gradient(at, Sample(start, step.sample_size)) for at in (x, optimizer.iterate())
        )
        predicted = float(before.gradient @ (x - after.point))
        assert step.radius == pytest.approx(step.mu * step.gradient_norm)
        assert (step.loss, step.ratio) == pytest.approx((before.loss, (before.loss - after.loss) / predicted))
        checked += 1
    assert checked > 5


def test_few_iterations_bring_a_trial():
    calls = Counter()

    def loss(outputs, targets):
        calls["gradient" if torch.is_grad_enabled() else "trial"] += 1
        return F.cross_entropy(outputs, targets)

    optimizer = ranks_of(mlp, loss).optimizer(b0=32)
    calls.clear()
    steps = run(optimizer, 150)
    assert (calls["gradient"], calls["trial"]) == (150, sum(step.ratio is not None for step in steps))
    assert 20 < calls["trial"] < 60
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


def test_collecting_an_objective_that_was_never_closed_leaves_the_random_numbers_alone():
    ranks = ranks_of(mlp)
    torch.manual_seed(1)
    state = torch.get_rng_state()
    del ranks
    gc.collect()
    assert torch.equal(torch.get_rng_state(), state)
