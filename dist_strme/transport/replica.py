"""The one owner in a user's own loop. Under DDP every rank is such an owner, and takes the same steps."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from dist_strme.group import Group
from dist_strme.objectives.network.closure import ClosureObjective
from dist_strme.optimize.kron.orders import Order
from dist_strme.optimize.kron.owner import Owner
from dist_strme.optimize.problem import Penalty
from dist_strme.optimize.requests import Gradient, GradientSums, Trial, TrialSums
from dist_strme.transport.sums import all_reduce

T = TypeVar("T")


class Replica:
    """The owner's ``Network``. The closure has averaged everything over the ranks but the factors."""

    def __init__(self, objective: ClosureObjective, group: Group, penalty: Penalty) -> None:
        self._objective, self._group, self.point = objective, group, objective.point
        self.owner = Owner(self, objective.structure, slice(0, len(self.point)), penalty, undoable=False)

    def tell(self, order: Order[T]) -> T:
        return order.carry_out(self.owner)

    def gradient(self, request: Gradient) -> GradientSums:
        sums = self._objective.gradient(request, self.owner.work)
        if sums.factors is not None and self._group.joined:
            all_reduce(sums.factors, self._group)
        return sums

    def trial(self, request: Trial, move: Callable[[], None]) -> TrialSums:
        move()
        return self._objective.trial(request)

    def advance(self) -> None:
        """The closure's first call has changed the buffers already."""

    def publish(self) -> None:
        self._objective.write()

    spread = publish

    def read(self, own: list[Tensor], common: list[Tensor]) -> list[float]:
        return torch.stack([value.double() for value in (*own, *common)]).tolist()
