"""Saves each rank's optimizer state as checkpoint shards, which any number of ranks can load."""

from collections.abc import Iterator, Mapping
from itertools import chain, filterfalse
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from dist_strme import nested
from dist_strme.errors import RunError
from dist_strme.launch.contract import Channel
from dist_strme.runs import checkpoint
from dist_strme.runs.shard_files import ShardFile
from dist_strme.training.events import StateShard
from dist_strme.training.job import Job
from dist_strme.training.network.owners import Owners

# A shard is copied a few times on its way, so it is limited to this fraction of the weights' size. The lower
# limit avoids tiny files.
_SHARDS_OF_X = 16
LEAST_SHARD_BYTES = 4 << 20

# In a checkpoint of format 2, "momentum" is of the solved gradients, and of no use.
_SAVED_AS = {"momentum": "gradients", "iterate": "x"}

Key = TypeVar("Key")


class OwnedState:
    """All ranks call each method at once.

    Args:
        through_rank_0: Whether rank 0 alone reaches the driver.
    """

    def __init__(self, owners: Owners, channel: Channel, through_rank_0: bool) -> None:
        self._owners, self._group, self._channel = owners, owners.group, channel
        self._relayed, self._has_average = through_rank_0, False
        self._shard_bytes = max(owners.nbytes // _SHARDS_OF_X, LEAST_SHARD_BYTES)

    def write(self, folder: Path) -> list[ShardFile]:
        """Into a run folder that all ranks share. Returns the files of all ranks, or raises on all."""
        own: list[ShardFile] | RunError
        try:
            own = [ShardFile.staged(folder, content) for content in self._own_contents()]
        except RunError as error:
            own = error
        files = []
        for written in self._group.gather(own):
            if isinstance(written, RunError):
                raise written
            files += written
        return files

    def send(self, serial: int, last: bool) -> int:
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

    def restore(self, job: Job) -> None:
        """Every rank sees every shard, one at a time, and keeps what it owns. Empties ``job.shards``."""
        group, shards = self._group, job.shards
        for file in chain(*group.gather(list(filter(job.is_shared, shards)))):
            self.take(checkpoint.mapped(file.path))
        shards[:] = filterfalse(job.is_shared, shards)
        for holder, count in enumerate(group.gather(len(shards))):
            for _ in range(count):
                content = checkpoint.content_of(shards.pop()) if holder == group.rank else b""
                self.take(checkpoint.decode(group.pass_on(content, holder), torch.device("cpu")))

    def by_places(self) -> dict[tuple[str, int], Any]:
        """This rank's state by places in x, with the vectors in pieces. The tensors are views."""
        if not self._owners.saves:
            return {}
        state = {key: views for key, views in self._blocks().items() if "reaches" in views}
        for name, vector in self._vectors().items():
            for first, part in zip(self._owners.firsts, vector, strict=False):
                step = max(self._shard_bytes // part.element_size(), 1)
                for at in range(0, part.numel(), step):
                    state[name, first + at] = part.view(-1)[at : at + step]
        return state

    def take(self, state: dict[tuple[str, int], Any]) -> None:
        """What this rank owns of any part of any ranks' states. Before the first step."""
        self._owners.method.stand_aside()
        blocks, vectors = self._blocks(), self._vectors()
        self._has_average |= any(name == "average" for name, _ in state)
        if not self._has_average:
            # Format 2 has none before a step has passed. If one is still to come, it overwrites this.
            state = state | {("average", at): piece for (name, at), piece in state.items() if name == "x"}
        for (name, at), saved in state.items():
            for key, view in blocks.get((name, at), {}).items():
                view.copy_(saved[key])
            for first, part in zip(self._owners.firsts, vectors.get(name, ()), strict=False):
                if (low := max(at, first)) < (high := min(at + len(saved), first + part.numel())):
                    part.view(-1)[low - first : high - first].copy_(saved[low - at : high - at])

    def _vectors(self) -> dict[str, list[Tensor]]:
        vectors = self._owners.method.vectors()
        return {_SAVED_AS.get(name, name): vector for name, vector in vectors.items()} | self._owners.more

    def _blocks(self) -> dict[tuple[str, int], Any]:
        method = self._owners.method
        starts, pairs = (
            method.roles.starts,
            zip(method.weights.numbers, method.stepper.metric(), strict=False),
        )
        return {("block", starts[i]): views for i, views in pairs}

    def _own_contents(self) -> Iterator[bytes]:
        pieces = in_pieces(self.by_places(), self._shard_bytes)
        return (checkpoint.encode(piece, self._group.device, summed=False) for piece in pieces)

    def _contents(self) -> Iterator[bytes]:
        """The contents of the shards that this rank sends."""
        group, own = self._group, self._own_contents()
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
