"""Replicated weights whose optimizer state is divided: each parameter has one owner, which steps it."""

from bisect import bisect_left, bisect_right
from itertools import accumulate, pairwise

import torch
from torch import Tensor, nn

from dist_strme.group import Group
from dist_strme.networks.parameters import FlatParameters
from dist_strme.networks.roles import Role, Roles
from dist_strme.optim import constants
from dist_strme.optim.buckets import BUCKET_BYTES
from dist_strme.optim.metric import widest_block
from dist_strme.optim.weights import Weights

# Moving an entry of x and keeping its state costs about as much as so many operations in a product.
_ENTRY_COST = 256


class OwnedWeights(Weights):
    """
    Args:
        shares: The numbers of the parameters that each rank of the ``group`` owns.
    """

    def __init__(self, parameters: list[nn.Parameter], shares: list[range], group: Group) -> None:
        super().__init__(parameters, shares[group.rank])
        self._shares, self._group = shares, group

    def publish(self) -> None:
        """Small parameters travel together."""
        self.write()
        for owner, share in enumerate(self._shares):
            for bucket in _buckets([self.parameters[i].detach() for i in share]):
                self._group.broadcast(joined := torch.cat([each.flatten() for each in bucket]), owner)
                if owner != self._group.rank:
                    parts = zip(joined.split([each.numel() for each in bucket]), bucket, strict=True)
                    torch._foreach_copy_(bucket, [part.view(each.shape) for part, each in parts])

    def over_owners(self, sums: Tensor) -> Tensor:
        self._group.all_reduce(sums)
        return sums


class FlatWeights(OwnedWeights):
    """In ``fit`` the parameters are views of one tensor, so an owner's range of it travels without a copy.

    Attributes:
        ranges: Of that tensor, for each rank.
        gradient: Room for this rank's range of the gradient. Between steps it serves as the ``spare``.
    """

    def __init__(self, flat: FlatParameters, roles: Roles, shares: list[range], group: Group) -> None:
        super().__init__(flat.parameters, shares, group)
        self._flat, starts = flat.flat, roles.starts
        self.ranges = [slice(starts[share.start], starts[share.stop]) for share in shares]
        self.gradient = torch.empty_like(own := self._flat[self.ranges[group.rank]])

        def views(vector: Tensor) -> list[Tensor]:
            parts = zip(vector.split([roles.each[i].size for i in self.numbers]), self.numbers, strict=True)
            return [part.view(roles.each[i].shape) for part, i in parts] or [vector.new_zeros(1)]

        self.values, self._spare = views(own), views(self.gradient)

    def spare(self) -> list[Tensor]:
        return self._spare

    def publish(self) -> None:
        owned = [(rank, part) for rank, part in enumerate(self.ranges) if part.start < part.stop]
        if self._group.joined:
            for wait in [self._group.start_broadcast(self._flat[part], rank) for rank, part in owned]:
                wait()


def divide(roles: Roles, owners: int) -> list[range]:
    """Consecutive parameters for each owner, with the least cost for the busiest. The last may have none."""
    totals = list(accumulate(map(cost, roles.each), initial=0))

    def cuts(most: int) -> list[int]:
        found = [0]
        for _ in range(owners):
            found.append(bisect_right(totals, totals[found[-1]] + most) - 1)
        return found

    least = bisect_left(range(totals[-1] + 1), True, key=lambda most: cuts(most)[-1] == len(roles.each))
    return [range(*ends) for ends in pairwise(cuts(least))]


def cost(role: Role) -> int:
    """Of a step, for its owner."""
    sides = role.shape[1:] if role.kind == "matrix" else ()
    return role.size * (
        _ENTRY_COST + 3 * sum(min(side, widest_block(role, constants.VALUES)) for side in sides)
    )


def _buckets(tensors: list[Tensor]) -> list[list[Tensor]]:
    buckets: list[list[Tensor]] = []
    room = 0
    for tensor in tensors:
        if room <= 0 or (tensor.dtype, tensor.device) != (buckets[-1][0].dtype, buckets[-1][0].device):
            buckets.append([])
            room = BUCKET_BYTES.get(tensor.device.type, BUCKET_BYTES["cuda"])
        buckets[-1].append(tensor)
        room -= tensor.nbytes
    return buckets
