import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dist_strme.objectives.network import factors
from dist_strme.optimize.requests import Gradient, Sample
from tests.objectives.network.shards import Ranks


def answer(module, inputs, targets, loss="squared", **options):
    ranks = Ranks(module.double(), loss, inputs, targets, **options).with_layers()
    request = Gradient(Sample(0, len(targets)), "factors")
    return ranks.ask(request, ranks.start), ranks.first.structure


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_the_factors_of_a_linear_layer_before_an_in_place_activation():
    torch.manual_seed(0)
    module, inputs, targets = (
        nn.Sequential(nn.Linear(4, 3), nn.ReLU(inplace=True)),
        normal(20, 4),
        normal(20, 3),
    )
    sums, _ = answer(module, inputs, targets, cuts=(0, 7), micro_batch=5)
    outputs = module(inputs).detach()
    a, g = F.pad(inputs, (0, 1), value=1.0), (outputs - targets) * (outputs > 0)
    torch.testing.assert_close(sums.factors.inputs[0], a.T @ a)
    torch.testing.assert_close(sums.factors.outputs[0], g.T @ g)
    assert sums.factors.positions.tolist() == [20] and sums.curvature_rows == 20
    torch.testing.assert_close(sums.factors.output_squares, (outputs - targets).square().sum())
    assert sums.factors.output_curvature == 20 * 3


class Product(nn.Module):
    def __init__(self, turn):
        super().__init__()
        self.matrix, self.turn = nn.Parameter(torch.randn(4, 4)), turn

    def forward(self, rows):
        return rows @ self.turn(self.matrix)


@pytest.mark.parametrize(
    ("turn", "seen"),
    [
        (lambda w: w.t(), True),
        (lambda w: w.T, True),
        (lambda w: w.mT, True),
        (lambda w: w.transpose(0, -1), True),
        (lambda w: w.permute(-1, -2), True),
        (lambda w: w.permute(-2, -1), False),
        (lambda w: w.transpose(1, -1), False),
    ],
)
def test_a_product_is_seen_however_its_matrix_is_transposed(turn, seen):
    inputs = normal(6, 5, 4)
    sums, shape = answer(Product(turn), inputs, normal(6, 5, 4))
    vectors = inputs.flatten(0, 1)
    assert shape.layers[0].seen == seen
    torch.testing.assert_close(sums.factors.inputs, {0: vectors.T @ vectors} if seen else {})


@pytest.mark.parametrize("sparse", [False, True])
def test_a_tied_embedding_has_the_factors_of_its_layer(sparse):
    module = nn.Sequential(nn.Embedding(9, 4, sparse=sparse), nn.Linear(4, 9))
    module[1].weight = module[0].weight
    tokens = torch.randint(9, (6, 5))
    sums, shape = answer(module, tokens, tokens, "cross-entropy", classes=9)
    assert [(layer.outputs, layer.width) for layer in shape.layers] == [(9, 5)] and not shape.spans
    vectors = F.pad(module[0](tokens).detach().flatten(0, 1), (0, 1), value=1.0)
    torch.testing.assert_close(sums.factors.inputs[0], vectors.T @ vectors)


@pytest.mark.parametrize(
    ("kind", "extent", "options"),
    [
        (nn.Conv1d, (9,), {"kernel_size": 3, "padding": 2, "padding_mode": "circular"}),
        (nn.Conv2d, (7, 6), {"kernel_size": (3, 2), "stride": (2, 1), "padding": (1, 2), "dilation": (1, 2)}),
        (nn.Conv2d, (5, 5), {"kernel_size": 3, "padding": "same"}),
        (nn.Conv3d, (4, 3, 5), {"kernel_size": 2, "stride": 2, "padding": 1}),
    ],
)
def test_a_convolutions_patches_reproduce_its_outputs(monkeypatch, kind, extent, options):
    monkeypatch.setattr(factors, "_POSITIONS", 1000)
    layer, inputs = kind(2, 3, **options).double(), normal(5, 2, *extent)
    outputs = layer(inputs).detach()
    sums, _ = answer(layer, inputs, torch.zeros_like(outputs))
    vectors, matrix = (
        outputs.movedim(1, -1).flatten(0, -2),
        torch.cat([layer.weight.flatten(1), layer.bias[:, None]], 1),
    )
    torch.testing.assert_close(sums.factors.outputs[0], vectors.T @ vectors)
    torch.testing.assert_close(matrix @ sums.factors.inputs[0] @ matrix.T, vectors.T @ vectors)


