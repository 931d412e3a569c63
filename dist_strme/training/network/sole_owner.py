"""The ranks of ``strme-kron`` for a small model, all of which rank 0 owns.

Dividing a small x saves less work than its collectives cost. Here an untested step takes two of them, as in
the paper's methods: a broadcast of the request with x, and a reduction of the sums.
"""

from typing import Any

from torch import Tensor

from dist_strme.group import Group
from dist_strme.optim.buckets import BUCKET_BYTES
from dist_strme.optim.owned import FlatWeights
from dist_strme.training.network.owners import Owners
from dist_strme.trust_region.requests import Answer, Gradient, GradientSums, Request, Trial, TrialSums
from dist_strme.trust_region.shards import Call


def is_small(x: Tensor) -> bool:
    return x.nbytes <= BUCKET_BYTES[x.device.type] // 4


class SoleOwner(Owners):
    """Only rank 0 runs the method. The others answer its requests, each of which brings the point."""

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        if vector is not self.point:
            self._replace_point(vector)
        return super().ask(request, self.point)

    def differentiate(self) -> list[Tensor]:
        sums: Any = self._gradient(Gradient(self._plan.sample))
        self._weights.gradient.copy_(sums.gradient).div_(self._take_loss(sums))
        return self._weights.spare()

    def _gradient(self, request: Gradient) -> GradientSums:
        self._announce(Call("_gradient", (request,)))
        return self._added_up(self._evaluated(self.objective.gradient, self.point, request), only_rank_0=True)

    def _begin_trial(self, request: Trial) -> None:
        self._announce(Call("_help_test", (request,)))
        super()._begin_trial(request)

    def _end_trial(self) -> TrialSums:
        self.group.broadcast(self.point)
        return super()._end_trial()

    def _help_test(self, request: Trial) -> None:
        self._begin_trial(request)
        self._end_trial()

    def _advance(self) -> None:
        self._announce(Call("_advance"), quiet=True)
        super()._advance()

    def _placed(self) -> FlatWeights:
        roles = self.objective.structure
        share = range(0 if self.group.rank else len(roles.each))
        return FlatWeights(self.objective.parameters, roles, [share], self._weights_group())

    def _weights_group(self) -> Group:
        return Group(device=self.group.device)

    def _tell(self, call: Call) -> None:
        """No other rank runs the method."""

    def _sent_along(self) -> Tensor:
        return self.point
