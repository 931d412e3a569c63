"""Parameter groups, against plain autograd and the conditions for an optimum."""

import pickle

import pytest
import torch
from torch import nn

from dist_strme import InputError
from dist_strme.optim import STRME
from tests.optim.test_optimizer import train

ROWS = torch.randn(64, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
BATCH = ROWS, (ROWS[:, 0] > ROWS[:, 1]).long()


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 6), nn.Tanh(), nn.Linear(6, 2)).double()


def first_step(**options):
    train(model := network(), STRME(model, **options), [BATCH])
    return [(new - old).detach() for new, old in zip(model.parameters(), network().parameters(), strict=True)]


def test_a_scale_multiplies_the_steps_of_its_parameters_and_the_later_pattern_wins():
    groups = {"0.*": {"scale": 0.25}, "bias": {"scale": 2}}
    for scale, step, usual in zip((0.25, 2, 1, 2), first_step(groups=groups), first_step(), strict=True):
        torch.testing.assert_close(step, scale * usual)


def test_each_group_is_penalised_by_its_own_l2_also_in_a_copy():
    model = network()
    optimizer = STRME(model, l2=0.02, groups={"2.weight": {"l2": 0.1}, "bias": {"l2": 0}})
    model, optimizer = pickle.loads(pickle.dumps((model, optimizer)))

    def objective():
        penalty = 0.01 * model[0].weight.square().sum() + 0.05 * model[2].weight.square().sum()
        return nn.functional.cross_entropy(model(BATCH[0]), BATCH[1]) + penalty

    start = objective().item()
    train(model, optimizer, [BATCH])
    assert optimizer.last.loss == pytest.approx(start)
    train(model, optimizer, [BATCH] * 400)
    optimizer.load_average()
    assert max(slope.abs().max() for slope in torch.autograd.grad(objective(), model.parameters())) < 2e-3


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([{"params": []}], "must map patterns"),
        ({"head": {"scale": 2}}, "matches no parameter.*2.bias"),
        ({"bias": {"lr": 2}}, "lr"),
        ({"bias": {"l2": -1}}, "at least 0"),
        ({"bias": {"scale": 0}}, "requires_grad"),
    ],
)
def test_a_bad_group_is_named(groups, message):
    with pytest.raises(InputError, match=message):
        STRME(network(), groups=groups)
