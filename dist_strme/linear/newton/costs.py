"""What curvature costs, and from that when strme-newton measures it again and on how many rows.

Costs are rough nanoseconds. They depend on the problem alone, never on the clock or the workers, so that the
iterates do not either.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from dist_strme.linear.newton.metric import DIAGONAL, GRAM, HESSIAN, ROWS
from dist_strme.trust_region.optimizer import Stateful
from dist_strme.trust_region.problem import LinearShape
from dist_strme.trust_region.requests import CurvatureKind, Gradient, Precision, Sample

# A float64 matrix of this order takes 128 MB.
LARGEST_ORDER = 4096
# The most values in a dense copy of sparse rows (256 MB).
_DENSE_VALUES = 1 << 25
_MULTIPLY_ADD = 0.02
# The cost per Hessian entry of adding one data row, and per entry and column of a Cholesky factorisation.
_ENTRY = 0.007
_REQUEST = 100_000.0
# The most rows to ask for in Hessian-vector products, as a multiple of all rows, before the sampling
# probabilities are capped at 1. At this limit, rows of at least half the mean curvature are always kept.
_PRODUCT_ROWS = 2.0
_EXPECTED_PRODUCTS = 20
_ROWS_PER_PARAMETER = 12
_GRAM_ROWS_PER_FEATURE = 6


@dataclass(frozen=True)
class Costs:
    shape: LinearShape
    rows: int

    @property
    def parameters(self) -> int:
        return self.shape.width * self.shape.outputs

    @cached_property
    def sweep(self) -> float:
        """The cost of a gradient or a Hessian-vector product on all rows."""
        shape = self.shape
        dense = shape.features * (0.3 + 0.1 * shape.outputs)
        sparse = shape.row_values * (0.6 + 0.2 * shape.outputs)
        return _REQUEST + self.rows * (min(dense, sparse) + 3 * shape.outputs) + 3 * self.parameters

    def order(self, kind: str) -> int:
        return self.parameters if kind == HESSIAN else self.shape.width

    def hessian_rows(self, kind: str, size: int) -> float:
        """How many rows of a sample to draw: enough for the Hessian, and more while they cost little."""
        if kind != HESSIAN:
            cheap = self.rows * _REQUEST / self.sweep
            return min(max(_ROWS_PER_PARAMETER * self.parameters, cheap), _PRODUCT_ROWS * self.rows)
        return max(
            _ROWS_PER_PARAMETER * self.parameters,
            (0.5 * self.sweep * size / self.rows + 3 * _REQUEST) / self._row(kind),
        )

    @property
    def gram_rows(self) -> float:
        return _GRAM_ROWS_PER_FEATURE * self.shape.width

    @property
    def first_rows(self) -> int:
        """A lower bound on the size of the first sample.

        Each sample costs a factorisation, so a sample that is far quicker to read than that saves nothing.
        """
        share = min(_ENTRY * self.parameters**3 / self.sweep, 1.0) if self.best_metric() == HESSIAN else 0.0
        return int(self.rows * share / 4)

    def metric(self, kind: str) -> float:
        """The cost of forming and factoring a metric of this kind."""
        if kind == DIAGONAL:
            return 3 * self.sweep
        if kind == ROWS:
            short, long = sorted((self.rows, self.filled_width))
            fits = short <= LARGEST_ORDER and short * long <= max(
                _DENSE_VALUES, self.rows * self.shape.row_values
            )
            return (
                3 * _REQUEST + long * short * (10 + 6 * _MULTIPLY_ADD * short) + 10 * _MULTIPLY_ADD * short**3
                if fits
                else math.inf
            )
        rows = min(self.rows, self.gram_rows if kind == GRAM else _ROWS_PER_PARAMETER * self.parameters)
        return rows * self._row(kind) + _ENTRY * self.order(kind) ** 3

    def best_metric(self, products: float = _EXPECTED_PRODUCTS) -> CurvatureKind:
        """The most complete kind of metric that costs no more than ``products`` Hessian-vector products."""
        few_rows = self.rows < self.shape.width and self.metric(ROWS) <= products * self.sweep
        if few_rows and (self.shape.outputs == 1 or self.metric(HESSIAN) > products * self.sweep):
            return ROWS
        for kind in (HESSIAN, GRAM) if self.shape.outputs > 1 else (HESSIAN,):
            if self.order(kind) <= LARGEST_ORDER and self.metric(kind) <= products * self.sweep:
                return kind
        return DIAGONAL

    @property
    def filled_width(self) -> int:
        """An upper bound on the number of columns that hold a nonzero."""
        return min(self.shape.width, round(self.rows * self.shape.row_values) + 1)

    def narrowed(self, features: int) -> "Costs":
        return Costs(self.shape.narrowed(features), self.rows)

    def prefers_matrix(self, per_feature: float, needed: bool) -> bool:
        """Whether coordinate descent is to run on the Hessian, and not on the columns of its rows.

        Args:
            per_feature: The mean number of nonzero coefficients per feature.
            needed: Descent on the columns has been too slow.
        """
        shape, rows = self.shape, min(self.rows, _ROWS_PER_PARAMETER * self.parameters)
        if needed or (shape.outputs == 1 and shape.row_values > 0.4 * shape.features):
            return self.parameters <= LARGEST_ORDER
        columns = 5 * _REQUEST + rows * (40 * shape.row_values * per_feature + 30 * shape.outputs)
        return (
            self.parameters <= LARGEST_ORDER
            and rows * self._row(HESSIAN) + 15 * self.parameters**2 <= columns
        )

    def working_rows(self, sweep: float, matrix: bool) -> float:
        """How many rows to draw for a working set's Hessian, if a pass over all features costs ``sweep``."""
        if not matrix:
            return 2 * _ROWS_PER_PARAMETER * self.parameters
        return max(_ROWS_PER_PARAMETER * self.parameters, (0.5 * sweep + 2 * _REQUEST) / self._row(HESSIAN))

    @property
    def sweeps_are_cheap(self) -> bool:
        """Whether a pass costs so little next to a request that more passes in fewer requests save time."""
        return self.sweep < 1.7 * _REQUEST

    def _row(self, kind: str) -> float:
        order = self.order(kind)
        dense = 15 + order + _ENTRY * order**2
        return dense if order > self.shape.width else min(dense, 15 + 0.15 * self.shape.row_values**2)


