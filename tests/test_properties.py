"""Drawn networks, losses, forms of data and launchers, each checked against plain PyTorch.

A draw depends on its seed alone, so ``check(seed)`` repeats a failure. DIST_STRME_TEST_DRAWS asks for more.
"""

import copy
import itertools
import os
import random
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import dist_strme
from dist_strme.optim import STRME
from tests.launch.test_torchrun import torchrun

ROWS, STEPS, WIDTH, OUTPUTS = 64, 4, 6, 3


class Drawn(nn.Module):
    """Takes rows of ``STEPS`` tokens or vectors. It has what real models have and a trainer must not harm."""

    def __init__(self, draw, tokens):
        super().__init__()
        self.first = nn.Embedding(7, WIDTH, padding_idx=0) if tokens else nn.Linear(5, WIDTH)
        layers = [
            lambda: nn.Linear(WIDTH, WIDTH, bias=draw.random() < 0.5),
            lambda: nn.Conv1d(STEPS, STEPS, 3, padding=1, groups=draw.choice([1, 2])),
            lambda: draw.choice([nn.GRU, nn.LSTM])(WIDTH, WIDTH, batch_first=True),
            lambda: nn.TransformerEncoderLayer(WIDTH, 2, 8, dropout=0, batch_first=True),
            lambda: draw.choice([nn.LayerNorm, nn.RMSNorm])(WIDTH),
            lambda: nn.utils.parametrizations.weight_norm(nn.Linear(WIDTH, WIDTH)),
            nn.PReLU,
        ]
        self.body = nn.ModuleList(draw.choice(layers)() for _ in range(draw.randint(1, 3)))
        self.body.extend(self.body[:1] if draw.random() < 0.3 else [])
        self.activation = draw.choice([nn.ReLU, nn.Tanh, nn.GELU])()
        self.head, self.unused = nn.Linear(STEPS * WIDTH, OUTPUTS), nn.Linear(2, 2)
        self.register_buffer("scale", torch.rand(WIDTH) + 0.5, persistent=draw.random() < 0.5)
        self.register_buffer("order", torch.randperm(WIDTH))
        draw.choice([self.first, self.body[0], self.unused, nn.Identity()]).requires_grad_(False)

    def forward(self, rows):
        states = self.first(rows)[..., self.order] * self.scale
        for layer in self.body:
            change = layer(states)
            states = states + self.activation(change[0] if isinstance(change, tuple) else change)
        return self.head(states.flatten(1))


class Rows(IterableDataset):
    def __init__(self, *tensors):
        self.tensors = tensors

    def __iter__(self):
        return zip(*self.tensors, strict=True)


def huber(outputs, targets):
    return F.huber_loss(outputs, targets, reduction="none").mean(1)


def weighted(outputs, targets):
    return F.cross_entropy(outputs, targets, outputs.new_tensor([1, 2, 5]), label_smoothing=0.1)


# What fit is given, the same as a mean in plain PyTorch, and the targets for some scores.
LOSSES = [
    ("cross-entropy", F.cross_entropy, lambda scores: scores.argmax(1)),
    ("squared", lambda z, y: (z - y).square().sum(1).mean() / 2, lambda scores: scores),
    ("logistic", F.binary_cross_entropy_with_logits, lambda scores: (scores > 0).to(scores.dtype)),
    (huber, F.huber_loss, lambda scores: scores),
    (weighted, weighted, lambda scores: scores.argmax(1)),
]
FORMS = [
    lambda X, y: (X, y),
    lambda X, y: (X.numpy(), y.numpy()),
    TensorDataset,
    lambda X, y: DataLoader(TensorDataset(X, y), 16, shuffle=True),
    lambda X, y: list(zip(X, y, strict=True)),
    lambda X, y: {"rows": X, "labels": y},
    Rows,
]


