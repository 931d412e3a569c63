"""One side of the Kronecker metric for several equal matrices, in diagonal blocks."""

import math

import torch
from torch import Tensor

from dist_strme.networks.products import exact_products


class Factor:
    """A moving average of X·Xᵀ, and its inverse square root. X has a row for each of the side's places.

    Attributes:
        moment, root: Their shape is (matrices, blocks, block width, block width).
    """

    def __init__(self, count: int, width: int, widest: int, like: Tensor) -> None:
        # Equal blocks make one batch. A side of prime length beyond the widest is therefore diagonal.
        self._block = block = next(size for size in range(min(width, widest), 0, -1) if width % size == 0)
        self.moment = like.new_zeros(count, width // block, block, block)
        self.root = torch.zeros_like(self.moment)
        _diagonal(self.root).fill_(1)

    def whiten(self, matrices: Tensor) -> Tensor:
        if self._block == 1:
            return matrices * self.root[..., 0]
        return (self.root @ matrices.unflatten(1, (-1, self._block))).flatten(1, 2)

    def absorb(self, matrices: Tensor, weight: float) -> None:
        blocks = matrices.unflatten(1, (-1, self._block)).flatten(0, 1)
        self.moment.flatten(0, 1).baddbmm_(blocks, blocks.mT, beta=1 - weight, alpha=weight)

    def renew(self, damping: float) -> None:
        """The moment is scaled to a mean eigenvalue of 1 first, so the root has no units."""
        means = _diagonal(self.moment).mean((1, 2)).clamp_min_(torch.finfo(self.moment.dtype).tiny)
        scaled = (self.moment / means[:, None, None, None]).flatten(0, 1)
        # Each block is damped by its own mean too, which bounds its condition number.
        _diagonal(scaled).add_(_diagonal(scaled).mean(1, keepdim=True).clamp_min_(damping), alpha=damping)
        with exact_products(scaled.device):
            self.root.copy_(inverse_root(scaled, damping / self._block).view_as(self.root))


def inverse_root(matrices: Tensor, least: float) -> Tensor:
    """Of symmetric matrices whose eigenvalues are at least the share ``least`` of their Frobenius norm.

    This is the coupled Newton-Schulz iteration with the scaling of Chen and Chow, to about 1%. It is only
    products, so a GPU runs it for all matrices at once and never waits for the host.
    """
    if matrices.shape[-1] == 1:
        return matrices.rsqrt()
    norms = torch.linalg.matrix_norm(matrices, keepdim=True)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    root, inverse, low = matrices / norms, identity.expand_as(matrices), math.sqrt(least)
    while low < 0.99:
        # Slightly less than the best gain, at which rounding could take the largest eigenvalue through zero.
        gain = math.sqrt(3 / (1 + low + low * low)) * (0.98 if low < 0.5 else 1)
        step = torch.baddbmm(identity, inverse, root, beta=1.5 * gain, alpha=-0.5 * gain**3)
        low = 1.5 * gain * low - 0.5 * (gain * low) ** 3
        root, inverse = root @ step if low < 0.99 else root, step @ inverse
    return inverse * norms.rsqrt()


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)
