"""The radius, and the test that accepts a step and updates μ."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from dist_strme.errors import InputError
from dist_strme.trust_region.curvature import Outcome
from dist_strme.trust_region.optimizer import Stateful

RadiusRule: TypeAlias = Callable[[float, float], float]
"""δ from μ and ‖g‖."""


@dataclass(frozen=True)
class PowerRadius:
    """δ = μ^r1·‖g‖^r2. STRME is (1, 1) and STORM is (1, 0)."""

    r1: float = 1.0
    r2: float = 1.0

    def __call__(self, mu: float, gradient_norm: float) -> float:
        try:
            return mu**self.r1 * gradient_norm**self.r2
        except OverflowError:
            return math.inf


def checked_radius(rule: RadiusRule, mu: float, norm: float) -> float:
    radius = rule(mu, norm)
    if radius is None or not 0 <= radius < math.inf:
        raise InputError(f"The radius rule gave {radius} for μ = {mu:g} and ‖g‖ = {norm:g}.")
    return float(radius)


@dataclass
class Control(Stateful):
    """Lines 7 to 11 of the paper's Algorithm 1.

    Attributes:
        eta_grow: μ grows only at a ratio of at least this. The paper grows it at every accepted step.
    """

    saved: ClassVar[tuple[str, ...]] = ("mu",)

    mu: float
    mu_max: float
    gamma: float = 2.0
    eta1: float = 0.1
    eta2: float = 0.0
    eta_grow: float = 0.0

    def accepts(self, outcome: Outcome) -> bool:
        if outcome.ratio is None:
            return False
        return outcome.ratio >= self.eta1 and outcome.gradient_norm >= self.eta2 * outcome.radius

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if not accepted:
            self.mu /= self.gamma
        elif outcome.ratio is not None and outcome.ratio >= self.eta_grow:
            self.mu = min(self.gamma * self.mu, self.mu_max)
