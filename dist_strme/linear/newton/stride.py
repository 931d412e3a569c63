"""Solves the next penalties of an L1 path together, with one Hessian and one request a round."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.linear.newton.descent import Array, Gram, Solution
from dist_strme.linear.newton.proximal import ProximalNewton
from dist_strme.trust_region.problem import Penalty
from dist_strme.trust_region.requests import Gradients, Sample

# The most values in all of a stride's points together.
_MOST_VALUES = 1 << 21
_ROUNDS = 12
# A point is given up unless each step leaves at most this share of its decrement.
_CONTRACTION = 0.6
# The root mean square by which the margins may move from where the Hessian was measured.
_DRIFT = 0.5


class Stride:
    """Solves several penalties of a path at once, starting from x, the previous penalty's solution.

    The model at x predicts the next solutions as far as its Hessian holds. Each then takes proximal Newton
    steps with that Hessian until it meets the loop's own test of convergence. The first that does not, and
    all after it, are left to the next stride or the trust region. Tables have a row for each penalty, and
    the working set's coordinates.
    """

    def __init__(self, newton: ProximalNewton, x: Tensor, sample: Sample) -> None:
        assert isinstance(newton.hessian, Gram) and newton.slope is not None
        self._newton, self._hessian, self._x, self._sample = newton, newton.hessian, x, sample
        shape = newton.shape
        self._places = (newton.lines()[:, None] * shape.outputs + np.arange(shape.outputs)).ravel()
        self._penalised = slice(len(newton.features) * shape.outputs)
        self._start = newton.table(x).ravel()[self._places]
        self._slope = newton.table(newton.slope).ravel()[self._places]
        self._lowest = newton.lowest_curvature(self._slope)
        self._slope[self._penalised] -= newton.oracle.penalty.l2 * self._start[self._penalised]
        self._measured: dict[int, tuple[float, Array]] = {}
        self._outgrown = False

    def solutions(self, strengths: Array) -> Tensor:
        """Solve as many leading (l1, l2) pairs as possible, and move ``newton`` to the last solution."""
        newton, strengths = self._newton, strengths[: max(_MOST_VALUES // len(self._x), 1)]
        z = np.tile(self._start, (len(strengths), 1))
        step = self._minimise(np.tile(self._slope, (len(z), 1)), z, strengths, chained=True)
        moves = np.sqrt(np.abs(step.quadratic) / max(newton.upkeep.trace, 1e-300))
        moves *= newton.shape.loss != "squared"
        z = (z + step.d)[: _leading(step.solved & (newton.exact | (newton.upkeep.drift + moves <= _DRIFT)))]
        if not newton.has_whole_problem():
            z = self._corrected(z, strengths)
        points = torch.from_numpy(self._points(z)).to(self._x)
        if len(z):
            l1, l2 = strengths[len(z) - 1].tolist()
            penalty = Penalty(l2, l1, newton.oracle.penalty.covered)
            objective, slope = newton.objective, None
            if measured := self._measured.get(len(z) - 1):
                objective = measured[0]
                slope = penalty.add_gradient(torch.tensor(measured[1]).to(self._x), points[-1])
            newton.leap(penalty, objective, slope, float(moves[len(z) - 1]), self._outgrown)
        return points

    def _corrected(self, z: Array, strengths: Array) -> Array:
        convergence, tol = self._newton.convergence, self._newton.tol
        done, last = np.zeros(len(z), bool), np.full(len(z), math.inf)
        waiting = np.arange(len(z))
        for _ in range(_ROUNDS):
            if not len(waiting):
                break
            losses, gradients = self._measure(z[waiting])
            if not (waiting := waiting[: self._usable(losses, gradients, strengths[waiting, 0])]).size:
                break
            now, own = z[waiting], strengths[waiting]
            sizes = np.abs(now[:, self._penalised])
            objectives = (
                losses[: len(now)] + (sizes * (own[:, :1] + 0.5 * own[:, 1:] * sizes)).sum(1)
            ).tolist()
            step = self._minimise(gradients[: len(now), self._places], now, own)
            decrements = np.sqrt(2 * np.maximum(step.decrease, 0))
            pairs = zip(decrements.tolist(), objectives, strict=True)
            done[waiting] = found = step.solved & [convergence.is_within(*pair, tol) for pair in pairs]
            self._measured.update(
                zip(waiting.tolist(), zip(objectives, gradients, strict=False), strict=True)
            )
            going = ~found
            going[_leading(found | (decrements <= _CONTRACTION * last[waiting])) :] = False
            waiting = waiting[going]
            z[waiting], last[waiting] = (now + step.d)[going], decrements[going]
        return z[: _leading(done)]

    def _usable(self, losses: Array, gradients: Array, l1: Array) -> int:
        """Count the leading points that are finite and need no feature outside the working set."""
        sizes = np.abs(gradients)
        usable = _leading(np.isfinite(losses + sizes.sum(1)))
        if len(self._places) == len(self._x):
            return usable
        sizes[:, self._places] = 0
        inside = _leading(sizes.max(1) <= l1)
        self._outgrown |= inside < usable
        return min(inside, usable)

    def _measure(self, z: Array) -> tuple[Array, Array]:
        """The mean losses and their gradients."""
        oracle, rows = self._newton.oracle, self._sample.size
        points = self._points(z).astype(
            np.float32 if self._x.dtype == torch.float32 else np.float64, copy=False
        )
        sums = oracle.ask(Gradients(self._sample, points), self._x)
        assert sums.gradient is not None
        oracle.work.gradient_rows += rows * len(z)
        return sums.loss.cpu().numpy() / rows, sums.gradient.cpu().numpy() / rows

    def _minimise(self, g: Array, z: Array, strengths: Array, chained: bool = False) -> Solution:
        """Solve each penalty's subproblem. ``g`` is the loss's gradient; the L2 term is added in place."""
        g[:, self._penalised] += strengths[:, 1:] * z[:, self._penalised]
        target = self._newton.target(final=chained and self._newton.exact)
        return self._hessian.minimise_each(g, z, strengths, self._lowest, target, chained)

    def _points(self, z: Array) -> Array:
        points = np.zeros((len(z), len(self._x)))
        points[:, self._places] = z
        return points


def _leading(flags: NDArray[np.bool_]) -> int:
    """How many are true before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())
