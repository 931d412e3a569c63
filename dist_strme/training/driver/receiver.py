"""Takes in the events of a job's ranks."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from dist_strme.errors import RunError
from dist_strme.launch.contract import Resources, Shared
from dist_strme.launch.launcher import is_driver, uses_ray, world_size
from dist_strme.launch.signals import stop_on_signals
from dist_strme.record import Record
from dist_strme.runs.folder import FROZEN
from dist_strme.runs.shard_files import marker
from dist_strme.runs.spool import Spool, WeightsFile
from dist_strme.settings import Settings
from dist_strme.training.driver.archive import Archive
from dist_strme.training.driver.callbacks import Callback, Callbacks
from dist_strme.training.driver.observers import Observer
from dist_strme.training.events import (
    CALLBACK,
    ERROR,
    Checkpoint,
    Finished,
    Frozen,
    Scored,
    Started,
    StateShard,
    Weights,
)
from dist_strme.training.frozen import FrozenWeights
from dist_strme.training.job import Job
from dist_strme.training.rank.program import RankProgram
from dist_strme.trust_region.optimizer import Notice


def resources(settings: Settings) -> Resources:
    names = ("workers", "address", "device", "threads", "timeout", "max_restarts", "min_workers")
    return Resources(**{name: getattr(settings, name) for name in names})


class RunDriver:
    """Implements ``launch.contract.Driver``. It keeps the newest checkpoint, so a restart needs no files.

    Attributes:
        failure: What the user's model, loss or data raised, if the run could be saved first.
        gathered: The final weights of a sharded model.
    """

    def __init__(
        self,
        job: Job,
        archive: Archive | None,
        observers: Sequence[Observer],
        callbacks: Sequence[Callback],
        history: list[Record],
    ) -> None:
        self.history = history
        self.failure: Exception | None = None
        self.restarts = 0 if archive is None else archive.manifest.restarts
        self._job, self._archive, self._observers = job, archive, observers
        self.callbacks = Callbacks(callbacks, job.model.module, job.trains_copy, observers[0].warn)
        self._resources = resources(job.settings)
        self._started: Started | None = None
        self._finished: Finished | None = None
        self._program: RankProgram | None = None
        self._signals: Any = None
        self._weights: dict[str, torch.Tensor] = {}
        self._heads: dict[int, Checkpoint] = {}
        self._shards: dict[int, list[Any]] = defaultdict(list)
        self._folder = None if archive is None else archive.folder.storage.local
        self._spools: dict[int, Spool] = defaultdict(lambda: Spool(self._folder))
        self.gathered = WeightsFile(self._folder)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """For the launch. A signal asks the run to stop, and an error after which it was saved is kept."""
        with stop_on_signals() as self._signals:
            try:
                yield
            except Exception as error:
                if self._finished is None or self._finished.stop.reason != ERROR:
                    raise
                self.failure = error

    def outcome(self) -> tuple[Started, Finished]:
        if not is_driver(self._resources) and self._program is not None and self._program.outcome is not None:
            return self._program.outcome
        if self._started is None or self._finished is None:
            raise RunError("The workers ended without a result.")
        return self._started, self._finished

    def meet(self, shared: Shared) -> None:
        with marker(self._folder) as own:
            found = shared(own)
        self._job = replace(self._job, shared_folder=None if found is None else Path(found).parent)

    def program(self, rank: int, size: int) -> RankProgram:
        if rank == 0:
            self._heads.clear()
            self._shards.clear()
            self._spools.clear()
            self.gathered = WeightsFile(self._folder)
            if self._archive is not None:
                self._archive.checkpoints.discard()
        shared = world_size(self._resources) is not None
        program = RankProgram(self._job if shared else self._job.part(rank, size), shared)
        self._program = program if shared else None
        return program

    def receive(self, event: Any) -> bool:
        if isinstance(event, Checkpoint | StateShard):
            return self._completes_checkpoint(event)
        if isinstance(event, Record):
            self._recorded(event)
        elif isinstance(event, Weights) and self._is_sharded:
            self.gathered.update(event.weights)
        elif isinstance(event, Weights):
            self._weights |= event.weights
        elif isinstance(event, Scored) and self._job.model.module is not None:
            self._job.model.module.load_state_dict(event.weights, strict=False)
        elif isinstance(event, Frozen):
            self._keep_frozen(event.content)
        elif isinstance(event, Started):
            self._begin(event)
        elif isinstance(event, Notice):
            self._observers[0].warn(event.message)
        else:
            self._finished = replace(event, weights=self._weights | event.weights)
        return False

    @property
    def sharded(self) -> torch.nn.Module | None:
        """The module that this process has trained as one of its ranks, if it is sharded."""
        return None if self._program is None else self._program.sharded

    @property
    def _is_sharded(self) -> bool:
        return self._started is not None and self._started.sharded

    def stop_request(self) -> str | None:
        return self._signals.name or (CALLBACK if self.callbacks.stop_asked else None)

    def restarting(self, cause: str) -> None:
        self.restarts += 1
        if self._archive is not None:
            self._archive.checkpoints.wait()
            self._archive.folder.sweep()
        self._observers[0].warn(f"{cause.rstrip('.')}. Restart {self.restarts}, from the last checkpoint.")

    def warn(self, message: str) -> None:
        self._observers[0].warn(message)

    def _keep_frozen(self, content: bytes | None) -> None:
        job = self._job
        if self._archive is not None and not job.settings.lora:
            own: Any = job.model.module
            self._archive.folder.storage.write(
                FROZEN, content or FrozenWeights(own, job.options.dtype).encode()
            )
        if uses_ray(self._resources):
            self._job = replace(job, frozen=content)

    def _completes_checkpoint(self, event: Checkpoint | StateShard) -> bool:
        serial, archive, kept = event.serial, self._archive, uses_ray(self._resources)
        if isinstance(event, Checkpoint) and isinstance(event.shards, list):
            assert archive is not None
            self._job = replace(
                self._job, checkpoint=event.content, shards=archive.adopt(event.content, event.shards)
            )
            return True
        if isinstance(event, Checkpoint):
            self._heads[serial] = event
        else:
            held: Any = event.content if kept else None
            self._shards[serial].append(self._spools[serial].add(held) if kept and self._is_sharded else held)
            if archive is not None:
                archive.checkpoints.stage(serial, event.content)
        if serial not in self._heads or len(self._shards[serial]) != self._heads[serial].shards:
            return False
        content, shards = self._heads.pop(serial).content, self._shards.pop(serial)
        self._spools.pop(serial, None)
        if archive is not None:
            archive.checkpoint(serial, content)
        if kept:
            self._job = replace(self._job, checkpoint=content, shards=shards)
        return True

    def _begin(self, started: Started) -> None:
        for message in [] if self._started else started.warnings:
            self._observers[0].warn(message)
        self._started = started
        # The default b0 may depend on the number of workers, which a restart can change.
        settings = self._job.settings.changed(b0=started.settings.b0)
        self._job = replace(
            self._job, settings=settings, encoding=started.encoding, fingerprint=started.fingerprint
        )
        self.history[:] = [record for record in self.history if record.iteration <= started.iteration]
        if self._archive is not None:
            self._archive.started(started, self.history, self.restarts)
        for observer in self._observers:
            observer.started(started, self.history)

    def _recorded(self, record: Record) -> None:
        self.history.append(record)
        if self._archive is not None:
            self._archive.recorded(record)
        for observer in self._observers:
            observer.recorded(record)
        self.callbacks(record)
