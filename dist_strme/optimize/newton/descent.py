"""The subproblem under L1: minimise gᵀd + ½·dᵀHd + l1·‖x + d‖₁ by coordinate descent, on the host in float64.

Tables have a row for each feature of the working set, then the intercepts' row, and a column for each output.
The inner loops are those of objectives/native/descent.h, or without a compiler their like in NumPy.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.native import ColumnsStruct, RowsStruct, find, library
from dist_strme.optimize.problem import LinearShape, Penalty

Array: TypeAlias = NDArray[np.float64]
Target: TypeAlias = Callable[[float], float]
"""From the first epoch's progress, Σ curvature·move², the progress at which to stop."""

# A share of the diagonal that is added to it, so that duplicate columns can be factored.
_JITTER = 1e-13
_ROUNDS = 60
_FACTORINGS = 20
_EPOCHS = 400
# Bertrand and Massias, "Anderson acceleration of coordinate descent", also extrapolate from five epochs.
_ANDERSON = 5
# A zero whose slope is below this share of l1 is left to the next iteration.
_NEARLY_ACTIVE = 0.8


class Solution(NamedTuple):
    """``quadratic`` is dᵀHd, and ``solved`` whether the target was reached."""

    d: Array
    quadratic: float
    solved: bool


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

    def minimise(self, g: Array, x: Array, penalty: Penalty, lowest: Array, target: Target) -> Solution:
        """``lowest`` stands in for a curvature of 0."""
        d, quadratics, solved = self.minimise_each(
            g.reshape(1, -1), x.reshape(1, -1), [penalty], lowest, target
        )
        return Solution(d.reshape(g.shape), float(quadratics[0]), bool(solved[0]))

    def minimise_each(
        self,
        g: Array,
        x: Array,
        penalties: Sequence[Penalty],
        lowest: Array,
        target: Target,
        chained: bool = False,
    ) -> tuple[Array, Array, NDArray[np.bool_]]:
        """A ``Solution``'s parts for each penalty, which has a row of g and of x.

        If ``chained``, the descent for each starts from the step before it.
        """
        self._reduced = self._reduced or self._without_intercepts(lowest.ravel())
        gram, diagonal, coupling, inverse = self._reduced
        order, solved = len(gram), np.empty(len(penalties), bool)
        first = np.ascontiguousarray(g[:, :order] - g[:, order:] @ coupling)
        slopes, own, d, l2 = first.copy(), np.ascontiguousarray(x[:, :order]), np.zeros_like(first), None
        for i, penalty in enumerate(penalties):
            if l2 != penalty.l2:
                np.add(diagonal, l2 := penalty.l2, out=gram.reshape(-1)[:: order + 1])
            if chained and i:
                d[i] = d[i - 1]
                slopes[i] += np.einsum("ij,j->i", gram, d[i])
            solved[i] = _settle(gram, penalty.l1, own[i], d[i], slopes[i], target)
        free = g[:, order:] @ inverse.T
        quadratics = (d * (slopes - first)).sum(1) + (free * g[:, order:]).sum(1)
        return np.concatenate([d, -free - d @ coupling.T], 1), quadratics, solved

    def _without_intercepts(self, lowest: Array) -> tuple[Array, Array, Array, Array]:
        """The Schur complement, which is H for centred features; its diagonal; H_bb⁻¹·H_bw; H_bb⁻¹."""
        outputs = self.shape.outputs
        order = len(self.matrix) - self.shape.intercept * outputs
        diagonal = np.maximum(self.matrix.diagonal(), lowest)
        inverse: Any
        if not self.shape.intercept:
            gram, coupling, inverse = self.matrix.copy(), np.zeros((0, order)), np.zeros((0, 0))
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


def _settle(gram: Array, l1: float, x: Array, d: Array, slopes: Array, target: Target) -> bool:
    """Minimise in place from d, and say whether the target was reached."""
    order, goal = len(gram), target(progress := _descend(gram, l1, x, d, slopes, 1, 0.0))
    for _ in range(_ROUNDS):
        if progress <= goal:
            break
        # As many epochs as cost about one factoring.
        epochs = (
            10 + int(np.count_nonzero(x + d)) ** 2 // (12 * order + 1) + 200_000 // (order * order + 2000)
        )
        progress = _descend(gram, l1, x, d, slopes, epochs, goal)
        for _ in range(_FACTORINGS if progress > goal else 0):
            if _step_on_support(gram, l1, x, d, slopes):
                break
    return progress <= goal


def _descend(gram: Array, l1: float, x: Array, d: Array, slopes: Array, epochs: int, goal: float) -> float:
    if find() is not None:
        addresses = x.ctypes.data, d.ctypes.data, slopes.ctypes.data
        return library().descend_gram(len(gram), gram.ctypes.data, l1, *addresses, epochs, goal)
    progress = math.inf
    while epochs > 0 and progress > goal:
        progress, epochs = 0.0, epochs - 1
        for j, line in enumerate(gram):
            if move := _minimise(slopes[j], line[j], l1, x[j], d, j):
                progress += line[j] * move * move
                slopes += move * line
    return progress


