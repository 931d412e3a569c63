"""M ≈ the Hessian: the metric of the region, and the preconditioner of CG."""

import math
from typing import Any, Final

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dist_strme.linear.newton import cholesky
from dist_strme.native.buffers import empty, empty_like
from dist_strme.trust_region.optimizer import Stateful
from dist_strme.trust_region.problem import LinearShape
from dist_strme.trust_region.requests import Sketch

HESSIAN: Final = "hessian"
GRAM: Final = "gram"
DIAGONAL: Final = "moments"
ROWS: Final = "rows"

# Added to a unit diagonal, so that duplicate columns can be factored.
_JITTER = {torch.float32: 1e-7, torch.float64: 1e-13}
_ROWS_JITTER = 1e-18
# A singular value of the rows below this share of the largest is rounding error.
_RANK = 1e-13
# The L2 penalty is negligible once the loss's largest curvature is this many times l2.
_FELT = 1e6
# A float32 pivot or variance below this share of its diagonal entry is mostly rounding error.
_FLOAT32_FLOOR = 3e-5
_FLOAT32_SMALLEST = 1e-30
# Only a share of the diagonal, as in LIBLINEAR: all of it would scatter the many eigenvalues at l2.
_DIAGONAL_SHARE = 0.2


class Metric(Stateful):
    """One of four kinds, each unchanged by the scale of the features.

    ``hessian`` is the sampled Hessian itself. ``gram`` is its mean diagonal block, used for every output.
    ``moments`` is that block's diagonal once the features are centred. ``rows`` is that block again, from a
    QR factorisation of the rows, which keeps twice the digits and is cheap where there are fewer rows than
    features.

    Attributes:
        diagonal: The Hessian's diagonal, of shape (width, outputs) or (width, 1).
        basis: For ``rows``, orthonormal columns that span the rows, if there are fewer rows than features.
        lines: For ``rows``, the indices of the requested features and of the intercept; None for all.
        flat: For ``rows``, whether the objective is constant outside ``basis``, so that no step is to go
            there.
        singular: Whether the matrix had a pivot no larger than rounding error.
    """

    saved = ("kind", "l2", "diagonal", "scale", "factor", "basis", "lines", "singular", "flat")

    def __init__(self, shape: LinearShape, l2: float) -> None:
        self.shape, self.l2 = shape, l2
        self.kind: str | None = None
        self.diagonal = self.scale = self.factor = torch.empty(0)
        self.basis: Tensor | None = None
        self.lines: Tensor | None = None
        self.singular = self.flat = False

    def fit(
        self, kind: str, sums: Tensor, rows: int, damping: Tensor | None, lowest: Tensor | None
    ) -> tuple[bool, bool]:
        """Fit M to ``sums`` over ``rows`` rows, with a damping per feature and a ``lowest_curvature``.

        Returns whether float32 would be precise enough, and whether every curvature was already at least
        ``lowest``.
        """
        self.kind, self.basis = kind, None
        if kind == DIAGONAL:
            return self._fit_diagonal(sums, rows, damping, lowest)
        precision, width, outputs = sums.dtype, self.shape.width, len(sums) // self.shape.width
        # On the host, where so few numbers take less time than to launch an operation.
        diagonal = np.divide(_on_host(sums.diagonal()), rows, dtype=float).reshape(width, outputs)
        diagonal = self._penalise(diagonal, _on_host(damping))
        self.diagonal = torch.from_numpy(diagonal.copy()).to(sums.device)
        smallest, largest = diagonal.min(), diagonal.max()
        in_range = bool(smallest >= _FLOAT32_SMALLEST and largest <= 1 / _FLOAT32_SMALLEST)
        complete = _raise_to(diagonal, _on_host(lowest))
        if not largest < math.inf:
            # The squares have overflowed. No direction may look flat or steep on that account.
            self.scale, self.factor = self.diagonal.new_full((len(sums), 1), math.nan), sums.double()
            return False, True
        if self._has_gauge and kind == HESSIAN:
            # The loss is flat along a shift of all outputs. No step goes there, so any curvature will do.
            curvatures = diagonal.mean(1) / outputs
            sums = empty(sums.shape, torch.float64, sums.device).copy_(sums)
            by_feature = sums.view(width, outputs, width, outputs).diagonal(dim1=0, dim2=2)
            by_feature += torch.from_numpy(rows * curvatures).to(sums.device)
            diagonal += curvatures[:, None]
        diagonal[diagonal == 0] = 1
        self.scale = torch.from_numpy(diagonal.reshape(-1, 1) ** -0.5).to(sums.device)

        # Free the old factor before allocating the new one.
        jitter, self.factor = _JITTER[precision], torch.empty(0)
        while True:
            self.factor, pivot = cholesky.factorise(sums, self.scale, 1 / rows, jitter)
            if pivot > 0 or jitter > 1:
                self.singular = pivot < 100 * jitter and precision == torch.float64
                return jitter == _JITTER[precision] and pivot >= _FLOAT32_FLOOR and in_range, complete
            jitter *= 100

    def fit_rows(self, sketch: Sketch, rows: int, features: Tensor | None) -> None:
        """M = S⁻¹(BᵀB + I)S⁻¹, for the rows B scaled by S = penalty^(-1/2). ``features`` are the sketch's."""
        shape, weights, probabilities = self.shape, sketch.weights, sketch.probabilities
        weights = weights if probabilities is None else weights * probabilities * (1 - probabilities)
        matrix = weights.new_zeros(
            len(weights), (shape.features if features is None else len(features)) + shape.intercept
        )
        if sketch.lengths is None or sketch.columns is None:
            matrix[:, : sketch.values.shape[1]] = sketch.values
        else:
            matrix[torch.repeat_interleave(sketch.lengths), sketch.columns] = sketch.values
        if shape.intercept:
            matrix[:, -1] = 1
        matrix *= (weights.mean(1, keepdim=True) / rows).sqrt_()
        self.lines = (
            features
            if features is None or not shape.intercept
            else F.pad(features, (0, 1), value=shape.features)
        )
        lines = slice(None) if self.lines is None else self.lines
        self.diagonal = matrix.new_zeros(shape.width, 1)
        self.diagonal[lines] = torch.linalg.vector_norm(matrix, dim=0).square_()[:, None]
        ridge = self.diagonal * _ROWS_JITTER
        ridge[: shape.features].clamp_(min=self._ridge(ridge))
        self.kind, self.scale, self.basis = ROWS, ridge.masked_fill_(ridge == 0, 1).rsqrt_(), None
        matrix *= self.scale[lines].T
        self.flat = False
        if not self.l2:
            _, sizes, directions = torch.linalg.svd(matrix, full_matrices=False)
            kept = sizes > _RANK * sizes[0]
            self.basis, self.factor = directions[kept].T, torch.diag(sizes[kept].square().add_(1).sqrt_())
            return
        if len(matrix) < matrix.shape[1]:
            self.basis, triangle = torch.linalg.qr(matrix.T)
            matrix = triangle.T
        identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        self.factor = torch.linalg.qr(torch.cat([matrix, identity]), mode="r").R.T

    def confine(self, gradient: Tensor, noise: float) -> None:
        """Without a penalty, steps outside the rows' span would be rounding error that is never undone.

        They are left out, unless the gradient there is above ``noise``, as when a row's curvature underflows.
        """
        assert self.basis is not None
        table = gradient.double().view(len(self.scale), -1) * self.scale
        table = table if self.lines is None else table[self.lines]
        self.flat = float(torch.linalg.vector_norm(table - self.basis @ (self.basis.T @ table))) <= noise

    def solve(self, vector: Tensor) -> Tensor:
        """M⁻¹·vector, in float64."""
        if self.kind == ROWS:
            result = vector.double().view(len(self.scale), -1) * self.scale
            lines = slice(None) if self.lines is None else self.lines
            result[lines] = self._solve_rows(result[lines])
            result = result.mul_(self.scale).reshape(-1)
        elif self.kind != DIAGONAL:
            result = cholesky.solve(self.factor, self.scale, vector.double())
        else:
            result = self._solve_diagonal(vector.double().view(len(self.scale), -1)).view(-1)
        if self._has_gauge:
            # Centre the step over the classes. An l2 that is not negligible pulls the weights' sums back to 0
            # by itself, so then only the intercepts need centring.
            felt = self.kind == DIAGONAL and float(self.diagonal.max()) < _FELT * self.least_l2
            free = result.view(self.shape.width, -1)[self.shape.features if felt else 0 :]
            free.sub_(free.mean(1, keepdim=True))
        return result

    def _solve_diagonal(self, table: Tensor) -> Tensor:
        if not self.shape.intercept:
            return torch.mul(table, self.scale, out=empty_like(table))
        result = torch.addcmul(table, self.factor, table[-1], value=-1, out=empty_like(table))
        result *= self.scale
        result[-1] -= self.factor[:, 0] @ result
        return result

    def _solve_rows(self, table: Tensor) -> Tensor:
        if (basis := self.basis) is None:
            return torch.cholesky_solve(table, self.factor)
        inside = basis.T @ table
        if self.flat:
            return basis @ torch.cholesky_solve(inside, self.factor)
        outside = table - basis @ inside
        # Projected twice, since the first time leaves rounding errors that dwarf the solution inside.
        return outside.addmm_(basis, torch.cholesky_solve(inside, self.factor) - basis.T @ outside)

    @property
    def least_l2(self) -> float:
        """The L2 strength of the least penalised feature."""
        return self.l2 * self.shape.least_factor

    @property
    def _has_gauge(self) -> bool:
        return self.shape.loss == "cross-entropy"

    def _fit_diagonal(
        self, sums: Tensor, rows: int, damping: Tensor | None, lowest: Tensor | None
    ) -> tuple[bool, bool]:
        precise = True
        totals, squares = sums.double().div_(rows).split(1, dim=1)
        if self.shape.intercept:
            self.factor = totals / squares[-1].clamp_min(1e-300)
            self.factor[-1] = 0
            variance = torch.addcmul(squares, self.factor, totals, value=-1)
            precise = bool((variance >= _FLOAT32_FLOOR * squares).all())
            # A constant column has only rounding error for a variance, which must not be magnified.
            variance = torch.where(variance > 1e-12 * squares, variance, squares).mul_(_DIAGONAL_SHARE)
        else:
            variance = squares * _DIAGONAL_SHARE
        complete = _raise_to(
            self._penalise(variance, damping), None if lowest is None else lowest * _DIAGONAL_SHARE
        )
        in_range = float(variance.max()) < 1 / _FLOAT32_SMALLEST
        self.scale = variance.masked_fill_(variance == 0, 1).reciprocal_()
        self.diagonal = squares
        if not bool(squares.sum().isfinite()):
            self.scale.fill_(math.nan)
            return False, True
        return precise and in_range and float(self.scale.max()) < 1 / _FLOAT32_SMALLEST, complete

    def _ridge(self, like: Any) -> Any:
        """l2, or with penalty factors a column of each feature's own, as a tensor or an array."""
        if self.shape.terms is None:
            return self.l2
        column = self.l2 * self.shape.terms[0, :, None]
        return torch.from_numpy(column).to(like) if isinstance(like, Tensor) else column

    def _penalise(self, diagonal: Any, damping: Any) -> Any:
        """Add l2 and the damping to ``diagonal``, a tensor or an array, in place."""
        diagonal[: self.shape.features] += self._ridge(diagonal)
        if damping is not None:
            diagonal += damping
        return diagonal


def _on_host(values: Tensor | None) -> Any:
    return None if values is None else values.cpu().numpy()


def _raise_to(diagonal: Any, lowest: Any) -> bool:
    """Raise ``diagonal``, a tensor or an array, to ``lowest`` in place. Return True if nothing was below."""
    if lowest is None:
        return True
    lowest = lowest.reshape(len(diagonal), -1)
    lowest = lowest if lowest.shape == diagonal.shape else lowest.mean(1)[:, None]
    if not (diagonal < lowest).any():
        return True
    diagonal[:] = diagonal.clip(min=lowest)
    return False


def lowest_curvature(gradient: Any, scale: float) -> Any:
    """Return a floor on each coordinate's curvature, for where rounding or sampling has left 0.

    Below the floor, that coordinate's model would promise many times the decrease that the objective has
    left. The floor scales with the feature as a true curvature would.
    """
    relative = gradient / (10 * scale or 1.0)
    relative *= relative
    return relative
