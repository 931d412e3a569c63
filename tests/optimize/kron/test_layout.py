from itertools import combinations, pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from dist_strme.objectives.network.layers import network_shape
from dist_strme.objectives.network.parameters import FlatParameters
from dist_strme.optimize.kron.layout import Layer, NetworkShape, Span


def stacked(widths):
    layers, start = [], 0
    for width in widths:
        layers.append(Layer(start, start + width * width, width, width))
        start += layers[-1].size
    return NetworkShape(tuple(layers), ()), start


@given(st.lists(st.integers(1, 300), min_size=1, max_size=7), st.integers(1, 9))
def test_owners_share_x_so_that_the_busiest_has_least(widths, owners):
    shape, size = stacked(widths)
    shares, costs = shape.divide(owners), [layer.cost() for layer in shape.layers]
    assert len(shares) == owners
    assert [0, *(share.stop for share in shares)] == [*(share.start for share in shares), size]
    assert {share.start for share in shares} <= {size, *(layer.weight for layer in shape.layers)}
    best = min(
        max(sum(costs[first:last]) for first, last in pairwise([0, *cuts, len(costs)]))
        for cuts in combinations(range(1, len(costs)), min(owners, len(costs)) - 1)
    )
    assert max(sum(costs[i] for i in shape.layers_in(share)) for share in shares) == best


@pytest.mark.parametrize("owners", [2, 5])
def test_a_matrix_stays_with_its_bias_though_others_lie_between(owners):
    """As in an LSTM, whose two matrices come before their biases."""
    shape = NetworkShape((Layer(0, 32, 4, 4), Layer(16, 36, 4, 4)), (Span(40, 8, 1),))
    assert shape.divide(owners)[:2] == [slice(0, 40), slice(40, 48)]


def test_the_matrices_of_experts_are_layers_with_one_owner():
    module = nn.ParameterList([torch.randn(3, 16, 20), torch.randn(3, 16, 5), torch.randn(1, 16, 16)])
    shape = network_shape(module, FlatParameters(module))
    assert [(layer.weight, layer.outputs, layer.inputs) for layer in shape.layers] == [
        (at, 16, 20) for at in (0, 320, 640)
    ]
    assert shape.divide(3)[0] == slice(0, 960)
    assert shape.restored(shape.state()) == shape
    # A checkpoint from before they were layers.
    assert set(shape.restored([]).spans) == {Span(0, 960, 320), *shape.spans}
