"""A linear model's sums over one batch, in torch: for any device, type and matrix."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.linear.losses import loss_of
from dist_strme.linear.rows import LinearBatch
from dist_strme.loaders.matrices import Dense, DeviceSparse, HostSparse, Matrix, select
from dist_strme.loaders.rows import pieces
from dist_strme.permutation import uniform
from dist_strme.trust_region.problem import LinearShape

_DENSE_VALUES = 1 << 18
_STRIPS, _NARROWEST_STRIP = 6, 96


@dataclass(frozen=True)
class HessianRows:
    """Rows with their second derivatives in the margins.

    Attributes:
        curvatures: The weighted diagonal, with a column for each output; or one, with their mean.
        probabilities: For softmax, whose second derivative is weight·(diag(p) − p·pᵀ).
    """

    matrix: Matrix
    curvatures: Tensor
    probabilities: Tensor | None = None
    weights: Tensor | None = None

    def take(self, rows: slice) -> "HessianRows":
        parts = (None if part is None else part[rows] for part in (self.probabilities, self.weights))
        return HessianRows(self.matrix.take(rows), self.curvatures[rows], *parts)


class Kernels:
    """Each ``add_`` method is at least as precise as the total that it adds to.

    Only the compiled subclass uses ``threads``.
    """

    def __init__(self, shape: LinearShape, seed: int, threads: int = 1) -> None:
        self.shape, self.seed, self.threads, self.loss = shape, seed, threads, loss_of(shape)

    def sweep(self, batch: LinearBatch, x: Tensor, gradient: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each row's weighted loss, and ``Loss.evaluate``'s ``fitted``. Adds to ``gradient`` if given."""
        margins = margins_of(batch.inputs, x, self.shape)
        if batch.offsets is not None:
            margins += batch.offsets[:, None]
        if batch.weights is not None and self.shape.log_link:
            # A row with no weight must not overflow.
            margins.masked_fill_(batch.weights[:, None] == 0, 0)
        losses, fitted = self.loss.evaluate(margins, batch.targets)
        if gradient is not None:
            residuals = self.loss.residuals(fitted, batch.targets)
            residuals = residuals if batch.weights is None else residuals * batch.weights[:, None]
            add_transposed(gradient.view(self.shape.width, -1), batch.inputs, residuals, self.shape)
        return losses if batch.weights is None else losses.mul_(batch.weights), fitted

    def thin(
        self, batch: LinearBatch, fitted: Tensor, rate: float | None, dtype: torch.dtype
    ) -> tuple[HessianRows, Any]:
        """Subsample the rows: keep each with probability p = min(1, rate·its trace), and weight it by 1/p.

        Also returns the sum of all rows' weighted traces. A rate of None keeps every row.
        """
        matrix, curvatures = batch.inputs, self.loss.curvatures(fitted)
        weights = fitted.new_ones(len(fitted)) if batch.weights is None else batch.weights
        traces = curvatures.sum(1).mul_(weights)
        if rate is not None:
            chances = (traces * rate).clamp_(max=1)
            # A host synchronisation: the number of rows sets the sizes of all that follows.
            rows = np.flatnonzero(uniform(batch.numbers, self.seed) < chances.cpu().numpy())
            weights = weights / chances
            if len(rows) < len(batch):
                matrix = matrix.take(rows)
                fitted, curvatures, weights = (
                    select(values, rows) for values in (fitted, curvatures, weights)
                )
        weights = weights[:, None]
        parts = [curvatures * weights]
        if self.loss.coupled:
            parts += [_without_subnormals(fitted, dtype), weights]
        return HessianRows(matrix.astype(dtype), *(part.to(dtype) for part in parts)), traces.sum(
            dtype=torch.float64
        )

    def add_hessian(
        self, total: Tensor, piece: HessianRows, features: NDArray[np.int32] | None = None
    ) -> None:
        """Add the Hessian of ``features`` (None for all) and the intercepts, ordered as in x."""
        if features is not None:
            matrix = self.restricted(piece.matrix, features).to(total.device)
            narrow = Kernels(replace(self.shape, features=len(features)), self.seed)
            narrow.add_hessian(total, replace(piece, matrix=matrix))
            return
        width, outputs = self.shape.width, self.shape.outputs
        if outputs == 1:
            self.add_gram(total, piece)
            return
        by_output = total.view(width, outputs, width, outputs).diagonal(dim1=1, dim2=3)
        paired = PairSums(width, outputs, total) if self.loss.coupled and _pairs_pay(width, outputs) else None
        for rows, part in self._dense(piece, paired.row_values if paired else len(total), total.dtype):
            if part.probabilities is None or part.weights is None:
                spread = rows[:, :, None] * part.curvatures[:, None, :]
                by_output += (rows.T @ spread.flatten(1)).view(width, width, -1)
                continue
            rows = rows * part.weights.sqrt().to(total.dtype)
            probabilities = _without_subnormals(part.probabilities, total.dtype)
            if paired:
                paired.add(rows, probabilities)
                continue
            spread = (rows[:, :, None] * probabilities[:, None, :]).flatten(1)
            total.addmm_(spread.T, spread, alpha=-1)
            by_output += (rows.T @ spread).view(width, width, outputs)
        if paired:
            paired.add_to(total)

    def add_gram(self, total: Tensor, piece: HessianRows) -> None:
        """The mean of the Hessian's diagonal blocks, of which there is one for each output."""
        # It is symmetric, so each strip is computed only up to the diagonal.
        edges = [*range(0, len(total), max(-(-len(total) // _STRIPS), _NARROWEST_STRIP)), len(total)]
        strips = list(pairwise(edges))
        for rows, part in self._dense(piece, self.shape.width, total.dtype):
            weighted = rows * part.curvatures.mean(1, keepdim=True).to(total.dtype)
            for low, high in strips:
                total[low:high, :high].addmm_(rows[:, low:high].T, weighted[:, :high])
        for low, high in strips[1:]:
            total[:low, low:high] = total[low:high, :low].T

    def add_moments(self, total: Tensor, piece: HessianRows) -> None:
        """Add each column's Σ curvature·x and Σ curvature·x²: ``add_gram``'s intercept row and diagonal."""
        curvatures, matrix = (
            piece.curvatures.mean(1, keepdim=True).to(total),
            piece.matrix.astype(total.dtype),
        )
        add_transposed(total[:, :1], matrix, curvatures, self.shape)
        add_transposed(total[:, 1:], matrix.squared(), curvatures, self.shape)

    def add_magnitudes(self, total: Tensor, piece: HessianRows) -> None:
        """Each column's Σx² and Σx⁴, whose quotient is the square of a typical value that is not 0."""
        squared, ones = piece.matrix.astype(total.dtype).squared(), total.new_ones(piece.matrix.rows, 1)
        add_transposed(total[:, :1], squared, ones, self.shape)
        add_transposed(total[:, 1:], squared.squared(), ones, self.shape)

    def product(self, pieces: list[HessianRows], vector: Tensor) -> Tensor:
        """The Hessian times ``vector``, in the vector's type."""
        total = torch.zeros_like(vector)
        for piece in pieces:
            change = margins_of(piece.matrix, vector.to(piece.curvatures.dtype), self.shape)
            if piece.probabilities is None or piece.weights is None:
                change *= piece.curvatures
            else:
                change *= piece.probabilities
                change.addcmul_(piece.probabilities, change.sum(1, keepdim=True), value=-1).mul_(
                    piece.weights
                )
            add_transposed(total.view(self.shape.width, -1), piece.matrix, change, self.shape)
        return total

    def restricted(self, matrix: Matrix, features: NDArray[np.int32] | None) -> Dense | HostSparse:
        """Return the columns ``features`` (None for all). Sparse rows move to the host for SciPy to index."""
        if isinstance(matrix, DeviceSparse):
            parts = matrix.values.cpu().numpy(), matrix.columns.cpu().numpy(), matrix.starts
            matrix = HostSparse(scipy.sparse.csr_array(parts, (matrix.rows, matrix.width)))
        assert isinstance(matrix, Dense | HostSparse)
        if features is None:
            return matrix
        if isinstance(matrix, HostSparse):
            return HostSparse(matrix.csr[:, features])
        return Dense(matrix.values.index_select(1, torch.from_numpy(features).to(matrix.values.device)))

    def close(self) -> None:
        """Free the working memory."""

    def _dense(
        self, piece: HessianRows, row_values: int, dtype: torch.dtype
    ) -> Iterator[tuple[Tensor, HessianRows]]:
        for rows in pieces(slice(0, piece.matrix.rows), max(math.ceil(_DENSE_VALUES / row_values), 512)):
            assert isinstance(rows, slice)
            part = piece.take(rows)
            yield with_ones(part.matrix.dense().to(dtype), self.shape), part


def _without_subnormals(probabilities: Tensor, dtype: torch.dtype) -> Tensor:
    """Clamp tiny probabilities, whose products would be subnormal and make BLAS many times slower."""
    return probabilities.clamp_min(1e-12 if dtype == torch.float32 else 1e-100).to(dtype)


def margins_of(matrix: Matrix, x: Tensor, shape: LinearShape) -> Tensor:
    """[X 1]·x, of shape (rows, outputs)."""
    table = x.view(shape.width, shape.outputs)
    values = matrix.times(table[: shape.features])
    return values.add_(table[-1]) if shape.intercept else values


def add_transposed(total: Tensor, matrix: Matrix, right: Tensor, shape: LinearShape) -> None:
    """Add [X 1]ᵀ·right to ``total``, of shape (width, columns of right)."""
    total[: shape.features] += matrix.transposed_times(right)
    if shape.intercept:
        total[-1] += right.sum(0)


def with_ones(values: Tensor, shape: LinearShape) -> Tensor:
    """Return [X 1]: ``values`` with a column of ones appended if the model has an intercept."""
    return torch.cat([values, values.new_ones(len(values), 1)], 1) if shape.intercept else values


def _pairs_pay(width: int, outputs: int) -> bool:
    """With few classes, forming the pairs of features costs more than it saves."""
    return outputs >= 5 and width <= 128


class PairSums:
    """The softmax Hessian by pairs of features and pairs of classes, in a quarter of the multiplications.

    H[i, a, j, b] = −Σ weight·xᵢxⱼ·pₐp_b for a ≠ b, which is symmetric in i, j and in a, b.
    """

    def __init__(self, width: int, outputs: int, like: Tensor) -> None:
        self._width, self._outputs = width, outputs
        self._features = torch.triu_indices(width, width, device=like.device)
        self._classes = torch.triu_indices(outputs, outputs, 1, device=like.device)
        self._sums = like.new_zeros(self._features.shape[1], self._classes.shape[1])
        self.row_values = sum(self._sums.shape)

    def add(self, rows: Tensor, probabilities: Tensor) -> None:
        """``rows`` are scaled by the root of their weights."""
        self._sums.addmm_(
            _products(rows, self._features), _products(probabilities, self._classes).T, alpha=-1
        )

    def add_to(self, hessian: Tensor) -> None:
        (i, j), (a, b), width, outputs = self._features, self._classes, self._width, self._outputs
        blocks = self._sums.new_zeros(len(i), outputs * outputs).index_copy_(1, a * outputs + b, self._sums)
        blocks = blocks.view(-1, outputs, outputs)
        blocks = blocks + blocks.transpose(1, 2)
        # Each row of diag(p) − p·pᵀ sums to zero.
        blocks.diagonal(dim1=1, dim2=2).copy_(-blocks.sum(2))
        places = i.new_empty(width, width)
        places[i, j] = places[j, i] = torch.arange(len(i), device=i.device)
        whole = blocks.index_select(0, places.view(-1)).view(width, width, outputs, outputs)
        hessian.view(width, outputs, width, outputs).add_(whole.permute(0, 2, 1, 3))


def _products(values: Tensor, pairs: Tensor) -> Tensor:
    columns = values.T.contiguous()
    return columns.index_select(0, pairs[0]).mul_(columns.index_select(0, pairs[1]))
