"""Steps for a Hessian: the dogleg where it is a matrix, and Steihaug's CG where it has only products."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dist_strme.native.buffers import empty_like
from dist_strme.native.vectors import combine
from dist_strme.trust_region.curvature import Curvature, Step
from dist_strme.trust_region.oracle import Estimate, Oracle
from dist_strme.trust_region.requests import Sample

# Lets a singular Hessian be factored, as with l2 = 0 or softmax intercepts.
_JITTER = 1e-7
# CG guesses only while the curvatures that it has met are within this factor of one another.
_SPREAD = 6.0


class Dogleg(Curvature):
    """B is the Hessian on the gradient's sample."""

    hessian: Tensor

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        estimate = oracle.gradient(x, sample, curvature="hessian")
        self.hessian = oracle.hessian(estimate)
        return estimate

    def solve(self, gradient: Tensor, radius: float) -> Step:
        step = dogleg(self.hessian, gradient.double(), radius)
        return Step(step.direction.to(gradient.dtype), step.predicted)


def dogleg(hessian: Tensor, g: Tensor, radius: float) -> Step:
    """The dogleg step, or the Cauchy point where the Hessian is indefinite (Nocedal and Wright, 4.1)."""
    norm = float(g.norm())
    unit = g / norm
    curvature = float(unit @ hessian @ unit)
    length = min(norm / curvature, radius) if curvature > 0 else radius
    cauchy = Step(unit * -length, length * (norm - 0.5 * length * curvature))
    if length == radius or (newton := _newton_point(hessian, g)) is None:
        return cauchy
    if float(newton.norm()) > radius:
        leg = newton - cauchy.direction
        t = to_boundary(length**2, float(cauchy.direction @ leg), float(leg @ leg), radius)
        newton = cauchy.direction + t * leg
    predicted = -float(newton @ (g + 0.5 * (hessian @ newton)))
    return Step(newton, predicted) if predicted >= cauchy.predicted else cauchy


def to_boundary(pp: float, pd: float, dd: float, radius: float) -> float:
    """The t ≥ 0 with ‖p + t·d‖ = radius, from the inner products of p, which is inside, and d."""
    room = max(radius * radius - pp, 0.0)
    root = math.sqrt(pd * pd + dd * room)
    return room / (pd + root) if pd > 0 else (root - pd) / dd


def _newton_point(hessian: Tensor, g: Tensor) -> Tensor | None:
    diagonal = hessian.diagonal()
    factor, failed = torch.linalg.cholesky_ex(hessian)
    # A pivot at rounding level passes or fails by chance, which would differ between numbers of workers.
    if failed or bool((factor.diagonal() ** 2 < 1e-12 * diagonal).any()):
        jitter = _JITTER * torch.where(diagonal > 0, diagonal, diagonal.max())
        factor, failed = torch.linalg.cholesky_ex(hessian + torch.diag(jitter))
    return None if failed else -torch.cholesky_solve(g[:, None], factor)[:, 0]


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
    limit: int,
    guess: bool = False,
) -> MeasuredStep:
    """Minimise gᵀp + ½·pᵀBp over ‖p‖_M ≤ radius, until the residual falls to ``forcing``·‖g‖.

    Conn, Gould and Toint, Algorithm 7.5.1.

    Args:
        product: B·v, in a vector of its own.
        precondition: M⁻¹·v.
        scaled: M⁻¹·g, which is used up.
        guess: Save the last product. The last direction is taken to be as curved as the one before it, and to
            shrink the residual as much. The trial that follows has to read the rows anyway.
    """
    rz = first = float(gradient @ scaled)
    # A wide model's vectors are large, so each is made as late and dropped as early as can be.
    p: Tensor | None = None
    residual, direction = gradient, scaled.neg_()

    def moved(length: float) -> Tensor:
        if p is None:
            return torch.mul(direction, length, out=empty_like(direction))
        return p.add_(direction, alpha=length)

    # The inner products in M of p and the direction d follow by recurrence, so M itself is never needed.
    pp, pd, dd, predicted, gain = 0.0, 0.0, rz, 0.0, 0.0
    count, alpha, shortest, last = 0, math.inf, math.inf, False
    while count < limit:
        if last:
            curvature = rz / alpha
        else:
            image, count = product(direction), count + 1
            curvature = float(direction @ image)
            alpha = rz / curvature if curvature > 0 else math.inf
            gain = max(gain, dd / curvature) if curvature > 0 else gain
        if alpha >= (edge := to_boundary(pp, pd, dd, radius)):
            predicted += edge * (rz - 0.5 * edge * curvature)
            return MeasuredStep(moved(edge), predicted, radius, count, False, gain)
        p = moved(alpha)
        pp += alpha * (2 * pd + alpha * dd)
        predicted += 0.5 * alpha * rz
        if last:
            break
        residual = torch.add(residual, image, alpha=alpha, out=image)
        z = precondition(residual)
        previous, rz = rz, float(residual @ z)
        beta, shortest = rz / previous, min(shortest, alpha)
        guess = guess and gain <= _SPREAD * shortest
        last = rz * (min(beta, 1) if guess else 1) <= forcing * forcing * first
        if last and not (guess and rz > 0):
            break
        pd, dd = beta * (pd + alpha * dd), rz + beta * beta * dd
        direction = combine(beta, direction, -1, z)
        del z
    assert p is not None
    return MeasuredStep(p, predicted, math.sqrt(pp), count, True, gain)
