"""``fit``, ``resume`` and ``load``."""

import contextlib
import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from dist_strme.data import DataOptions, Encoding, Source, open_source
from dist_strme.data.loaders import Batched, Stream
from dist_strme.data.recognition import is_batched, lacks_labels, open_batches
from dist_strme.data.records import is_path, location_of
from dist_strme.errors import InputError, without_secrets
from dist_strme.frameworks import TokenizedRows, has_training_step, is_causal
from dist_strme.launch.launcher import is_driver, may_use_gpus, uses_ray, world_size
from dist_strme.launch.signals import is_scheduled
from dist_strme.loaders.online import Drawing
from dist_strme.models.backup import restored_on_error
from dist_strme.models.blueprint import Blueprint
from dist_strme.pretrained.preparation import prepared, rebuilt
from dist_strme.result import Result
from dist_strme.runs.folder import RunFolder
from dist_strme.runs.lock import locked
from dist_strme.runs.metadata import Manifest, read_history
from dist_strme.settings import CHANGEABLE, PLACES, SPECS, Settings, read_config
from dist_strme.training import methods
from dist_strme.training.driver.archive import (
    Archive,
    continued_settings,
    model_of,
    repeats,
    starting_point,
    stored_settings,
)
from dist_strme.training.driver.callbacks import Callback
from dist_strme.training.driver.observers import Observer, ProgressDisplay
from dist_strme.training.driver.receiver import resources
from dist_strme.training.driver.run import conduct, rehearse
from dist_strme.training.driver.trackers import require_trackers
from dist_strme.training.frozen import base_of
from dist_strme.training.job import Job, build_module, data_options, dtype_name, with_precision
from dist_strme.training.memory import shortage_explained

Path: TypeAlias = str | os.PathLike[str]
Callbacks: TypeAlias = Callback | Iterable[Callback] | None


def fit(
    model: Any,
    data: Any,
    *,
    test: Any = None,
    sample_weight: Any = None,
    out: Path | None = None,
    callbacks: Callbacks = None,
    verbose: bool = False,
    config: Path | None = None,
    **settings: Any,
) -> Result:
    """Train a model.

    Args:
        model: An ``nn.Module``, which is trained in place, a function that makes one, or a name as for
            ``--model``.
        data: ``(X, y)``, a ``DataLoader``, a ``Dataset`` or a stream of torch or Hugging Face, a list of
            rows, a dict of tensors, a path, a built-in name, or a function that draws rows.
        test: Rows to score the model on, in any of those forms but a function.
        sample_weight: A weight for each row of ``(X, y)``. The mean loss becomes the weighted mean.
        out: The run folder. Without it no file is written.
        callbacks: Each gets the ``Record`` of every iteration, and stops the run by returning True.
        verbose: Show progress on standard error.
        config: A TOML file of settings. Keywords override it.
        settings: The command's flags, with ``_`` for ``-``. ``loss`` may be a function(outputs, targets).
            There are also ``batch_loss``, a function(model, batch) that returns a batch's mean loss;
            ``collate``, which makes a batch from a list of rows; and ``metrics``, a dict of
            functions(outputs, targets) that are scored on the test data.
            With ``(X, y)``, ``offset``, ``weight`` and ``groups`` may be arrays.

    Raises:
        InputError: For bad data or settings.
        RunError: If the run fails.
        KeyboardInterrupt: After Ctrl-C, once the model and the run folder hold the progress so far.
    """
    if config is not None:
        # The model is always an argument, which wins over the file like any keyword.
        settings = read_config(config) | settings
        _, filed_test, filed_out = (settings.pop(name, None) for name in PLACES)
        test, out = filed_test if test is None else test, filed_out if out is None else out
    data = _weighted(data, sample_weight, settings)
    chosen = Settings.from_mapping(settings)
    return _announced(train(model, data, test, chosen, out, callbacks, _observer(verbose)))


def resume(
    run: Path,
    *,
    model: Any = None,
    data: Any = None,
    test: Any = None,
    sample_weight: Any = None,
    callbacks: Callbacks = None,
    verbose: bool = False,
    **settings: Any,
) -> Result:
    """Go on from a run's newest checkpoint.

    A run folder holds neither code nor data, so pass again the ``model``, ``loss`` and rules that were your
    own, and ``data`` that was in memory or has moved. ``settings`` may change the budget and the machines.
    """
    data = _weighted(data, sample_weight, settings)
    return _announced(continue_run(run, model, data, test, settings, callbacks, _observer(verbose)))


