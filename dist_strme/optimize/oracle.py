"""The one seam between the methods and the data: estimates of the objective on a sample."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor


@dataclass(frozen=True)
class Sample:
    """The ``size`` rows at the shuffled positions from ``start``, wrapping at the end of the data.

    ``start`` keeps counting across passes, so it also names the sample's dropout and augmentation.
    """

    start: int
    size: int


@dataclass(frozen=True)
class Request:
    """An operation of ``objectives.base.Objective``. The options are a few JSON scalars."""

    operation: str
    sample: Sample
    options: dict[str, Any] = field(default_factory=dict)


Sums: TypeAlias = dict[str, Tensor]
"""Sums over rows, without the penalty. Those with no dimension are float64."""

Ask: TypeAlias = Callable[[Request, Tensor], Sums]
"""Answers a request at a vector, for the whole data set. The caller owns the answer."""


@dataclass(frozen=True)
class Estimate:
    """The objective and its gradient at ``point`` on ``sample``, and any further sums asked for."""

    point: Tensor
    sample: Sample
    loss: float
    gradient: Tensor
    sums: Sums


@dataclass(frozen=True)
class Trial:
    """The paper's f0 − fd, and the gradient at the trial point when it was asked for."""

    decrease: float
    gradient: Tensor | None
    sums: Sums


@dataclass
class Work:
    """Rows evaluated so far, and seconds waited for each operation."""

    gradient_rows: int = 0
    loss_rows: int = 0
    curvature_rows: int = 0
    seconds: dict[str, float] = field(default_factory=dict)


class Oracle:
    """Estimates mean loss + (l2 / 2)·‖x[:penalised]‖², and counts the work.

    Vectors handed to it must not be changed afterwards: the shards keep them.

    Attributes:
        rows: N, or None in the online setting.
    """

    def __init__(self, ask: Ask, rows: int | None, l2: float, penalised: int) -> None:
        self._ask = ask
        self.rows = rows
        self.l2 = l2
        self.penalised = penalised
        self.work = Work()
        self._base: Estimate | None = None

    def is_full(self, sample: Sample) -> bool:
        return sample.size == self.rows

    def penalty(self, x: Tensor) -> float:
        return 0.5 * self.l2 * self._dot(x, x)

    def sums(self, operation: str, vector: Tensor, sample: Sample, **options: Any) -> Sums:
        """The raw answer to any operation. An answer's ``curvature_rows`` are counted."""
        started = time.perf_counter()
        sums = self._ask(Request(operation, sample, options), vector)
        if "curvature_rows" in sums:
            self.work.curvature_rows += round(float(sums["curvature_rows"]))
        seconds = self.work.seconds
        seconds[operation] = seconds.get(operation, 0.0) + time.perf_counter() - started
        return sums

    def gradient(self, x: Tensor, sample: Sample, slope: Tensor | None = None, /, **options: Any) -> Estimate:
        """Estimate at ``x``, which becomes the base point of ``trial`` and ``product``.

        ``slope`` is the gradient, if it is known already and the options tell the shards so.
        """
        sums = self.sums("gradient", x, sample, **options)
        if slope is None:
            self.work.gradient_rows += sample.size
            slope = self._mean(sums.pop("gradient"), x, sample)
        loss = float(sums["loss"]) / sample.size + self.penalty(x)
        self._base = Estimate(x, sample, loss, slope, sums)
        return self._base

    def trial(
        self, point: Tensor, before: Sample, after: Sample, gradient: bool = False, **options: Any
    ) -> Trial:
        """The objective at the base point on ``before``, less that at ``point`` on ``after``.

        The gradient at ``point`` is on the base sample, so that a difference of gradients is curvature
        and not sampling noise.
        """
        base = self._base_estimate()
        sums = self.sums("trial", point, after, before=before.start, gradient=gradient, **options)
        self.work.loss_rows += 0 if before == base.sample else before.size
        self.work.loss_rows += 0 if gradient and after == base.sample else after.size
        self.work.gradient_rows += base.sample.size if gradient else 0
        # ‖x‖² − ‖p‖² as a product, so that a short step is not lost to cancellation.
        saved = 0.5 * self.l2 * self._dot(base.point - point, base.point + point)
        slope = self._mean(sums.pop("gradient"), point, base.sample) if gradient else None
        return Trial(float(sums["decrease"]) / after.size + saved, slope, sums)

    def hessian(self, estimate: Estimate) -> Tensor:
        """The float64 Hessian of an estimate that was made with ``curvature="hessian"``."""
        hessian = estimate.sums["hessian"].double() / estimate.sample.size
        hessian.diagonal()[: self.penalised] += self.l2
        return hessian

    def product(self, vector: Tensor) -> Tensor:
        """The Hessian at the base point, on the base sample, times ``vector``."""
        base = self._base_estimate()
        vector = vector.to(base.point.dtype)
        return self._mean(self.sums("product", vector, base.sample)["product"], vector, base.sample)

    def _base_estimate(self) -> Estimate:
        if self._base is None:
            raise RuntimeError("Ask for a gradient first: it sets the base point.")
        return self._base

    def _mean(self, total: Tensor, x: Tensor, sample: Sample) -> Tensor:
        total /= sample.size
        if self.l2:
            total[: self.penalised].add_(x[: self.penalised], alpha=self.l2)
        return total

    def _dot(self, left: Tensor, right: Tensor) -> float:
        return float(torch.dot(left[: self.penalised], right[: self.penalised])) if self.l2 else 0.0
