"""Sums at several points in one pass. The points stand side by side, as the outputs of one wide model."""

from dataclasses import replace

import torch
from torch import Tensor

from dist_strme.batches.rows import pieces
from dist_strme.objectives.linear.compiled import View
from dist_strme.objectives.linear.kernels import add_transposed, margins_of
from dist_strme.objectives.linear.losses import loss_of
from dist_strme.objectives.linear.rows import LinearBatch
from dist_strme.optimize.problem import LinearShape

# The margins that are held at once.
_MARGINS = {"cpu": 1 << 17, "cuda": 1 << 24}


class PointSums:
    """``points`` has one in each row, and so have the results.

    Attributes:
        losses: The weighted sums so far.
    """

    def __init__(self, shape: LinearShape, points: Tensor, with_gradients: bool) -> None:
        self._shape, self._count, self._loss = shape, len(points), loss_of(shape)
        self._wide = replace(shape, outputs=shape.outputs * len(points))
        self._table = points.view(len(points), shape.width, -1).transpose(0, 1).reshape(shape.width, -1)
        self._gradients = torch.zeros_like(self._table) if with_gradients else None
        self.losses = points.new_zeros(len(points), dtype=torch.float64)

    def add(self, batch: LinearBatch, weights: Tensor | None) -> None:
        most = max(_MARGINS[self.losses.device.type] // self._wide.outputs, 256)
        for rows in pieces(slice(0, len(batch)), most):
            assert isinstance(rows, slice)
            self._add(batch, rows, None if weights is None else weights[rows])

    def gradients(self) -> Tensor:
        assert self._gradients is not None
        return self._gradients.view(self._shape.width, self._count, -1).transpose(0, 1).flatten(1)

    def _add(self, batch: LinearBatch, rows: slice, weights: Tensor | None) -> None:
        matrix = batch.inputs.take(rows)
        matrix = matrix.restricted(None) if isinstance(matrix, View) else matrix
        margins = margins_of(matrix, self._table, self._wide).contiguous()
        weights = margins.new_ones(len(margins)) if weights is None else weights
        if batch.offsets is not None:
            margins += batch.offsets[rows, None]
        if self._shape.log_link:
            # A row with no weight must not overflow.
            margins.masked_fill_(weights[:, None] == 0, 0)
        targets = batch.targets[rows].repeat_interleave(self._count, 0)
        losses, fitted = self._loss.evaluate(margins.view(len(targets), -1), targets)
        self.losses += weights.double() @ losses.view(len(weights), -1).double()
        if self._gradients is not None:
            residuals = self._loss.residuals(fitted, targets).reshape(len(weights), -1)
            add_transposed(self._gradients, matrix, residuals * weights[:, None], self._wide)
