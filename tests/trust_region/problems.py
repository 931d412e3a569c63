"""Small problems in two forms: as arguments of ``fit``, and as plain functions for the references."""

import copy

import numpy as np
import torch
from torch import nn

import dist_strme
from dist_strme.loaders.rows import Windows
from dist_strme.trust_region.requests import Sample
from dist_strme.trust_region.sampling import Sampler


class Drawer:
    """Gives the rows of consecutive samples, in the order that seed 0 shuffles them into."""

    def __init__(self, rows):
        self.rows, self.windows, self.last = rows, Windows(0, rows, rows, 0), Sample(0, 0)

    def __call__(self, size):
        self.last = Sample(self.last.start + self.last.size, size)
        return self._rows(self.last)

    def for_losses(self, sharing):
        return map(self._rows, Sampler(self.rows, self.rows, sharing).for_losses(self.last))

    def _rows(self, sample):
        return np.arange(self.rows)[self.windows.in_source(sample)]


class Classification:
    """Noisy labels on five features, for logistic regression or a 5-3-3 sigmoid network."""

    rows = 3001
    l2 = 1e-2

    def __init__(self, linear):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.features = torch.randn(self.rows, 5).double() * torch.tensor([3, 2, 1, 0.5, 0.25])
            scores = self.features @ torch.randn(5, 2 if linear else 3).double()
            self.labels = torch.multinomial(scores.softmax(1), 1)[:, 0]
            layers = nn.Sequential(nn.Linear(5, 3), nn.Sigmoid(), nn.Linear(3, 3))
            self.model = (nn.Linear(5, 1, bias=False) if linear else layers).double()
        self.linear = linear
        self.start = flat(self.model)

    def fit(self, **settings):
        settings = {"l2": self.l2, "monitor_every": 0, "threads": 1} | settings
        return dist_strme.fit(copy.deepcopy(self.model), (self.features, self.labels), **settings)

    def drawer(self):
        return Drawer(self.rows)

    def loss(self, x, rows):
        return float(self._objective(torch.from_numpy(x), rows))

    def gradient(self, x, rows):
        return torch.autograd.functional.jacobian(lambda x: self._objective(x, rows), torch.tensor(x)).numpy()

    def hessian(self, x, rows):
        return torch.autograd.functional.hessian(lambda x: self._objective(x, rows), torch.tensor(x)).numpy()

    def _objective(self, x, rows):
        features, labels = self.features[rows], self.labels[rows]
        if self.linear:
            loss = torch.log1p(torch.exp((1 - 2 * labels) * (features @ x))).mean()
        else:
            first, shift, second, bias = x.split([15, 3, 9, 3])
            hidden = torch.sigmoid(features @ first.view(3, 5).T + shift)
            loss = nn.functional.cross_entropy(hidden @ second.view(3, 3).T + bias, labels)
        return loss + self.l2 / 2 * x @ x


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach().numpy().copy()


LOGISTIC = Classification(linear=True)
NETWORK = Classification(linear=False)
