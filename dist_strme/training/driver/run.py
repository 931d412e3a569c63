"""Carries a job from its launch to its ``Result``."""

import contextlib
import io
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from dist_strme.data.loaders import Batched
from dist_strme.data.recognition import RayRows
from dist_strme.errors import InputError, RunError
from dist_strme.group import Group
from dist_strme.launch.contract import Resources
from dist_strme.launch.launcher import is_driver, launch, may_use_gpus, require_ray, uses_ray, world_size
from dist_strme.launch.signals import stop_on_signals
from dist_strme.models.casting import types_kept
from dist_strme.models.sharding import InFiles
from dist_strme.optimize.optimizer import Notice
from dist_strme.record import Record, finite_or_none
from dist_strme.result import Result
from dist_strme.runs.folder import FROZEN, REPORT
from dist_strme.runs.spool import Spool, WeightsFile
from dist_strme.settings import CUSTOM, Settings
from dist_strme.sharded import sharded_layers
from dist_strme.training.driver.archive import Archive
from dist_strme.training.driver.callbacks import Callback, Callbacks
from dist_strme.training.driver.observers import Observer
from dist_strme.training.driver.trackers import trackers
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
from dist_strme.training.frozen import FrozenWeights, base_checksum, frozen_names
from dist_strme.training.job import Job, build_module
from dist_strme.training.memory import TooLarge
from dist_strme.training.rank.program import RankProgram
from dist_strme.training.rank.setup import prepare

# Reading this much takes less time than starting Ray.
_REHEARSED_BYTES = 32 << 20


def resources(settings: Settings) -> Resources:
    names = ("workers", "address", "device", "threads", "timeout", "max_restarts", "min_workers")
    return Resources(**{name: getattr(settings, name) for name in names})


def rehearse(job: Job) -> None:
    """Run the workers' setup on the driver, to find bad input before any actor starts.

    Its output and warnings are hidden, since the workers repeat them. It is skipped for large data and
    models, and for any network that may train on a GPU.
    """
    require_ray()
    if any(isinstance(getattr(source, "dataset", None), RayRows) for source in (job.source, job.test)):
        # Ray Data's iterator stalls inside a worker.
        raise InputError(
            "Workers cannot read a Ray Data set. Leave out workers, or pass its rows from take_all()."
        )
    weights = [] if job.model.module is None else list(job.model.module.parameters())
    nbytes = job.source.nbytes + sum(p.nbytes for p in weights if not torch.nn.parameter.is_lazy(p))
    for_gpus = not job.model.is_linear(job.settings) and may_use_gpus(resources(job.settings))
    if sharded_layers(job.model.module):
        raise InputError(
            "A model that is sharded already trains on its own ranks. Leave out workers and address."
        )
    if (
        nbytes > _REHEARSED_BYTES
        or for_gpus
        or job.settings.shard_weights
        or not all(p.is_cpu for p in weights)
    ):
        return
    silent = contextlib.redirect_stdout(io.StringIO())
    with (
        types_kept(job.model.module),
        warnings.catch_warnings(record=True),
        silent,
        contextlib.suppress(TooLarge),
    ):
        prepare(replace(job, checkpoint=None, durable=job.fingerprint is not None), Group()).objective.close()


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

    def run(self) -> tuple[Started, Finished]:
        with stop_on_signals() as self._signals:
            try:
                launch(self, self._resources)
            except Exception as error:
                if self._finished is None or self._finished.stop.reason != ERROR:
                    raise
                self.failure = error
        if not is_driver(self._resources) and self._program is not None and self._program.outcome is not None:
            return self._program.outcome
        if self._started is None or self._finished is None:
            raise RunError("The workers ended without a result.")
        return self._started, self._finished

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
        if isinstance(event, Checkpoint):
            self._heads[serial] = event
        else:
            on_disk = kept and self._is_sharded
            self._shards[serial].append(
                self._spools[serial].add(event.content) if on_disk else kept and event.content
            )
            if archive is not None:
                archive.checkpoints.stage(serial, event.content)
        if serial not in self._heads or len(self._shards[serial]) < self._heads[serial].shards:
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


