"""Sends a gradient to its owners in buckets, while the backward pass is still making the rest."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor, nn

from dist_strme.group import Group, Wait
from dist_strme.networks.parameters import FlatParameters

BUCKET_BYTES = {"cpu": 4 << 20, "cuda": 25 << 20}
_UNDER_WAY = 2


@dataclass
class _Bucket:
    """Neighbouring parameters of one owner.

    Attributes:
        waiting: How many of them the present backward pass has not reached.
        filled: Whether ``values`` hold a gradient of the present sample.
        sent: Whether that gradient is whole, and on its way to the owner.
    """

    owner: int
    start: int
    size: int = 0
    parameters: list[nn.Parameter] = field(default_factory=list)
    values: Tensor | None = None
    views: list[Tensor] = field(default_factory=list)
    waiting: int = 0
    filled: bool = False
    sent: bool = False

    def lay_over(self, values: Tensor) -> None:
        parts = values.split([parameter.numel() for parameter in self.parameters])
        self.values, self.views = (
            values,
            [v.view(p.shape) for v, p in zip(parts, self.parameters, strict=True)],
        )

    @torch.no_grad()
    def collect(self) -> None:
        """Move the parameters' ``grad`` into the values, which frees it."""
        targets, sources = [], []
        for view, parameter in zip(self.views, self.parameters, strict=True):
            if (gradient := parameter.grad) is not None:
                targets.append(view)
                sources.append(gradient.to_dense() if gradient.is_sparse else gradient)
                parameter.grad = None
            elif not self.filled:
                view.zero_()
        if targets:
            (torch._foreach_add_ if self.filled else torch._foreach_copy_)(targets, sources)
        self.filled = True


class Buckets:
    """All ranks send the buckets in one order, the last parameters first. So none holds a whole gradient.

    Args:
        shares: The range of x that each rank owns.
        out: Receives the sum over the ranks of this rank's range.
    """

    def __init__(self, flat: FlatParameters, shares: Sequence[slice], out: Tensor, group: Group) -> None:
        self._flat, self._out, self._group = flat, out, group
        self._buckets = _buckets(flat, shares)[::-1]
        for bucket in self._buckets:
            if bucket.owner == group.rank:
                bucket.lay_over(out.narrow(0, bucket.start - shares[group.rank].start, bucket.size))
        self._under_way: deque[Wait] = deque()
        self._sent = 0
        self._listening = self._sending = False
        self._hooks = ExitStack()
        for bucket in self._buckets if len(self._buckets) > 1 else ():
            for parameter in bucket.parameters:
                hook = parameter.register_post_accumulate_grad_hook(partial(self._reached, bucket))
                self._hooks.callback(hook.remove)

    @contextmanager
    def filling(self) -> Iterator[None]:
        """For one sample. Afterwards ``out`` has the sum of the gradients of all calls of ``backward``."""
        self._sent = 0
        for bucket in self._buckets:
            bucket.filled = bucket.sent = False
        with self._flat.gradients_set_aside():
            yield
            while self._sent < len(self._buckets):
                self._send()
        while self._under_way:
            self._under_way.popleft()()

    def start_over(self) -> None:
        """Forget the sample's backward passes so far. A bucket that was sent was whole, and stays."""
        self._flat.set_gradients([])
        for bucket in self._buckets[self._sent :]:
            bucket.filled = False

    def backward(self, loss: Tensor, last: bool) -> None:
        """``last`` says that no other call follows for this sample."""
        for bucket in self._buckets:
            bucket.waiting = len(bucket.parameters)
        # Re-entrant checkpointing may come back to a parameter that it has been through.
        self._listening, self._sending = True, last and not self._flat.is_reentrant(loss)
        try:
            self._flat.backward(loss)
        finally:
            self._listening = False

    def close(self) -> None:
        self._hooks.close()
        self._buckets, self._out = [], self._out.new_empty(0)

    def _reached(self, bucket: _Bucket, parameter: Tensor) -> None:
        if not self._listening:
            return
        bucket.waiting -= 1
        if bucket.waiting == 0 and bucket.owner == self._group.rank and not bucket.sent:
            bucket.collect()
        while self._sending and self._sent < len(self._buckets) and not self._buckets[self._sent].waiting:
            self._send()

    def _send(self) -> None:
        bucket = self._buckets[self._sent]
        if len(self._under_way) == _UNDER_WAY:
            self._under_way.popleft()()
        if foreign := bucket.owner != self._group.rank:
            bucket.lay_over(self._out.new_empty(bucket.size))
        bucket.collect()
        if self._group.joined and bucket.values is not None:
            self._under_way.append(self._group.start_reduce(bucket.values, bucket.owner))
        self._sent, bucket.sent = self._sent + 1, True
        if foreign:
            bucket.values, bucket.views = None, []


def _buckets(flat: FlatParameters, shares: Sequence[slice]) -> list[_Bucket]:
    most = BUCKET_BYTES[flat.flat.device.type] // flat.flat.element_size()
    buckets: list[_Bucket] = []
    for parameter in flat.parameters:
        start = flat.offsets[id(parameter)]
        owner = next(rank for rank, share in enumerate(shares) if start < share.stop)
        if not buckets or buckets[-1].owner != owner or buckets[-1].size >= most:
            buckets.append(_Bucket(owner, start))
        buckets[-1].parameters.append(parameter)
        buckets[-1].size += parameter.numel()
    return buckets
