"""Weights that FSDP2 has sharded, of which each rank steps its own rows."""

from typing import Any

import torch
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.networks.parameters import trainable
from dist_strme.optim.stepper import Work
from dist_strme.optim.weights import Weights
from dist_strme.sharded import is_sharded, reshard, sharded_layers, whole


class ShardedWeights(Weights):
    """A rank keeps its own part of every vector of the method, and the factors whole.

    For its direction a parameter's gradient is gathered, one batch of equal shapes at a time.
    """

    def __init__(self, module: nn.Module) -> None:
        reshard(module)
        self._sharded: list[Any] = trainable(module)
        layouts = {_layout(parameter) for parameter in self._sharded}
        if len(layouts) > 1:
            raise InputError(
                "STRME needs all trainable parameters sharded over the same ranks. Call fully_shard on the "
                "whole model too, with one mesh and no ignored parameters."
            )
        self._layers = sharded_layers(module)
        super().__init__(self._sharded)

    def placed(self, i: int, values: Tensor) -> Tensor:
        like = self._sharded[i]
        shape = {"shape": like.shape, "stride": like.stride()}
        return _tensors().DTensor.from_local(values, like.device_mesh, like.placements, **shape)

    def apply(
        self, groups: dict[int, list[int]], vectors: list[Tensor], work: Work, back: bool = False
    ) -> None:
        for number, group in groups.items():
            results = work(number, [whole(self.placed(i, vectors[i])) for i in group])
            for i, result in zip(group, results, strict=True) if back else ():
                like = self._sharded[i]
                spread = _tensors().distribute_tensor(
                    result, like.device_mesh, like.placements, src_data_rank=None
                )
                # A copy, so that the whole can be freed.
                vectors[i] = spread.to_local().clone()

    def total(self, sums: Tensor) -> Tensor:
        mesh, copies = _layout(self._sharded[0])
        for dimension in (dimension for dimension, is_copy in enumerate(copies) if not is_copy):
            torch.distributed.all_reduce(sums, group=mesh.get_group(dimension))
        return sums

    def write(self) -> None:
        super().write()
        for layer in self._layers:
            layer.reshard()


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

    def over_owners(self, sums: Tensor) -> Tensor:
        """On a mesh of two dimensions every copy has found the sums, and rank 0's count."""
        if self.ranks < self._group.size:
            self._group.broadcast(sums)
        return sums

    def _dealt(self, groups: dict[int, list[int]]) -> list[list[int]]:
        """For each round, each rank's block or -1. Every other round is reversed, to even out memory."""
        order = sorted(groups, key=lambda number: -sum(self.parameters[i].numel() for i in groups[number]))
        order += [-1] * (-len(order) % self.ranks)
        rounds = [order[at : at + self.ranks] for at in range(0, len(order), self.ranks)]
        return [numbers[::-1] if at % 2 else numbers for at, numbers in enumerate(rounds)]

    def _exchanged(self, parts: list[Tensor], sent: list[int], received: list[int]) -> Tensor:
        joined = torch.cat([part.flatten() for part in parts]) if parts else self.values[0].new_empty(0)
        return self._group.all_to_all(joined, sent, received, self._peers)


def _counts(shape: torch.Size, ranks: int) -> list[int]:
    """The entries of a parameter that each rank has. FSDP2 divides the rows as ``torch.chunk`` does."""
    most = -(-shape[0] // ranks)
    return [min(max(shape[0] - rank * most, 0), most) * shape[1:].numel() for rank in range(ranks)]


def _layout(parameter: Any) -> Any:
    if not is_sharded(parameter):
        return None
    return parameter.device_mesh, tuple(each.is_replicate() for each in parameter.placements)


def _tensors() -> Any:
    """Its import takes a third of a second."""
    import torch.distributed.tensor

    return torch.distributed.tensor
