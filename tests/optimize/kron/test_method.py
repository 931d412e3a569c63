import gc
import math
from collections import Counter
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dist_strme.errors import InputError
from dist_strme.optimize.kron.owner import Reading
from dist_strme.optimize.kron.step import Kron
from dist_strme.optimize.optimizer import Stop
from dist_strme.optimize.oracle import Work
from dist_strme.optimize.requests import Gradient, Sample
from tests.objectives.network.shards import Ranks
from tests.optimize.kron.networks import (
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
    run(optimizer, 80)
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
    run(optimizer, 120)
    assert mean_loss(ranks, optimizer.solution()) < 0.1 * mean_loss(ranks, ranks.start)


@pytest.mark.parametrize("l2", [0.0, 0.01])
def test_steps_give_a_quarter_of_the_cauchy_decrease_within_a_radius_of_mu_times_the_norm(l2):
    def network():
        return nn.Sequential(nn.Linear(64, 2), nn.LayerNorm(2), nn.Linear(2, 10))

    optimizer, oracle, shares = ranks_of(network).optimizer(l2=l2), ranks_of(network).oracle(l2), []
    for _ in range(12):
        x, start = optimizer.iterate().clone(), optimizer.sampler.position
        if not (step := optimizer.step()).accepted:
            continue
        before, after = (
            oracle.gradient(at, Sample(start, step.sample_size)) for at in (x, optimizer.iterate())
        )
        predicted = float(before.gradient @ (x - after.point))
        assert step.radius == pytest.approx(step.mu * step.gradient_norm)
        assert (step.loss, step.ratio) == pytest.approx((before.loss, (before.loss - after.loss) / predicted))
        shares.append(predicted / (step.radius * step.gradient_norm))
    assert len(shares) > 8 and 0.25 <= min(shares) < 0.99 and max(shares) <= 1 + 1e-9


def test_steps_end_on_the_boundary_while_the_metric_stands_still():
    generator = torch.Generator().manual_seed(0)
    values = torch.rand(30, generator=generator, dtype=torch.float64) + 0.1
    readings, momentum = [], torch.zeros_like(values)
    curvature = Kron(lambda survey: readings.pop())
    for _ in range(20):
        gradient = 0.3 + torch.randn(30, generator=generator, dtype=torch.float64)
        solved = gradient / values
        readings.append(Reading(1.0, float(gradient @ solved), float(gradient @ momentum), 0, True))
        curvature.estimate(SimpleNamespace(work=Work()), values, Sample(0, 1))
        move = curvature.solve(values[:0], 0.01).move
        step = move.along * (solved + move.kappa * momentum)
        momentum.lerp_(solved, move.newest)
        assert math.sqrt(step @ (values * step)) == pytest.approx(0.01)


def test_few_iterations_bring_a_trial_or_factors():
    optimizer = ranks_of(mlp).optimizer()
    steps = run(optimizer, 150)
    orders = Counter(type(order).__name__ for order in optimizer.orders)
    assert (orders["Survey"], orders["Try"]) == (150, sum(step.ratio is not None for step in steps))
    assert 20 < orders["Try"] < 60
    requests = [order.request for order in optimizer.orders if hasattr(order, "request")]
    assert 10 < sum(isinstance(each, Gradient) and each.curvature == "factors" for each in requests) < 40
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


@pytest.mark.parametrize(("labels", "gain"), [(1, 1), (1024, 1), (4096, 2), (10**7, 4)])
def test_momentum_grows_with_the_root_of_a_samples_labels_up_to_a_bound(labels, gain):
    def kappa(labels):
        curvature = Kron(lambda survey: Reading(1.0, 1.0, 0.0, 0, True), labels=labels)
        for _ in range(2):
            curvature.estimate(SimpleNamespace(work=Work()), X, Sample(0, 1))
            move = curvature.solve(X[:0], 1e-3).move
            curvature.momentum_square = 0.0
        return move.kappa

    assert kappa(labels) == pytest.approx(gain * kappa(1))


def test_collecting_an_objective_that_was_never_closed_leaves_the_random_numbers_alone():
    ranks = ranks_of(mlp)
    torch.manual_seed(1)
    state = torch.get_rng_state()
    del ranks
    gc.collect()
    assert torch.equal(torch.get_rng_state(), state)
