"""The ranks of ``strme-kron`` for a network that FSDP2 has sharded. Each owns its rows of every parameter."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from dist_strme.group import Group
from dist_strme.networks.sharded import ShardedObjective
from dist_strme.optim.sharded import DividedWeights
from dist_strme.runs import checkpoint
from dist_strme.settings import Settings
from dist_strme.sharded import is_sharded, whole
from dist_strme.training.network.owners import Owners
from dist_strme.trust_region.requests import Answer, EvaluationSums, Gradient, Request
from dist_strme.trust_region.shards import Call


class ShardedOwners(Owners):
    """The point is empty. It stands for whatever weights the model shows."""

    objective: ShardedObjective

    def __init__(self, objective: ShardedObjective, group: Group, settings: Settings) -> None:
        self._shards, self._l2 = DividedWeights(objective.module, group), settings.l2
        super().__init__(objective, group, settings, undoable=False)
        self._values = self._shards.values
        # On a mesh of two dimensions, the first of the copies writes the checkpoints.
        first: Any = self._shards.parameters[0]
        self.saves = not any(first.device_mesh.get_coordinate()[:-1])
        if settings.patience is not None:
            self.more["best"] = [each.clone() for each in self._values]

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self._values)

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        return super().ask(request, self.point)

    def remember(self) -> None:
        """The weights that the model shows are the best so far."""
        self._announce(Call("remember"))
        torch._foreach_copy_(self.more["best"], self._values)

    def recall(self, state: bytes) -> None:
        """After ``release``: give the model the best weights, and the objective its ``state`` of then."""
        self._announce(Call("recall", (state,)))
        self.objective.restore(checkpoint.decode(state, self.group.device))
        torch._foreach_copy_(self._values, self.more["best"])
        self._shards.publish()

    def gathered(self, frozen: bool) -> Iterator[tuple[str, Tensor]]:
        """On rank 0: the sharded parameters, whole and on the host, one at a time. Go through all of them."""
        self._announce(Call("_help_gather", (frozen,)))
        return ((name, value.cpu()) for name, value in self._entries(frozen))

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        """Nothing can be saved while the other ranks wait inside the model."""
        yield

    def differentiate(self) -> list[Tensor]:
        parameters, request = self._shards.parameters, Gradient(self._plan.sample)
        for parameter in parameters:
            parameter.grad = None
        # It only explains a lack of memory: a sharded model cannot try again.
        with self._attempt():
            sums = self.objective.gradient(self.point, request, lambda loss, _: loss.backward())
        count = self._take_loss(self._added_up(sums))
        gradients = self._shards.prepared([parameter.grad for parameter in parameters])
        for parameter, gradient in zip(parameters, gradients, strict=True):
            # FSDP2 has averaged the ranks' sums.
            gradient.div_(count / self.group.size)
            parameter.grad = None
        return gradients

    def _placed(self) -> DividedWeights:
        return self._shards

    def _firsts(self, starts: list[int]) -> list[int]:
        pairs = zip(starts, self._shards.counts, strict=True)
        return [at + sum(counts[: self._shards.rank]) for at, counts in pairs]

    def _answer(self, request: Request[Answer], vector: Tensor) -> Answer:
        """The coordinator cannot add the penalty, so it is counted in the training loss."""
        sums = super()._answer(request, vector)
        covered = list(compress(self._values, self._covered))
        if isinstance(sums, EvaluationSums) and self._l2 and covered:
            squares = torch.stack(torch._foreach_norm(covered)).double().square().sum()
            rows = sums.train.divisor(float(sums.train.rows))
            sums.train.loss += self._l2 / 2 * self._shards.total(squares) * rows
        return sums

    def _entries(self, frozen: bool) -> Iterator[tuple[str, Tensor]]:
        self._shards.publish()
        for name, value in self.objective.module.state_dict(keep_vars=True).items():
            if is_sharded(value) and (frozen or value.requires_grad):
                yield name, whole(value.detach()).clone()

    def _help_gather(self, frozen: bool) -> None:
        for _ in self._entries(frozen):
            pass
