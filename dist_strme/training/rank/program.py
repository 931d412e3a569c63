"""What every rank runs: rank 0 coordinates, and the others answer its requests."""

import pickle
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from torch import nn

from dist_strme.group import Group, noticing_lost_peers
from dist_strme.launch.contract import Channel
from dist_strme.networks import NetworkObjective
from dist_strme.networks.sharded import ShardedObjective
from dist_strme.runs import checkpoint
from dist_strme.settings import CODE
from dist_strme.training import methods
from dist_strme.training.events import Finished, Started, Weights
from dist_strme.training.job import Job
from dist_strme.training.network.owners import Owners
from dist_strme.training.network.saving import OwnedState, in_pieces
from dist_strme.training.network.sharded import ShardedOwners
from dist_strme.training.network.sole_owner import SoleOwner, is_small
from dist_strme.training.rank.coordinator import Coordinator
from dist_strme.training.rank.own_shards import marked
from dist_strme.training.rank.setup import Prepared, prepare
from dist_strme.trust_region.shards import PeerError, Shards

_WEIGHTS_BYTES = 4 << 20


class RankProgram:
    """
    Args:
        share: Whether the ranks are the processes of the user's script, as under torchrun. Each then has the
            whole job, and keeps the result in ``outcome``, and a module that has been sharded in ``sharded``.
    """

    def __init__(self, job: Job, share: bool = False) -> None:
        self.job = job
        self.share = share
        self.sharded: nn.Module | None = None
        self.outcome: tuple[Started, Finished] | None = None

    def __call__(self, group: Group, channel: Channel) -> None:
        outcome = None
        with noticing_lost_peers(), ExitStack() as stack:
            began = time.perf_counter()
            job, prepared, saved = self._prepare(group, stack)
            shards = self._shards(prepared, group, channel, stack)
            if group.rank > 0:
                shards.serve()
            else:
                coordinator = Coordinator(job, prepared, shards, channel)
                if saved is not None:
                    coordinator.restore(saved)
                del saved
                started = _started(prepared, group, coordinator.tally.iterations, time.perf_counter() - began)
                channel.send(started)
                with self._dismissing(shards, channel):
                    outcome = started, coordinator.run()
            if group.rank > 0 and shards.failure is not None:
                raise shards.failure
        if self.share:
            self.outcome = outcome = _shared(outcome, group)
        if outcome is None or group.rank > 0:
            return
        finished = outcome[1]
        if self.job.remote:
            *earlier, last = in_pieces(finished.weights, _WEIGHTS_BYTES)
            for piece in earlier:
                channel.make_room()
                channel.send(Weights(piece))
            finished = replace(finished, weights=last)
        channel.send(finished)

    def _prepare(self, group: Group, stack: ExitStack) -> tuple[Job, Prepared, dict[str, Any] | None]:
        """Returns this rank's part of the job, and on rank 0 also the checkpoint from which it goes on."""
        job = replace(self.job, model=self.job.model.loaded())
        if self.share:
            # Rank 0 alone reads the run folder of a restarted job.
            encoding, fingerprint, outputs = group.gather((job.encoding, job.fingerprint, job.outputs))[0]
            job = replace(job, encoding=encoding, fingerprint=fingerprint, outputs=outputs)
            if group.size > 1 and job.drawing is None:
                job = replace(job, source=marked(job.source, group), test=marked(job.test, group))
            job = job.part(group.rank, group.size)
        saved = None if job.checkpoint is None else checkpoint.decode(job.checkpoint, group.device)
        job = replace(job, stratified=group.gather(saved is None or saved.get("stratified", False))[0])
        prepared = prepare(job, group, saved)
        stack.callback(prepared.objective.close)
        return job, prepared, saved

    @contextmanager
    def _dismissing(self, shards: Shards, channel: Channel) -> Iterator[None]:
        """Ends the other ranks' ``serve``, also if one of them has an error to raise."""
        try:
            yield
        except PeerError:
            channel.wait()
            shards.dismiss()
            # Under Ray the driver hears the error itself from the rank that had it.
            if self.share:
                raise
        else:
            shards.dismiss()

    def _shards(self, prepared: Prepared, group: Group, channel: Channel, stack: ExitStack) -> Shards:
        objective, shards = prepared.objective, Shards(prepared.objective, group)
        if methods.has_owners(prepared.settings) and isinstance(objective, NetworkObjective):
            shards = owners = self._owners(objective, prepared, group)
            stack.callback(owners.close)
            state = OwnedState(owners, channel, through_rank_0=self.share)
            state.restore(self.job)
            owners.on_save = state.send
            # A smaller state is better sent, since the driver waits for the disk while training goes on.
            if isinstance(owners, ShardedOwners) and (folder := self.job.shared_folder) is not None:
                owners.on_save = lambda serial, last: state.write(folder)
        if prepared.stream is not None:
            shards.on_stream_state = prepared.stream.state
        return shards

    def _owners(self, objective: NetworkObjective, prepared: Prepared, group: Group) -> Owners:
        if isinstance(objective, ShardedObjective):
            self.sharded = prepared.module
            return ShardedOwners(objective, group, prepared.settings)
        objective.parameters.put_found_away(private=self.job.remote)
        kind = SoleOwner if group.size > 1 and is_small(objective.start) else Owners
        return kind(objective, group, prepared.settings, undoable=self.job.durable)


def _shared(outcome: tuple[Started, Finished] | None, group: Group) -> tuple[Started, Finished]:
    """Send rank 0's outcome to every rank. The weights go in pieces, since pickling copies them."""

    def from_rank_0(value: Any) -> Any:
        content = group.pass_on(pickle.dumps(value) if group.rank == 0 else b"", 0)
        return value if group.rank == 0 else pickle.loads(content)

    pieces = iter(() if outcome is None else in_pieces(outcome[1].weights, _WEIGHTS_BYTES))
    started, finished = from_rank_0(outcome and (outcome[0], replace(outcome[1], weights={})))
    while (piece := from_rank_0(next(pieces, None))) is not None:
        finished.weights.update(piece)
    return started, finished


def _started(prepared: Prepared, group: Group, iteration: int, seconds: float) -> Started:
    settings = prepared.settings
    if code := settings.code():
        blanks: dict = {name: None if name in CODE else "auto" for name in code}
        settings = replace(settings, **blanks)
    return Started(
        settings=settings,
        encoding=prepared.encoding,
        outputs=prepared.outputs,
        fingerprint=prepared.fingerprint,
        rows=prepared.problem.rows,
        test_rows=prepared.test_rows,
        parameters=prepared.problem.parameters,
        workers=group.size,
        device=group.device.type,
        iteration=iteration,
        load_seconds=seconds,
        micro_batch=getattr(prepared.objective, "micro_batch", None),
        notes=prepared.notes,
        warnings=prepared.warnings,
        labels=prepared.problem.labels,
        sharded=isinstance(prepared.objective, ShardedObjective),
    )
