"""The objective of a network that FSDP2 has sharded, every call of which needs all ranks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme import nested
from dist_strme.data import Gather
from dist_strme.group import Group
from dist_strme.loaders.rows import Batch, Rows
from dist_strme.native.buffers import return_freed_memory
from dist_strme.networks.feed import Feed
from dist_strme.networks.objective import NetworkObjective
from dist_strme.networks.parameters import trainable
from dist_strme.sharded import local, reshard
from dist_strme.trust_region.requests import Sample


class ShardedParameters:
    """In the place of ``FlatParameters``. The owners change the shards in place, so x is an empty tensor."""

    def __init__(self, module: nn.Module) -> None:
        reshard(module)
        self._module, self.parameters = module, trainable(module)
        self.flat = local(self.parameters[0].detach()).new_empty(0)

    def load(self, x: Tensor) -> None:
        """The model has its weights already. Those that it has gathered for a forward pass are freed."""
        reshard(self._module)

    def release(self) -> None:
        reshard(self._module)
        return_freed_memory(False)


class Lockstep(Feed):
    """A rank that has run out of batches calls ``idle`` for as long as another has some."""

    group: Group
    idle: Callable[[], None]

    def abandon(self) -> bool:
        """The other ranks are waiting for this one inside the model."""
        return False

    def training(self, sample: Sample | None) -> Iterator[Batch]:
        return self._together(super().training(sample))

    def with_last(self, sample: Sample) -> Iterator[tuple[Batch, bool]]:
        """Looking ahead would put the ranks' collectives out of order."""
        return ((batch, False) for batch in self.training(sample))

    def scoring(self, rows: Rows, sample: Sample | None) -> Iterator[Batch]:
        return self._together(super().scoring(rows, sample))

    def _together(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        while True:
            batch = next(batches, None)
            self.group.all_reduce(busy := torch.tensor(int(batch is not None), device=self.group.carrier))
            if not busy:
                return
            if batch is None:
                self.idle()
            else:
                yield batch


class ShardedObjective(NetworkObjective):
    """All ranks try the model on the same rows, so that they call it alike and raise the same errors."""

    def __init__(self, module: nn.Module, *arguments: Any, group: Group, **options: Any) -> None:
        self._group = group
        return_freed_memory(group.device.type == "cpu")
        # Ranks may use different experts. Before torch 2.14 every rank has to use every parameter.
        getattr(module, "set_reduce_scatter_unused_params", bool)(True)
        super().__init__(module, *arguments, **options)

    @property
    def module(self) -> nn.Module:
        return self._forward.module

    @property
    def size(self) -> int:
        return self.structure.starts[-1]

    def agree_on_roles(self, gather: Gather) -> None:
        """What a forward pass writes into the gathered weights is dropped with them."""
        self.structure = gather(self.structure)[0]

    def _tried_on(self, batch: Batch | None) -> Batch | None:
        self._halving.obstacle = "the other ranks of a sharded model are waiting for this one"
        found = next(filter(None, self._group.gather(batch and _moved(batch, torch.device("cpu")))), None)
        self._filler = found and _moved(found, self._group.device)
        return self._filler

    def _parameters_of(self, module: nn.Module) -> Any:
        return ShardedParameters(module)

    def _new_feed(self, *arguments: Any) -> Feed:
        feed = Lockstep(*arguments)
        feed.group, feed.idle = self._group, self._idle
        return feed

    def _idle(self) -> None:
        """Take part in the other ranks' call of the model, with rows that count for nothing."""
        forward, changed = self._forward, self._forward.changed
        assert self._filler is not None
        forward.idle = True
        terms, _ = self._measure(self._filler, Sample(0, 0))
        if torch.is_grad_enabled():
            (0 * terms.sum()).backward()
        forward.idle, forward.changed = False, changed


def _moved(batch: Batch, device: torch.device) -> Batch:
    """A copy, since a view would be pickled with all the rows of its shard."""

    def copied(value: Any) -> Any:
        return value.to(device, copy=True) if isinstance(value, Tensor) else value

    names = ("inputs", "targets", "weights", "collated")
    return replace(batch, **{name: nested.mapped(copied, getattr(batch, name)) for name in names})
