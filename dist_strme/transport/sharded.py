"""The ranks of ``strme-kron`` for a network that FSDP2 has sharded. Each owns its rows of every parameter."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme.group import Group
from dist_strme.objectives.network.sharded import ShardedObjective
from dist_strme.objectives.network.weights import ShardedWeights
from dist_strme.optimize.kron.orders import Keep
from dist_strme.optimize.kron.owner import Holding
from dist_strme.optimize.kron.stepper import Work
from dist_strme.optimize.problem import Penalty
from dist_strme.optimize.requests import Answer, EvaluationSums, Gradient, GradientSums, Request
from dist_strme.runs import checkpoint
from dist_strme.sharded import is_sharded, whole
from dist_strme.transport.owners import Owners
from dist_strme.transport.shards import Call
from dist_strme.transport.sums import all_reduce


class DividedWeights(ShardedWeights):
    """Each block of the metric is on one rank, which gets the others' rows, as in Ahn and others' Dion.

    The blocks go in rounds. In one all-to-all each rank gets one block, of about the same size as the others.
    """

    divides_blocks = True

    def __init__(self, module: nn.Module, group: Group) -> None:
        super().__init__(module)
        self._group, mesh = group, self._sharded[0].device_mesh
        self._peers = mesh.get_group(mesh.ndim - 1)
        self.rank, self.ranks = self._peers.rank(), self._peers.size()
        self.counts = [_counts(parameter.shape, self.ranks) for parameter in self.parameters]
        self._rounds: list[list[int]] = []

    def apply(
        self, groups: dict[int, list[int]], vectors: list[Tensor], work: Work, back: bool = False
    ) -> None:
        """The first call must have all blocks."""
        self._rounds = self._rounds or self._dealt(groups)
        for numbers in self._rounds:
            members = [groups.get(number, []) for number in numbers]
            if not (travelling := [i for group in members for i in group]):
                continue
            own = members[self.rank]
            sent = [sum(self.counts[i][self.rank] for i in group) for group in members]
            counts = [[self.counts[i][rank] for i in own] for rank in range(self.ranks)]
            received, flat = list(map(sum, counts)), [count for row in counts for count in row]
            parts = self._exchanged([vectors[i] for i in travelling], sent, received).split(flat or [0])
            wholes = [
                torch.cat(parts[at :: len(own)]).view(self.parameters[i].shape) for at, i in enumerate(own)
            ]
            del parts
            results = work(numbers[self.rank], wholes) if own else []
            if back:
                pieces = [each.flatten().split(self.counts[i]) for i, each in zip(own, results, strict=True)]
                by_rank = [piece[rank] for rank in range(self.ranks) for piece in pieces]
                answer = self._exchanged(by_rank, received, sent).split(
                    [vectors[i].numel() for i in travelling]
                )
                torch._foreach_copy_([vectors[i].view(-1) for i in travelling], answer)

    def _dealt(self, groups: dict[int, list[int]]) -> list[list[int]]:
        """For each round, each rank's block or -1. Every other round is reversed, to even out memory."""
        order = sorted(groups, key=lambda number: -sum(self.parameters[i].numel() for i in groups[number]))
        order += [-1] * (-len(order) % self.ranks)
        rounds = [order[at : at + self.ranks] for at in range(0, len(order), self.ranks)]
        return [numbers[::-1] if at % 2 else numbers for at, numbers in enumerate(rounds)]

    def _exchanged(self, parts: list[Tensor], sent: list[int], received: list[int]) -> Tensor:
        joined = torch.cat([part.flatten() for part in parts]) if parts else self.values[0].new_empty(0)
        return self._group.all_to_all(joined, sent, received, self._peers)


