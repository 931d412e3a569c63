"""Sums at several points in one pass. The points stand side by side, as the outputs of one wide model."""

from dataclasses import replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.linear.compiled import NativeKernels
from dist_strme.linear.kernels import Kernels, add_transposed, margins_of
from dist_strme.linear.rows import LinearBatch
from dist_strme.linear.views import View
from dist_strme.loaders.matrices import as_tensor
from dist_strme.loaders.rows import pieces

# The margins that are held at once.
_MARGINS = {"cpu": 1 << 17, "cuda": 1 << 24}


def sums_at_points(
    kernels: Kernels, batch: LinearBatch, weights: Tensor | None, points: NDArray[Any], with_gradients: bool
) -> Tensor:
    """For each row of ``points`` a row of float64: the weighted loss, and then its gradient if asked for."""
    shape, count, device = kernels.shape, len(points), batch.targets.device
    if isinstance(kernels, NativeKernels) and isinstance(batch.inputs, View) and shape.outputs == 1:
        return torch.from_numpy(kernels.at_points(batch, weights, points, with_gradients))
    wide = replace(shape, outputs=shape.outputs * count)
    table = as_tensor(points).to(device).view(count, shape.width, -1).transpose(0, 1).flatten(1)
    sums = table.new_zeros(count, 1 + points.shape[1] * with_gradients, dtype=torch.float64)
    gradients = torch.zeros_like(table) if with_gradients else None
    for rows in pieces(slice(0, len(batch)), max(_MARGINS[device.type] // wide.outputs, 256)):
        assert isinstance(rows, slice)
        matrix = batch.inputs.take(rows)
        matrix = matrix.restricted(None) if isinstance(matrix, View) else matrix
        margins = margins_of(matrix, table, wide).contiguous()
        own = margins.new_ones(len(margins)) if weights is None else weights[rows]
        if batch.offsets is not None:
            margins += batch.offsets[rows, None]
        if shape.log_link:
            # A row with no weight must not overflow.
            margins.masked_fill_(own[:, None] == 0, 0)
        targets = batch.targets[rows].repeat_interleave(count, 0)
        losses, fitted = kernels.loss.evaluate(margins.view(len(targets), -1), targets)
        sums[:, 0] += own.double() @ losses.view(len(own), -1).double()
        if gradients is not None:
            residuals = kernels.loss.residuals(fitted, targets).reshape(len(own), -1)
            add_transposed(gradients, matrix, residuals * own[:, None], wide)
    if gradients is not None:
        sums[:, 1:] = gradients.view(shape.width, count, -1).transpose(0, 1).flatten(1)
    return sums
