"""The sums from which the coordinator builds a linear model's curvature."""

from collections.abc import Iterable

import torch
from torch import Tensor

from dist_strme.objectives.base import scalar
from dist_strme.objectives.linear.kernels import Kernels, Piece
from dist_strme.objectives.linear.visit import Visit, total
from dist_strme.objectives.rows import Batch
from dist_strme.optimize.oracle import Sums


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
