"""A Kronecker factor: the second moment of a layer's inputs, or of the gradients at its outputs.

A narrow factor is kept whole. A wide one is kept as its product with a fixed random matrix and its diagonal.
These give its leading directions (Nyström's approximation) and the diagonal of what those leave, at a cost
linear in the width. Tensors have one entry along their first dimension for each of several equal layers.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from dist_strme.permutation import uniform

# Above float32's rounding, so that the sketch of a singular factor can be factored.
_JITTER = 1e-6


def moment(rows: Tensor, columns: int) -> Tensor:
    """So many columns of rowsᵀ·rows. It is linear, so the moments of shards and iterations can be added."""
    width = rows.shape[-1]
    if columns == width:
        return rows.mT @ rows
    sketch = rows.mT @ (rows @ _probes(width, columns - 1, rows.dtype, rows.device))
    return torch.cat([sketch, rows.square().sum(-2).unsqueeze(-1)], -1)


@lru_cache(maxsize=256)
def _probes(width: int, rank: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    values = torch.from_numpy(uniform(np.arange(width * rank), width) - 0.5)
    return values.view(width, rank).float().to(device, dtype)


class Factor:
    """A moving average of moments, and a power of its damped inverse.

    Attributes:
        inverse: Has the moment's shape. For a sketch it is V and then d, and stands for diag(d) − V·Vᵀ.
    """

    def __init__(self, count: int, shape: tuple[int, int], like: Tensor) -> None:
        self.whole = shape[0] == shape[1]
        self.moment = like.new_zeros(count, *shape)
        self.inverse = torch.zeros_like(self.moment)

    def absorb(self, moment: Tensor, weights: Tensor) -> None:
        """A moment with the weight 0 need not be finite."""
        self.moment = torch.lerp(self.moment, moment.nan_to_num_(0, 0, 0), weights[:, None, None])

    def means(self) -> Tensor:
        """Of the eigenvalues."""
        return self.diagonal_of(self.moment).mean(1)

    def diagonal_of(self, moment: Tensor) -> Tensor:
        return moment.diagonal(dim1=1, dim2=2) if self.whole else moment[:, :, -1]

    def invert(self, damped: Tensor, power: float) -> None:
        """Renew the inverse, of (1 − damped)·moment / its mean eigenvalue + damped·I, to this power."""
        means, damped = self.means().double(), damped.double()
        matrix = self.moment.double() / means.clamp_min(torch.finfo(self.moment.dtype).tiny)[:, None, None]
        if self.whole:
            matrix.mul_((1 - damped)[:, None, None]).diagonal(dim1=1, dim2=2).add_(damped[:, None])
            inverse = _inverse(matrix, power)
        else:
            root = _nystrom(matrix[:, :, :-1])
            rest = (matrix[:, :, -1] - root.square().sum(2)).clamp_min_(0)
            diagonal = torch.lerp(rest, torch.ones_like(rest), damped[:, None])
            inverse = _low_rank_inverse(
                root * (1 - damped).sqrt()[:, None, None], diagonal[:, :, None], power
            )
        self.inverse = inverse.to(self.moment.dtype).contiguous()

    def solve(self, matrices: Tensor, dim: int, out: Tensor) -> Tensor:
        """The inverse times the matrices' columns (``dim`` 1) or rows (2).

        The result is in ``out``, unless that is ``matrices`` and the product cannot be made in place.
        """
        if self.whole:
            pair = (self.inverse, matrices) if dim == 1 else (matrices, self.inverse)
            return torch.bmm(*pair, out=None if out is matrices else out)
        root, diagonal = self.inverse[:, :, :-1], self.inverse[:, :, -1].contiguous().unsqueeze(3 - dim)
        left, right = (root, root.mT @ matrices) if dim == 1 else (matrices @ root, root.mT)
        return torch.mul(matrices, diagonal, out=out).baddbmm_(left, right, alpha=-1)


def _inverse(matrix: Tensor, power: float) -> Tensor:
    if power == 1:
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrix).L)
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.pow(-power)[:, None]) @ vectors.mT


def _nystrom(sketch: Tensor) -> Tensor:
    """U from Y = AΩ, such that U·Uᵀ = Y(ΩᵀY)⁻¹Yᵀ. The eigenvalues of A have the mean 1."""
    _, width, rank = sketch.shape
    values, vectors = torch.linalg.eigh(_probes(width, rank, sketch.dtype, sketch.device).T @ sketch)
    return sketch @ (vectors * (values.clamp_min(0) + _JITTER * width).rsqrt()[:, None])


def _low_rank_inverse(root: Tensor, diagonal: Tensor, power: float) -> Tensor:
    """V and d, such that diag(d) − V·Vᵀ is the inverse of D + U·Uᵀ.

    For a power p it is D^(−p/2)·(I + D^−½·U·Uᵀ·D^−½)^−p·D^(−p/2).
    """
    root = root * diagonal.rsqrt()
    values, vectors = torch.linalg.eigh(root.mT @ root)
    values = values.clamp_min(_JITTER)
    lengths = ((1 - (1 + values).pow(-power)) / values).sqrt()
    return torch.cat(
        [root @ (vectors * lengths[:, None]) * diagonal.pow(-power / 2), diagonal.pow(-power)], 2
    )