def test_attention_is_seen_and_the_shape_covers_every_parameter_once():
    module = nn.Sequential(
        nn.Embedding(9, 8), nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), nn.Linear(8, 9)
    )
    module[1].linear1.bias.requires_grad_(False)
    tokens = torch.randint(9, (6, 5))
    sums, shape = answer(module, tokens, tokens, "cross-entropy", classes=9)
    assert [(layer.outputs, layer.width) for layer in shape.layers] == [
        (24, 9),
        (8, 9),
        (16, 8),
        (8, 17),
        (9, 9),
    ]
    assert sums.factors.positions.tolist() == [30] * 5
    covered = [i for span in shape.spans for i in range(span.start, span.start + span.size)]
    for layer in shape.layers:
        covered += range(layer.weight, layer.weight + layer.outputs * layer.inputs)
        covered += [] if layer.bias is None else range(layer.bias, layer.bias + layer.outputs)
    assert sorted(covered) == list(range(len(sums.gradient)))


def test_a_final_log_softmax_counts_as_part_of_the_loss():
    torch.manual_seed(0)
    layer, inputs, labels = nn.Linear(4, 3), normal(3000, 4), torch.randint(3, (3000,))
    plain, _ = answer(layer, inputs, labels, "cross-entropy", classes=3)
    logs, _ = answer(nn.Sequential(layer, nn.LogSoftmax(1)), inputs, labels, F.nll_loss)
    p = layer(inputs).softmax(1).detach()
    torch.testing.assert_close(plain.factors.output_curvature, (p * (1 - p)).sum())
    torch.testing.assert_close(logs, plain)


def focal(scores, labels):
    losses = F.cross_entropy(scores.flatten(0, 1), labels.flatten(), reduction="none")
    return ((1 - (-losses).exp()) ** 2 * losses).mean()


@pytest.mark.parametrize(
    ("loss", "exact"),
    [
        (lambda z, y: F.cross_entropy(z.flatten(0, 1), y.flatten()), True),
        (lambda z, y: F.cross_entropy(z.mT, y, weight=z.new_tensor([1, 2, 5])), True),
        (lambda z, y: -(z.log_softmax(-1) * F.one_hot(y)).sum(-1).mean(), True),
        (lambda z, y: F.cross_entropy(z.mT, y) + z.square().mean(), False),
        (lambda z, y: F.cross_entropy(z.mT, y, label_smoothing=0.3), False),
        (focal, False),
    ],
)
def test_the_slope_and_curvature_of_a_loss_are_those_of_autograd(loss, exact):
    torch.manual_seed(0)
    layer, inputs, labels = nn.Linear(4, 3), normal(200, 3, 4), torch.randint(3, (200, 3))
    sums, _ = answer(layer, inputs, labels, loss)
    scores = layer(inputs).detach().requires_grad_()
    total = loss(scores, labels)
    (slope,) = torch.autograd.grad(total * (sums.loss / total.detach()), scores, create_graph=True)
    trace = sum(
        torch.autograd.grad(slope[:, i, j].sum(), scores, retain_graph=True)[0][:, i, j].sum()
        for i in range(3)
        for j in range(3)
    )
    torch.testing.assert_close(sums.factors.output_squares, slope.square().sum())
    torch.testing.assert_close(sums.factors.output_curvature, trace, rtol=1e-9 if exact else 0.1, atol=0)


@pytest.mark.parametrize("outputs", [4, 6])
def test_the_layer_of_gpt2_has_the_factors_of_a_linear_one_in_each_others_places(outputs):
    turned = pytest.importorskip("transformers.pytorch_utils").Conv1D(outputs, 4)
    linear, inputs, targets = nn.Linear(4, outputs, bias=False), normal(6, 5, 4), normal(6, 5, outputs)
    linear.weight.data = turned.weight.detach().T.contiguous()
    (sums, shape), (expected, _) = (answer(layer, inputs, targets) for layer in (turned, linear))
    assert shape.layers[0].seen and [span.size for span in shape.spans] == [outputs]
    torch.testing.assert_close(sums.factors.inputs, expected.factors.outputs)
    torch.testing.assert_close(sums.factors.outputs, expected.factors.inputs)

    if outputs == 4:
        stored = [shape.state()[0] | {"bias": shape.spans[0].start, "seen": False}]
        assert not shape.restored(stored).spans


def test_a_matrix_that_is_used_both_ways_has_the_factors_of_the_usual_one():
    class Tied(nn.Linear):
        def forward(self, rows):
            return super().forward(rows) @ self.weight

    inputs = normal(6, 4)
    sums, _ = answer(Tied(4, 3, bias=False), inputs, inputs)
    torch.testing.assert_close(sums.factors.inputs[0], inputs.T @ inputs)
