"""Steers μ so that the ratio stays near a target."""

from dataclasses import dataclass

from dist_strme.optimize.curvature import Outcome
from dist_strme.optimize.kron.step import BentStep
from dist_strme.optimize.radius import Control

# One sample's ratio is noisy, so μ takes only this part of the correction, in the logarithm.
_GAIN = 0.3
# Iterations until 1 − ρ is meant to have fallen by √2.
_COOLING = 200
# The largest 1 − ρ that ever leaves μ as it is.
_WIDEST_GAP = 0.7
_AGREEMENT_WEIGHT = 0.2


@dataclass
class TargetRatio(Control):
    """Accepts as the paper does, and changes μ by a factor between 1/γ and γ that is continuous in ρ.

    On the gradient's own sample, 1 − ρ is proportional to μ and measures how far a step goes towards
    fitting that sample alone. The paper's rule drives it to 1 − η1, which fits noise unless μmax is picked
    for each network. Holding it small needs no μmax. It starts at 1 − ``target`` and falls as 1/√k, since μ
    would otherwise grow with the sample and the noise would never die down.
    """

    saved = ("mu", "k", "agreement", "swing")

    target: float = 0.8
    k: int = 0
    agreement: float = 0.0
    swing: float = 0.0

    def update(self, outcome: Outcome, accepted: bool) -> None:
        cosine = outcome.step.agreement if isinstance(outcome.step, BentStep) else 0.0
        self.agreement += _AGREEMENT_WEIGHT * (cosine - self.agreement)
        self.swing += _AGREEMENT_WEIGHT * (abs(cosine) - self.swing)
        self.k += 1
        if outcome.ratio is None or not accepted:
            self.mu /= self.gamma
            return
        gap = (1 - self.target) / (1 + self.k / _COOLING) ** 0.5
        miss = min(1 - outcome.ratio, max(gap, 1 - outcome.ratio - self._allowance(gap)))
        factor = (gap / miss) ** _GAIN if miss > 0 else self.gamma
        self.mu = min(self.mu * min(max(factor, 1 / self.gamma), self.gamma), self.mu_max)

    def _allowance(self, gap: float) -> float:
        """How far ρ may fall short of its target before μ shrinks.

        While fresh gradients keep agreeing with earlier ones, the steps are not too long whatever their
        ratio. That is so at the start of a deep network, whose loss is rough at every scale.
        """
        steadiness = max(self.agreement, 0.0) / self.swing if self.swing else 0.0
        return max(_WIDEST_GAP - gap, 0.0) * steadiness**2
