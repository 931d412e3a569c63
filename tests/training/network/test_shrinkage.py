"""The weight decay of strme-kron, which is no part of the objective."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dist_strme
from dist_strme.trust_region.curvature import FirstOrder
from tests.optim.networks import Odd, Recurrent, X, Y, mlp

DIGITS = X.float(), Y
pytestmark = pytest.mark.filterwarnings("ignore:The weights are worse")


def fitted(network, rows=DIGITS, **settings):
    torch.manual_seed(0)
    model = network()
    start = copy.deepcopy(model)
    return model, start, dist_strme.fit(model, rows, **{"b0": 16, "max_iterations": 120} | settings)


def test_it_leaves_smaller_matrices():
    plain, shrunk = (fitted(Recurrent, l2=0, shrinkage=share)[0] for share in (0, 1))
    for name in ("cell.weight_ih_l0", "cell.weight_hh_l0", "head.weight"):
        assert shrunk.get_parameter(name).norm() < 0.8 * plain.get_parameter(name).norm()


def test_it_acts_beside_a_strong_penalty():
    plain, shrunk = (fitted(Recurrent, l2=1e-3, shrinkage=share)[0] for share in (0, 3))
    assert shrunk.head.weight.norm() < 0.9 * plain.head.weight.norm()


def test_beside_a_curvature_of_your_own_a_warning_says_that_it_does_nothing():
    with pytest.warns(UserWarning, match="shrinkage has no effect with a curvature"):
        fitted(mlp, method="strme-kron", shrinkage=1, curvature=FirstOrder(), max_iterations=2)


def test_the_objective_is_still_the_mean_loss():
    model, _, result = fitted(Recurrent, l2=0, shrinkage=1)
    assert result.objective == pytest.approx(F.cross_entropy(model(DIGITS[0]), Y).item(), rel=1e-4)


def test_a_layer_that_the_data_never_use_stays_as_it_was():
    model, start, _ = fitted(Odd, shrinkage=1, l2=0)
    assert torch.equal(model.unused.weight, start.unused.weight)


def test_no_decay_spares_what_it_names():
    plain = fitted(Recurrent, l2=0, shrinkage=0)[0]
    spared, partly = (
        fitted(Recurrent, l2=0, shrinkage=1, no_decay=names)[0] for names in (["weight"], ["head"])
    )
    assert all(map(torch.equal, plain.parameters(), spared.parameters()))
    assert partly.cell.weight_hh_l0.norm() < 0.8 * plain.cell.weight_hh_l0.norm()
    assert partly.head.weight.norm() > 0.8 * plain.head.weight.norm()


def test_steps_on_all_rows_are_not_shrunk():
    plain, shrunk = (
        fitted(Recurrent, l2=0, shrinkage=share, b0=800, max_iterations=30)[0] for share in (0, 1)
    )
    assert all(map(torch.equal, plain.parameters(), shrunk.parameters()))


def deep():
    return nn.Sequential(*(part for _ in range(4) for part in (nn.Linear(64, 64), nn.ReLU())), mlp())


@pytest.mark.parametrize(
    ("network", "settings", "shrinks"),
    [
        (deep, {}, True),
        (deep, {"l2": 0}, False),
        (deep, {"l2": 1e-6}, False),
        (mlp, {}, False),
        (mlp, {"loss": F.cross_entropy}, True),
    ],
)
def test_it_is_the_default_only_with_no_l2(network, settings, shrinks):
    result = fitted(network, max_iterations=1, **settings)[2]
    assert (result.settings["shrinkage"] > 0) == shrinks