def load(run: Path, model: Any = None) -> Result:
    """Open a finished run. A ``model`` of your own has to be passed again, and gets the weights."""
    folder = RunFolder(run)
    manifest = Manifest.read(folder.storage)
    blueprint, weights = model_of(manifest, model), folder.read_weights(manifest.weights_sha256)
    if manifest.encoding is None or manifest.outputs is None:
        raise InputError(f"{folder.storage.location} is damaged: its run.json has no encoding.")
    settings = Settings.from_mapping(stored_settings(manifest))
    encoding, options = Encoding.from_json(manifest.encoding), data_options(blueprint, settings)
    blueprint = rebuilt(blueprint, settings, encoding)
    with restored_on_error(blueprint.module, trainable=True):
        module = build_module(blueprint, settings, encoding, manifest.outputs, "dtype" in manifest.asked)
        if settings.lora:
            weights = base_of(module, (manifest.summary or {}).get("base_sha256"), manifest.model) | weights
        try:
            module.load_state_dict(weights)
        except RuntimeError as error:
            raise InputError(
                f"The weights in {folder.storage.location} do not fit the model. {error}"
            ) from error
    if manifest.summary is None:
        warnings.warn(
            f"{folder.storage.location} was resumed and has not ended; these are the weights from "
            "before that.",
            stacklevel=2,
        )
    account = manifest.summary or {}, read_history(folder.storage), manifest.settings
    return Result(module.eval(), *account, encoding, options, manifest.notes, name=blueprint.name)


def train(
    model: Any,
    data: Any,
    test: Any,
    settings: Settings,
    out: Path | None,
    callbacks: Callbacks,
    observer: Observer,
) -> Result:
    """``fit`` for the command and the estimators. An interrupted run returns like any other."""
    with shortage_explained(), contextlib.ExitStack() as stack:
        job, archive = _job(Blueprint.of(model), data, test, settings, out), None
        location = None if out is None else without_secrets(os.fspath(out))
        if out is not None and is_driver(resources(settings)):
            folder, values = RunFolder(out), settings.to_json()
            asked = {name: values[name] for name in SPECS if getattr(settings, name) != SPECS[name][0]}
            own_test = None if test is None or job.test is None else job.test.location
            archive = Archive(folder, Manifest(job.model.name, job.source.location, own_test, values, asked))
            if repeats(folder, archive.manifest):
                given = [name for name in CHANGEABLE if name in asked]
                changes = {
                    name: getattr(settings, name) for name in ("workers", "address", *given, *settings.code())
                }
                return continue_run(out, model, data, test, changes, callbacks, observer)
            stack.enter_context(folder.created(wait=is_scheduled()))
            archive.manifest.write(folder.storage)
        if uses_ray(resources(settings)):
            rehearse(job)
        return conduct(job, archive, observer, _listed(callbacks), [], location)


@shortage_explained()
def continue_run(
    run: Path,
    model: Any,
    data: Any,
    test: Any,
    changes: dict[str, Any],
    callbacks: Callbacks,
    observer: Observer,
) -> Result:
    """``resume`` for the command. An interrupted run returns like any other."""
    folder = RunFolder(run)
    manifest = Manifest.read(folder.storage)
    if world_size(resources(Settings())) is not None:
        changes = {"workers": None, "address": None} | changes
    settings = continued_settings(manifest, changes)
    if data is None and manifest.data is None:
        where = "drawn by a function" if manifest.online else "in memory"
        raise InputError(f"The run's data was {where}. Pass it again: dist_strme.resume(run, data=...).")
    data, test = manifest.data if data is None else data, manifest.test if test is None else test
    job = replace(
        _job(model_of(manifest, model), data, test, settings, run),
        encoding=None if manifest.encoding is None else Encoding.from_json(manifest.encoding),
        fingerprint=manifest.fingerprint,
        outputs=manifest.outputs,
    )
    if manifest.online not in (None, job.drawing is not None):
        kind = "a function that draws rows" if manifest.online else "a fixed data set"
        raise InputError(f"The run began on {kind}, and has to go on with the same.")
    if not is_driver(resources(settings)):
        return conduct(job, None, observer, _listed(callbacks), [], folder.storage.location)
    # The model gets the run's buffers and frozen weights before the last checks are made.
    users_own = None if job.model.load else job.model.module
    with locked(folder.storage, wait=is_scheduled()), restored_on_error(users_own) as commit:
        newest, shards = starting_point(folder, manifest, observer.warn)
        if newest is None and "groups" in manifest.asked and settings.groups is None:
            raise InputError("The run's groups were in memory and it has no checkpoint. Pass groups again.")
        job = replace(job, checkpoint=newest, shards=shards, frozen=folder.read_frozen())
        if (manifest.summary or {}).get("test_rows") and job.test is None and not settings.holdout:
            observer.warn("The run's test data was in memory. Without test=... there are no test scores.")
        if uses_ray(resources(settings)):
            rehearse(job)
        manifest.data = job.source.location or manifest.data
        manifest.test = manifest.test if test is None or job.test is None else job.test.location
        archive = Archive(folder, manifest, on_start=commit)
        return conduct(
            job, archive, observer, _listed(callbacks), read_history(folder.storage), folder.storage.location
        )


