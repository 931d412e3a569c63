"""The subproblem under L1: minimise gᵀd + ½·dᵀHd + l1·‖x + d‖₁ by coordinate descent, on the host in float64.

Each coordinate has ``terms``: a factor of its penalty, and bounds on x + d.
Tables have a row for each feature of the working set, then the intercepts' row, and a column for each output.
The inner loops are those of native/descent.h, with a NumPy fallback if there is no compiler.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from dist_strme.native import find
from dist_strme.trust_region.problem import LinearShape, Penalty, plain_terms

Array: TypeAlias = NDArray[np.float64]

# A share of the diagonal that is added to it, so that duplicate columns can be factored.
_JITTER = 1e-13
_ROUNDS = 60
# In NumPy, each round runs up to this many epochs of coordinate descent before its Newton steps.
_EPOCHS = 10
_FACTORINGS = 20


class Target(NamedTuple):
    """How far to descend. The progress of an epoch is Σ curvature·move².

    Attributes:
        enough: If the first epoch's progress is within its square, the progress has to fall to ``finest``.
        loosest: The largest forcing term otherwise. The term shrinks as the first epoch's progress gets small
            relative to ``scale``.
    """

    enough: float
    finest: float
    loosest: float
    scale: float

    def __call__(self, first: float) -> float:
        if first <= self.enough**2:
            return self.finest
        forcing = min(self.loosest, (math.sqrt(first) / self.scale) ** 0.5)
        return max(max(forcing, 1e-3) ** 2 * first, self.finest)


class Solution(NamedTuple):
    """The subproblem's solution. For several penalties, each has a row of d and an entry of the other fields.

    ``quadratic`` is dᵀHd, ``decrease`` that of the model, and ``solved`` whether the target was reached.
    """

    d: Array
    quadratic: Any
    decrease: Any
    solved: Any


class Gram:
    """H as a matrix.

    Where descent is slow, a Newton step on the coordinates that are not zero finishes it.
    """

    def __init__(self, shape: LinearShape, matrix: Array) -> None:
        self.shape, self.matrix = shape, matrix
        self._reduced: tuple[Array, Array, Array, Array] | None = None

    def state(self) -> dict[str, Any]:
        return {"matrix": self.matrix}

    def diagonal(self, outputs: int) -> Array:
        return self.matrix.diagonal().reshape(-1, outputs)

    def learn(self, s: Array, y: Array) -> None:
        """The BFGS update, which corrects a matrix that is out of date or was sampled."""
        image = np.einsum("ij,j->i", self.matrix, s)
        predicted, found = float(s @ image), float(s @ y)
        if predicted > 0 and 0.2 * predicted < found < 5 * predicted:
            pair = torch.from_numpy(np.stack([y / math.sqrt(found), image / math.sqrt(predicted)]))
            torch.from_numpy(self.matrix).addmm_(pair.T, pair * pair.new_tensor([[1], [-1]]))
            self._reduced = None

    def minimise(
        self, g: Array, x: Array, penalty: Penalty, lowest: Array, target: Target, terms: Array
    ) -> Solution:
        """Solve the subproblem for one penalty. ``lowest`` is a floor on each coordinate's curvature."""
        strengths = np.array([[penalty.l1, penalty.l2]], float)
        d, *rest = self.minimise_each(
            g.reshape(1, -1), x.reshape(1, -1), strengths, lowest, target, terms=terms
        )
        return Solution(d.reshape(g.shape), *(part.item() for part in rest))

    def minimise_each(
        self,
        g: Array,
        x: Array,
        strengths: Array,
        lowest: Array,
        target: Target,
        chained: bool = False,
        terms: Array | None = None,
    ) -> Solution:
        """Solve the subproblem for each (l1, l2) pair in ``strengths``, with its own row of g and of x.

        If ``chained``, the descent for each starts from the previous pair's step.
        """
        self._reduced = self._reduced or self._without_intercepts(lowest.ravel())
        gram, diagonal, coupling, inverse = self._reduced
        order, kept = len(gram), gram.diagonal().copy()
        first = np.ascontiguousarray(g[:, :order] - g[:, order:] @ coupling if len(coupling) else g)
        own = np.ascontiguousarray(x[:, :order])
        terms = plain_terms(order) if terms is None else np.ascontiguousarray(terms)
        d, slopes, solved = _settle_each(gram, diagonal, strengths, terms, target, chained, own, first)
        np.fill_diagonal(gram, kept)
        quadratics = (d * (slopes - first)).sum(1)
        decreases = (
            -(first * d + strengths[:, :1] * terms[0] * absolute_change(own, d)).sum(1) - 0.5 * quadratics
        )
        if not len(coupling):
            return Solution(d, quadratics, decreases, solved)
        free = g[:, order:] @ inverse.T
        gains, d = (free * g[:, order:]).sum(1), np.concatenate([d, -free - d @ coupling.T], 1)
        return Solution(d, quadratics + gains, decreases + 0.5 * gains, solved)

    def _without_intercepts(self, lowest: Array) -> tuple[Array, Array, Array, Array]:
        """The Schur complement, which is H for centred features; its diagonal; H_bb⁻¹·H_bw; H_bb⁻¹."""
        outputs = self.shape.outputs
        order = len(self.matrix) - self.shape.intercept * outputs
        diagonal = np.maximum(self.matrix.diagonal(), lowest)
        inverse: Any
        if not self.shape.intercept:
            gram, coupling, inverse = (
                np.ascontiguousarray(self.matrix),
                np.zeros((0, order)),
                np.zeros((0, 0)),
            )
        else:
            corner, edge = self.matrix[order:, order:].copy(), self.matrix[order:, :order]
            np.fill_diagonal(corner, diagonal[order:] * (1 + _JITTER))
            if self.shape.loss == "cross-entropy":
                # The loss is flat along a shift of all intercepts, so any curvature will do there.
                corner += diagonal[order:].mean() / outputs
            inverse = 1 / corner if len(corner) == 1 else np.linalg.inv(corner)
            coupling = inverse @ edge
            parts = map(torch.from_numpy, (self.matrix[:order, :order], edge.T, coupling))
            gram = torch.addmm(*parts, alpha=-1).contiguous().numpy()
        return (
            gram,
            np.maximum(gram.diagonal(), lowest[:order]) + _JITTER * diagonal[:order],
            coupling,
            inverse,
        )


