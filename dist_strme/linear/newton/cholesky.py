"""The Cholesky factor of a matrix that is scaled to a unit diagonal: compiled, or in torch on any device."""

from typing import Any

import torch
from torch import Tensor

from dist_strme.native import LARGEST_TILED, find
from dist_strme.native.buffers import empty


def factorise(matrix: Tensor, scale: Tensor, weight: float, jitter: float) -> tuple[Tensor, float]:
    """Factor weight·S·matrix·S, with its diagonal set to 1 + jitter.

    Returns the lower factor and the smallest pivot, which is 0 if the factorisation failed.
    ``scale`` is S's diagonal, as a column of float64.
    """
    if (library := _library(scale)) is not None:
        upper, matrix = empty(matrix.shape, scale.dtype, scale.device), matrix.contiguous()
        given = matrix.data_ptr(), matrix.dtype == torch.float32, scale.data_ptr(), weight, jitter
        return upper.T, library.factor_scaled(len(matrix), *given, upper.data_ptr())
    scaled = (matrix * (weight * scale)).mul_(scale.T)
    scaled.diagonal().fill_(1 + jitter)
    factor, failed = torch.linalg.cholesky_ex(scaled)
    return factor, 0.0 if failed else float(factor.diagonal().min()) ** 2


def solve(factor: Tensor, scale: Tensor, vector: Tensor) -> Tensor:
    """Return S·(factor·factorᵀ)⁻¹·S·V, shaped like ``vector``.

    V is the float64 ``vector`` viewed as a matrix with one row per entry of ``scale``.
    """
    order = len(scale)
    if (library := _library(scale)) is None:
        # torch.cholesky_solve would copy the factor, which takes longer than the two solves.
        half = torch.linalg.solve_triangular(factor, vector.view(order, -1) * scale, upper=False)
        return torch.linalg.solve_triangular(factor.T, half, upper=True).mul_(scale).reshape(vector.shape)
    upper = factor if factor.stride() == (1, order) else factor.T.contiguous()
    result, vector = vector.new_empty(vector.shape), vector.contiguous()
    addresses = upper.data_ptr(), scale.data_ptr(), vector.data_ptr(), result.data_ptr()
    if not library.solve_scaled(order, vector.numel() // order, *addresses):
        raise MemoryError(f"There is no memory for a Cholesky solve on {vector.numel():,} values.")
    return result


def _library(scale: Tensor) -> Any:
    return find() if scale.is_cpu and 0 < scale.shape[0] <= LARGEST_TILED else None