def _job(model: Blueprint, data: Any, test: Any, settings: Settings, out: Path | None) -> Job:
    ready, places = prepared(model, data, test, settings, data_options(model, settings)), (data, test)
    model, data, test, settings = ready.model, ready.data, ready.test, ready.settings
    if settings.lora and settings.precision == "auto" and not may_use_gpus(resources(settings)):
        # Most processors compute several times slower in bfloat16.
        settings = settings.changed(precision="float32")
    settings = with_precision(model, _with_own_loss(model, settings))
    methods.choose(settings, model.is_linear(settings))
    if not settings.intercept and model.name == "linear" and getattr(model.module, "bias", None) is not None:
        raise InputError("intercept is off, but the model has a bias. Make it with bias=False.")
    if settings.no_decay and model.is_linear(settings):
        raise InputError("no_decay is for networks. A linear model's intercept is never penalised.")
    if (settings.precision != "float32" or settings.compile) and model.is_linear(settings):
        raise InputError("precision and compile are for networks. A linear model takes dtype.")
    if settings.precision != "float32" and dtype_name(model, settings) == "float64":
        raise InputError(f'precision {settings.precision} has no effect in float64. Pass dtype="float32".')
    require_trackers(settings, out)
    options = data_options(model, settings)
    data, test = _in_batches(model, data, test, settings)
    draws = callable(data) and not hasattr(data, "__getitem__")
    drawing = Drawing(data, settings.seed) if draws else None
    source = _opened(data if drawing is None else drawing.evaluation_rows(), options)
    held = _test_source(test, source, options)
    for opened, place in zip((source, held), places, strict=True):
        if isinstance(opened, Batched) and is_path(place):
            opened.location = location_of(place)
    said: Any = {"encoding": ready.encoding, "notes": ready.notes, "warnings": ready.warnings}
    return Job(model, source, held, options, settings, drawing, **said)


def _with_own_loss(model: Blueprint, settings: Settings) -> Settings:
    """``model`` stands for every loss of the whole batch."""
    own = settings.batch_loss is not None or has_training_step(model.module)
    if settings.loss == "model" and not (own or model.is_users):
        raise InputError(f"The model {model.name} has no loss of its own. Choose another loss.")
    return settings.changed(loss="model") if own and settings.loss == "auto" else settings


def _in_batches(model: Blueprint, data: Any, test: Any, settings: Settings) -> tuple[Any, Any]:
    """Both as ``Batched`` if a network is to train on batches, else as ``open_source`` takes them."""
    collate, module = settings.collate, model.module
    prepare = TokenizedRows.of(module, collate)

    def opened(rows: Any, always: bool) -> Batched | None:
        wanted = model.is_users and not model.is_linear(settings)
        if rows is None or not (wanted or always or is_batched(rows)):
            return None
        return open_batches(rows, collate, prepare, always)

    unlabelled = callable(settings.loss) and lacks_labels(data)
    whole = settings.loss == "model" or collate is not None or unlabelled
    train = opened(data, whole or (is_causal(module) and settings.loss == "auto"))
    if settings.stream_parts and not isinstance(train, Stream):
        raise InputError("stream_parts is for a stream. Other data is divided among the workers without it.")
    if train is None and collate is not None:
        raise InputError("collate needs rows in memory, a Dataset or a stream.")
    if train is None or model.is_linear(settings):
        if isinstance(train, Stream):
            raise InputError(
                "A linear model needs its rows by index, so it takes neither a stream nor a loader with a "
                'sampler of your own. Pass (X, y), or method="strme-kron".'
            )
        held = opened(test, collate is not None) if is_batched(test) or collate is not None else None
        return data if train is None else train.as_arrays(), test if held is None else held.as_arrays()
    if test is not None and (test := opened(test, True)) is None:
        raise InputError(
            "With training data in batches, test must be a loader, a Dataset, or rows in memory."
        )
    return train, test


def _test_source(test: Any, source: Source, options: DataOptions) -> Source | None:
    """A holdout takes the place of a data set's own test part."""
    if not options.holdout:
        return source.test if test is None else _opened(test, options)
    if test is not None:
        raise InputError("Give either test data or a holdout, not both.")
    return None


def _weighted(data: Any, sample_weight: Any, settings: dict[str, Any]) -> Any:
    """Moves a ``weight`` or an ``offset`` that is an array from ``settings`` to the data."""
    weights, offsets = (
        settings.pop(name) if np.ndim(settings.get(name, 0)) else None for name in ("weight", "offset")
    )
    if sample_weight is not None and (weights is not None or settings.get("weight") is not None):
        raise InputError("Give either sample_weight or weight, not both.")
    weights = sample_weight if weights is None else weights
    if weights is None and offsets is None:
        return data
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise InputError("sample_weight goes with data of the form (X, y), and so does an array of offsets.")
    return (*data, weights) if offsets is None else (*data, weights, offsets)


def _opened(data: Any, options: DataOptions) -> Source:
    return open_source(os.fspath(data) if isinstance(data, os.PathLike) else data, options)


def _listed(callbacks: Callbacks) -> list[Callback]:
    listed = [] if callbacks is None else [callbacks] if callable(callbacks) else list(callbacks)
    if not all(map(callable, listed)):
        raise InputError("callbacks must be functions of an iteration's record.")
    return listed


def _observer(verbose: bool) -> Observer:
    return ProgressDisplay() if verbose else Observer()


def _announced(result: Result) -> Result:
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt(result.stop_message)
    if result.stop_reason in ("diverged", "radius-collapsed"):
        warnings.warn(f"The run ended as {result.stop_reason}: {result.stop_message}.", stacklevel=3)
    return result
