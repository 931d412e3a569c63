"""Solves the next penalties of an L1 path together, with one Hessian and one request a round."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.optimize.newton.costs import DRIFT
from dist_strme.optimize.newton.descent import Array, Gram, absolute_change
from dist_strme.optimize.newton.metric import lowest_curvature
from dist_strme.optimize.newton.proximal import ProximalNewton
from dist_strme.optimize.problem import Penalty
from dist_strme.optimize.requests import Gradients, Sample

# Of all the points together.
_MOST_VALUES = 1 << 21
_ROUNDS = 12
# A point is given up unless each step leaves at most this share of its decrement.
_CONTRACTION = 0.6


class _Steps(NamedTuple):
    """``quadratics`` are dᵀHd, and ``decreases`` those of the model."""

    d: Array
    quadratics: Array
    decreases: Array
    solved: NDArray[np.bool_]


class Stride:
    """From the solution x for one penalty.

    The model at x predicts the next solutions as far as its Hessian holds. Each then takes proximal Newton
    steps with that Hessian until it meets the loop's own test of convergence. The first that does not, and
    all after it, are left to the trust region. Tables have a row for each penalty, and the working set's
    coordinates.
    """

    def __init__(self, newton: ProximalNewton, x: Tensor, sample: Sample) -> None:
        assert isinstance(newton.hessian, Gram) and newton.slope is not None
        self._newton, self._hessian, self._x, self._sample = newton, newton.hessian, x, sample
        shape = newton.shape
        self._places = (newton.lines()[:, None] * shape.outputs + np.arange(shape.outputs)).ravel()
        self._penalised = self._places < shape.features * shape.outputs
        self._start = newton.table(x).ravel()[self._places]
        slope = newton.table(newton.slope).ravel()[self._places]
        self._slope = slope - newton.oracle.penalty.l2 * self._start * self._penalised
        self._lowest = lowest_curvature(slope, newton.convergence.scale(newton.objective)) + 1e-290

    def solutions(self, penalties: Sequence[Penalty]) -> Tensor:
        """For as many of the penalties as it solves, from the first on."""
        newton, penalties = self._newton, penalties[: max(_MOST_VALUES // len(self._x), 1)]
        z = np.tile(self._start, (len(penalties), 1))
        d, quadratics, _, solved = self._minimise(self._slope, z, penalties, chained=True)
        moves = np.sqrt(np.abs(quadratics) / max(newton.upkeep.trace, 1e-300)) * (
            newton.shape.loss != "squared"
        )
        z = (z + d)[: _leading(solved & (newton.exact | (newton.upkeep.drift + moves <= DRIFT)))]
        if not newton.has_whole_problem():
            z = self._corrected(z, penalties)
        if len(z):
            newton.leap(moves[len(z) - 1])
        return self._points(z)

    def _corrected(self, z: Array, penalties: Sequence[Penalty]) -> Array:
        convergence, tol = self._newton.convergence, self._newton.tol
        done, last = np.zeros(len(z), bool), np.full(len(z), math.inf)
        waiting = np.arange(len(z))
        for _ in range(_ROUNDS):
            if not len(waiting):
                break
            own = [penalties[i] for i in waiting.tolist()]
            l1, l2 = np.array([(penalty.l1, penalty.l2) for penalty in own]).T
            losses, g, outside = self._measure(z[waiting])
            # Where a feature outside the working set would enter, the Hessian is of no use.
            usable = _leading(np.isfinite(losses + g.sum(1)) & (outside <= l1))
            waiting, now = waiting[:usable], z[waiting[:usable]]
            sizes = np.abs(now * self._penalised)
            objectives = losses[:usable] + l1[:usable] * sizes.sum(1) + 0.5 * l2[:usable] * (sizes**2).sum(1)
            d, _, decreases, solved = self._minimise(g[:usable], now, own[:usable])
            decrements = np.sqrt(2 * np.maximum(decreases, 0))
            within = [convergence.is_within(*pair, tol) for pair in zip(decrements, objectives, strict=True)]
            done[waiting] = solved & np.array(within, bool)
            going = ~done[waiting]
            going[_leading(done[waiting] | (decrements <= _CONTRACTION * last[waiting])) :] = False
            waiting = waiting[going]
            z[waiting], last[waiting] = (now + d)[going], decrements[going]
        return z[: _leading(done)]

    def _measure(self, z: Array) -> tuple[Array, Array, Array]:
        """The mean losses, their gradients, and the largest slope outside the working set."""
        oracle, rows = self._newton.oracle, self._sample.size
        sums = oracle.ask(Gradients(self._sample, self._points(z).cpu().numpy()), self._x)
        assert sums.gradient is not None
        oracle.work.gradient_rows += rows * len(z)
        losses, gradients = (
            part.to("cpu", torch.float64).numpy() / rows for part in (sums.loss, sums.gradient)
        )
        inside, gradients[:, self._places] = gradients[:, self._places], 0
        return losses, inside, np.abs(gradients).max(1)

    def _minimise(self, g: Array, z: Array, penalties: Sequence[Penalty], chained: bool = False) -> _Steps:
        l1, l2 = np.array([(penalty.l1, penalty.l2) for penalty in penalties]).reshape(-1, 2).T[:, :, None]
        g = g + l2 * z * self._penalised
        target = self._newton.target(final=chained and self._newton.exact)
        d, quadratics, solved = self._hessian.minimise_each(g, z, penalties, self._lowest, target, chained)
        linear = (g * d + l1 * absolute_change(z, d) * self._penalised).sum(1)
        return _Steps(d, quadratics, -linear - 0.5 * quadratics, solved)

    def _points(self, z: Array) -> Tensor:
        points = np.zeros((len(z), len(self._x)))
        points[:, self._places] = z
        return torch.from_numpy(points).to(self._x)


def _leading(flags: NDArray[np.bool_]) -> int:
    """How many are true before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())
