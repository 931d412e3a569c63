"""When strme-newton is done, in terms that no scaling of the features or the loss changes."""

import math

import torch
from torch import Tensor

from dist_strme.optimize.newton.metric import Metric
from dist_strme.optimize.optimizer import Stateful, Stop


class Convergence(Stateful):
    """Judges the Newton decrement λ = √(gᵀH⁻¹g). The objective is about λ²/2 above its minimum.

    Attributes:
        least: The loss of a model that fits every row, which only for Poisson is not 0; None until known.
        floor: The decrement that rounding errors in the margins alone would give.
    """

    saved = ("least", "floor")

    def __init__(self, loss: str) -> None:
        self.least: float | None = None if loss == "poisson" else 0.0
        self.floor = 0.0
        self._exact_link = loss == "squared"

    def measure_floor(self, x: Tensor, metric: Metric, bend: float) -> None:
        table = x.double().view(len(metric.diagonal), -1)
        size = float(torch.vdot((table * metric.diagonal).view(-1), table.view(-1)))
        self.floor = 8 * torch.finfo(x.dtype).eps * math.sqrt(size + (0 if self._exact_link else bend))

    def scale(self, objective: float) -> float:
        """The decrement of a step that would take the objective all the way down."""
        return math.sqrt(2 * max(objective - (self.least or 0.0), 0.0))

    def is_within(self, decrement: float, objective: float, tol: float) -> bool:
        return decrement <= max(tol * self.scale(objective), self.floor)

    def verdict(self, decrement: float, objective: float, tol: float) -> Stop | None:
        if not self.is_within(decrement, objective, tol):
            return None
        if decrement > tol * (scale := self.scale(objective)):
            message = f"the Newton decrement {decrement:.3g} is within its rounding error {self.floor:.3g}"
        else:
            relative = decrement / scale if scale else 0.0
            message = f"the relative Newton decrement {relative:.3g} is within the tolerance {tol:.3g}"
        return Stop("converged", message)
