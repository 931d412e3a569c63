import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.optim.networks import mlp, ranks_of, run, take_over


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
    mu, loss.trials, untested = optimizer.pace.mu, True, 0
    while optimizer.step().accepted:
        untested += 1
        assert not torch.equal(optimizer.iterate(), x)
    assert untested >= 2
    assert torch.equal(optimizer.iterate(), x) and torch.equal(optimizer.solution(), average)
    assert optimizer.pace.mu == mu / 2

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
