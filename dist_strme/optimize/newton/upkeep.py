"""Decides when the curvature is worth measuring again, and on how many rows."""

import math
from typing import Any

from dist_strme.optimize.newton.costs import Costs
from dist_strme.optimize.newton.metric import DIAGONAL, GRAM, HESSIAN
from dist_strme.optimize.optimizer import Stateful

_FULLNESS = (DIAGONAL, GRAM, HESSIAN)
# A row's curvature changes by about as large a fraction as its margin moves.
_DRIFT = 0.3
_SLOW = 0.5
# A preconditioner is renewed only after products that cost this many times as much as it does.
_REPAYMENT = 3


class Upkeep(Stateful):
    """
    Attributes:
        kind: Of the next metric. It grows fuller when CG takes long.
        effort: Multiplies the rows of the Hessian. It doubles whenever they serve badly.
        bend: The rows' mean trace, when last measured.
        move: How far the last step moved the margins, as a root mean square.
        drift: The sum of the moves since the metric was fitted.
        products: Spent since the metric was fitted.
    """

    saved = ("kind", "precision", "effort", "bend", "move", "drift", "products")

    def __init__(self, costs: Costs, precision: str) -> None:
        self.costs = costs
        self.kind = costs.best_metric()
        self.precision = precision
        self.effort = 1.0
        self.bend = self.move = 0.0
        self.drift = math.inf
        self.products = 0

    def is_stale(self, contraction: float) -> bool:
        """``contraction`` is the gradient's norm over that before the last step."""
        # A short step that did not help much was led by a Hessian of too few rows.
        if contraction > _SLOW and (self.drift if self.kind == HESSIAN else self.move) <= _DRIFT:
            self.distrust()
        repaid = self.kind == HESSIAN or self.products * self.costs.sweep >= _REPAYMENT * self.costs.metric(
            self.kind
        )
        return self.drift > _DRIFT and repaid

    def request(self, size: int, refit: bool) -> dict[str, Any]:
        """The options that ask the shards for curvature on a sample of this size."""
        if self.kind == HESSIAN and not refit:
            return {}
        options: dict[str, Any] = {
            "curvature": self.kind if refit else "products",
            "precision": self.precision,
        }
        rows = self.effort * self.costs.hessian_rows(self.kind, size)
        if self.bend > 1e-200:
            options["rate"] = rows / (self.bend * size)
            if refit and self.kind == GRAM:
                options["share"] = min(1.0, self.effort * self.costs.gram_rows / rows)
        return options

    def fitted(self) -> None:
        self.drift, self.products = 0.0, 0

    def stepped(self, decrement: float, products: int) -> None:
        """``decrement`` is the length of the move in the Hessian's norm."""
        self.products += products
        if self.costs.shape.loss != "squared":
            self.move = decrement / math.sqrt(max(self.bend, 1e-300))
            self.drift += self.move
        if products:
            self.kind = max(self.kind, self.costs.best_metric(2 * products), key=_FULLNESS.index)

    def distrust(self) -> None:
        self.effort, self.drift = min(2 * self.effort, 1e12), math.inf
