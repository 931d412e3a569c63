"""The curvature of strme-newton under an L1 penalty or bounds: proximal Newton on a working set.

It follows Yuan, Ho and Lin's newGLMNET, with the damping of a trust region in place of their line search.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.linear.newton.columns import Columns
from dist_strme.linear.newton.convergence import LinearCurvature
from dist_strme.linear.newton.costs import LARGEST_ORDER, Costs, Upkeep
from dist_strme.linear.newton.descent import Array, Gram, Target, pulls
from dist_strme.linear.newton.metric import HESSIAN, ROWS, lowest_curvature
from dist_strme.trust_region.curvature import Outcome, Step
from dist_strme.trust_region.optimizer import Stop
from dist_strme.trust_region.oracle import Estimate, Oracle
from dist_strme.trust_region.problem import Penalty
from dist_strme.trust_region.requests import Gradient, Sample
from dist_strme.trust_region.subproblems import MeasuredStep

# With at most this many parameters, the working set holds them all.
_NARROW = 128
# As many features may enter at once as are in the support, or as are strong if that is more. The first limit
# is always allowed. The count of strong features is capped at the second, and at an eighth of the rows.
_ENTERING = (64, 1000)
# A feature is strong if its gradient exceeds l1 by this fraction of the largest such excess. If all features
# fit within those caps, all count as strong.
_STRONG = 0.25
# On a path, a least-squares Hessian is sampled from this many times as many rows.
_PATH_EFFORT = 16.0
# The fraction of spare features in the working set, which keep a Hessian usable when more features enter.
# Least squares on a path gets more, since its Hessian never goes out of date otherwise.
_SPARE, _PATH_SPARE = 0.25, 0.5
# ``Columns`` takes no BFGS updates, so it is renewed once the margins have moved this far.
_COLUMNS_DRIFT = 0.03
# A ``Stride`` makes no BFGS updates either, so it first renews the Hessian if the margins moved this far.
_STRIDE_DRIFT = 0.1


class ProximalNewton(LinearCurvature):
    """Each step minimises the quadratic model plus the L1 term, so coefficients become exactly 0.

    The working set has the features with a coefficient, and those whose gradient exceeds l1 by most. Its
    Hessian takes one request to the shards, and the subproblem needs no more. ‖g‖ is √(2·the decrease that
    the full step predicts), which for l1 = 0 is the Newton decrement. A radius of t·‖g‖ multiplies the
    Hessian by 1/t.

    Attributes:
        features: The working set, on which ``hessian`` was measured.
        exact: Whether ``hessian`` is that of a quadratic loss on all rows, and so never changes.
        needs_matrix: Whether descent on ``Columns`` has proved too slow.
    """

    needs_pair = True
    saved = (*LinearCurvature.saved, "features", "exact", "needs_matrix", "contraction")

    def __init__(self, oracle: Oracle, costs: Costs, tol: float, path: bool = False) -> None:
        """With ``path`` many fits share a Hessian, so for least squares the full one can pay off."""
        super().__init__(oracle, Upkeep(costs, "float64", HESSIAN), tol)
        self.features = np.zeros(0, np.int32)
        self.hessian: Gram | Columns | None = None
        self.exact = self.needs_matrix = False
        self.contraction = 0.0
        affordable = (
            costs.parameters <= LARGEST_ORDER
            and costs.parameters <= costs.rows
            and costs.prefers_matrix(1, False)
        )
        self._whole = (
            path and self.shape.loss == "squared" and affordable and costs.metric(HESSIAN) < 100 * costs.sweep
        )
        self._spare = _SPARE
        if path and self.shape.loss == "squared":
            self.upkeep.effort, self._spare = _PATH_EFFORT, _PATH_SPARE
        self._norm, self._solved, self._complete = math.nan, False, True
        if (bounds := oracle.penalty.bounds) is not None and self.shape.terms is not None:
            # A path begins with narrower bounds than the problem's own.
            own = bounds[:, :: self.shape.outputs].cpu().numpy()
            self.shape = replace(self.shape, terms=np.vstack([self.shape.terms[:1], own]))

    def state(self) -> dict[str, Any]:
        return super().state() | {"hessian": None if self.hessian is None else self.hessian.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if (stored := state["hessian"]) is not None:
            self.hessian = (Gram if "matrix" in stored else Columns)(self.shape, **stored)

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        if self.slope is None:
            # The working set depends on the gradient, so the first one comes without curvature.
            first = oracle.estimate(x, Gradient(sample, "products", 0.0, statistics=self.statistics()))
            self.note(first)
            self.slope, self.known, self.objective = first.gradient, "base", first.loss
            if not math.isfinite(first.loss + float(first.gradient.sum())):
                return first
        self._tables = g, point = self.table(self.slope), self.table(x)
        self.note_opening(x)
        needed, wanted, self._complete = self._working_set(g, point, everything=False)
        # The shortfall fades as fast as the steps shrink.
        self._stretch = 1 + self.shortfall * min(4 * self.contraction**2, 1.0) * self._complete
        estimate = self._prepare(x, sample, needed, wanted)
        if not self._complete and self.convergence.is_within(self._norm, self.objective, self.tol):
            self._complete = True
            estimate = self._prepare(x, sample, *self._working_set(g, point, everything=True)[:2])
        return estimate

    def norm(self, gradient: Tensor) -> float:
        """Return ‖g‖ as the last ``estimate`` computed it. The argument is not used."""
        return self._norm

    def finished(self, estimate: Estimate, norm: float, tol: float) -> Stop | None:
        return self.verdict(estimate, norm if self._solved else math.inf, tol)

    def solve(self, gradient: Tensor, radius: float) -> Step:
        t = min(radius / self._norm, 1.0) if self._norm else 1.0
        d, predicted = (self._d, self._predicted) if t == 1 else self._minimise(t)[:2]
        return MeasuredStep(self._direction(d).to(gradient), predicted, t * self._norm, 0, t == 1)

    def _direction(self, d: Array) -> Tensor:
        direction = np.zeros_like(self._tables[0])
        direction[self.lines()] = d
        return torch.from_numpy(direction).view(-1)

    def update(self, outcome: Outcome, accepted: bool) -> None:
        step, gradient, ratio = outcome.step, outcome.trial.gradient, outcome.ratio
        assert isinstance(step, MeasuredStep) and gradient is not None and self.hessian is not None
        self.contraction = outcome.gradient_norm / self.last_norm if accepted else 0.0
        self.upkeep.stepped(step.length if accepted else 0.0, 0)
        self.note_shortfall(outcome, accepted)
        self.advance(outcome, accepted)
        if self.exact:
            return
        if ratio is None or ratio < 0.4:
            self.upkeep.distrust()
        elif self.upkeep.is_fresh():
            lines = self.lines()
            s, y = self.table(step.direction)[lines], self.table(gradient)[lines] - self._tables[0][lines]
            y[: len(self.features)] -= self.oracle.penalty.l2 * self._factors() * s[: len(self.features)]
            self.hessian.learn(s.ravel(), y.ravel())

    def can_stride(self) -> bool:
        """Whether a ``Stride`` from the present solution is likely to save time."""
        worthwhile = self.exact or self.shape.outputs == 1 or self.upkeep.costs.sweeps_are_cheap
        plain = self.shape.terms is None and not isinstance(self.hessian, Columns)
        return worthwhile and plain and self.slope is not None

    def look_ahead(self, x: Tensor, sample: Sample) -> bool:
        """Renew the Hessian for a ``Stride`` from x, if need be. Return whether it is a ``Gram``."""
        assert self.slope is not None
        self._tables = self.table(self.slope), self.table(x)
        needed, wanted, self._complete = self._working_set(*self._tables, everything=False)
        if self._is_stale(needed) or (self.upkeep.drift > _STRIDE_DRIFT and not self.exact):
            self._visit(x, sample, wanted)
        return isinstance(self.hessian, Gram)

    def has_whole_problem(self) -> bool:
        """Whether the quadratic model is exact and covers all features, and so equals the objective."""
        return self.exact and len(self.features) == self.shape.features

    def leap(
        self, penalty: Penalty, objective: float, slope: Tensor | None, move: float, outgrown: bool
    ) -> None:
        """Jump to a solution for another penalty that was found without the trust-region loop.

        Args:
            move: How far the margins moved, as a root mean square.
            outgrown: A feature outside the working set is about to enter.
        """
        self.oracle.penalty, self.objective, self.slope, self.known = penalty, objective, slope, "trial"
        self.upkeep.drift += move
        self.hessian = None if outgrown else self.hessian

    def retarget(self, x: Tensor, penalty: Penalty) -> None:
        super().retarget(x, penalty)
        self.contraction = 0.0

    def _working_set(self, g: Array, x: Array, everything: bool) -> tuple[Any, NDArray[np.int32], bool]:
        """Return the required features, the same plus spares, and whether no other feature would enter."""
        shape, l1 = self.shape, self.oracle.penalty.l1
        if shape.width * shape.outputs <= _NARROW or self._whole:
            return (all_ := np.arange(shape.features, dtype=np.int32)), all_, True
        scores = pulls(g[: shape.features], shape.terms)
        if shape.terms is not None:
            # Shift the scores so that each can be compared with l1, whatever its feature's penalty factor.
            scores += l1 * (1 - shape.terms[0])
        support, strong = x[: shape.features].any(1), shape.features
        most = min(self.upkeep.costs.rows // 8, _ENTERING[1])
        if strong > most:
            strong = int(np.count_nonzero(scores > l1 + _STRONG * abs(scores.max() - l1)))
        scores[support] = math.inf
        held, violating = int(np.count_nonzero(support)), int(np.count_nonzero(scores > l1))
        room = max(held, _ENTERING[0], min(strong, most))
        count = violating if everything or not l1 else min(violating, held + room)
        size = min(count + int(self._spare * count) + 8, shape.features)
        best = np.argpartition(-scores, size - 1)[:size]
        return best[np.argsort(-scores[best])[:count]], np.sort(best).astype(np.int32), count == violating

    def _prepare(self, x: Tensor, sample: Sample, needed: Any, wanted: NDArray[np.int32]) -> Estimate:
        """Make x the base point, renew the Hessian if need be, and find the full step."""
        estimate, request = self._visit(x, sample, wanted if self._is_stale(needed) else None)
        assert self.hessian is not None
        lines = self.lines()
        self._g, self._x = self._tables[0][lines], self._tables[1][lines]
        self._stretch = 1.0 if self._opens else self._stretch
        self._d, self._predicted, self._solved = self._minimise(self._stretch)
        if self._opens and self._predicted > 0:
            self._stretch = self.opening_stretch(self._predicted, self._direction(self._d))
            self._d, self._predicted, self._solved = self._minimise(self._stretch)
        self._norm = math.sqrt(2 * max(self._predicted, 0.0) / self._stretch)
        diagonal = self.hessian.diagonal(self.shape.outputs)
        if not np.isfinite(diagonal).all():
            # The squares have overflowed, so no coordinate moves. That must not pass for convergence.
            self._norm = math.nan
            return estimate
        self.convergence.measure_floor(float((diagonal * self._x**2).sum()), x.dtype, self.upkeep.trace)
        if not self._solved and isinstance(self.hessian, Columns):
            self.needs_matrix, self.exact, self.upkeep.drift = True, False, math.inf
        if request.rate is not None and self._lacks_curvature(diagonal):
            # None of the rows that were drawn has this feature.
            self.upkeep.take_all_rows()
            return self._prepare(x, sample, needed, wanted)
        return estimate

    def _lacks_curvature(self, diagonal: Array) -> bool:
        thresholds = np.zeros_like(self._g)
        thresholds[: len(self.features)] = self.oracle.penalty.l1 * self._factors()
        return bool(((diagonal == 0) & (np.abs(self._g) > thresholds)).any())

    def _factors(self) -> Array | float:
        """Return the working set's penalty factors as a column, or 1 if there are none."""
        return 1.0 if self.shape.terms is None else self.shape.terms[0, self.features, None]

    def _visit(
        self, x: Tensor, sample: Sample, features: NDArray[np.int32] | None
    ) -> tuple[Estimate, Gradient]:
        """Make x the base point, with a new Hessian if there are ``features`` for it."""
        request = Gradient(sample, known=self.known)
        if features is not None:
            self.features, self.hessian = features, None
            request = self._for_hessian(request)
        estimate = self.oracle.estimate(x, request, self.slope)
        self.known, self.objective = "base", estimate.loss
        if features is not None:
            self._take_hessian(estimate, request)
        return estimate, request

    def _is_stale(self, needed: Any) -> bool:
        covered = np.zeros(self.shape.features, bool)
        covered[self.features] = True
        if self.hessian is None or not covered[needed].all():
            return True
        if self.exact:
            return False
        stale = self.upkeep.is_stale(self.contraction)
        return stale or (isinstance(self.hessian, Columns) and self.upkeep.drift > _COLUMNS_DRIFT)

    def _for_hessian(self, request: Gradient) -> Gradient:
        costs = self.upkeep.costs.narrowed(len(self.features))
        per_feature = max(np.count_nonzero(self._tables[1]) / max(len(self.features), 1), 1)
        matrix = costs.prefers_matrix(per_feature, self.needs_matrix)
        rows = self.upkeep.effort * costs.working_rows(self.upkeep.costs.sweep, matrix)
        everything = self._whole or (
            rows >= (1 if self.shape.loss == "squared" else 30) * costs.rows or self.upkeep.trace < 1e-200
        )
        return replace(
            request,
            curvature=HESSIAN if matrix else ROWS,
            rate=None if everything else rows / (self.upkeep.trace * request.sample.size),
            precision="float64",
            by_folds=self._whole and matrix,
            features=None if len(self.features) == self.shape.features else self.features,
        )

    def _take_hessian(self, estimate: Estimate, request: Gradient) -> None:
        sums, size = estimate.sums, estimate.sample.size
        self.note(estimate)
        self.upkeep.fitted()
        self.exact = self.shape.loss == "squared" and request.rate is None
        if sums.curvature is not None:
            self.hessian = Gram(self.shape, sums.curvature.div_(size).cpu().numpy())
            return
        assert sums.sketch is not None
        parts = {name: part.cpu().numpy() for name, part in vars(sums.sketch).items() if part is not None}
        sums.sketch, rows = None, parts["values"]
        if "lengths" in parts:
            starts = np.concatenate([[0], parts["lengths"]]).cumsum(dtype=np.int32)
            rows = scipy.sparse.csr_array(
                (rows, parts["columns"], starts), (len(starts) - 1, len(self.features))
            )
        self.hessian = Columns.of(
            self.shape, scipy.sparse.csc_array(rows), parts["weights"] / size, parts.get("probabilities")
        )

    def target(self, final: bool = False) -> Target:
        """Return the accuracy goal of coordinate descent. No other step follows a ``final`` one."""
        scale = self.convergence.scale(self.objective)
        enough = max(self.tol * scale, self.convergence.floor)
        # Descent can overlook a flat direction, so a verdict needs a residual far below the tolerance.
        finest = max(min(math.sqrt(self.tol), 0.1) * enough, 0.1 * self.convergence.floor) ** 2
        narrow = isinstance(self.hessian, Gram) and len(self.features) + self.shape.intercept < _NARROW
        loosest = 0.0 if self._complete and (narrow or self.exact) else 0.1
        return Target(math.inf if final else enough, finest, loosest, scale or 1.0)

    def lowest_curvature(self, g: Array) -> Array:
        with np.errstate(over="ignore"):
            return lowest_curvature(g, self.convergence.scale(self.objective)) + 1e-290

    def _minimise(self, t: float) -> tuple[Array, float, bool]:
        """Return the step for Hessian / t, its predicted decrease, and whether it is accurate."""
        assert self.hessian is not None
        damped = Penalty(self.oracle.penalty.l2, t * self.oracle.penalty.l1)
        lowest, terms = self.lowest_curvature(self._g), self.shape.terms_of(self.features)
        step = self.hessian.minimise(t * self._g, self._x, damped, lowest, self.target(), terms)
        # A shortened step is judged by the Hessian itself.
        return step.d, (step.decrease + 0.5 * step.quadratic * (1 - min(t, 1))) / t, step.solved

    def lines(self) -> NDArray[Any]:
        return np.append(self.features, self.shape.features) if self.shape.intercept else self.features

    def table(self, vector: Tensor) -> Array:
        return vector.to("cpu", torch.float64).numpy().reshape(self.shape.width, -1)
