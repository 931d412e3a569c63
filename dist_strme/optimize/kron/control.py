"""Steers μ so that the ratio stays near a target."""

from dataclasses import dataclass

from dist_strme.optimize.curvature import Outcome
from dist_strme.optimize.radius import Control

# One sample's ratio is noisy, so μ takes only this part of the correction, in the logarithm.
_GAIN = 0.3
# Iterations until 1 − ρ is meant to have fallen by √2.
_COOLING = 200


@dataclass
class TargetRatio(Control):
    """Accepts as the paper does, and changes μ by a factor between 1/γ and γ that is continuous in ρ.

    On the gradient's own sample, 1 − ρ is proportional to μ and measures how far a step goes towards
    fitting that sample alone. The paper's rule drives it to 1 − η1, which fits noise unless μmax is picked
    for each network. Holding it small needs no μmax. It starts at 1 − ``target`` and falls as 1/√k, since μ
    would otherwise grow with the sample and the noise would never die down.
    """

    saved = ("mu", "k")

    target: float = 0.8
    k: int = 0

    def update(self, outcome: Outcome, accepted: bool) -> None:
        gap = (1 - self.target) / (1 + self.k / _COOLING) ** 0.5
        self.k += 1
        if outcome.ratio is None or not accepted:
            self.mu /= self.gamma
            return
        factor = (gap / (1 - outcome.ratio)) ** _GAIN if outcome.ratio < 1 else self.gamma
        self.mu = min(self.mu * min(max(factor, 1 / self.gamma), self.gamma), self.mu_max)
