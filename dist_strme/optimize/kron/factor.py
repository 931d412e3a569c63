"""One Kronecker factor: the second moment of a layer's inputs, or of the gradients at its outputs.

A narrow factor is kept whole. A wide one is kept as its product with a fixed random matrix, which gives its
leading eigenvectors (Nyström's approximation) at a cost linear in the width. The widest keep a diagonal.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from dist_strme.optimize.optimizer import Stateful
from dist_strme.permutation import uniform

WHOLE_LIMIT = 192
SKETCH_LIMIT = 16_384
# Above float32's rounding, so that the sketch of a singular factor can be factored.
_JITTER = 1e-6


def moment_shape(width: int, rank: int) -> tuple[int, ...]:
    if width > SKETCH_LIMIT:
        return (width,)
    return width, width if width <= WHOLE_LIMIT else rank


def moment(rows: Tensor, rank: int) -> Tensor:
    """What is kept of rowsᵀ·rows. It is linear, so the moments of shards and of iterations can be added."""
    width = rows.shape[1]
    if width > SKETCH_LIMIT:
        return rows.square().sum(0)
    return rows.T @ (rows if width <= WHOLE_LIMIT else rows @ _probes(width, rank, rows.dtype, rows.device))


@lru_cache(maxsize=256)
def _probes(width: int, rank: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    values = torch.from_numpy(uniform(np.arange(width * rank), width) - 0.5)
    return values.view(width, rank).float().to(device, dtype)


class Factor(Stateful):
    """A moving average of moments, and its eigenvectors.

    A sketched factor is Q·diag(e)·Qᵀ + κI, so a function f of it is Q·diag(f(e + κ) − f(κ))·Qᵀ + f(κ)·I.
    No result depends on which eigenvectors are picked for equal eigenvalues.
    """

    saved = ("moment", "trace", "basis")

    def __init__(self, width: int, rank: int, like: Tensor) -> None:
        self.rank = rank
        self.sketched = WHOLE_LIMIT < width <= SKETCH_LIMIT
        self.moment = like.new_zeros(moment_shape(width, rank))
        self.trace = like.new_zeros(())
        self.basis: Tensor | None = None

    def absorb(self, moment: Tensor, trace: Tensor, weight: float) -> None:
        self.moment = torch.lerp(self.moment, moment, weight)
        self.trace = torch.lerp(self.trace, trace, weight)

    def decompose(self) -> Tensor:
        """Renew the eigenvectors, and return the eigenvalues. Those of a sketch end with κ."""
        if self.moment.ndim == 1:
            return self.moment
        scale = self.trace.double().clamp_min(torch.finfo(self.trace.dtype).tiny)
        unit = self.moment.double() / scale
        if self.sketched:
            values, basis = _nystrom(unit)
        else:
            values, basis = torch.linalg.eigh(unit)
        self.basis = basis.to(self.moment.dtype).contiguous()
        return (values.clamp_min(0) * scale).to(self.moment.dtype)

    def discount(self, values: Tensor, dim: int) -> None:
        """Subtract f(κ) from a function's other values, which lie along ``dim``."""
        if self.sketched:
            values.narrow(dim, 0, self.rank).sub_(values.narrow(dim, self.rank, 1))

    def apply(self, matrix: Tensor, dim: int, weigh: Callable[[Tensor, slice], Tensor]) -> Tensor:
        """A function of the factor times the matrix's columns (``dim`` 0) or rows (1).

        ``weigh(coordinates, which)`` returns a new tensor: the coordinates times the function's discounted
        values at the eigenvalues ``which``.
        """
        basis = self.basis
        if basis is None:
            return weigh(matrix, slice(None))
        along = weigh(matrix @ basis if dim else basis.T @ matrix, slice(basis.shape[1]))
        left, right = (along, basis.T) if dim else (basis, along)
        return weigh(matrix, slice(self.rank, None)).addmm_(left, right) if self.sketched else left @ right


def _nystrom(sketch: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and Q from Y = AΩ, for A of trace 1: A ≈ Y(ΩᵀY)⁻¹Yᵀ + κI."""
    width, rank = sketch.shape
    values, vectors = torch.linalg.eigh(_probes(width, rank, sketch.dtype, sketch.device).T @ sketch)
    root = sketch @ (vectors * (values.clamp_min(0) + _JITTER).rsqrt())
    values, vectors = torch.linalg.eigh(root.T @ root)
    values = values.clamp_min(_JITTER**2)
    # What the sketch misses has eigenvalues of about its trace over rank at most, and over the rest of the
    # width on average.
    rest = (1 - values.sum()).clamp_min(0) / math.sqrt(rank * (width - rank))
    return torch.cat([values + rest, rest[None]]), root @ (vectors * values.rsqrt())
