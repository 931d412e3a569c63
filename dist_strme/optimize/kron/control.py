"""Steers μ so that the ratio stays near a target."""

from dataclasses import dataclass

from dist_strme.optimize.curvature import Outcome
from dist_strme.optimize.radius import Control

_GAIN = 0.3
_COOLING = 100


@dataclass
class TargetRatio(Control):
    """Accepts as the paper does, and changes μ by a factor between 1/γ and γ that is continuous in ρ.

    On the gradient's own sample, 1 − ρ is proportional to μ and measures how far a step goes towards
    fitting that sample alone. The paper's rule drives it to 1 − η1, which fits noise unless μmax is picked
    for each network. Holding it at a small constant needs no μmax.
    """

    saved = ("mu", "k")

    target: float = 0.85
    k: int = 0

    def update(self, outcome: Outcome, accepted: bool) -> None:
        gap = (1 - self.target) / (1 + self.k / _COOLING) ** 0.5
        self.k += 1
        if outcome.ratio is None or not accepted:
            self.mu /= self.gamma
            return
        # Half of the correction, in the logarithm, since one sample's ratio is noisy.
        factor = (gap / (1 - outcome.ratio)) ** _GAIN if outcome.ratio < 1 else self.gamma
        self.mu = min(self.mu * min(max(factor, 1 / self.gamma), self.gamma), self.mu_max)
