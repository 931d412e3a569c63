"""Rank 0's part in a checkpoint: when one is due, and what it holds besides the owners' shards."""

import time
from typing import Any

from torch import Tensor

from dist_strme.launch.contract import Channel
from dist_strme.runs import checkpoint
from dist_strme.training.events import Checkpoint, Frozen
from dist_strme.training.frozen import FrozenWeights, frozen_names
from dist_strme.training.job import Job
from dist_strme.training.network.owners import Owners
from dist_strme.training.rank.setup import Prepared
from dist_strme.trust_region.shards import Shards

# By default checkpoints are this many seconds apart, or further if they would take more than this share of
# the time. The share is below the promised 5%, which also has to cover the first and the last checkpoint.
_SECONDS, _SHARE = 30.0, 0.04


class Checkpoints:
    def __init__(self, job: Job, prepared: Prepared, shards: Shards, channel: Channel) -> None:
        self._job, self._prepared, self._shards, self._channel = job, prepared, shards, channel
        self._saved_at, self._saves, self._saving_seconds = time.monotonic(), 0, 0.0
        self._driver_has_frozen, self._frozen_checksum = False, prepared.frozen

    def is_due(self) -> bool:
        interval = self._prepared.settings.checkpoint_every
        interval = max(_SECONDS, self._saving_seconds / _SHARE) if interval is None else interval
        return self._job.durable and time.monotonic() - self._saved_at >= interval

    def save_frozen(self) -> None:
        """Before the first ``save``. Of sharded frozen weights, only the checksum is kept."""
        if self._prepared.frozen is not None:
            return
        frozen, job = self._frozen(), self._job
        self._frozen_checksum = frozen.checksum()
        if frozen and job.frozen is None:
            self._driver_has_frozen = job.driver_has_weights
            self._channel.send(Frozen(None if self._driver_has_frozen else frozen.encode()))

    def save(self, progress: dict[str, Any], last: bool) -> None:
        """``progress`` is the coordinator's own state."""
        prepared, shards, began = self._prepared, self._shards, time.monotonic()
        self._saves += 1
        self._channel.make_room()
        parts = shards.save(self._saves, last) if isinstance(shards, Owners) else 0
        state = progress | {
            "objective": prepared.objective.state(),
            "stream": None if prepared.stream is None else shards.stream_state(),
            "fixed": prepared.fixed,
            "frozen": self._frozen_checksum,
            "layers": prepared.layers,
            "layout": [prepared.objective.size, str(prepared.objective.start.dtype)],
            "stratified": self._job.stratified,
        }
        self._channel.send(Checkpoint(checkpoint.encode(state, shards.group.device), self._saves, parts))
        self._saved_at = time.monotonic()
        self._saving_seconds = self._saved_at - began

    def new_to_driver(self, weights: dict[str, Tensor]) -> dict[str, Tensor]:
        """Without the frozen ones, if the driver's module has them as they are."""
        has_them = self._driver_has_frozen and self._job.remote
        if has_them and self._frozen().checksum() == self._frozen_checksum:
            frozen = frozen_names(self._prepared.module)
            return {name: value for name, value in weights.items() if name not in frozen}
        return weights

    def _frozen(self) -> FrozenWeights:
        return FrozenWeights(self._prepared.module, self._job.options.dtype)
