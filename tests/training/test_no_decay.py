import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dist_strme

X = torch.randn(200, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = 3 * X[:, :1] + 5


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 1)).double()


@pytest.mark.parametrize(
    ("patterns", "covered"),
    [
        (["bias"], ["0.weight", "2.weight"]),
        ("0.b*,2.bias", ["0.weight", "2.weight"]),
        (["2.*"], ["0.weight", "0.bias"]),
    ],
)
def test_the_run_minimises_the_objective_that_spares_them(patterns, covered):
    model, settings = network(), {"method": "strme-dogleg", "b0": 200, "warmup": 0, "max_iterations": 40}
    result = dist_strme.fit(model, (X, Y), loss="squared", l2=0.5, no_decay=patterns, threads=1, **settings)
    squares = sum(model.get_parameter(name).square().sum() for name in covered)
    objective = F.mse_loss(model(X), Y) / 2 + 0.25 * squares
    assert result.objective == pytest.approx(objective.item())
    assert torch.autograd.grad(objective, model[2].bias)[0].abs() < 0.1


def test_a_pattern_that_matches_nothing_and_a_linear_model_are_named():
    with pytest.warns(UserWarning, match="'LayerNorm' matches no parameter"):
        dist_strme.fit(network(), (X, Y), no_decay=["bias", "LayerNorm"], max_iterations=1)
    with pytest.raises(dist_strme.InputError, match="no_decay is for networks"):
        dist_strme.fit("linear", (X, Y), no_decay=["bias"])
