"""``strme-kron`` with a curvature of the user's own, which runs in the paper's loop on a flat x."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dist_strme.optim import constants
from dist_strme.optim.pace import steering
from dist_strme.settings import Settings
from dist_strme.trust_region.assembly import Parts, trust_region
from dist_strme.trust_region.curvature import FirstOrder, Outcome
from dist_strme.trust_region.loop import TrustRegion
from dist_strme.trust_region.optimizer import Iteration, Optimizer, Stop
from dist_strme.trust_region.radius import Control


def build(parts: Parts) -> Optimizer:
    rule = map(parts.get, ("mu0", "mu_max", "gamma", "eta1", "eta2"))
    control = TargetRatio(*rule, settings=parts.settings)  # type: ignore[misc]
    return trust_region(parts, FirstOrder(), control=control, loop=Averaged)


@dataclass
class TargetRatio(Control):
    """Accepts as the paper does, and steers μ as ``settings`` say. The loop sets ``k`` before each update."""

    settings: Settings | None = None
    k: int = 0

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if outcome.ratio is None or not accepted:
            self.mu /= self.gamma
        else:
            self.mu = min(self.mu * steering(self.settings, self.k, outcome.ratio), self.mu_max)

    def restore(self, state: dict[str, Any]) -> None:
        self.mu = state["mu"]


class Averaged(TrustRegion):
    """The steered μ and the average, around a curvature of the user's own. That learns from every trial."""

    saved = (*TrustRegion.saved, "average")
    control: TargetRatio

    def __init__(self, *arguments: Any, **parts: Any) -> None:
        super().__init__(*arguments, **parts)
        self.average = self.x

    def step(self) -> Iteration | Stop:
        k, recency = self.k, constants.VALUES.recency
        self.control.k = k + 1
        result = super().step()
        if isinstance(result, Iteration) and result.accepted:
            full = result.sample_size == self.oracle.rows
            self.average = torch.lerp(self.average, self.x, 1.0 if full else recency / (k + recency))
        elif isinstance(result, Stop) and result.reason == "converged":
            self.average = self.x
        return result

    def solution(self) -> Tensor:
        return self.average if self.k else self.x
