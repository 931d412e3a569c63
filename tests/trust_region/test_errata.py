"""Where the printed algorithms would loop for ever, take NaN for a ratio, or drown in rounding."""

import math

import pytest
import torch

from dist_strme.trust_region.curvature import FirstOrder, Step
from dist_strme.trust_region.loop import TrustRegion
from dist_strme.trust_region.optimizer import Stop
from dist_strme.trust_region.oracle import Oracle
from dist_strme.trust_region.problem import Penalty
from dist_strme.trust_region.quasi_newton import LSR1
from dist_strme.trust_region.radius import Control, PowerRadius
from dist_strme.trust_region.requests import Gradient, GradientSums, TrialSums
from dist_strme.trust_region.sampling import LinearGrowth, Sampler
from tests.trust_region.problems import LOGISTIC

ROWS = 100


def loop_on(function, start, curvature, *, b0=ROWS, mu=1.0, rows=ROWS):
    """STRME on the mean loss ``function(x, sample size)``."""
    base = {}

    def ask(request, x):
        size = request.sample.size
        x = x.clone().requires_grad_()
        loss = function(x, size)
        gradient, loss = torch.autograd.grad(loss, x)[0], loss.detach()
        if isinstance(request, Gradient):
            base["loss"] = loss
            return GradientSums(size * loss, size * gradient)
        return TrialSums(size * (base["loss"] - loss), size * gradient)

    return TrustRegion(
        Oracle(ask, rows, Penalty()),
        torch.tensor(start, dtype=torch.float64),
        curvature=curvature,
        radius_rule=PowerRadius(),
        size_rule=LinearGrowth(b0, 0),
        control=Control(mu, 1000.0),
        sampler=Sampler(ROWS, ROWS),
        tol=1e-8,
    )


def run(loop, most=1000):
    iterations = []
    while len(iterations) < most and not isinstance(outcome := loop.step(), Stop):
        iterations.append(outcome)
    return iterations, outcome


def bowl(x, size):
    return x @ x


def test_a_small_gradient_on_all_rows_is_convergence():
    loop = loop_on(bowl, [0.0, 0.0], FirstOrder(), b0=10)
    assert loop.step().reason == "converged"
    assert loop.oracle.work.gradient_rows == 10 + 20 + 40 + 80 + ROWS


def test_a_small_gradient_on_a_sample_is_drawn_again_on_a_larger_one():
    loop = loop_on(lambda x, size: (size > 30) * x @ x, [1.0, 1.0], FirstOrder(), b0=10)
    assert loop.step().sample_size == 40


def test_a_zero_gradient_without_an_end_of_the_data_is_not_called_convergence():
    assert loop_on(bowl, [0.0, 0.0], FirstOrder(), b0=10, rows=None).step().reason == "stalled"


@pytest.mark.parametrize("beyond", [math.nan, math.inf, -math.inf])
def test_a_trial_that_is_not_finite_is_a_rejected_step(beyond):
    def fenced(x, size):
        return torch.where(x.abs().max() < 2, x @ x, beyond)

    loop = loop_on(fenced, [1.0, 0.5], LSR1(tau=0.01), mu=64.0)
    iteration = loop.step()
    assert (iteration.accepted, iteration.ratio) == (False, None)
    assert (loop.x.tolist(), loop.control.mu, loop.curvature.pairs) == ([1.0, 0.5], 32.0, 0)
    assert run(loop)[1].reason == "converged"


@pytest.mark.parametrize("predicted", [0.0, -1.0, math.nan])
def test_a_step_that_predicts_no_decrease_is_rejected(predicted):
    class Uphill(LSR1):
        def solve(self, gradient, radius):
            return Step(radius * gradient, predicted)

    loop = loop_on(bowl, [1.0, 0.5], Uphill())
    assert not loop.step().accepted
    assert (loop.x.tolist(), loop.control.mu, loop.curvature.pairs) == ([1.0, 0.5], 0.5, 0)
    assert run(loop)[1].reason == "radius-collapsed"


def test_a_decrease_at_rounding_level_is_no_failure():
    """Beside 1e6, a float64 cannot show the decrease once ‖g‖ is below 1e-5."""
    loop = loop_on(lambda x, size: 1e6 + 0.25 * x @ x, [1.0, 0.5], FirstOrder())
    loop.control.mu_max = 1.0
    iterations, stop = run(loop)
    assert stop.reason == "converged"
    assert all(iteration.accepted for iteration in iterations)


@pytest.mark.parametrize("method", ["strme-dogleg", "strme-lsr1", "storm-dogleg", "storm-lsr1"])
def test_a_method_reaches_a_gradient_far_below_the_root_of_the_rounding_error(method):
    result = LOGISTIC.fit(method=method, b0=LOGISTIC.rows, tol=1e-10)
    assert result.stop_reason == "converged"


@pytest.mark.parametrize("method", ["strme-dogleg", "strme-lsr1"])
def test_a_tolerance_below_the_rounding_error_ends_the_run_and_is_not_convergence(method):
    result = LOGISTIC.fit(method=method, b0=LOGISTIC.rows, dtype="float32", tol=1e-14)
    assert result.stop_reason in ("stalled", "radius-collapsed")
    assert result.objective == pytest.approx(LOGISTIC.fit(method=method).objective, abs=1e-6)
