"""What a method may know of a problem before it starts, and the penalty."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dist_strme.settings import LOG_LINK


@dataclass(frozen=True)
class Penalty:
    """(l2 / 2)·‖x‖² + l1·‖x‖₁, over the ranges of x in ``covered``. The other parameters are left alone."""

    l2: float = 0.0
    l1: float = 0.0
    covered: tuple[slice, ...] = (slice(None),)

    def value(self, x: Tensor) -> float:
        return 0.5 * self.l2 * self._dot(x, x) + (self.l1 * self._sum(x.abs()) if self.l1 else 0.0)

    def decrease(self, x: Tensor, point: Tensor) -> float:
        """value(x) − value(point), entry by entry, so that a short step is not lost to cancellation."""
        squares = 0.5 * self.l2 * self._dot(x - point, x + point) if self.l2 else 0.0
        return squares + (self.l1 * self._sum(x.abs() - point.abs()) if self.l1 else 0.0)

    def add_gradient(self, gradient: Tensor, x: Tensor) -> Tensor:
        """Add that of the L2 term in place. The L1 term has none, and is the method's to handle."""
        for part in self.covered if self.l2 else ():
            gradient[part].add_(x[part], alpha=self.l2)
        return gradient

    def add_curvature(self, diagonal: Tensor) -> None:
        """Add to the diagonal of a Hessian in place."""
        for part in self.covered:
            diagonal[part] += self.l2

    def _dot(self, left: Tensor, right: Tensor) -> float:
        return float(sum(torch.dot(left[part], right[part]) for part in self.covered)) if self.l2 else 0.0

    def _sum(self, values: Tensor) -> float:
        return float(sum(values[part].sum() for part in self.covered))


@dataclass(frozen=True)
class LinearShape:
    """A linear model's x is a row-major (features + intercept) × outputs matrix, the intercepts last.

    Attributes:
        loss: The name of the loss.
        row_values: The mean number of values that are not zero in a row of the data.
        power: Of the Tweedie loss; 2 for gamma.
        unbounded: Why the targets leave an intercept without an optimum, if they do.
    """

    features: int
    outputs: int
    intercept: bool
    loss: str
    row_values: float
    power: float = 2.0
    unbounded: str | None = None

    @property
    def width(self) -> int:
        return self.features + self.intercept

    @property
    def classifies(self) -> bool:
        return self.loss in ("logistic", "cross-entropy")

    @property
    def log_link(self) -> bool:
        return self.loss in LOG_LINK


@dataclass(frozen=True)
class Problem:
    """
    Attributes:
        rows: N, or None in the online setting.
        structure: What the objective tells of its parameters: a ``LinearShape`` for a linear model.
        labels: The mean number of labels that count in a row: 64 for rows of 64 tokens, 1 for a classifier.
            It is judged on the first few rows, and is the same on any number of workers.
        batch: The rows of a loader's batch, of which a sample has a whole number; 1 without a loader.
    """

    rows: int | None
    features: int
    parameters: int
    structure: Any
    labels: float = 1.0
    batch: int = 1

    @property
    def linear(self) -> bool:
        return isinstance(self.structure, LinearShape)
