"""What a method may know of a problem before it starts, and the penalty."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.native.vectors import combine, sum_differences
from dist_strme.settings import LOG_LINK


@dataclass(frozen=True)
class Penalty:
    """(l2 / 2)·‖x‖² + l1·‖x‖₁, over the ranges of x in ``covered``. The other parameters are left alone.

    Attributes:
        factors: Of both terms, for each of a linear model's coefficients, which are the start of x.
        bounds: The lowest and the highest value of each of those, in two rows.
    """

    l2: float = 0.0
    l1: float = 0.0
    covered: tuple[slice, ...] = (slice(None),)
    factors: Tensor | None = None
    bounds: Tensor | None = None

    def value(self, x: Tensor) -> float:
        if self.factors is not None:
            return self.decrease(x, torch.zeros_like(x))
        parts = self._parts(x)
        squares = _total([sum_differences(part, None, squared=True) for part in parts]) if self.l2 else 0.0
        sizes = _total([torch.linalg.vector_norm(part, 1) for part in parts]) if self.l1 else 0.0
        return 0.5 * self.l2 * squares + self.l1 * sizes

    def decrease(self, x: Tensor, point: Tensor) -> float:
        """value(x) − value(point), entry by entry, so that a short step is not lost to cancellation."""
        pairs = list(zip(self._parts(x), self._parts(point), strict=True))
        if self.factors is not None:
            ((old, new),) = pairs
            changes = 0.5 * self.l2 * (old - new) * (old + new) + self.l1 * (old.abs() - new.abs())
            return float(self.factors @ changes)
        squares = _total([sum_differences(*pair, squared=True) for pair in pairs]) if self.l2 else 0.0
        sizes = _total([old.abs().sub_(new.abs()).sum() for old, new in pairs]) if self.l1 else 0.0
        return 0.5 * self.l2 * squares + self.l1 * sizes

    def add_gradient(self, gradient: Tensor, x: Tensor) -> Tensor:
        """Add that of the L2 term in place. The L1 term has none, and is the method's to handle."""
        for part in self.covered if self.l2 else ():
            values = _within(x, part)
            _within(gradient, part).add_(
                values if self.factors is None else values * self.factors, alpha=self.l2
            )
        return gradient

    def mean_gradient(self, total: Tensor, count: float, x: Tensor) -> Tensor:
        """``add_gradient`` to total / count, in place."""
        uniform = self.l2 and self.factors is None and len(self.covered) == 1
        if not (uniform and not (part := self.covered[0]).start):
            return self.add_gradient(total.div_(count), x)
        combine(1 / count, covered := _within(total, part), self.l2, _within(x, part))
        if covered is not total:
            total[len(covered) :].div_(count)
        return total

    def add_curvature(self, diagonal: Tensor) -> None:
        """Add to the diagonal of a Hessian in place."""
        for part in self.covered:
            diagonal[part] += self.l2 if self.factors is None else self.l2 * self.factors

    def confine(self, point: Tensor, origin: Tensor) -> Tensor:
        """Put ``point`` within the bounds in place, so that a step from ``origin`` ends exactly on one."""
        if self.bounds is not None:
            (lower, upper), (values,), (before,) = self.bounds, self._parts(point), self._parts(origin)
            rounding = 2 * torch.finfo(point.dtype).eps * (values - before).abs()
            torch.where(values <= lower + rounding, lower, values, out=values)
            torch.where(values >= upper - rounding, upper, values, out=values)
        return point

    def _parts(self, x: Tensor) -> list[Tensor]:
        return [_within(x, part) for part in self.covered]


def _within(x: Tensor, part: slice) -> Tensor:
    """A view takes longer than a small model's arithmetic."""
    return x if not part.start and (part.stop is None or part.stop == x.shape[0]) else x[part]


def _total(terms: list[Any]) -> float:
    """With one host synchronisation."""
    return float(terms[0] if len(terms) == 1 else sum(terms))


def plain_terms(count: int) -> NDArray[np.float64]:
    """Factors of 1 and no bounds, as ``LinearShape.terms``."""
    return np.array([[1.0], [-math.inf], [math.inf]]).repeat(count, 1)


@dataclass(frozen=True)
class LinearShape:
    """A linear model's x is a row-major (features + intercept) × outputs matrix, the intercepts last.

    Attributes:
        loss: The name of the loss.
        row_values: The mean number of values that are not zero in a row of the data.
        power: Of the Tweedie loss; 2 for gamma.
        unbounded: Why the targets leave an intercept without an optimum, if they do.
        theta: Of the negative binomial loss, at the start.
        terms: Rows of each feature's penalty factor, lower bound and upper bound, if any has its own.
        folds: Each row's fold of cross-validation, if groups decide it. Only rank 0 has them.
    """

    features: int
    outputs: int
    intercept: bool
    loss: str
    row_values: float
    power: float = 2.0
    unbounded: str | None = None
    theta: float = 1.0
    terms: NDArray[np.float64] | None = field(default=None, compare=False)
    folds: NDArray[Any] | None = field(default=None, compare=False)

    @property
    def width(self) -> int:
        return self.features + self.intercept

    @property
    def classifies(self) -> bool:
        return self.loss in ("logistic", "cross-entropy")

    @property
    def log_link(self) -> bool:
        return self.loss in LOG_LINK

    @cached_property
    def least_factor(self) -> float:
        return 1.0 if self.terms is None else float(self.terms[0].min())

    def terms_of(self, features: NDArray[np.int32]) -> NDArray[np.float64]:
        """``terms`` with a column for each coefficient of these features."""
        if self.terms is None:
            return plain_terms(len(features) * self.outputs)
        return self.terms.take(features.repeat(self.outputs), 1)

    def narrowed(self, features: int) -> "LinearShape":
        """For a working set. In sparse rows it has the commoner features."""
        share = features / max(self.features, 1)
        return replace(self, features=features, row_values=min(self.row_values * share**0.3, features))


@dataclass(frozen=True)
class Problem:
    """
    Attributes:
        rows: N, or None in the online setting.
        structure: What the objective tells of its parameters: a ``LinearShape`` for a linear model.
        labels: The mean number of labels that count in a row: 64 for rows of 64 tokens, 1 for a classifier.
            It is judged on the first few rows, and is the same on any number of workers.
        batch: The rows of a loader's batch, of which a sample has a whole number; 1 without a loader.
        workers, on_gpus: Where the run begins. A default that depends on them is stored with the run.
    """

    rows: int | None
    features: int
    parameters: int
    structure: Any
    labels: float = 1.0
    batch: int = 1
    workers: int = 1
    on_gpus: bool = False

    @property
    def linear(self) -> bool:
        return isinstance(self.structure, LinearShape)
