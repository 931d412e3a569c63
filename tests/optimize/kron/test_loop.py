import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dist_strme.optimize.curvature import Outcome
from dist_strme.optimize.kron.loop import TargetRatio
from tests.optimize.kron.networks import mlp, ranks_of, run, take_over


def after(ratio_at, iterations, mu=1.0, **state):
    control = TargetRatio(mu, 1e12, target=0.8, **state)
    for _ in range(iterations):
        outcome = Outcome(None, 1.0, control.mu, None, None, ratio_at(control.mu))
        control.update(outcome, control.accepts(outcome))
    return control.mu


@pytest.mark.parametrize("curvature", [1e-6, 1.0, 1e6])
def test_mu_finds_the_target_on_a_quadratic_of_any_scale(curvature):
    mu = after(lambda mu: 1 - curvature * mu / 2, iterations=60)
    assert curvature * mu / 2 == pytest.approx(0.2, rel=0.01)


def test_the_target_moves_towards_1_as_fast_as_cooling_says():
    mu = after(lambda mu: 1 - mu, iterations=60, k=300, cooling=100)
    assert mu == pytest.approx(0.2 / 2, rel=0.01)


def test_a_middling_ratio_shrinks_mu_only_when_gradients_disagree():
    assert after(lambda mu: 0.4, iterations=20, steadiness=1.0) == 1.0
    assert after(lambda mu: 0.4, iterations=20) < 0.01


def test_a_rejection_shrinks_mu_whatever_the_agreement():
    assert after(lambda mu: 0.05, iterations=3, steadiness=1.0) == 1 / 8
    assert after(lambda mu: None, iterations=3, steadiness=1.0) == 1 / 8


def test_a_perfect_ratio_raises_mu_only_to_the_ceiling():
    assert after(lambda mu: 1.0, iterations=20, mu=0.01, ceiling=0.25) == 0.25


def test_mu_does_not_run_away_on_labels_with_nothing_to_learn():
    noise = torch.randint(10, (800,), generator=torch.Generator().manual_seed(0))
    steps = run(ranks_of(lambda: nn.Linear(64, 10), targets=noise).optimizer(b0=200, l2=0), 12)
    assert min(step.ratio for step in steps) > 0.8 and max(step.mu for step in steps) < 2


class Breakable:
    """A loss that turns NaN in trials, or everywhere, when told to."""

    trials = gradients = False
    error = None

    def __call__(self, outputs, targets):
        broken = self.gradients if torch.is_grad_enabled() else self.trials
        if broken and self.error:
            raise self.error
        return F.cross_entropy(outputs, targets) + (torch.nan if broken else 0.0)


def just_tested(loss):
    optimizer = ranks_of(mlp, loss).optimizer()
    run(optimizer, 60)
    while optimizer.step().ratio is None:
        pass
    return optimizer, optimizer.iterate().clone(), optimizer.solution().clone()


def test_a_failed_test_goes_back_to_the_last_point_that_passed():
    optimizer, x, average = just_tested(loss := Breakable())
    mu, loss.trials, untested = optimizer.control.mu, True, 0
    while optimizer.step().accepted:
        untested += 1
        assert not torch.equal(optimizer.iterate(), x)
    assert untested >= 2
    assert torch.equal(optimizer.iterate(), x) and torch.equal(optimizer.solution(), average)
    assert optimizer.control.mu == mu / 2

    loss.trials = False
    sooner = next(i for i, step in enumerate(run(optimizer, 8)) if step.ratio is not None)
    assert sooner < untested


def test_a_loss_that_is_not_finite_undoes_the_untested_steps_after_a_restore_too():
    optimizer, x, _ = just_tested(Breakable())
    assert optimizer.step().ratio is None
    resumed = ranks_of(mlp, loss := Breakable()).optimizer()
    take_over(resumed, optimizer)
    loss.gradients = True
    assert resumed.step().reason == "diverged"
    assert torch.equal(resumed.iterate(), x)


def test_every_step_on_all_rows_is_tested():
    optimizer = ranks_of(lambda: nn.Linear(64, 10)).optimizer(b0=800, l2=1e-3)
    assert all(step.ratio is not None for step in run(optimizer, 30))


@pytest.mark.parametrize("where", ["trials", "gradients"])
def test_an_error_leaves_the_state_from_before_its_step(where):
    (optimizer, *_), (undisturbed, *_) = just_tested(loss := Breakable()), just_tested(Breakable())
    loss.error = KeyError()
    setattr(loss, where, True)
    with pytest.raises(KeyError):
        while True:
            state = optimizer.state()
            optimizer.step()
            undisturbed.step()
    setattr(loss, where, False)
    optimizer.restore(state)
    assert run(optimizer, 12) == run(undisturbed, 12)
    assert torch.equal(optimizer.solution(), undisturbed.solution())


def test_looking_at_the_solution_changes_no_step():
    plain, watched = (ranks_of(mlp).optimizer() for _ in range(2))
    for step in run(plain, 40):
        assert watched.step() == step
        average = watched.solution().clone()
    assert torch.equal(average, plain.solution()) and not torch.equal(average, plain.iterate())
