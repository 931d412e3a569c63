"""Sends each rank's optimizer state to the driver as checkpoint shards, for any number of ranks to load."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import torch

from dist_strme import nested
from dist_strme.group import Group
from dist_strme.launch.contract import Channel
from dist_strme.optimize.kron.owner import Owner
from dist_strme.runs import checkpoint
from dist_strme.runs.checkpoint import StoredShard
from dist_strme.training.events import StateShard

# A shard is copied a few times on its way, so it is limited to this fraction of the weights' size. The lower
# limit avoids tiny files.
_SHARDS_OF_X = 16
LEAST_SHARD_BYTES = 4 << 20

Key = TypeVar("Key")


class OwnedState:
    """All ranks call each method at once.

    Args:
        nbytes: Of the weights that one rank holds.
        through_rank_0: Whether rank 0 alone reaches the driver.
    """

    def __init__(
        self, owner: Owner, nbytes: int, group: Group, channel: Channel, through_rank_0: bool
    ) -> None:
        self._owner, self._group, self._channel = owner, group, channel
        self._relayed = through_rank_0
        self._shard_bytes = max(nbytes // _SHARDS_OF_X, LEAST_SHARD_BYTES)

    def save(self, serial: int, last: bool) -> int:
        """Returns the number of shards over all ranks. With ``last``, waits until the driver has them."""
        group, channel, count = self._group, self._channel, 0
        channel.make_room()
        for content in self._contents():
            channel.send(StateShard(content, serial))
            count += 1
        if last:
            channel.wait()
        group.all_reduce(total := torch.tensor(count, device=group.device))
        return int(total)

    def restore(self, shards: list[StoredShard]) -> None:
        """Every rank sees every shard, one at a time, and keeps what it owns. Empties ``shards``."""
        group = self._group
        for holder, count in enumerate(group.gather(len(shards))):
            for _ in range(count):
                content = checkpoint.content_of(shards.pop()) if holder == group.rank else b""
                self._owner.restore(checkpoint.decode(group.pass_on(content, holder), torch.device("cpu")))

    def _contents(self) -> Iterator[bytes]:
        """The contents of the shards that this rank sends."""
        group, state = self._group, self._owner.state(self._shard_bytes)
        own = (checkpoint.encode(part, group.device, False) for part in in_pieces(state, self._shard_bytes))
        if group.rank == 0 or not self._relayed:
            yield from own
        else:
            for content in own:
                group.pass_on(content, group.rank, 0)
            group.pass_on(b"", group.rank, 0)
        for rank in range(1, group.size) if self._relayed and group.rank == 0 else ():
            while content := group.pass_on(b"", rank, 0):
                yield content


def in_pieces(values: Mapping[Key, Any], most: int) -> Iterator[dict[Key, Any]]:
    """Split into one or more dicts, each with at most ``most`` bytes of tensors or with a single entry."""
    piece: dict[Key, Any] = {}
    room = most
    for key, value in values.items():
        size = sum(tensor.nbytes for tensor in nested.tensors(value))
        if piece and size > room:
            yield piece
            piece, room = {}, most
        piece[key], room = value, room - size
    yield piece
