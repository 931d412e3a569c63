"""The networks and their data, and the one scorer of all solvers."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dist_strme.data import DataOptions, Shard, load, open_source
from dist_strme.models.builtin import cnn, mlp

Data = tuple[Tensor, Tensor]
_QUICK_ROWS = 2000


@dataclass(frozen=True)
class Task:
    """
    Attributes:
        passes: The peers' budget. Ours is half of it.
        every: Passes between the scores of our runs.
        all_peers: Otherwise only Schedule-Free runs.
    """

    title: str
    data: str
    network: Callable[[], nn.Module]
    l2: float
    passes: int
    every: float
    all_peers: bool = True


def _mlp(features: int, outputs: int) -> Callable[[], nn.Module]:
    return partial(mlp, features, (128, 64), outputs, "relu")


_PAPERS = partial(mlp, 784, (50,), 10, "sigmoid")
TASKS = {
    "sigmoid": Task("MNIST, 784-50-10 sigmoid", "mnist", _PAPERS, 1e-3, 20, 0.25),
    "relu": Task("MNIST, 784-128-64-10 ReLU", "mnist", _mlp(784, 10), 1e-3, 10, 0.25),
    "conv": Task("MNIST, small convolutional", "mnist", partial(cnn, (1, 28, 28), 10, "relu"), 1e-3, 10, 0.5),
    "letter": Task("Letter, 16-128-64-26 ReLU", "letter", _mlp(16, 26), 1e-4, 20, 0.25, all_peers=False),
    "digits": Task("Digits, 64-128-64-10 ReLU", "digits", _mlp(64, 10), 1e-4, 100, 1, all_peers=False),
    "wine": Task("Wine quality, 11-128-64-1 ReLU", "wine", _mlp(11, 1), 1e-4, 80, 1, all_peers=False),
}


@dataclass(frozen=True)
class Point:
    """``test`` is the accuracy in per cent, or the mean squared error of a regression."""

    passes: float
    seconds: float
    objective: float
    test: float


@dataclass(frozen=True)
class Problem:
    task: Task
    train: Data
    test: Data

    @property
    def classifies(self) -> bool:
        return not self.train[1].is_floating_point()

    @property
    def device(self) -> str:
        return self.train[1].device.type

    def start(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return self.task.network().to(self.device)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (
            F.cross_entropy(outputs, targets) if self.classifies else F.mse_loss(outputs[:, 0], targets) / 2
        )

    @torch.no_grad()
    def score(self, model: nn.Module, passes: float, seconds: float) -> Point:
        train, test = (
            torch.cat([model(part) for part in X.split(500)]).double() for X, _ in (self.train, self.test)
        )
        penalty = self.task.l2 / 2 * sum(p.double().square().sum() for p in model.parameters())
        if self.classifies:
            quality = 100 * (test.argmax(1) == self.test[1]).double().mean()
        else:
            quality = (test[:, 0] - self.test[1]).square().mean()
        return Point(passes, seconds, float(self.loss(train, self.train[1]) + penalty), float(quality))


def problem_of(task: Task, quick: bool, device: str = "cpu") -> Problem:
    train, test = _read(task.data)
    if task.data == "mnist":
        train, test = ((X.reshape(-1, 1, 28, 28), y) for X, y in (train, test))
    if task.data == "wine":
        deviation, mean = torch.std_mean(train[0], 0)
        train, test = (((X - mean) / deviation, y) for X, y in (train, test))
    if quick:
        train, test = ((X[:_QUICK_ROWS], y[:_QUICK_ROWS]) for X, y in (train, test))
        task = replace(task, passes=4, every=0.5)
    return Problem(task, *((X.to(device), y.to(device)) for X, y in (train, test)))


def _read(name: str) -> tuple[Data, Data]:
    folder = Path(os.environ.get("DIST_STRME_DATA", "."))
    files = {"letter": folder / "letter.scale", "wine": folder / "tables" / "winequality-white.csv"}
    task = "regression" if name == "wine" else "classification"
    options = DataOptions(task=task, holdout=0.2 if name in ("digits", "wine") else 0.0)
    source = open_source(str(files.get(name, name)), options)
    test = open_source(f"{files[name]}.t", options) if name == "letter" else source.test
    loaded = load(source, None if options.holdout else test, options, fingerprint=False)
    return _tensors(loaded.train), _tensors(loaded.test)


def _tensors(shard: Shard) -> Data:
    features = shard.features.toarray() if scipy.sparse.issparse(shard.features) else shard.features
    return torch.from_numpy(np.array(features, np.float32)), torch.from_numpy(np.array(shard.targets))
