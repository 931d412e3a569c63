"""Carries a job from its launch to its ``Result``."""

import contextlib
import io
import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch

from dist_strme.data.loaders import Batched
from dist_strme.data.recognition import RayRows
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.launch.launcher import is_driver, launch, may_use_gpus, require_ray, uses_ray
from dist_strme.models.casting import types_kept
from dist_strme.models.sharding import in_files
from dist_strme.record import Record
from dist_strme.result import Result
from dist_strme.runs.folder import REPORT
from dist_strme.settings import CUSTOM
from dist_strme.sharded import sharded_layers
from dist_strme.training.driver.archive import Archive
from dist_strme.training.driver.callbacks import Callback
from dist_strme.training.driver.observers import Observer
from dist_strme.training.driver.receiver import RunDriver, resources
from dist_strme.training.driver.summary import summarise
from dist_strme.training.driver.trackers import trackers
from dist_strme.training.events import (
    Finished,
)
from dist_strme.training.frozen import base_checksum, frozen_names
from dist_strme.training.job import Job, build_module
from dist_strme.training.memory import TooLarge
from dist_strme.training.rank.setup import prepare

# Reading this much takes less time than starting Ray.
_REHEARSED_BYTES = 32 << 20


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
    is_large = nbytes > _REHEARSED_BYTES or job.settings.shard_weights
    if is_large or for_gpus or not all(p.is_cpu for p in weights):
        return
    silent = contextlib.redirect_stdout(io.StringIO())
    with (
        types_kept(job.model.module),
        warnings.catch_warnings(record=True),
        silent,
        contextlib.suppress(TooLarge),
    ):
        prepare(replace(job, checkpoint=None, durable=job.fingerprint is not None), Group()).objective.close()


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
        with driver.listening():
            launch(driver, resources(job.settings))
        started, finished = driver.outcome()
        for each in () if driver.failure or driver.callbacks.failure else observers:
            each.finished()

    asked = job.settings.dtype != "auto" if archive is None else "dtype" in archive.manifest.asked
    if (model := driver.sharded) is None:
        with in_files() if started.sharded and module is None else contextlib.nullcontext():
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
