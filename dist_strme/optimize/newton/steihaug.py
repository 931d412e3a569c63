"""Steihaug's conjugate gradients, preconditioned (Conn, Gould and Toint, Algorithm 7.5.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dist_strme.optimize.curvature import Step
from dist_strme.optimize.dogleg import to_boundary


@dataclass(frozen=True)
class MeasuredStep(Step):
    """
    Attributes:
        length: In the metric.
        products: With B, that it took.
        inside: Whether it ended short of the boundary.
        gain: The largest gᵀB⁻¹g / gᵀM⁻¹g that it met a direction for.
    """

    length: float
    products: int
    inside: bool
    gain: float = 1.0


def steihaug(
    product: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    gradient: Tensor,
    scaled: Tensor,
    radius: float,
    forcing: float,
    most: int,
) -> MeasuredStep:
    """Minimise gᵀp + ½·pᵀBp over ‖p‖_M ≤ radius, until the residual falls to ``forcing``·‖g‖.

    Args:
        precondition: M⁻¹·v.
        scaled: M⁻¹·g.
    """
    p, residual, direction = torch.zeros_like(gradient), gradient.clone(), -scaled
    rz = first = float(gradient @ scaled)
    # The inner products in M of p and the direction d follow by recurrence, so M itself is never needed.
    pp, pd, dd, predicted, gain = 0.0, 0.0, rz, 0.0, 0.0
    for count in range(1, most + 1):
        bent = product(direction)
        bend = float(direction @ bent)
        alpha = rz / bend if bend > 0 else math.inf
        gain = max(gain, dd / bend) if bend > 0 else gain
        if alpha >= (edge := to_boundary(pp, pd, dd, radius)):
            predicted += edge * (rz - 0.5 * edge * bend)
            return MeasuredStep(p.add_(direction, alpha=edge), predicted, radius, count, False, gain)
        p.add_(direction, alpha=alpha)
        pp += alpha * (2 * pd + alpha * dd)
        predicted += 0.5 * alpha * rz
        z = precondition(residual.add_(bent, alpha=alpha))
        previous, rz = rz, float(residual @ z)
        if rz <= forcing * forcing * first:
            break
        beta = rz / previous
        pd, dd = beta * (pd + alpha * dd), rz + beta * beta * dd
        direction = z.neg_().add_(direction, alpha=beta)
    return MeasuredStep(p, predicted, math.sqrt(pp), count, True, gain)
