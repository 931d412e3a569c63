"""How parameters are told apart, and how owners share them."""

from itertools import combinations, pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from dist_strme.networks.parameters import trainable
from dist_strme.networks.roles import Role, Roles, find_roles, looks_trained
from dist_strme.optim.owned import cost, divide


def roles_of(module):
    return find_roles(module, trainable(module))


def trained_layer(width=32):
    layer = nn.Linear(width, width)
    layer.weight.data += torch.randn(width, 1) @ torch.randn(1, width) / 8
    return layer


@pytest.mark.parametrize("shape", [(16, 16), (16, 27), (64, 500), (300, 40)])
@pytest.mark.parametrize(
    "start", [nn.init.normal_, nn.init.uniform_, nn.init.trunc_normal_, nn.init.orthogonal_, nn.init.zeros_]
)
def test_no_initialisation_looks_trained(shape, start):
    torch.manual_seed(0)
    assert not any(looks_trained(start(torch.empty(shape))) for _ in range(10))


def test_kinds_and_shapes():
    tied, head = nn.Embedding(9, 4), nn.Linear(4, 9, bias=False)
    head.weight = tied.weight
    raw = nn.ParameterList([torch.randn(3, 16, 20), torch.randn(1, 7, 5), torch.tensor(1.0)])
    module = nn.ModuleList([nn.Embedding(5, 4), tied, head, nn.Conv1d(16, 17, 18, bias=False), raw])
    assert [(role.kind, role.shape) for role in roles_of(module).each] == [
        ("table", (1, 5, 4)),
        ("matrix", (1, 9, 4)),
        ("matrix", (1, 17, 16 * 18)),
        ("matrix", (3, 16, 20)),
        ("matrix", (1, 7, 5)),
        ("vector", (1, 1, 1)),
    ]


def test_the_layers_after_the_last_trained_one_are_a_new_head():
    torch.manual_seed(0)
    body = nn.Linear(4, 32), trained_layer(), nn.BatchNorm1d(32), nn.LayerNorm(32)
    roles = roles_of(nn.Sequential(*body, nn.Linear(32, 16)))
    assert roles.pretrained
    assert [role.trained for role in roles.each[::2]] == [True, True, False, True, False]
    assert roles_of(nn.Sequential(*body, nn.Linear(32, 16))).restored(roles.state()) == roles


def test_an_adapter_is_new_and_its_frozen_base_makes_the_model_pretrained():
    torch.manual_seed(0)
    roles = roles_of(nn.Sequential(trained_layer().requires_grad_(False), nn.Linear(32, 16)))
    assert roles.pretrained and not any(role.trained for role in roles.each)


@given(st.lists(st.integers(1, 300), min_size=1, max_size=7), st.integers(1, 9))
def test_owners_share_x_so_that_the_busiest_has_least(widths, owners):
    roles = Roles(tuple(Role("matrix", (1, width, width)) for width in widths))
    shares, costs = divide(roles, owners), [cost(role) for role in roles.each]
    assert len(shares) == owners
    assert [0, *(share.stop for share in shares)] == [*(share.start for share in shares), len(costs)]
    best = min(
        max(sum(costs[first:last]) for first, last in pairwise([0, *cuts, len(costs)]))
        for cuts in combinations(range(1, len(costs)), min(owners, len(costs)) - 1)
    )
    assert max(sum(costs[i] for i in share) for share in shares) == best
