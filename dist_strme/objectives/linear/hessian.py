"""The Hessian of a linear model on a sample's rows, or on fewer rows drawn by their curvature."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dist_strme.objectives.linear import affine
from dist_strme.objectives.linear.losses import Loss
from dist_strme.objectives.matrices import Matrix, select
from dist_strme.objectives.rows import Batch
from dist_strme.objectives.windows import pieces
from dist_strme.optimize.problem import LinearShape

_DENSE_VALUES = 1 << 19


@dataclass(frozen=True)
class Piece:
    """Rows with their second derivatives in the margins.

    Attributes:
        bends: The weighted diagonal, with a column for each output or one for all.
        probabilities: For softmax, whose second derivative is weight·(diag(p) − p·pᵀ).
    """

    matrix: Matrix
    bends: Tensor
    probabilities: Tensor | None = None
    weights: Tensor | None = None

    def take(self, rows: slice) -> "Piece":
        parts = (None if part is None else part[rows] for part in (self.probabilities, self.weights))
        return Piece(self.matrix.take(rows), self.bends[rows], *parts)


def thinned(
    batch: Batch, loss: Loss, fitted: Tensor, kept: Tensor | None, chances: Tensor | None, dtype: torch.dtype
) -> Piece:
    """The piece of the ``kept`` rows, each weighted by the inverse of its chance; or of all rows."""
    matrix, weights = batch.inputs, batch.weights
    if kept is not None and chances is not None:
        # A host synchronisation: the number of rows sets the sizes of all that follows.
        rows = np.flatnonzero(kept.cpu().numpy())
        if len(rows) < len(kept):
            matrix, fitted, chances = matrix.take(rows), select(fitted, rows), select(chances, rows)
            weights = None if weights is None else select(weights, rows)
        weights = chances.reciprocal() if weights is None else weights / chances
    bends = loss.bends(fitted) if weights is None else loss.bends(fitted) * weights[:, None]
    if not loss.coupled:
        return Piece(matrix.astype(dtype), bends.to(dtype))
    weights = fitted.new_ones(len(fitted)) if weights is None else weights
    # Subnormal numbers would slow every product down manyfold.
    probabilities = fitted.clamp_min(1e-12 if dtype == torch.float32 else 1e-100).to(dtype)
    return Piece(matrix.astype(dtype), bends.to(dtype), probabilities, weights.to(dtype)[:, None])


class Hessian:
    """Sums over pieces, in ``like``'s type and on its device."""

    def __init__(self, shape: LinearShape, like: Tensor) -> None:
        self.shape = shape
        self.like = like

    def zeros(self, *size: int) -> Tensor:
        return self.like.new_zeros(size)

    def add_matrix(self, total: Tensor, piece: Piece) -> None:
        """Add the whole Hessian, in the order of x."""
        width, outputs = self.shape.width, self.shape.outputs
        if outputs == 1:
            self.add_gram(total, piece)
            return
        by_output = total.view(width, outputs, width, outputs).diagonal(dim1=1, dim2=3)
        for rows, part in self._dense(piece, width * outputs):
            if part.probabilities is None or part.weights is None:
                spread = rows[:, :, None] * part.bends[:, None, :]
                by_output += (rows.T @ spread.flatten(1)).view(width, width, -1)
                continue
            root = part.weights.sqrt()
            spread = (rows[:, :, None] * (part.probabilities * root)[:, None, :]).flatten(1)
            total.addmm_(spread.T, spread, alpha=-1)
            by_output += ((rows * root).T @ spread).view(width, width, outputs)

    def add_gram(self, total: Tensor, piece: Piece) -> None:
        """Add the mean of the Hessian's diagonal blocks, one for each output."""
        for rows, part in self._dense(piece, self.shape.width):
            total.addmm_(rows.T, rows * part.bends.mean(1, keepdim=True))

    def add_moments(self, squares: Tensor, sums: Tensor | None, piece: Piece) -> None:
        """Add the Hessian's diagonal, and its rows of the intercepts. Both are (width, outputs)."""
        bends = piece.bends.expand(-1, self.shape.outputs).contiguous()
        affine.add_transposed(squares, piece.matrix.squared(), bends, self.shape)
        if sums is not None:
            affine.add_transposed(sums, piece.matrix, bends, self.shape)

    def add_magnitudes(self, total: Tensor, piece: Piece) -> None:
        """Add each column's Σx² and Σx⁴, whose quotient is the square of a typical value that is not 0."""
        squared, ones = piece.matrix.squared(), self.like.new_ones(piece.matrix.rows, 1)
        affine.add_transposed(total[:, :1], squared, ones, self.shape)
        affine.add_transposed(total[:, 1:], squared.squared(), ones, self.shape)

    def product(self, pieces: list[Piece], vector: Tensor) -> Tensor:
        total = self.zeros(self.shape.width, self.shape.outputs)
        for piece in pieces:
            change = affine.margins(piece.matrix, vector, self.shape)
            if piece.probabilities is None or piece.weights is None:
                change *= piece.bends
            else:
                change *= piece.probabilities
                change.addcmul_(piece.probabilities, change.sum(1, keepdim=True), value=-1).mul_(
                    piece.weights
                )
            affine.add_transposed(total, piece.matrix, change, self.shape)
        return total.view(-1)

    def _dense(self, piece: Piece, row_values: int) -> Iterator[tuple[Tensor, Piece]]:
        most = max(math.ceil(_DENSE_VALUES / row_values), 512)
        for rows in pieces(slice(0, piece.matrix.rows), most):
            assert isinstance(rows, slice)
            part = piece.take(rows)
            yield affine.dense_rows(part.matrix, self.shape), part
