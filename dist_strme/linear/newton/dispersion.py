"""Estimates the negative binomial's θ by maximum likelihood, in turn with the coefficients."""

import math
from typing import Any

from dist_strme.linear.newton.convergence import LinearCurvature
from dist_strme.settings import LEAST_THETA
from dist_strme.trust_region.loop import Stagnation, TrustRegion
from dist_strme.trust_region.optimizer import Notice, Stop
from dist_strme.trust_region.requests import Dispersion, Sample

# In log θ: the longest step, and the shortest that is not rounding error.
_LONGEST, _SHORTEST = 2.0, 1e-9
_STEPS = 60


class Alternating(TrustRegion):
    """Whenever the coefficients have converged, re-estimates θ for the fitted means, until θ stops changing.

    The two are orthogonal in the expected information, so a few turns are enough. θ is kept in the oracle's
    ``estimated``.

    Attributes:
        ending: How the run ends once its last notice has been given.
    """

    curvature: LinearCurvature
    ending: Stop | None = None

    def state(self) -> dict[str, Any]:
        return super().state() | self.oracle.estimated

    def restore(self, state: dict[str, Any]) -> None:
        super().restore({name: value for name, value in state.items() if name != "theta"})
        self.oracle.estimated["theta"] = state["theta"]

    def step(self) -> Any:
        outcome = self.ending or super().step()
        if self.ending or not (isinstance(outcome, Stop) and outcome.reason in ("converged", "unbounded")):
            return outcome
        old = self.oracle.estimated["theta"]
        new = self.oracle.estimated["theta"] = self._best_theta(old)
        if new != old:
            self.curvature.change_loss(self.x, abs(math.log(new / old)))
            self.watch = Stagnation()
            return None
        self.ending = Stop(outcome.reason, f"{outcome.message}, with theta estimated as {new:.6g}")
        if new > LEAST_THETA:
            return self.ending
        return Notice(
            f"The counts show no overdispersion, so theta ends at its least value, {LEAST_THETA:g}. The "
            "fit is that of the poisson loss."
        )

    def _best_theta(self, theta: float) -> float:
        """Newton's method in log θ, with bisection where that fails. The shards keep the final θ."""
        rows, low, high = self.oracle.rows or 0, 0.0, math.inf
        enough = rows * (self.tol * self.curvature.convergence.scale(self.curvature.objective)) ** 2
        for left in reversed(range(_STEPS)):
            sums = self.oracle.ask(Dispersion(Sample(0, rows), theta), self.x)
            self.oracle.work.loss_rows += rows
            slope, curvature = float(sums.slope), float(sums.curvature)
            step = -slope / curvature if curvature > 0 else -math.copysign(_LONGEST, slope)
            # Towards θ = 0 the likelihood flattens, but the steps stay long.
            settled = abs(step) <= _SHORTEST or (abs(step) < 0.1 and abs(step * slope) <= enough)
            if settled or not left or not math.isfinite(slope) or (slope > 0 and theta == LEAST_THETA):
                break
            low, high = (low, theta) if slope > 0 else (theta, high)
            theta = max(theta * math.exp(min(max(step, -_LONGEST), _LONGEST)), LEAST_THETA)
            theta = theta if low < theta < high else math.sqrt(low * high)
        return theta
