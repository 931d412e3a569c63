"""Rough costs in nanoseconds, by which the method chooses its metric and the rows of its Hessian.

They depend on the problem alone, never on the clock or the workers, so that the path does not either.
"""

from dataclasses import dataclass
from functools import cached_property

from dist_strme.optimize.newton.metric import DIAGONAL, GRAM, HESSIAN
from dist_strme.optimize.problem import LinearShape

# A float64 matrix of this order takes 128 MB.
LARGEST_ORDER = 4096
_MULTIPLY_ADD = 0.02
_REQUEST = 100_000.0
# Before the chances are capped at 1. Rows of at least half the mean curvature are always kept.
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
        """Of a gradient or a Hessian-vector product on all rows."""
        shape = self.shape
        dense = shape.features * (0.3 + 0.1 * shape.outputs)
        sparse = shape.row_values * (0.6 + 0.2 * shape.outputs)
        return _REQUEST + self.rows * (min(dense, sparse) + 3 * shape.outputs) + 3 * self.parameters

    def order(self, kind: str) -> int:
        return self.parameters if kind == HESSIAN else self.shape.width

    def hessian_rows(self, kind: str, size: int) -> float:
        """Of a sample of this size: enough for the Hessian, and more while they cost little."""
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

    def metric(self, kind: str) -> float:
        """Of forming and factoring it."""
        if kind == DIAGONAL:
            return 3 * self.sweep
        rows = min(self.rows, self.gram_rows if kind == GRAM else _ROWS_PER_PARAMETER * self.parameters)
        return rows * self._row(kind) + _MULTIPLY_ADD * self.order(kind) ** 3

    def best_metric(self, products: float = _EXPECTED_PRODUCTS) -> str:
        """The fullest that costs less than so many products."""
        for kind in (HESSIAN, GRAM) if self.shape.outputs > 1 else (HESSIAN,):
            if self.order(kind) <= LARGEST_ORDER and self.metric(kind) <= products * self.sweep:
                return kind
        return DIAGONAL

    def _row(self, kind: str) -> float:
        order = self.order(kind)
        dense = 50 + 2 * order + _MULTIPLY_ADD * order**2
        return dense if order > self.shape.width else min(dense, 20 + 0.25 * self.shape.row_values**2)
