"""Small networks on the digits, and a way to run the method on them."""

import copy

import torch
from sklearn.datasets import load_digits
from torch import nn

from dist_strme.trust_region.requests import Evaluate, Sample
from tests.networks.shards import Ranks

_DIGITS = load_digits()
X, Y = torch.tensor(_DIGITS.data[:800] / 16), torch.tensor(_DIGITS.target[:800])


def mlp():
    return nn.Sequential(nn.Linear(64, 24), nn.ReLU(), nn.Linear(24, 10))


def convolutional():
    """The last layer's inputs are sketched, and the norm's parameters are diagonal."""
    first = nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 4, 3, padding=1), nn.GroupNorm(2, 4)
    return nn.Sequential(*first, nn.Tanh(), nn.Flatten(), nn.Linear(256, 10))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTM(8, 16, batch_first=True), nn.Linear(16, 10)

    def forward(self, rows):
        return self.head(self.cell(rows.view(-1, 8, 8))[0].mean(1))


class Odd(nn.Module):
    """Shared, frozen, unused, raw, scalar and zero parameters."""

    def __init__(self):
        super().__init__()
        self.raw = nn.Parameter(torch.randn(64, 16) / 8)
        self.frozen = nn.Linear(16, 16).requires_grad_(False)
        self.twice, self.tied, self.unused = nn.Linear(16, 16), nn.Linear(16, 16), nn.Linear(3, 3)
        self.tied.weight = self.twice.weight
        self.gain = nn.Parameter(torch.tensor(1.0))
        self.head = nn.Linear(16, 10, bias=False)
        nn.init.zeros_(self.head.weight)

    def forward(self, rows):
        hidden = self.frozen(rows @ self.raw)
        for layer in (self.twice, self.twice, self.tied):
            hidden = hidden + layer(hidden).tanh()
        return self.head(self.gain * hidden)


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(64 * 3, 10, sparse=True)

    def forward(self, rows):
        return self.table((2 * rows).round().long() + 3 * torch.arange(64)).sum(1) / 8


def separable():
    first = (
        nn.Unflatten(1, (1, 8, 8)),
        nn.ConvTranspose2d(1, 4, 2),
        nn.ReLU(),
        nn.Conv2d(4, 4, 3, 2, groups=4),
    )
    return nn.Sequential(*first, nn.Flatten(), nn.utils.parametrizations.weight_norm(nn.Linear(64, 10)))


def ranks_of(network, loss="cross-entropy", dtype=torch.float64, targets=Y, **options):
    torch.manual_seed(0)
    classes = None if targets.is_floating_point() else 10
    return Ranks(network().to(dtype), loss, X.to(dtype), targets, classes=classes, **options)


def run(optimizer, iterations):
    return [optimizer.step() for _ in range(iterations)]


def take_over(optimizer, other):
    optimizer.restore(copy.deepcopy(other.state()))
    other.owned._shard_bytes = 400
    optimizer.owned.take(other.owned.by_places())


def mean_loss(ranks, x):
    return float(ranks.ask(Evaluate(Sample(0, ranks.rows)), x).train.loss) / ranks.rows