def conduct(
    job: Job,
    archive: Archive | None,
    observer: Observer,
    callbacks: Sequence[Callback],
    history: list[Record],
    out: str | None,
) -> Result:
    """Under torchrun every rank calls this, and rank 0 alone has an archive."""
    job = replace(
        job, durable=out is not None or uses_ray(resources(job.settings)), synchronous=bool(callbacks)
    )
    readers = callbacks, out, job.settings.patience, job.settings.metrics, type(observer) is not Observer
    module = job.model.module
    whole = module is not None and not any(map(torch.nn.parameter.is_lazy, module.parameters()))
    job = replace(job, watched=any(readers) or bool(job.settings.track), driver_has_weights=whole)
    observers = [observer if is_driver(resources(job.settings)) else Observer()]
    if is_driver(resources(job.settings)):
        observers += trackers(
            job.settings, None if archive is None else archive.folder.storage, observer.warn
        )
    driver = RunDriver(job, archive, observers, callbacks, history)
    with contextlib.ExitStack() as stack:
        for each in observers:
            stack.callback(each.close)
        if archive is not None:
            stack.callback(archive.close)
        # The run chooses its own precision, and needs autograd, whatever block it is called in.
        stack.enter_context(
            torch.inference_mode(False) if torch.is_inference_mode_enabled() else contextlib.nullcontext()
        )
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if module is not None and not job.remote:
            device = next((parameter.device for parameter in module.parameters()), None)
            stack.callback(lambda: sharded_layers(module) or module.to(device))
        stack.enter_context(types_kept(module))
        started, finished = driver.run()
        for each in () if driver.failure or driver.callbacks.failure else observers:
            each.finished()

    asked = job.settings.dtype != "auto" if archive is None else "dtype" in archive.manifest.asked
    if (model := driver.sharded) is None:
        with InFiles() if started.sharded and module is None else contextlib.nullcontext():
            model = build_module(job.model, started.settings, started.encoding, started.outputs, asked)
        for name, value in driver.gathered.items():
            model.load_state_dict({name: value}, strict=False)
    # The frozen weights that the driver's module has already are not sent back to it.
    model.load_state_dict(finished.weights, strict=not (started.sharded or (whole and job.remote)))
    if (
        job.model.is_linear(job.settings)
        and not driver.failure
        and (message := _rounding_warning(model, finished))
    ):
        observers[0].warn(message)
    if job.model.module is None:
        model.eval()
    summary = summarise(job, started, finished, driver.restarts, out)
    settings = started.settings.to_json() | dict.fromkeys(job.settings.code(), CUSTOM)
    if out is not None and job.settings.lora and (archive is not None or started.sharded):
        summary["base_sha256"] = base_checksum(model)
    if archive is not None:
        from dist_strme.report import RunView, coefficients, page

        # Frozen weights are stored in the model's own type, which may be narrower than the run's.
        frozen, own = frozen_names(model), model.state_dict()
        ties = {name: first for name, first in frozen.items() if name != first}
        if started.sharded:
            driver.gathered.update(finished.weights)
            archive.finished(driver.gathered, {}, summary)
        elif job.settings.lora:
            archive.finished({k: v for k, v in finished.weights.items() if k not in frozen}, {}, summary)
        else:
            archive.finished(finished.weights | {name: own[name].cpu() for name in frozen}, ties, summary)
        table = coefficients(job.model.name, finished.weights, started.encoding, summary)
        view = RunView(archive.folder.storage.location, driver.history, settings, summary, table)
        archive.folder.storage.write(REPORT, page([view]).encode())
    if (failure := driver.failure or driver.callbacks.failure) is not None:
        origin = "" if driver.failure else "A callback raised this. "
        failure.add_note(f"{origin}The {finished.iterations} iterations so far are kept.")
        raise failure
    collate = job.source.own_collate if isinstance(job.source, Batched) else None
    result = Result(
        model, summary, driver.history, settings, started.encoding, job.options, started.notes, collate
    )
    result.path, result.name = finished.path, job.model.name
    if finished.train_scores is not None:
        result._defer(finished.train_scores, hidden=finished.scores.objective_estimate is None)
    return result


def _rounding_warning(model: torch.nn.Module, finished: Finished) -> str | None:
    """A feature far from zero needs a large intercept, which loses digits in a lower-precision dtype."""
    fitted, kept = finished.weights.get("bias"), model.state_dict().get("bias")
    if fitted is None or kept is None or kept.dtype == fitted.dtype:
        return None
    error = torch.finfo(kept.dtype).eps * float(fitted.abs().max())
    if error <= max(0.01 * abs(finished.scores.objective or 0) ** 0.5, 1e-4):
        return None
    return (
        f"The fit is in {fitted.dtype}, and rounding it to the module's {kept.dtype} moves the outputs by "
        f'about {error:.1g}. Pass dtype="float64", or centre the data.'
    )


def summarise(
    job: Job, started: Started, finished: Finished, restarts: int, out: str | None
) -> dict[str, Any]:
    work, settings = finished.work, started.settings
    phases = {**work.seconds, "coordinator": max(finished.seconds - sum(work.seconds.values()), 0.0)}
    summary = {
        **vars(finished.scores),
        "passes": work.gradient_rows / finished.pass_rows if finished.pass_rows else None,
        "iterations": finished.iterations,
        "stop_reason": finished.stop.reason,
        "stop_message": finished.stop.message,
        "method": settings.method,
        "model": job.model.name,
        "loss": CUSTOM if callable(job.settings.loss) else settings.loss,
        "l2": settings.l2,
        "workers": started.workers,
        "sharded": started.sharded,
        "device": started.device,
        "dtype": settings.dtype,
        "restarts": restarts,
        "rows": started.rows,
        "test_rows": started.test_rows,
        "features": started.encoding.features,
        "parameters": started.parameters,
        "gradient_rows": work.gradient_rows,
        "loss_rows": work.loss_rows,
        "curvature_rows": work.curvature_rows,
        "collectives": finished.collectives,
        "bytes": finished.bytes,
        "micro_batch": started.micro_batch,
        "load_seconds": started.load_seconds,
        "train_seconds": finished.seconds,
        "phase_seconds": phases,
        "monitor_seconds": finished.other_seconds["monitoring"],
        "checkpoint_seconds": finished.other_seconds["checkpoints"],
        "out": out,
        **(finished.estimated or {}),
    }
    if finished.path is not None:
        summary["cv"] = finished.path.to_json()
    return {key: finite_or_none(value) for key, value in summary.items()}
