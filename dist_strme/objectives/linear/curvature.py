"""The sums from which the coordinator builds a linear model's curvature."""

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

from dist_strme.objectives.base import scalar
from dist_strme.objectives.linear.hessian import Hessian, Piece, thinned
from dist_strme.objectives.linear.losses import Loss
from dist_strme.objectives.linear.visit import Visit, total
from dist_strme.objectives.rows import Batch
from dist_strme.optimize.oracle import Sample, Sums
from dist_strme.optimize.problem import LinearShape
from dist_strme.permutation import uniform


class CurvatureSums:
    """
    Attributes:
        pieces: The rows that serve Hessian-vector products.
    """

    def __init__(self, shape: LinearShape, loss: Loss, seed: int) -> None:
        self.shape, self.loss, self.seed = shape, loss, seed
        self.pieces: list[Piece] | None = None
        self._hessian = Hessian(shape, torch.empty(0))
        self._draws: tuple[Sample | None, list[Tensor]] = (None, [])

    def sums(
        self,
        visit: Visit,
        batches: Iterable[Batch],
        curvature: str | None = None,
        rate: float | None = None,
        precision: str | None = None,
        extras: Iterable[str] = (),
    ) -> Sums:
        """
        Args:
            curvature: ``hessian`` gives the matrix. ``products`` keeps the rows for ``product``; so do
                ``gram``, which gives the mean diagonal block, and ``diagonal``, which gives ``squares`` and
                ``sums`` (see ``Hessian.add_moments``). All give ``bend``, the sum of the rows' traces.
            rate: A row counts with the chance min(1, rate·its trace), and is weighted up for it.
            precision: Of the curvature; by default that of x.
            extras: Any of ``magnitudes`` (see ``Hessian.add_magnitudes``), ``spread`` (Σ‖residual‖²),
                ``errors`` (misclassified rows that have weight) and ``least`` (the lowest possible loss).
        """
        device = visit.point.device
        dtype = getattr(torch, precision) if precision else visit.point.dtype
        self._hessian = Hessian(self.shape, visit.point.new_empty(0, dtype=dtype))
        sums = self._zeros(curvature, "magnitudes" in extras)
        names = [name for name in extras if name != "magnitudes"]
        scalars: dict[str, list[Tensor]] = defaultdict(list)
        pieces, rows = [], 0
        if self._draws[0] != visit.sample:
            self._draws = (visit.sample, [])

        for index, (batch, fitted) in enumerate(zip(batches, visit.fitted, strict=True)):
            for name in names:
                scalars[name].append(self._extra(name, batch, fitted))
            if curvature is None:
                continue
            bends = self.loss.bends(fitted)
            traces = bends[:, 0] if bends.shape[1] == 1 else bends.sum(1)
            traces = traces if batch.weights is None else traces * batch.weights
            scalars["bend"].append(traces.sum(dtype=torch.float64))
            chances = None if rate is None else (traces * rate).clamp_(max=1)
            kept = None if chances is None else self._draw(index, batch, fitted) < chances
            piece = thinned(batch, self.loss, fitted, kept, chances, dtype)
            rows += piece.matrix.rows
            self._add(sums, piece)
            if curvature != "hessian":
                pieces.append(piece)

        if curvature is not None:
            names.append("bend")
            sums["curvature_rows"] = scalar(rows, device)
            self.pieces = None if curvature == "hessian" else pieces
        return sums | {name: total(scalars[name], device) for name in names}

    def product(self, vector: Tensor) -> Sums:
        assert self.pieces is not None
        product = self._hessian.product(self.pieces, vector.to(self._hessian.like.dtype))
        rows = sum(piece.matrix.rows for piece in self.pieces)
        return {"product": product.to(vector.dtype), "curvature_rows": scalar(rows, vector.device)}

    def _zeros(self, curvature: str | None, magnitudes: bool) -> Sums:
        width, outputs = self.shape.width, self.shape.outputs
        shapes = {"magnitudes": (width, 2)} if magnitudes else {}
        if curvature == "hessian":
            shapes["hessian"] = (width * outputs, width * outputs)
        elif curvature == "gram":
            shapes["gram"] = (width, width)
        elif curvature == "diagonal":
            shapes["squares"] = (width, outputs)
            if self.shape.intercept:
                shapes["sums"] = (width, outputs)
        return {name: self._hessian.zeros(*shape) for name, shape in shapes.items()}

    def _add(self, sums: Sums, piece: Piece) -> None:
        if piece.matrix.rows == 0:
            return
        if "hessian" in sums:
            self._hessian.add_matrix(sums["hessian"], piece)
        if "gram" in sums:
            self._hessian.add_gram(sums["gram"], piece)
        if "squares" in sums:
            self._hessian.add_moments(sums["squares"], sums.get("sums"), piece)
        if "magnitudes" in sums:
            self._hessian.add_magnitudes(sums["magnitudes"], piece)

    def _draw(self, index: int, batch: Batch, like: Tensor) -> Tensor:
        draws = self._draws[1]
        if index == len(draws):
            draws.append(torch.from_numpy(uniform(batch.numbers, self.seed)).to(like))
        return draws[index]

    def _extra(self, name: str, batch: Batch, fitted: Tensor) -> Tensor:
        if name == "spread":
            values = self.loss.residuals(fitted, batch.targets).square().sum(1)
        elif name == "errors":
            values = ~self.loss.correct(fitted, batch.targets)
        else:
            values = self.loss.least(batch.targets)
        return (values if batch.weights is None else values * batch.weights).sum(dtype=torch.float64)
