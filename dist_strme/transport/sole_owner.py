"""The ranks of ``strme-kron`` for a small model, all of which rank 0 owns.

Dividing a small x saves less work than its collectives cost. Here an untested step takes two of them, as in
the paper's methods: a broadcast of the request with x, and a reduction of the sums.
"""

from collections.abc import Callable

from torch import Tensor

from dist_strme.optimize.kron.orders import Order, T
from dist_strme.optimize.requests import Answer, Gradient, GradientSums, Request, Trial, TrialSums
from dist_strme.transport.buckets import BUCKET_BYTES
from dist_strme.transport.owners import Owners
from dist_strme.transport.shards import Call


def is_small(x: Tensor) -> bool:
    return x.nbytes <= BUCKET_BYTES[x.device.type] // 4


class SoleOwner(Owners):
    """Only rank 0 carries out orders. The others answer its requests, each of which brings the point."""

    def tell(self, order: Order[T]) -> T:
        return order.carry_out(self.owner)

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        if vector is not self.point:
            self._replace_point(vector)
        return super().ask(request, self.point)

    def gradient(self, request: Gradient) -> GradientSums:
        self._announce(Call("gradient", (request,)))
        sums = self._summed(
            self._guarded(lambda: self.objective.gradient(self.point, request)), only_rank_0=True
        )
        if self.group.rank == 0 and sums.gradient is not None:
            self._work.copy_(sums.gradient)
        return sums

    def trial(self, request: Trial, move: Callable[[], None] = lambda: None) -> TrialSums:
        def move_everywhere() -> None:
            move()
            self.group.broadcast(self.point)

        self._announce(Call("trial", (request,)))
        return self._summed(super().trial(request, move_everywhere), only_rank_0=True)

    def advance(self) -> None:
        self._announce(Call("advance"), quiet=True)
        super().advance()

    def publish(self) -> None:
        """The next request does it."""

    def spread(self) -> None:
        """The next request does it."""

    def read(self, own: Tensor, common: list[Tensor]) -> list[float]:
        return self._joined(own, common).tolist()

    def _divided(self) -> list[slice]:
        end = len(self.point)
        return [slice(0, end), *[slice(end, end)] * (self.group.size - 1)]

    def _sent_along(self) -> Tensor:
        return self.point