def _minimise(slope: float, curvature: float, l1: float, x: float, d: Array, j: int) -> float:
    before = d[j]
    pull = curvature * (x + before) - slope
    d[j] = -x if abs(pull) <= l1 else before - (slope + math.copysign(l1, pull)) / curvature
    return d[j] - before


def _step_on_support(gram: Array, l1: float, x: Array, d: Array, slopes: Array) -> bool:
    """Go towards the minimum for the present signs. False if it stopped short, where some reached zero."""
    support = np.flatnonzero(x + d)
    z, lines = (x + d)[support], gram[support]
    block, signs = lines.take(support, 1), np.sign(z)
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(block))
    if failed:
        factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(block + np.diag(1e-9 * block.diagonal())))
    if failed or not len(support):
        return True
    residual = slopes[support] + l1 * signs
    move, ended = (_walk(factor, z, residual), True) if find() else _one_line(factor, block, z, residual)
    d[support] = np.where(move == -z, -x[support], d[support] + move)
    slopes += np.einsum("i,ij->j", move, lines)
    return ended


def _walk(factor: Tensor, z: Array, residual: Array) -> Array:
    """All the way, leaving behind each coordinate that reaches zero."""
    upper, (newton, move) = factor.T.contiguous().numpy(), np.empty((2, len(z)))
    arrays = upper, z, residual.copy(), newton, np.empty(len(z), np.int64), move
    library().walk_on_support(len(z), *(array.ctypes.data for array in arrays))
    return move


def _one_line(factor: Tensor, block: Array, z: Array, residual: Array) -> tuple[Array, bool]:
    """Stop at the first zero, or hold all that cross at zero: whichever lowers the model more."""
    move = -torch.cholesky_solve(torch.from_numpy(residual[:, None]), factor).numpy()[:, 0]
    crossed = (z + move) * np.sign(z) < 0
    if not crossed.any():
        return move, True
    shares = np.divide(-z, move, out=np.full(len(z), np.inf), where=crossed)
    moves = [np.where(shares <= t, -z, t * move) for t in (shares.min(), 1.0)]
    return min(moves, key=lambda m: m @ (residual + 0.5 * np.einsum("ij,j->i", block, m))), False


class Columns:
    """H as AᵀDA, for a working set whose matrix would be larger than its sparse columns.

    Args:
        transposed: Aᵀ as the values, indices and starts of CSR, with a last row of ones for an intercept.
        weights: (outputs, rows). For softmax they are the rows' weights times ``probabilities``.
    """

    def __init__(
        self, shape: LinearShape, transposed: list[NDArray[Any]], weights: Array, probabilities: Array | None
    ) -> None:
        self.shape, self.transposed, self.weights, self.probabilities = (
            shape,
            transposed,
            weights,
            probabilities,
        )
        self._diagonal = np.zeros(0)

    @classmethod
    def of(
        cls, shape: LinearShape, rows: scipy.sparse.sparray, weights: Array, probabilities: Array | None
    ) -> "Columns":
        count, csc = len(weights), rows.tocsc()
        values, indices, starts = (
            csc.data,
            csc.indices.astype(np.int32, copy=False),
            csc.indptr.astype(np.int32),
        )
        if shape.intercept:
            values, indices = (
                np.append(values, np.ones(count)),
                np.append(indices, np.arange(count, dtype=np.int32)),
            )
            starts = np.append(starts, np.int32(len(values)))
        lines = np.broadcast_to(weights.T, (shape.outputs, count))
        if probabilities is None:
            return cls(shape, [values, indices, starts], lines.copy(), None)
        probabilities = np.ascontiguousarray(probabilities.T)
        return cls(
            shape, [values, indices, starts], np.ascontiguousarray(lines * probabilities), probabilities
        )

    def state(self) -> dict[str, Any]:
        return {"transposed": self.transposed, "weights": self.weights, "probabilities": self.probabilities}

    def diagonal(self, outputs: int) -> Array:
        """At the coordinates of the last ``minimise``, and 0 elsewhere."""
        return self._diagonal

    def learn(self, s: Array, y: Array) -> None:
        """It is cheap to measure again, and has no room for a correction."""

    def minimise(self, g: Array, x: Array, penalty: Penalty, lowest: Array, target: Target) -> Solution:
        active = (x != 0) | (np.abs(g) > _NEARLY_ACTIVE * penalty.l1)
        active[len(g) - self.shape.intercept :] = True
        outputs, features = (np.ascontiguousarray(part) for part in np.nonzero(active.T))
        penalised = features < len(g) - self.shape.intercept
        task = _Epochs(
            self, features, outputs, g[features, outputs], x[features, outputs], penalised, penalty
        )
        np.maximum(task.curvatures, lowest[features, outputs], out=task.curvatures)
        goal, recent = target(progress := task.epoch()), [task.d.copy()]
        for _ in range(_EPOCHS):
            if progress <= goal:
                break
            if len(recent) > _ANDERSON:
                task.extrapolate(np.array(recent))
                recent = []
            progress = task.epoch()
            recent.append(task.d.copy())
        d, self._diagonal = np.zeros_like(g), np.zeros_like(g)
        d[features, outputs], self._diagonal[features, outputs] = task.d, task.curvatures
        return Solution(d, task.quadratic(False), progress <= goal)


