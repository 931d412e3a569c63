"""Each fold's least-squares Hessian, computed as that of all rows minus that of the rows left out."""

from collections.abc import Iterable

import torch
from torch import Tensor

from dist_strme.linear.kernels import Kernels
from dist_strme.linear.rows import LinearBatch, LinearRows

# If a fold keeps less than this fraction of a column's sum of squares, the subtraction loses too many digits.
_LEAST_KEPT = 1e-3


class FoldedHessians:
    def __init__(self, kernels: Kernels, rows: LinearRows, like: Tensor) -> None:
        self._kernels, self._rows, self._like = kernels, rows, like
        self._whole: Tensor | None = None

    def present(self) -> Tensor | None:
        """Return the current fold's Hessian, or None if the subtraction would lose too many digits."""
        if self._whole is None:
            self._whole = self._summed(self._rows.unfolded())
        kept = self._whole - self._summed(self._rows.left_out())
        precise = bool((kept.diagonal() >= _LEAST_KEPT * self._whole.diagonal()).all())
        return kept.mul_(self._rows.scale) if precise else None

    def _summed(self, batches: Iterable[LinearBatch]) -> Tensor:
        order, outputs = len(self._like), self._kernels.shape.outputs
        total = self._like.new_zeros(order, order, dtype=torch.float64)
        for batch in batches:
            # The curvature is the same at any residuals.
            piece, _ = self._kernels.thin(batch, self._like.new_zeros(len(batch), outputs), None, total.dtype)
            self._kernels.add_hessian(total, piece)
        return total
