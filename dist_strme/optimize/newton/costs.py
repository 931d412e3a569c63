"""Rough costs in nanoseconds, by which the method chooses its metric and the rows of its Hessian.

They depend on the problem alone, never on the clock or the workers, so that the path does not either.
"""

from dataclasses import dataclass

from dist_strme.optimize.newton.metric import DIAGONAL, GRAM, HESSIAN
from dist_strme.optimize.problem import LinearShape

# A float64 matrix of this order takes 128 MB.
LARGEST_ORDER = 4096
_MULTIPLY_ADD = 0.02
_REQUEST = 100_000.0
_EXPECTED_PRODUCTS = 20
_ROWS_PER_PARAMETER = 16


@dataclass(frozen=True)
class Costs:
    shape: LinearShape
    rows: int

    @property
    def parameters(self) -> int:
        return self.shape.width * self.shape.outputs

    @property
    def sweep(self) -> float:
        """Of a gradient or a Hessian-vector product on all rows."""
        shape = self.shape
        dense = shape.features * (0.3 + 0.05 * shape.outputs)
        sparse = shape.row_values * (0.8 + 0.4 * shape.outputs)
        return _REQUEST + self.rows * (min(dense, sparse) + 3 * shape.outputs) + 3 * self.parameters

    def order(self, kind: str) -> int:
        return self.parameters if kind == HESSIAN else self.shape.width

    def hessian_rows(self, kind: str) -> float:
        """Enough to know the Hessian, and more while they cost less than a gradient."""
        if kind != HESSIAN:
            return min(_ROWS_PER_PARAMETER * self.parameters, 2 * self.rows)
        return max(_ROWS_PER_PARAMETER * self.parameters, 0.5 * self.sweep / self._row(kind))

    def metric(self, kind: str) -> float:
        """Of forming and factoring it."""
        rows = min(self.rows, _ROWS_PER_PARAMETER * self.order(kind))
        return rows * self._row(kind) + _MULTIPLY_ADD * self.order(kind) ** 3

    def best_metric(self, products: float = _EXPECTED_PRODUCTS) -> str:
        """The fullest that costs less than so many products."""
        for kind in (HESSIAN, GRAM):
            if self.order(kind) <= LARGEST_ORDER and self.metric(kind) <= products * self.sweep:
                return kind
        return DIAGONAL

    def _row(self, kind: str) -> float:
        return 50 + 2 * self.order(kind) + _MULTIPLY_ADD * self.order(kind) ** 2
