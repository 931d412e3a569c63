"""One shard's sums for a linear model."""

from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.batches.rows import Batch, Rows
from dist_strme.objectives.base import Objective, scalar
from dist_strme.objectives.linear.compiled import NativeKernels
from dist_strme.objectives.linear.kernels import HessianRows, Kernels, margins_of
from dist_strme.objectives.native.library import find
from dist_strme.optimize.problem import LinearShape
from dist_strme.optimize.requests import (
    Evaluate,
    EvaluationSums,
    Gradient,
    GradientSums,
    Product,
    ProductSums,
    Sample,
    ScoreSums,
    Statistic,
    Trial,
    TrialSums,
)
from dist_strme.permutation import mix

# A block of dense rows is still in the cache when its residuals come back to it.
_HOST_VALUES = 1 << 20
_DEVICE_VALUES = 1 << 26


@dataclass
class Visit:
    """``point`` on ``sample``, batch by batch: a few numbers a row, and never the rows."""

    point: Tensor
    sample: Sample
    losses: list[Tensor] = field(default_factory=list)
    fitted: list[Tensor] = field(default_factory=list)


class LinearObjective(Objective):
    """See ``Objective``. Working memory is a few numbers for each row and output.

    Args:
        shift: What has been subtracted from each feature. x's intercepts make up for it, and those of
            ``start`` as given and of ``weights`` do not.
    """

    structure: LinearShape

    def __init__(
        self,
        shape: LinearShape,
        start: Tensor,
        train: Rows,
        test: Rows | None,
        *,
        seed: int = 0,
        micro_batch: int | None = None,
        shift: NDArray[np.float64] | None = None,
    ) -> None:
        self.structure, self._shift = shape, shift
        self.start = self._moved(start, 1)
        self.penalised = (slice(shape.features * shape.outputs),)
        self._train, self._test = train, test
        self._kernels = (Kernels if find() is None else NativeKernels)(shape, mix(seed, 1))
        self._product_rows: list[HessianRows] | None = None
        values = _HOST_VALUES if train.device.type == "cpu" else _DEVICE_VALUES
        row_values = shape.outputs + (shape.features if getattr(train, "dense", True) else 0)
        self._most = micro_batch or max(values // row_values, 256)
        self._base: Visit | None = None
        self._trial: Visit | None = None

    def gradient(self, x: Tensor, request: Gradient) -> GradientSums:
        visit = {"trial": self._trial, "base": self._base, None: None}[request.known]
        self._base = self._trial = self._product_rows = None
        gradient = None if request.known else torch.zeros_like(x)
        self._base = visit = visit or self._visit(x, request.sample, gradient)
        sums = GradientSums(self._sum(visit.losses), gradient)
        if request.curvature or request.statistics:
            self._measure(visit, request, sums)
        return sums

    def trial(self, point: Tensor, request: Trial) -> TrialSums:
        assert self._base is not None
        base, sample, earlier = self._base, request.sample, Sample(request.before, request.sample.size)
        self._trial = None
        gradient = torch.zeros_like(point) if request.gradient else None
        if request.gradient and sample != base.sample:
            self._visit(point, base.sample, gradient)
        old = base if earlier == base.sample else self._visit(base.point, earlier)
        self._trial = new = self._visit(point, sample, gradient if sample == base.sample else None)
        if earlier != sample:
            return TrialSums(self._sum(old.losses) - self._sum(new.losses), gradient)
        return TrialSums(
            self._sum([f0 - fd for f0, fd in zip(old.losses, new.losses, strict=True)]), gradient
        )

    def product(self, vector: Tensor, request: Product) -> ProductSums:
        """On the rows last drawn for products, or else on the whole sample."""
        assert self._base is not None
        if self._product_rows is None:
            self._measure(self._base, Gradient(request.sample, "products"), GradientSums(self._sum([])))
        pieces = self._product_rows or []
        rows = sum(piece.matrix.rows for piece in pieces)
        return ProductSums(self._kernels.product(pieces, vector), scalar(rows, vector.device))

    def evaluate(self, x: Tensor, request: Evaluate) -> EvaluationSums:
        train = self._score(x, self._train, self._known(x))
        return EvaluationSums(train, None if self._test is None else self._score(x, self._test, None))

    def weights(self, x: Tensor) -> dict[str, Tensor]:
        shape = self.structure
        table = self._moved(x, -1).cpu().view(shape.width, shape.outputs)
        weights = {"weight": table[: shape.features].T.clone(memory_format=torch.contiguous_format)}
        return weights | {"bias": table[-1].clone()} if shape.intercept else weights

    def _moved(self, x: Tensor, sign: int) -> Tensor:
        if self._shift is None:
            return x
        table = x.view(self.structure.width, -1).clone()
        table[-1] += sign * torch.from_numpy(self._shift).to(x) @ table[:-1]
        return table.view(-1)

    def _known(self, x: Tensor) -> Visit | None:
        # A rank that holds the very same tensor needs no comparison; the others evaluate again.
        visits = (visit for visit in (self._base, self._trial) if visit and visit.point is x)
        return next((visit for visit in visits if visit.sample.size == self._train.total), None)

    def _visit(self, x: Tensor, sample: Sample, gradient: Tensor | None = None) -> Visit:
        visit = Visit(x, sample)
        for batch in self._train.batches(sample, self._most):
            losses, fitted = self._kernels.sweep(batch, x, gradient)
            visit.losses.append(losses)
            visit.fitted.append(fitted)
        return visit

    def _measure(self, visit: Visit, request: Gradient, sums: GradientSums) -> None:
        """Fill in the curvature and the statistics that were asked for."""
        kernels, x, width, kind = self._kernels, visit.point, self.structure.width, request.curvature
        dtype = getattr(torch, request.precision) if request.precision else x.dtype
        adders = []
        if "magnitudes" in request.statistics:
            sums.magnitudes = x.new_zeros(width, 2)
            adders.append((kernels.add_magnitudes, sums.magnitudes))
        if kind == "moments":
            sums.curvature = x.new_zeros(width, 2)
            adders.append((kernels.add_moments, sums.curvature))
        elif kind in ("hessian", "gram"):
            order, add = (len(x), kernels.add_hessian) if kind == "hessian" else (width, kernels.add_gram)
            sums.curvature = x.new_zeros(order, order, dtype=dtype)
            adders.append((add, sums.curvature))
        scalars: dict[Statistic, list[Tensor]] = {
            name: [] for name in request.statistics if name != "magnitudes"
        }
        pieces, traces, rows = [], [], 0

        for batch, fitted in zip(self._train.batches(visit.sample, self._most), visit.fitted, strict=True):
            for name, parts in scalars.items():
                parts.append(self._statistic(name, batch, fitted))
            if kind is None:
                continue
            piece, trace = kernels.thin(batch, fitted, request.rate, dtype)
            traces.append(trace)
            rows += piece.matrix.rows
            if kind != "hessian":
                pieces.append(piece)
            if request.share < 1 and request.rate is not None:
                piece = kernels.thin(batch, fitted, request.rate * request.share, dtype)[0]
            for add, total in adders if piece.matrix.rows else ():
                add(total, piece)

        if kind is not None:
            self._product_rows = None if kind == "hessian" else pieces
            sums.trace = torch.as_tensor(sum(traces), dtype=torch.float64, device=x.device)
            sums.curvature_rows = scalar(rows, x.device)
        for name, parts in scalars.items():
            setattr(sums, name, self._sum(parts))

    def _statistic(self, name: Statistic, batch: Batch, fitted: Tensor) -> Tensor:
        loss = self._kernels.loss
        if name == "squared_residuals":
            values = loss.residuals(fitted, batch.targets).square().sum(1)
        elif name == "errors":
            values = ~loss.correct(fitted, batch.targets)
        else:
            values = loss.saturated(batch.targets)
        return (values if batch.weights is None else values * batch.weights).sum(dtype=torch.float64)

    def _score(self, x: Tensor, rows: Rows, known: Visit | None) -> ScoreSums:
        loss, totals, correct, count = self._kernels.loss, [], [], 0
        for i, batch in enumerate(rows.everything(self._most)):
            losses, fitted = (
                (known.losses[i], known.fitted[i]) if known else self._kernels.sweep(batch, x, None)
            )
            totals.append(self._sum([losses]))
            count += len(batch)
            if self.metrics is not None and rows is self._test:
                self.metrics.add(margins_of(batch.inputs, x, self.structure), batch)
            if loss.classifies:
                correct.append(loss.correct(fitted, batch.targets).count_nonzero())
        return ScoreSums(
            self._sum(totals), scalar(count, x.device), self._sum(correct) if loss.classifies else None
        )

    def _sum(self, parts: list[Tensor]) -> Tensor:
        """The float64 sum of all their values."""
        totals = [part.sum(dtype=torch.float64) for part in parts] or [scalar(0, self.start.device)]
        return totals[0] if len(totals) == 1 else torch.stack(totals).sum()
