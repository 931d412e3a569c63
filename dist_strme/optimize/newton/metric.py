"""M ≈ the Hessian: the metric of the region, and the preconditioner of CG."""

from typing import Final

import torch
from torch import Tensor

from dist_strme.optimize.optimizer import Stateful
from dist_strme.optimize.problem import LinearShape

HESSIAN: Final = "hessian"
GRAM: Final = "gram"
DIAGONAL: Final = "moments"

# Added to a unit diagonal, so that duplicate columns can be factored.
_JITTER = {torch.float32: 1e-7, torch.float64: 1e-13}
# A float32 pivot or variance below this share of its diagonal entry is mostly rounding error.
_FLOAT32_FLOOR = 3e-5
_FLOAT32_SMALLEST = 1e-30
# Only a share of the diagonal, as in LIBLINEAR: all of it would scatter the many eigenvalues at l2.
_DIAGONAL_SHARE = 0.05


class Metric(Stateful):
    """One of three kinds, each unchanged by the scale of the features.

    ``hessian`` is the sampled Hessian itself. ``gram`` is its mean diagonal block, used for every output.
    ``moments`` is that block's diagonal once the features are centred.

    Attributes:
        diagonal: Of the Hessian, of shape (width, outputs) or (width, 1).
    """

    saved = ("kind", "diagonal", "scale", "factor")

    def __init__(self, shape: LinearShape, l2: float) -> None:
        self.shape, self.l2 = shape, l2
        self.kind: str | None = None
        self.diagonal = self.scale = self.factor = torch.empty(0)

    def fit(self, kind: str, sums: Tensor, rows: int, damping: Tensor | None) -> bool:
        """Take the sums of ``rows`` rows, and a damping for each feature. False if too imprecise."""
        self.kind = kind
        if kind == DIAGONAL:
            return self._fit_diagonal(sums, rows, damping)
        precision = sums.dtype
        matrix = sums.double().div_(rows)
        width, outputs = self.shape.width, len(matrix) // self.shape.width
        diagonal = self._penalise(matrix.diagonal().view(width, outputs), damping)
        self.diagonal = diagonal.clone()
        underflow = float(diagonal.min()) < _FLOAT32_SMALLEST
        if self._has_gauge and kind == HESSIAN:
            # The loss is flat along a shift of all outputs. No step goes there, so any curvature will do.
            by_feature = matrix.view(width, outputs, width, outputs).diagonal(dim1=0, dim2=2)
            by_feature += diagonal.mean(1) / outputs
        diagonal.masked_fill_(diagonal == 0, 1)
        self.scale = matrix.diagonal().rsqrt()[:, None]
        matrix.mul_(self.scale).mul_(self.scale.T)

        jitter = _JITTER[precision]
        while True:
            matrix.diagonal().fill_(1 + jitter)
            self.factor, failed = torch.linalg.cholesky_ex(matrix)
            pivot = 0.0 if failed else float(self.factor.diagonal().min()) ** 2
            if pivot > 0 or jitter > 1:
                return jitter == _JITTER[precision] and pivot >= _FLOAT32_FLOOR and not underflow
            jitter *= 100

    def solve(self, vector: Tensor) -> Tensor:
        """M⁻¹·vector, in float64."""
        table = vector.double().view(len(self.scale), -1)
        if self.kind != DIAGONAL:
            result = torch.cholesky_solve(table * self.scale, self.factor).mul_(self.scale)
        elif self.shape.intercept:
            result = torch.addcmul(table, self.factor, table[-1], value=-1).mul_(self.scale)
            result[-1] -= torch.linalg.vecdot(self.factor, result, dim=0)
        else:
            result = table * self.scale
        result = result.reshape(self.shape.width, -1)
        return (result.sub_(result.mean(1, keepdim=True)) if self._has_gauge else result).reshape(-1)

    @property
    def _has_gauge(self) -> bool:
        return self.shape.loss == "cross-entropy"

    def _fit_diagonal(self, sums: Tensor, rows: int, damping: Tensor | None) -> bool:
        precise = True
        totals, squares = sums.double().div_(rows).split(1, dim=1)
        if self.shape.intercept:
            self.factor = totals / squares[-1].clamp_min(1e-300)
            self.factor[-1] = 0
            variance = torch.addcmul(squares, self.factor, totals, value=-1)
            precise = bool((variance >= _FLOAT32_FLOOR * squares).all())
            variance = variance.clamp_(min=squares * 1e-12).mul_(_DIAGONAL_SHARE)
        else:
            variance = squares * _DIAGONAL_SHARE
        self._penalise(variance, damping)
        self.scale = variance.masked_fill_(variance == 0, 1).reciprocal_()
        self.diagonal = squares
        return precise and bool(squares.sum().isfinite()) and float(variance.max()) < 1 / _FLOAT32_SMALLEST

    def _penalise(self, diagonal: Tensor, damping: Tensor | None) -> Tensor:
        diagonal[: self.shape.features] += self.l2
        return diagonal if damping is None else diagonal.add_(damping)