class ShardedOwners(Owners):
    """The point is empty. It stands for whatever weights the model shows.

    Args:
        keeps_best: Whether to make room for ``remember``.

    Attributes:
        on_checksum: Is called on every rank for ``frozen_checksum``, and gives its result.
    """

    objective: ShardedObjective
    on_checksum: Callable[[], str]

    def __init__(self, objective: ShardedObjective, group: Group, penalty: Penalty, keeps_best: bool) -> None:
        self._weights, self._l2 = DividedWeights(objective.module, group), penalty.l2
        super().__init__(objective, group, penalty, undoable=False)
        self._covered = [each for each, is_in in zip(self._values, self.owner.covered, strict=True) if is_in]
        if keeps_best:
            self.owner.more["best"] = [each.clone() for each in self._values]

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self._values)

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        return super().ask(request, self.point)

    def remember(self) -> None:
        """The weights that the model shows are the best so far."""
        self._announce(Call("remember"))
        torch._foreach_copy_(self.owner.more["best"], self._values)

    def recall(self, state: bytes) -> None:
        """After ``release``: give the model the best weights, and the objective its ``state`` of then."""
        self._announce(Call("recall", (state,)))
        self.objective.restore(checkpoint.decode(state, self.group.device))
        torch._foreach_copy_(self._values, self.owner.more["best"])
        self.publish()

    def gathered(self, frozen: bool) -> Iterator[tuple[str, Tensor]]:
        """On rank 0: the sharded parameters, whole and on the host, one at a time. Go through all of them."""
        self._announce(Call("_help_gather", (frozen,)))
        return ((name, value.cpu()) for name, value in self._entries(frozen))

    def frozen_checksum(self) -> str:
        """On rank 0."""
        self._announce(Call("frozen_checksum"))
        self.publish()
        return self.on_checksum()

    def close(self) -> None:
        self.owner.close()

    def gradient(self, request: Gradient) -> GradientSums:
        for parameter in self._weights.parameters:
            parameter.grad = None
        sums = self._guarded(
            lambda: self.objective.gradient(self.point, request, lambda loss, _: loss.backward())
        )
        all_reduce(sums, self.group)
        return sums

    def mean_gradient(self, count: Tensor | float) -> list[Tensor]:
        gradients = self._weights.prepared([parameter.grad for parameter in self._weights.parameters])
        for parameter, gradient in zip(self._weights.parameters, gradients, strict=True):
            # FSDP2 has averaged the ranks' sums.
            gradient.div_(count / self.group.size)
            parameter.grad = None
        return gradients

    def spare(self) -> list[Tensor]:
        return [torch.empty_like(each) for each in self._values]

    def publish(self) -> None:
        self._weights.write()

    def _announce(self, message: Any, quiet: bool = False) -> None:
        """To learn from a gradient, the owners have to exchange it."""
        super()._announce(message, quiet and not isinstance(message, Keep))

    def _hold(self) -> Holding:
        weights, starts = self._weights, self.objective.structure.starts
        self._values = [each.detach() for each in weights.values]
        firsts = [
            at + sum(counts[: weights.rank]) for at, counts in zip(starts, weights.counts, strict=False)
        ]
        # On a mesh of two dimensions, the first of the copies writes the checkpoints.
        saves = not any(weights.parameters[0].device_mesh.get_coordinate()[:-1])  # type: ignore[attr-defined]
        return Holding(list(range(len(firsts))), self._values, firsts, weights, self.group.rank == 0, saves)

    def _answer(self, request: Request[Answer], vector: Tensor) -> Answer:
        """The coordinator cannot add the penalty, so it is counted in the training loss."""
        sums = super()._answer(request, vector)
        if isinstance(sums, EvaluationSums) and self._l2 and self._covered:
            squares = torch.stack(torch._foreach_norm(self._covered)).double().square().sum()
            rows = sums.train.divisor(float(sums.train.rows))
            sums.train.loss += self._l2 / 2 * self._weights.total(squares) * rows
        return sums

    def _entries(self, frozen: bool) -> Iterator[tuple[str, Tensor]]:
        self.publish()
        for name, value in self.objective.module.state_dict(keep_vars=True).items():
            if is_sharded(value) and (frozen or value.requires_grad):
                yield name, whole(value.detach()).clone()

    def _help_gather(self, frozen: bool) -> None:
        for _ in self._entries(frozen):
            pass


def _counts(shape: torch.Size, ranks: int) -> list[int]:
    """The entries of a parameter that each rank has. FSDP2 divides the rows as ``torch.chunk`` does."""
    most = -(-shape[0] // ranks)
    return [min(max(shape[0] - rank * most, 0), most) * shape[1:].numel() for rank in range(ranks)]