_FULLNESS = (DIAGONAL, GRAM, HESSIAN, ROWS)
# A row's curvature changes by about as large a fraction as its margin moves.
_DRIFT = 0.3
_SLOW = 0.5
_ALL_ROWS = 1e12
# One second. The ``rows`` metric is always worth this much if the run would otherwise stall.
_PATIENCE = 1e9
# A preconditioner is renewed only after products that cost this many times as much as it does.
_REPAYMENT = 3


class Upkeep(Stateful):
    """Decides when the metric is fitted again, of which kind, and on how many rows.

    Attributes:
        kind: The kind of the next metric. A more complete kind is chosen when CG takes long.
        effort: A factor on the number of rows drawn for the Hessian. It doubles after a poor step.
        trace: The rows' mean trace, when last measured.
        move: How far the last step moved the margins, as a root mean square.
        drift: The sum of the moves since the metric was fitted.
        products: The Hessian-vector products since the metric was fitted; ``spent`` counts all so far.
    """

    saved = ("kind", "precision", "effort", "trace", "move", "drift", "products", "spent")
    saved_as: ClassVar[dict[str, str]] = {"trace": "bend"}

    def __init__(self, costs: Costs, precision: Precision, kind: CurvatureKind | None = None) -> None:
        self.costs = costs
        self.kind = kind or costs.best_metric()
        self.precision = precision
        self.effort = 1.0
        self.trace = self.move = 0.0
        self.drift = math.inf
        self.products = self.spent = 0

    def is_stale(self, contraction: float) -> bool:
        """Whether to refit the metric. ``contraction`` is ‖g‖ after the last step divided by ‖g‖ before."""
        # If a short step made little progress, the Hessian was sampled from too few rows.
        if contraction > _SLOW and (self.drift if self.kind == HESSIAN else self.move) <= _DRIFT:
            self.distrust()
        repaid = self.kind == HESSIAN or self.products * self.costs.sweep >= _REPAYMENT * self.costs.metric(
            self.kind
        )
        return self.drift > _DRIFT and repaid

    def request(self, sample: Sample, refit: bool) -> Gradient:
        """Build the gradient request: with a new metric if ``refit``, else at most new rows for products."""
        if self.kind == HESSIAN and not refit:
            return Gradient(sample)
        if self.kind == ROWS:
            return Gradient(sample, ROWS if refit else "products", precision="float64")
        rows, rate, share = self.effort * self.costs.hessian_rows(self.kind, sample.size), None, 1.0
        if self.trace > 1e-200 and self.effort < _ALL_ROWS:
            rate = rows / (self.trace * sample.size)
            if refit and self.kind == GRAM:
                share = min(1.0, self.effort * self.costs.gram_rows / rows)
        return Gradient(sample, self.kind if refit else "products", rate, share, self.precision)

    def fitted(self) -> None:
        self.drift, self.products = 0.0, 0

    def stepped(self, decrement: float, products: int) -> None:
        """``decrement`` is the length of the move in the Hessian's norm."""
        self.products += products
        self.spent += products
        if self.costs.shape.loss != "squared":
            self.move = decrement / math.sqrt(max(self.trace, 1e-300))
            self.drift += self.move
        if products:
            self.kind = max(
                self.kind, self.costs.best_metric(max(2 * products, self.spent / 4)), key=_FULLNESS.index
            )

    def distrust(self) -> None:
        self.effort, self.drift = min(2 * self.effort, _ALL_ROWS), math.inf

    def take_all_rows(self) -> None:
        self.effort, self.drift = _ALL_ROWS, math.inf

    def is_fresh(self) -> bool:
        return self.drift <= _DRIFT

    def take_rows_if_affordable(self) -> None:
        """Switch to the ``rows`` metric if it is affordable. Called for a numerically singular Hessian."""
        if self.costs.metric(ROWS) <= max(_PATIENCE, 200 * self.costs.sweep):
            self.kind = ROWS
