"""Notices a run that can no longer make progress, which is not convergence."""

import math

from dist_strme.optimize.curvature import Outcome
from dist_strme.optimize.optimizer import Stateful, Stop

# Fifty halvings take a radius through all the digits of a float64.
_REJECTIONS = 50
_IDLE = 60


class Stagnation(Stateful):
    """Counts rejections in a row, and full-sample iterations that lower neither objective nor gradient."""

    saved = ("rejections", "idle", "best_norm")

    def __init__(self) -> None:
        self.rejections = 0
        self.idle = 0
        self.best_norm = math.inf

    def update(self, outcome: Outcome, accepted: bool, rounding: float | None) -> None:
        """``rounding`` is the objective's rounding error, or None below the full sample."""
        self.rejections = 0 if accepted else self.rejections + 1
        if rounding is None:
            return
        lower = accepted and outcome.trial.decrease > rounding
        self.idle = 0 if lower or outcome.gradient_norm < 0.99 * self.best_norm else self.idle + 1
        if self.idle == 0:
            self.best_norm = outcome.gradient_norm if lower else min(self.best_norm, outcome.gradient_norm)

    def verdict(self, radius: float | None) -> Stop | None:
        if self.rejections >= _REJECTIONS:
            return Stop(
                "radius-collapsed",
                f"{self.rejections} steps in a row were rejected (limit {_REJECTIONS}), "
                f"down to a radius of {radius:.3g}",
            )
        if self.idle >= _IDLE:
            return Stop(
                "stalled",
                f"{self.idle} iterations (limit {_IDLE}) changed the objective by no more than its rounding "
                f"error, at a gradient norm of {self.best_norm:.3g}",
            )
        return None
