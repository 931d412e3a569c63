"""What every rank does before the first iteration: load its shard and build its objective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from dist_strme.data import Encoding, Loaded, load
from dist_strme.data.loaders import Batched
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.loaders.streams import StreamRows
from dist_strme.loaders.whole_batches import WholeBatches
from dist_strme.models.blueprint import Blueprint
from dist_strme.networks import NetworkObjective
from dist_strme.runs import checkpoint
from dist_strme.settings import Settings
from dist_strme.training import methods
from dist_strme.training.job import Job
from dist_strme.training.network import defaults as kron
from dist_strme.training.rank.budget import with_default_budget
from dist_strme.training.rank.building import rank_module
from dist_strme.training.rank.linear import linear_objective
from dist_strme.training.rank.loaders import load_batches, with_classes
from dist_strme.training.rank.network import (
    agree_on_fixed,
    check_layers,
    layers_of,
    network_objective,
    sharded_checksum,
)
from dist_strme.training.rank.patience import check_monitoring
from dist_strme.trust_region.metrics import Metrics
from dist_strme.trust_region.objective import Objective
from dist_strme.trust_region.problem import Penalty, Problem


@dataclass(frozen=True)
class Prepared:
    """
    Attributes:
        settings: With all automatic values chosen.
        fixed: The model's buffers as they were at the start; empty if the run makes no checkpoints.
        layers: Describes a network of the user's own; see ``network.layers_of``.
        evaluated_rows: The training and test rows of all ranks.
        stream: The training rows, if they are a stream, whose length is known only once it has been read.
        frozen: The checksum of the frozen weights, if the model is sharded.
    """

    settings: Settings
    module: nn.Module
    objective: Objective
    problem: Problem
    encoding: Encoding
    outputs: int
    fingerprint: str | None
    fixed: dict[str, Tensor]
    layers: list[str] | None
    evaluated_rows: int
    test_rows: int
    notes: list[str]
    warnings: list[str]
    stream: StreamRows | None
    frozen: str | None

    @property
    def penalty(self) -> Penalty:
        return Penalty(self.settings.l2 or 0.0, self.settings.l1, self.objective.penalised)


def prepare(job: Job, group: Group, saved: dict[str, Any] | None = None) -> Prepared:
    """Call on all ranks together. ``saved`` is the checkpoint, on rank 0. Close the objective afterwards."""
    loaded, loss = _load(job, group)
    encoding, settings = loaded.encoding, job.settings
    batched = loaded.train.features if isinstance(loaded.train.features, WholeBatches) else None
    stream = batched if isinstance(batched, StreamRows) else None
    notes = [*job.notes, *loaded.notes, *[f"The loss is {loss}."] * (settings.loss == "auto")]
    if job.source.own:
        notes.append(
            f"Each of the {group.size} ranks has passed its own rows, and the run trains on all of them."
        )
    outputs = job.outputs or job.model.outputs(loss, encoding)
    module = rank_module(job, group, encoding, outputs, notes)
    check_class_weights(loaded, group)
    fixed: dict[str, Tensor] = {}
    objective: Objective
    frozen = sharded_checksum(job, module, group, saved)
    with explained_labels(job, encoding):
        if job.model.is_linear(settings):
            assert isinstance(module, nn.Linear)
            objective = linear_objective(job, module, loss, loaded, group, saved)
        else:
            if loss in ("gamma", "tweedie", "negative-binomial") or loaded.train.offsets is not None:
                what = "An offset" if loaded.train.offsets is not None else f"The {loss} loss"
                raise InputError(f'{what} is for linear models with a built-in loss. Use the model "linear".')
            module.to(group.device)
            fixed = agree_on_fixed(job, module, group, saved)
            if batched is not None:
                encoding = loaded.encoding = with_classes(job, module, loss, loaded)
            objective = network_objective(job, module, loss, loaded, group)

    try:
        rows = loaded.train.total if job.drawing is None and stream is None else None
        sizes = rows, encoding.features, objective.size
        if methods.has_owners(settings) and isinstance(objective, NetworkObjective):
            objective.agree_on_roles(group.gather)
        # Restore before choosing the settings: on resuming, trained layers could pass for pretrained ones.
        if job.checkpoint is not None or group.joined:
            _restore(objective, stream, group, saved)
        batch, machines = 1 if batched is None else batched.unit, (group.size, group.device.type == "cuda")
        problem = Problem(*sizes, objective.structure, objective.labels, batch, *machines)
        settings, asked = methods.complete(settings.changed(loss=loss), problem), settings
        if settings.method == methods.AUTO_NETWORK:
            loaded.warnings += kron.first_sample_notice(problem, asked.b0)
        settings = with_default_budget(settings, problem, stream, loaded.warnings)
        intercept = module.bias is not None if job.model.name == "linear" else settings.intercept
        settings = settings.changed(dtype=job.options.dtype, intercept=intercept)
        check_monitoring(settings, 0 if loaded.test is None else loaded.test.total)
        objective.metrics = Metrics(settings.metrics, group) if settings.metrics else None
        layers = layers_of(module) if job.model.is_users and job.model.name != "linear" else None
        check_layers(layers, None if saved is None else saved.get("layers"))
    except BaseException:
        objective.close()
        raise
    test_rows = 0 if loaded.test is None else loaded.test.total
    facts = encoding, outputs, loaded.fingerprint, fixed, layers, loaded.train.total + test_rows, test_rows
    warnings = [*job.warnings, *loaded.warnings, *methods.cautions(settings, problem)]
    return Prepared(settings, module, objective, problem, *facts, notes, warnings, stream, frozen)


def _load(job: Job, group: Group) -> tuple[Loaded, Any]:
    """The rows, and the loss that suits their labels."""
    # A function that draws rows need not repeat them, so they are not checked against a fingerprint.
    fingerprint = job.durable and job.drawing is None
    arguments = job.source, job.test, job.options, group.rank, group.size, group.gather
    if isinstance(job.source, Batched):
        loaded, loss = load_batches(job, group)
    else:
        loaded = load(*arguments, encoding=job.encoding, fingerprint=fingerprint)
        loss = choose_loss(job.settings.loss, job.model, loaded.encoding)
    if fingerprint and job.fingerprint not in (None, loaded.fingerprint):
        raise InputError(
            f"The data ({job.source.location or 'in memory'}) has changed since the run began: its "
            f"fingerprint was {job.fingerprint} and is {loaded.fingerprint}. Restore it, or train a new run."
        )
    return loaded, loss


def _restore(
    objective: Objective, stream: StreamRows | None, group: Group, saved: dict[str, Any] | None
) -> None:
    if saved is not None and saved["layout"] != [objective.size, str(objective.start.dtype)]:
        raise InputError(
            f"The model has {objective.size:,} trainable parameters of type {objective.start.dtype}, "
            f"and the run's had {saved['layout'][0]:,} of type {saved['layout'][1]}."
        )
    # As bytes, since a pickled tensor would come back on rank 0's device.
    shared = saved and checkpoint.encode(
        {key: saved.get(key) for key in ("objective", "stream")}, group.device
    )
    if content := group.gather(shared)[0]:
        state = checkpoint.decode(content, group.device)
        objective.restore(state["objective"])
        if stream is not None:
            # Earlier checkpoints have only the passes of rank 0's stream.
            stream.restore(state["stream"] or {0: {"starts": state["objective"]["passes"], "marks": []}})


def choose_loss(loss: Any, model: Blueprint, encoding: Encoding) -> Any:
    if callable(loss) or encoding.classes is None:
        return "squared" if loss == "auto" else loss
    classes = len(encoding.classes)
    single = isinstance(model.module, nn.Linear) and model.module.out_features == 1
    if loss == "auto":
        binary = classes == 2 and model.name == "linear" and model.module is None
        loss = "logistic" if binary else "cross-entropy"
    if single and classes == 2:
        return "logistic"
    if loss == "logistic" and classes != 2:
        raise InputError(
            f"The logistic loss needs 2 classes, and the labels have {classes}. Use cross-entropy."
        )
    return loss


def check_class_weights(loaded: Loaded, group: Group) -> None:
    shard, classes = loaded.train, loaded.encoding.classes
    if classes is None or shard.weights is None or shard.targets is None:
        return
    totals = sum(group.gather(np.bincount(shard.targets, shard.weights, len(classes))))
    if np.count_nonzero(totals) == 1:
        raise InputError("Only one class has any weight; classification needs at least two classes.")


@contextmanager
def explained_labels(job: Job, encoding: Encoding) -> Iterator[None]:
    """Say how the labels were read when they do not fit the user's module."""
    try:
        yield
    except InputError as error:
        if job.model.module is None or encoding.classes is None or "not fit the labels" not in str(error):
            raise
        raise InputError(
            f"{error} For a module of your own, whole-number labels are class indices from 0. "
            'For regression pass loss="squared".'
        ) from error
