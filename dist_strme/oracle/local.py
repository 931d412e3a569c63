"""The oracle of one shard in this process."""

from torch import Tensor

from dist_strme.objectives.base import Objective
from dist_strme.optimize.oracle import Request, Sums


class LocalShard:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def ask(self, request: Request, vector: Tensor) -> Sums:
        sums = self.objective.answer(request, vector)
        self.objective.reduced(request, sums)
        return sums

    def dismiss(self) -> None:
        """There is nobody to tell that the run is over."""
