"""An average of the iterates, which does what a decaying step size would without knowing the budget."""

from typing import Any

import torch
from torch import Tensor

from dist_strme.optimize.loop import TrustRegion
from dist_strme.optimize.optimizer import Iteration, Stop

# Iterate k counts in proportion to k to the power of this less one.
_RECENCY = 8


class Averaged(TrustRegion):
    """The loop unchanged, beside a polynomially weighted average of its iterates."""

    saved = (*TrustRegion.saved, "average")

    def __init__(self, *arguments: Any, **parts: Any) -> None:
        super().__init__(*arguments, **parts)
        self.average = self.x

    def step(self) -> Iteration | Stop:
        result = super().step()
        if isinstance(result, Stop):
            if result.reason == "converged":
                self.average = self.x
        elif result.sample_size == self.oracle.rows:
            # On all rows there is no noise to average out, and the last iterate is the best.
            self.average = self.x
        else:
            self.average = torch.lerp(self.average, self.x, _RECENCY / (self.k - 1 + _RECENCY))
        return result

    def solution(self) -> Tensor:
        return self.average if self.k else self.x