class _Epochs:
    """One descent on ``Columns``. ``changes`` is A·d, and for softmax ``means`` its mean over the classes."""

    def __init__(
        self,
        model: Columns,
        features: NDArray[np.int64],
        outputs: NDArray[np.int64],
        g: Array,
        x: Array,
        penalised: NDArray[np.bool_],
        penalty: Penalty,
    ) -> None:
        self.features, self.outputs, self.g, self.x = features, outputs, g, x
        self.weights, self.probabilities = model.weights, model.probabilities
        self.l1, self.ridge = penalised * float(penalty.l1), penalised * float(penalty.l2)
        self.curvatures, self.d = np.empty(len(g)), np.zeros(len(g))
        self.changes, self.means = np.zeros_like(model.weights), np.zeros(model.weights.shape[1])
        self._transposed, self._library = model.transposed, find()
        if self._library is None:
            for j, k, rows, values in self._coordinates():
                shares = 1 if self.probabilities is None else 1 - self.probabilities[k, rows]
                self.curvatures[j] = self.ridge[j] + (values * values) @ (self.weights[k, rows] * shares)
            return
        matrix = RowsStruct(*(part.ctypes.data for part in model.transposed), None, 0, 0, len(self.means))
        arrays = (getattr(self, field[0]) for field in ColumnsStruct._fields_[2:])
        self._struct = ColumnsStruct(matrix, len(g), *(None if a is None else a.ctypes.data for a in arrays))
        self._library.column_curvatures(self._struct)

    def epoch(self) -> float:
        if self._library is not None:
            return self._library.descend_columns(self._struct)
        progress = 0.0
        for j, k, rows, values in self._coordinates():
            data = (values * self.weights[k, rows]) @ (self.changes[k, rows] - self.means[rows])
            slope = self.g[j] + self.ridge[j] * self.d[j] + data
            if move := _minimise(slope, self.curvatures[j], self.l1[j], self.x[j], self.d, j):
                progress += self.curvatures[j] * move * move
                self._add(k, rows, move * values)
        return progress

    def quadratic(self, afresh: bool) -> float:
        """dᵀHd. ``afresh`` first brings ``changes`` up to a d that was set from outside."""
        if afresh:
            self.changes[:] = self.means[:] = 0
        if self._library is not None:
            return self._library.column_quadratic(self._struct, afresh, len(self.weights))
        for j, k, rows, values in self._coordinates() if afresh else ():
            self._add(k, rows, self.d[j] * values)
        return float((self.weights * (self.changes - self.means) ** 2).sum() + self.ridge @ self.d**2)

    def extrapolate(self, recent: Array) -> None:
        """Anderson's: the mix of recent points whose moves cancel best, if it lowers the model."""
        moves = np.diff(recent, axis=0)
        products = np.einsum("ij,kj->ik", moves * self.curvatures, moves)
        if not (size := products.trace()) > 0:
            return
        mix = np.linalg.solve(products / size + 1e-10 * np.eye(len(moves)), np.ones(len(moves)))
        before = self._model(False)
        self.d += np.einsum("i,ij->j", mix / mix.sum(), recent[1:] - recent[-1]) * (self.x + self.d != 0)
        if not self._model(True) < before:
            self.d[:] = recent[-1]
            self.quadratic(True)

    def _model(self, afresh: bool) -> float:
        linear = self.g * self.d + self.l1 * absolute_change(self.x, self.d)
        return float(linear.sum()) + 0.5 * self.quadratic(afresh)

    def _coordinates(self) -> Any:
        values, rows, starts = self._transposed
        for j, (feature, k) in enumerate(zip(self.features, self.outputs, strict=True)):
            span = slice(starts[feature], starts[feature + 1])
            yield j, k, rows[span], values[span]

    def _add(self, k: int, rows: NDArray[np.int32], change: Array) -> None:
        self.changes[k, rows] += change
        if self.probabilities is not None:
            self.means[rows] += change * self.probabilities[k, rows]


def absolute_change(x: Array, d: Array) -> Array:
    """|x + d| − |x|, without cancellation where the sign stays."""
    z = x + d
    return np.where(z * x > 0, np.sign(x) * d, np.abs(z) - np.abs(x))
