"""The subproblem of ``descent``, for a Hessian that is known by its sparse columns.

The inner loops are those of native/columns.h, with a NumPy fallback if there is no compiler.
"""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.linear.newton.descent import Array, Solution, Target, absolute_change, move_coordinate
from dist_strme.native import ColumnsStruct, RowsStruct, find
from dist_strme.trust_region.problem import LinearShape, Penalty, plain_terms

_EPOCHS = 400
# Bertrand and Massias, "Anderson acceleration of coordinate descent", also extrapolate from five epochs.
_ANDERSON = 5
# A zero coefficient whose gradient is below this fraction of l1 is skipped until the next iteration.
_NEARLY_ACTIVE = 0.8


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
        """Return H's diagonal at the coordinates that the last ``minimise`` worked on, and 0 elsewhere."""
        return self._diagonal

    def learn(self, s: Array, y: Array) -> None:
        """Do nothing: this form cannot hold a BFGS update, and is cheap to measure again."""

    def minimise(
        self, g: Array, x: Array, penalty: Penalty, lowest: Array, target: Target, terms: Array
    ) -> Solution:
        intercepts = plain_terms(g.size - terms.shape[1]) * [[0], [1], [1]]
        terms = np.hstack([terms, intercepts]).reshape(3, *g.shape)
        active = (x != 0) | (np.abs(g) > _NEARLY_ACTIVE * penalty.l1 * terms[0])
        active[len(g) - self.shape.intercept :] = True
        outputs, features = (np.ascontiguousarray(part) for part in np.nonzero(active.T))
        task = _Epochs(
            self,
            features,
            outputs,
            g[features, outputs],
            x[features, outputs],
            terms[:, features, outputs],
            penalty,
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
        quadratic = task.quadratic(False)
        return Solution(d, quadratic, -task.linear() - 0.5 * quadratic, progress <= goal)


class _Epochs:
    """One descent on ``Columns``. ``changes`` is A·d, and for softmax ``means`` its mean over the classes."""

    def __init__(
        self,
        model: Columns,
        features: NDArray[np.int64],
        outputs: NDArray[np.int64],
        g: Array,
        x: Array,
        terms: Array,
        penalty: Penalty,
    ) -> None:
        self.features, self.outputs, self.g, self.x = features, outputs, g, x
        self.weights, self.probabilities = model.weights, model.probabilities
        self.l1, self.ridge = terms[0] * float(penalty.l1), terms[0] * float(penalty.l2)
        self.ends = np.ascontiguousarray((terms[1:] - x).T)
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
            if move := move_coordinate(
                slope, self.curvatures[j], self.l1[j], self.ends[j], self.x[j], self.d, j
            ):
                progress += self.curvatures[j] * move * move
                self._add(k, rows, move * values)
        return progress

    def quadratic(self, afresh: bool) -> float:
        """Return dᵀHd. Pass ``afresh`` after setting d directly, to recompute ``changes`` first."""
        if afresh:
            self.changes[:] = self.means[:] = 0
        if self._library is not None:
            return self._library.column_quadratic(self._struct, afresh, len(self.weights))
        for j, k, rows, values in self._coordinates() if afresh else ():
            self._add(k, rows, self.d[j] * values)
        return float((self.weights * (self.changes - self.means) ** 2).sum() + self.ridge @ self.d**2)

    def extrapolate(self, recent: Array) -> None:
        """Anderson acceleration: take the mix of recent points whose moves cancel best, if it is better."""
        moves = np.diff(recent, axis=0)
        products = np.einsum("ij,kj->ik", moves * self.curvatures, moves)
        if not (size := products.trace()) > 0:
            return
        mix = np.linalg.solve(products / size + 1e-10 * np.eye(len(moves)), np.ones(len(moves)))
        before = self._model(False)
        self.d += np.einsum("i,ij->j", mix / mix.sum(), recent[1:] - recent[-1]) * (self.x + self.d != 0)
        self.d.clip(*self.ends.T, out=self.d)
        if not self._model(True) < before:
            self.d[:] = recent[-1]
            self.quadratic(True)

    def linear(self) -> float:
        """The model without its quadratic term."""
        return float((self.g * self.d + self.l1 * absolute_change(self.x, self.d)).sum())

    def _model(self, afresh: bool) -> float:
        return self.linear() + 0.5 * self.quadratic(afresh)

    def _coordinates(self) -> Any:
        values, rows, starts = self._transposed
        for j, (feature, k) in enumerate(zip(self.features, self.outputs, strict=True)):
            span = slice(starts[feature], starts[feature + 1])
            yield j, k, rows[span], values[span]

    def _add(self, k: int, rows: NDArray[np.int32], change: Array) -> None:
        self.changes[k, rows] += change
        if self.probabilities is not None:
            self.means[rows] += change * self.probabilities[k, rows]
