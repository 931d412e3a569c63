"""The program of one rank, the same under every launcher."""

import time
from dataclasses import replace

from dist_strme.group import Group
from dist_strme.launch.contract import Channel
from dist_strme.runs import checkpoint
from dist_strme.settings import HOOKS
from dist_strme.training.coordinator import Coordinator
from dist_strme.training.events import Finished, Started
from dist_strme.training.job import Job
from dist_strme.training.setup import Prepared, prepare
from dist_strme.transport import CollectiveShards, LocalShard


class RankProgram:
    """
    Args:
        share: Give every rank the outcome. Under torchrun each of them returns it to the user's script.
    """

    def __init__(self, job: Job, share: bool = False) -> None:
        self.job = job
        self.share = share
        self.outcome: tuple[Started, Finished] | None = None

    def __call__(self, group: Group, channel: Channel) -> None:
        job, began = self.job, time.perf_counter()
        saved = None if job.checkpoint is None else checkpoint.decode(job.checkpoint, group.device)
        prepared = prepare(job, group, saved)
        objective = prepared.objective
        try:
            shards = CollectiveShards(objective, group) if group.joined else LocalShard(objective)
            if isinstance(shards, CollectiveShards) and group.rank > 0:
                shards.serve()
            else:
                coordinator = Coordinator(job, prepared, shards.ask, group, channel)
                if saved is not None:
                    coordinator.restore(saved)
                del saved
                started = _started(prepared, group, coordinator.tally.iterations, time.perf_counter() - began)
                channel.send(started)
                finished = coordinator.run()
                shards.dismiss()
                channel.send(finished)
                self.outcome = (started, finished)
        finally:
            objective.close()
        if self.share:
            self.outcome = group.gather(self.outcome)[0]


def _started(prepared: Prepared, group: Group, iteration: int, seconds: float) -> Started:
    settings = prepared.settings
    if code := settings.code():
        blanks: dict = {name: None if name in HOOKS else "auto" for name in code}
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
        notes=prepared.notes,
        warnings=prepared.warnings,
    )