def _settle_each(
    gram: Array,
    diagonal: Array,
    strengths: Array,
    terms: Array,
    target: Target,
    chained: bool,
    x: Array,
    g: Array,
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """The steps, the slopes at their ends, and which reached the target. It overwrites gram's diagonal."""
    d, slopes, solved = np.zeros(g.shape), g.copy(), np.empty(len(g), bool)
    if (library := find()) is not None:
        arrays = (
            gram,
            diagonal,
            np.ascontiguousarray(strengths),
            terms,
            np.array(target),
            x,
            g,
            d,
            slopes,
            solved,
        )
        if not library.minimise_each(len(gram), len(g), chained, *(array.ctypes.data for array in arrays)):
            raise MemoryError(f"There is no memory to factor the Hessian of {len(gram):,} coefficients.")
        return d, slopes, solved
    for i, (l1, l2) in enumerate(strengths.tolist()):
        np.fill_diagonal(gram, diagonal + l2 * terms[0])
        if chained and i:
            d[i] = d[i - 1]
            slopes[i] += np.einsum("ij,j->i", gram, d[i])
        solved[i] = _settle(gram, l1 * terms[0], terms[1:] - x[i], x[i], d[i], slopes[i], target)
    return d, slopes, solved


# As silent as the compiled descent where the squares have overflowed, which the caller reports.
@np.errstate(over="ignore", invalid="ignore")
def _settle(gram: Array, l1: Array, ends: Array, x: Array, d: Array, slopes: Array, target: Target) -> bool:
    """Minimise in place from d, between the two rows of ``ends``, and say whether the target was reached."""
    task = gram, l1, ends, x, d, slopes
    goal = target(progress := _descend(*task, 1, 0.0))
    for _ in range(_ROUNDS):
        if progress <= goal:
            break
        progress = _descend(*task, _EPOCHS, goal)
        for _ in range(_FACTORINGS if progress > goal else 0):
            if _step_on_support(*task):
                break
    return progress <= goal


def _descend(
    gram: Array, l1: Array, ends: Array, x: Array, d: Array, slopes: Array, epochs: int, goal: float
) -> float:
    progress, limits = math.inf, ends.T.tolist()
    while epochs > 0 and progress > goal:
        progress, epochs = 0.0, epochs - 1
        for j, line in enumerate(gram):
            if move := move_coordinate(slopes[j], line[j], l1[j], limits[j], x[j], d, j):
                progress += line[j] * move * move
                slopes += move * line
    return progress


def move_coordinate(
    slope: float, curvature: float, l1: float, ends: Any, x: float, d: Array, j: int
) -> float:
    """Moves d[j] to its best value between two ends, given the smooth part's slope. Returns the move."""
    before = d[j]
    pull = curvature * (x + before) - slope
    best = -x if abs(pull) <= l1 else before - (slope + math.copysign(l1, pull)) / curvature
    d[j] = min(max(best, ends[0]), ends[1])
    return d[j] - before


def _step_on_support(gram: Array, l1: Array, ends: Array, x: Array, d: Array, slopes: Array) -> bool:
    """Take a Newton step with the signs held fixed. False if a coordinate stopped at zero or at a bound."""
    support = np.flatnonzero((x + d != 0) & (ends[0] < d) & (d < ends[1]))
    lines, start, zero = gram[support], d[support], -x[support]
    block, signs = lines.take(support, 1), np.sign(start - zero)
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(block))
    if failed:
        factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(block + np.diag(1e-9 * block.diagonal())))
    if failed or not len(support):
        return True
    kinks = l1[support] * signs
    residual = slopes[support] + kinks
    newton = -torch.cholesky_solve(torch.from_numpy(residual[:, None]), factor).numpy()[:, 0]
    stops = np.where(newton < 0, ends[0, support], ends[1, support])
    stops = np.where(np.sign(kinks) * newton < 0, zero.clip(*ends[:, support]), stops)
    shares = np.divide(stops - start, newton, out=np.full(len(start), np.inf), where=newton != 0)

    def model(end: Array) -> float:
        return (end - start) @ (residual + 0.5 * np.einsum("ij,j->i", block, end - start))

    # Either end the step when the first coordinate hits zero or a bound, or take the full step and clip each
    # coordinate there: whichever lowers the model more.
    first = min(shares.min(), 1.0)
    d[support] = min((np.where(shares <= t, stops, start + t * newton) for t in {first, 1.0}), key=model)
    slopes += np.einsum("i,ij->j", d[support] - start, lines)
    return first == 1


def pulls(g: Array, terms: Array | None) -> Array:
    """For each feature, the steepest descent from 0 that its bounds allow any of its coefficients."""
    if terms is None:
        return np.abs(g).max(1)
    return np.maximum(g * (terms[1, :, None] < 0), -g * (terms[2, :, None] > 0)).max(1)


def absolute_change(x: Array, d: Array) -> Array:
    """|x + d| − |x|, without cancellation where the sign stays."""
    z = x + d
    return np.where(z * x > 0, np.sign(x) * d, np.abs(z) - np.abs(x))
