"""The ranks of ``strme-kron``, each of which owns a range of x besides its shard of the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from dist_strme.group import Group
from dist_strme.objectives.base import scalar
from dist_strme.objectives.network import NetworkObjective
from dist_strme.optimize.kron.orders import Order
from dist_strme.optimize.kron.owner import Holding, Owner, divide
from dist_strme.optimize.problem import Penalty
from dist_strme.optimize.requests import (
    Answer,
    Gradient,
    GradientSums,
    Request,
    Sums,
    Trial,
    TrialSums,
)
from dist_strme.transport import messages
from dist_strme.transport.buckets import Buckets
from dist_strme.transport.shards import Call, Shards
from dist_strme.transport.sums import all_reduce

T = TypeVar("T")


@dataclass(frozen=True)
class _Asked:
    """A plain request. Its vector follows, unless it is the point that every rank has."""

    request: Request[Sums]
    with_vector: bool


class Owners(Shards):
    """Carries the coordinator's orders to this rank's ``Owner``, and is that owner's ``Network``.

    Attributes:
        point: All the weights that the model computes with. Each owner changes its own range in place.
        on_save: Is called on every rank for ``save``, and gives its result.
    """

    objective: NetworkObjective
    _buckets: Buckets
    _work: Tensor
    _spare: list[Tensor]

    def __init__(self, objective: NetworkObjective, group: Group, penalty: Penalty, undoable: bool) -> None:
        super().__init__(objective, group)
        self.point = objective.train_in_place()
        self.owner = Owner(self, objective.structure, self._hold(), penalty, undoable)
        self._unsent: list[Any] = []
        self.on_save: Callable[[int, bool], int] = lambda serial, last: 0

    @property
    def nbytes(self) -> int:
        """Of the trainable weights that this rank holds."""
        return self.point.nbytes

    def tell(self, order: Order[T]) -> T:
        """On rank 0: have every owner carry out the order. The result is rank 0's."""
        self._announce(order, order.quiet)
        return order.carry_out(self.owner)

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        self._announce(asked := _Asked(request, vector is not self.point))
        if asked.with_vector:
            self._replace_point(vector)
        return self._answer(request, self.point)

    def save(self, serial: int, last: bool) -> int:
        self._announce(Call("save", (serial, last)))
        return self.on_save(serial, last)

    def serve(self) -> None:
        while True:
            received, vector = messages.receive(self.group, along := self._sent_along())
            along.copy_(vector)
            for message in received:
                if message is None:
                    return
                if isinstance(message, Call):
                    getattr(self, message.name)(*message.arguments)
                elif isinstance(message, _Asked):
                    if message.with_vector:
                        self._replace_point(None)
                    self._answer(message.request, self.point)
                else:
                    message.carry_out(self.owner)

    def release(self) -> None:
        """On rank 0: no order follows, so free the owners' state."""
        self._announce(Call("close"))
        self.close()

    def close(self) -> None:
        self._buckets.close()
        self.owner.close()
        self._work, self._spare = self._work.new_empty(0), []

    def gradient(self, request: Gradient) -> GradientSums:
        def attempt() -> GradientSums:
            self._buckets.start_over()
            return self.objective.gradient(self.point, request, self._buckets.backward)

        with self._buckets.filling():
            sums = self._guarded(attempt)
        if self.group.joined:
            all_reduce(sums, self.group)
        return sums

    def mean_gradient(self, count: Tensor | float) -> list[Tensor]:
        self._work.div_(count)
        return self._spare

    def spare(self) -> list[Tensor]:
        return self._spare

    def trial(self, request: Trial, move: Callable[[], None]) -> TrialSums:
        self._guarded(lambda: self.objective.before_step(request))
        move()
        return self._guarded(lambda: self.objective.after_step(self.point, request))

    def advance(self) -> None:
        self.objective.advance()

    def publish(self) -> None:
        owned = [(rank, share) for rank, share in enumerate(self._shares) if share.start < share.stop]
        if self.group.joined:
            for wait in [self.group.start_broadcast(self.point[share], rank) for rank, share in owned]:
                wait()

    def spread(self) -> None:
        self.group.broadcast(self.point)

    def read(self, own: Tensor, common: list[Tensor]) -> list[float]:
        values = self._joined(own, common)
        if not self.group.joined:
            return values.tolist()
        values = torch.cat([scalar(self.failure is not None, values.device)[None], values])
        self.group.all_reduce(values[: 1 + len(own)])
        if self.group.rank > 0:
            return [0.0] * (len(values) - 1)
        failures, *totals = values.tolist()
        self._raise_if(failures)
        return totals

    def _hold(self) -> Holding:
        """Take a range of the point, and make room for its gradient."""
        self.spread()
        self._shares, roles = self._divided(), self.objective.structure
        share, starts = self._shares[self.group.rank], roles.starts
        numbers = [i for i, at in enumerate(starts[:-1]) if share.start <= at < share.stop]

        def views(vector: Tensor) -> list[Tensor]:
            parts = vector.split([roles.each[i].size for i in numbers])
            return [part.view(roles.each[i].shape) for i, part in zip(numbers, parts, strict=True)]

        self._work = torch.empty_like(self.point[share])
        self._spare = views(self._work)
        self._buckets = Buckets(self.objective.parameters, self._shares, self._work, self.group)
        return Holding(numbers, views(self.point[share]), [starts[i] for i in numbers])

    def _joined(self, own: Tensor, common: list[Tensor]) -> Tensor:
        return torch.cat([own.double(), *(value.double()[None] for value in common)])

    def _answer(self, request: Request[Answer], vector: Tensor) -> Answer:
        sums = super()._answer(request, vector)
        # Only the warm-up asks for a gradient so, and it takes every step.
        if isinstance(request, Gradient):
            self.objective.advance()
        return sums

    def _guarded(self, evaluate: Callable[[], T]) -> T:
        """What a forward pass writes into the parameters would differ between ranks, and so does not last."""
        if not self.objective.writes_parameters:
            return super()._guarded(evaluate)
        before = self.point.clone()
        try:
            return super()._guarded(evaluate)
        finally:
            self.point.copy_(before)

    def _announce(self, message: Any, quiet: bool = False) -> None:
        """A quiet message starts no collective, so it can wait for the next one."""
        if self.group.joined and self.group.rank == 0:
            self._unsent.append(message)
            if not quiet:
                unsent, self._unsent = self._unsent, []
                messages.send(self.group, unsent, self._sent_along())

    def _divided(self) -> list[slice]:
        return divide(self.objective.structure, self.group.size)

    def _sent_along(self) -> Tensor:
        """The vector that travels with every message."""
        return torch.empty(0, device=self.group.carrier)

    def _replace_point(self, vector: Tensor | None) -> None:
        self.owner.stand_aside()
        if vector is not None:
            self.point.copy_(vector)
        self.spread()
