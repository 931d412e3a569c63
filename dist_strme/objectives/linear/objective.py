"""One shard's sums for a linear model."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.batches.rows import Batch, Rows
from dist_strme.objectives.base import Objective, scalar
from dist_strme.objectives.linear.compiled import NativeKernels
from dist_strme.objectives.linear.kernels import Kernels, Piece
from dist_strme.objectives.native.library import find
from dist_strme.optimize.oracle import Sample, Sums
from dist_strme.optimize.problem import LinearShape
from dist_strme.permutation import mix


@dataclass
class Visit:
    """``point`` on ``sample``, batch by batch: a few numbers a row, and never the rows."""

    point: Tensor
    sample: Sample
    losses: list[Tensor] = field(default_factory=list)
    fitted: list[Tensor] = field(default_factory=list)


def total(parts: list[Tensor], device: torch.device) -> Tensor:
    """The float64 sum of all their values."""
    totals = [part.sum(dtype=torch.float64) for part in parts] or [scalar(0, device)]
    return totals[0] if len(totals) == 1 else torch.stack(totals).sum()


# A block of dense rows is still in the cache when its residuals come back to it.
_HOST_VALUES = 1 << 20
_DEVICE_VALUES = 1 << 26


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
        self.penalised = shape.features * shape.outputs
        self._train, self._test = train, test
        self._kernels = (Kernels if find() is None else NativeKernels)(shape, mix(seed, 1))
        self._curvature = CurvatureSums(self._kernels)
        values = _HOST_VALUES if train.device.type == "cpu" else _DEVICE_VALUES
        row_values = shape.outputs + (shape.features if getattr(train, "dense", True) else 0)
        self._most = micro_batch or max(values // row_values, 256)
        self._base: Visit | None = None
        self._trial: Visit | None = None

    def gradient(self, x: Tensor, sample: Sample, **options: Any) -> Sums:
        """See ``Objective``, and ``CurvatureSums.sums`` for further options.

        Options:
            known: ``trial`` or ``base``, if ``x`` was that point on this sample. No gradient is returned.
        """
        known = options.pop("known", None)
        visit = {"trial": self._trial, "base": self._base}.get(known)
        self._base = self._trial = self._curvature.pieces = None
        sums = {} if known else {"gradient": torch.zeros_like(x)}
        self._base = visit = visit or self._visit(x, sample, sums.get("gradient"))
        sums["loss"] = self._sum(visit.losses)
        if options:
            sums |= self._curvature.sums(visit, self._train.batches(sample, self._most), **options)
        return sums

    def trial(self, point: Tensor, sample: Sample, before: int, gradient: bool, **options: Any) -> Sums:
        assert self._base is not None
        base, earlier = self._base, Sample(before, sample.size)
        self._trial = None
        sums = {"gradient": torch.zeros_like(point)} if gradient else {}
        if gradient and sample != base.sample:
            self._visit(point, base.sample, sums["gradient"])
        old = base if earlier == base.sample else self._visit(base.point, earlier)
        self._trial = new = self._visit(
            point, sample, sums.get("gradient") if sample == base.sample else None
        )
        if earlier == sample:
            sums["decrease"] = self._sum([f0 - fd for f0, fd in zip(old.losses, new.losses, strict=True)])
        else:
            sums["decrease"] = self._sum(old.losses) - self._sum(new.losses)
        return sums

    def product(self, vector: Tensor, sample: Sample) -> Sums:
        """``product``: the Hessian at the base point times ``vector``, on the rows last drawn for it."""
        assert self._base is not None
        if self._curvature.pieces is None:
            self._curvature.sums(self._base, self._train.batches(sample, self._most), "products")
        return self._curvature.product(vector)

    def evaluate(self, x: Tensor, sample: Sample) -> Sums:
        sums: Sums = {}
        loss = self._kernels.loss
        for part, rows in (("train", self._train), ("test", self._test)):
            if rows is None:
                continue
            known = self._known(x) if part == "train" else None
            totals, correct, count = [], [], 0
            for index, batch in enumerate(rows.everything(self._most)):
                losses, fitted = (
                    (known.losses[index], known.fitted[index])
                    if known
                    else self._kernels.sweep(batch, x, None)
                )
                totals.append(self._sum([losses]))
                count += len(batch)
                if loss.classifies:
                    correct.append(loss.correct(fitted, batch.targets).count_nonzero())
            sums |= {f"{part}_loss": self._sum(totals), f"{part}_rows": scalar(count, x.device)}
            if loss.classifies:
                sums[f"{part}_correct"] = self._sum(correct)
        return sums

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

    def _sum(self, parts: list[Tensor]) -> Tensor:
        return total(parts, self.start.device)


class CurvatureSums:
    """
    Attributes:
        pieces: The rows that serve Hessian-vector products.
    """

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels
        self.pieces: list[Piece] | None = None

    def sums(
        self,
        visit: Visit,
        batches: Iterable[Batch],
        curvature: str | None = None,
        rate: float | None = None,
        precision: str | None = None,
        share: float = 1.0,
        extras: Iterable[str] = (),
    ) -> Sums:
        """
        Args:
            curvature: ``hessian``, ``gram`` or ``moments`` give the sum of that name (see ``Kernels``), and
                ``products`` none. All but ``hessian`` keep the rows for ``product``, and all give ``bend``,
                the sum of the rows' traces.
            rate: See ``Kernels.thin``.
            precision: Of a matrix and of products; by default that of x.
            share: Of that rate, for the rows of ``gram``: a preconditioner needs fewer than the products.
            extras: Any of ``magnitudes`` (see ``Kernels``), ``spread`` (Σ‖residual‖²), ``errors`` (the
                weight of the misclassified rows) and ``least`` (the lowest possible loss).
        """
        kernels, x, width = self._kernels, visit.point, self._kernels.shape.width
        dtype = getattr(torch, precision) if precision else x.dtype
        sums: Sums = {
            name: x.new_zeros(width, 2)
            for name in ("moments", "magnitudes")
            if name == curvature or name in extras
        }
        if curvature in ("hessian", "gram"):
            order = len(x) if curvature == "hessian" else width
            sums[curvature] = x.new_zeros(order, order, dtype=dtype)
        scalars: dict[str, list[Tensor]] = {name: [] for name in extras if name != "magnitudes"}
        pieces, bends, rows = [], [], 0

        for batch, fitted in zip(batches, visit.fitted, strict=True):
            for name, parts in scalars.items():
                parts.append(_extra(name, kernels, batch, fitted))
            if curvature is None:
                continue
            piece, bend = kernels.thin(batch, fitted, rate, dtype)
            bends.append(bend)
            rows += piece.matrix.rows
            if curvature != "hessian":
                pieces.append(piece)
            if share < 1 and rate is not None:
                piece = kernels.thin(batch, fitted, rate * share, dtype)[0]
            for name, sum_so_far in sums.items() if piece.matrix.rows else ():
                getattr(kernels, f"add_{name}")(sum_so_far, piece)

        if curvature is not None:
            self.pieces = None if curvature == "hessian" else pieces
            sums["bend"] = torch.as_tensor(sum(bends), dtype=torch.float64, device=x.device)
            sums["curvature_rows"] = scalar(rows, x.device)
        return sums | {name: total(parts, x.device) for name, parts in scalars.items()}

    def product(self, vector: Tensor) -> Sums:
        assert self.pieces is not None
        product = self._kernels.product(self.pieces, vector)
        rows = sum(piece.matrix.rows for piece in self.pieces)
        return {"product": product, "curvature_rows": scalar(rows, vector.device)}


def _extra(name: str, kernels: Kernels, batch: Batch, fitted: Tensor) -> Tensor:
    if name == "spread":
        values = kernels.loss.residuals(fitted, batch.targets).square().sum(1)
    elif name == "errors":
        values = ~kernels.loss.correct(fitted, batch.targets)
    else:
        values = kernels.loss.least(batch.targets)
    return (values if batch.weights is None else values * batch.weights).sum(dtype=torch.float64)
