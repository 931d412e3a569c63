"""A task of the race, with the one scorer of all contestants."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Rows = tuple[Tensor, Tensor]


def cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(logits.reshape(labels.numel(), -1), labels.reshape(-1))


def squared(outputs: Tensor, targets: Tensor) -> Tensor:
    """Half the squared error of a row, as ``fit`` counts it."""
    return F.mse_loss(outputs, targets, reduction="sum") / (2 * len(targets))


@dataclass(frozen=True)
class Task:
    """The rows are on the host, and each contestant moves them itself.

    Attributes:
        passes: The peers' budget.
        batch: Fixes every contestant's rows a step, as many devices would.
    """

    network: Callable[[], nn.Module]
    train: Rows
    test: Rows
    passes: float
    device: str = "cpu"
    precision: str = "float32"
    criterion: Callable[[Tensor, Tensor], Tensor] = cross_entropy
    batch: int | None = None

    @property
    def fit_loss(self) -> str | Callable[[Tensor, Tensor], Tensor]:
        """The criterion as a user would give it to ``fit``."""
        return {cross_entropy: "cross-entropy", squared: "squared"}.get(self.criterion, self.criterion)

    def start(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return self.network().to(self.device)

    def loss(self, model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        with torch.autocast(self.device, torch.bfloat16, enabled=self.precision == "bf16"):
            return self.criterion(model(inputs.to(self.device)), labels.to(self.device))

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        """The test loss. The model is left in the mode that it was in."""
        training, total = model.training, 0.0
        model.eval()
        for inputs, labels in zip(*(part.split(125) for part in self.test), strict=True):
            total += float(self.loss(model, inputs, labels)) * len(labels)
        model.train(training)
        return total / len(self.test[1])


def split(rows: Rows, test: int) -> tuple[Rows, Rows]:
    """The last so many rows are for testing."""
    inputs, targets = rows
    return (inputs[:-test], targets[:-test]), (inputs[-test:], targets[-test:])


def data_file(name: str) -> Path:
    return Path(os.environ["DIST_STRME_DATA"], name)