def drawn(seed):
    """Consecutive seeds go through every pair of a loss and a form."""
    draw = random.Random(seed)
    torch.manual_seed(seed)
    dtype, tokens = draw.choice([torch.float32, torch.float64]), draw.random() < 0.4
    X = torch.randint(7, (ROWS, STEPS)) if tokens else torch.randn(ROWS, STEPS, 5, dtype=dtype)
    scores = (X.flatten(1) - 3.0 * tokens).to(dtype)
    loss, plain, labelled = LOSSES[seed % len(LOSSES)]
    y = labelled(scores @ torch.randn(scores.shape[1], OUTPUTS, dtype=dtype) / 4)
    model = Drawn(draw, tokens).to(dtype).train(draw.random() < 0.7)
    return model, X, y, FORMS[seed % len(FORMS)](X, y), loss, plain


def trainable(model):
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def description(model):
    """All that training must leave as it is."""
    tensors = itertools.chain(model.named_parameters(), model.named_buffers())
    return (
        [
            (name, id(t), t.dtype, t.stride(), t.requires_grad, t.grad, t.requires_grad or t.tolist())
            for name, t in tensors
        ],
        [
            (type(m), m.training, len(m._forward_hooks), len(m._forward_pre_hooks), sorted(vars(m)))
            for m in model.modules()
        ],
    )


def check(seed, train=dist_strme.fit, direction=True):
    model, X, y, data, loss, plain = drawn(seed)
    twin, before = copy.deepcopy(model), description(model)
    first = plain(twin(X), y)
    gradient = parameters_to_vector(torch.autograd.grad(first, trainable(twin), materialize_grads=True))
    share = 1e-4 if gradient.dtype == torch.float32 else 1e-9
    settings = {"loss": loss, "b0": ROWS, "max_batch": ROWS, "l2": 0, "device": "cpu"}

    history = train(model, data, max_iterations=10, **settings).history
    if os.environ.get("RANK", "0") == "0":
        assert history[0].loss == pytest.approx(first.item(), share)
    assert description(model) == before
    assert plain(model(X), y) < 0.9 * first

    if direction:
        # One step of the first-order method is mu times the gradient.
        start = parameters_to_vector(trainable(twin))
        train(twin, data, method="strme-1st", warmup=0, mu0=0.01, max_iterations=1, **settings)
        step = start - parameters_to_vector(trainable(twin))
        assert (step / 0.01 - gradient).norm() < 10 * share * gradient.norm()
    return [record.loss for record in history]


@pytest.mark.parametrize("seed", range(int(os.environ.get("DIST_STRME_TEST_DRAWS", len(FORMS) * 2))))
def test_in_one_process(seed):
    check(seed)


@pytest.mark.parametrize("seed", range(100, 105))
def test_in_a_loop_of_ones_own(seed):
    model, X, y, _, _, plain = drawn(seed)
    before, optimizer = description(model), STRME(model, l2=0)
    first = plain(model(X), y)

    def closure():
        (loss := plain(model(X), y)).backward()
        return loss

    assert optimizer.step(closure) == first
    for _ in range(9):
        optimizer.step(closure)
    optimizer.load_average()
    assert description(model) == before
    assert plain(model(X), y) < 0.9 * first


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_module_trains():
    _, X, y, *_ = drawn(0)
    model = torch.jit.script(nn.Sequential(nn.Flatten(), nn.Linear(X[0].numel(), OUTPUTS)))
    first = F.cross_entropy(model(X.float()), y)
    dist_strme.fit(model, (X.float(), y), max_iterations=10)
    assert F.cross_entropy(model(X.float()), y) < first


def test_under_torchrun(tmp_path):
    torchrun("from tests.test_properties import check\nfor seed in range(200, 204): check(seed)", tmp_path)


def test_on_ray(local_ray):
    """Each fit starts new workers, so there is one, and the gradient shows in the losses that follow."""
    losses = check(300, partial(dist_strme.fit, workers=2), direction=False)
    assert losses[:3] == pytest.approx(check(300)[:3], 1e-3)
