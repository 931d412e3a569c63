"""What every rank does before the first iteration: load its shard and build its objective."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme.data import Encoding, Loaded, Shard, load
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.objectives.base import Objective
from dist_strme.objectives.lazy import DatasetRows
from dist_strme.objectives.linear import LinearObjective
from dist_strme.objectives.linear.storage import fastest_form
from dist_strme.objectives.online import OnlineRows
from dist_strme.objectives.rows import Layout, Rows
from dist_strme.objectives.stored import StoredRows
from dist_strme.optimize import methods
from dist_strme.optimize.problem import Problem
from dist_strme.runs import checkpoint
from dist_strme.settings import Settings
from dist_strme.training.budget import with_default_budget
from dist_strme.training.choices import choose_loss, linear_shape
from dist_strme.training.job import Job


@dataclass(frozen=True)
class Prepared:
    """
    Attributes:
        settings: With every choice made.
        fixed: The model's frozen parameters and buffers, where checkpoints are kept.
        evaluated_rows: The training and test rows of all ranks.
    """

    settings: Settings
    objective: Objective
    problem: Problem
    encoding: Encoding
    outputs: int
    fingerprint: str | None
    fixed: dict[str, Tensor]
    evaluated_rows: int
    test_rows: int
    notes: list[str]
    warnings: list[str]


def prepare(job: Job, group: Group, saved: dict[str, Any] | None = None) -> Prepared:
    """On all ranks at once. ``saved`` is the checkpoint, on rank 0. Close the objective afterwards."""
    loaded = _load(job, group)
    encoding, settings = loaded.encoding, job.settings
    loss = choose_loss(settings.loss, job.model, encoding)
    notes = [*loaded.notes, f"The loss is {loss}."] if settings.loss == "auto" else list(loaded.notes)
    outputs = job.outputs or job.model.outputs(loss, encoding)
    module = job.model.build(settings, encoding, outputs)
    linear = job.model.is_linear(settings)
    layout = Layout(group.device, getattr(torch, job.options.dtype), linear)

    fixed: dict[str, Tensor] = {}
    objective: Objective
    if linear:
        assert isinstance(module, nn.Linear)
        shape = linear_shape(module, loss, loaded, group)
        train, test = _rows(
            job, loaded, replace(layout, form=partial(fastest_form, shape, group.device)), group
        )
        table = [module.weight.T] if module.bias is None else [module.weight.T, module.bias[None]]
        start = torch.cat(table).detach().to(layout.device, layout.dtype).reshape(-1)
        objective = LinearObjective(
            shape, start, train, test, seed=settings.seed, micro_batch=settings.micro_batch
        )
    else:
        train, test = _rows(job, loaded, layout, group)
        module.to(device=layout.device, dtype=layout.dtype)
        fixed = _agree_on_fixed(module, group, saved, keep=job.durable)
        objective = _network_objective(job, module, loss, encoding, train, test)

    try:
        problem = Problem(train.total, encoding.features, len(objective.start), objective.structure)
        settings = with_default_budget(methods.complete(replace(settings, loss=loss), problem), problem)
        intercept = module.bias is not None if job.model.name == "linear" else settings.intercept
        settings = replace(settings, dtype=job.options.dtype, intercept=intercept)
        if job.checkpoint is not None or group.joined:
            _restore(objective, group, saved)
    except BaseException:
        objective.close()
        raise
    test_rows = 0 if loaded.test is None else loaded.test.total
    facts = encoding, outputs, loaded.fingerprint, fixed, loaded.train.total + test_rows, test_rows
    return Prepared(settings, objective, problem, *facts, notes, list(loaded.warnings))


def _load(job: Job, group: Group) -> Loaded:
    # A function need not draw the same rows again, so its rows are not held to a fingerprint.
    fingerprint = job.durable and job.drawing is None
    arguments = job.source, job.test, job.options, group.rank, group.size, group.gather
    loaded = load(*arguments, encoding=job.encoding, fingerprint=fingerprint)
    if fingerprint and job.fingerprint not in (None, loaded.fingerprint):
        raise InputError(
            f"The data ({job.source.location or 'in memory'}) has changed since the run began: its "
            f"fingerprint was {job.fingerprint} and is {loaded.fingerprint}. Restore it, or train a new run."
        )
    return loaded


def _rows(job: Job, loaded: Loaded, layout: Layout, group: Group) -> tuple[Rows, Rows | None]:
    seed = job.settings.seed

    def rows_of(shard: Shard, shuffle: bool) -> Rows:
        if shard.targets is None:
            return DatasetRows(shard, layout, seed)
        return StoredRows(shard, layout, seed, shuffle)

    method = methods.METHODS[methods.choose(job.settings, layout.linear)]
    train = rows_of(loaded.train, method.slices and job.drawing is None)
    if job.drawing is not None:
        block = partial(job.drawing.block, loaded.encoding, job.options)
        train = OnlineRows(block, train, layout, group.rank, group.size)
    return train, None if loaded.test is None else rows_of(loaded.test, False)


def _network_objective(
    job: Job, module: nn.Module, loss: Any, encoding: Encoding, train: Rows, test: Rows | None
) -> Objective:
    from dist_strme.objectives.network import NetworkObjective

    classes = None if encoding.classes is None else len(encoding.classes)
    seed, most = job.settings.seed, job.settings.micro_batch
    objective = NetworkObjective(module, loss, train, test, classes=classes, seed=seed, micro_batch=most)
    if job.model.name == "linear" and isinstance(module, nn.Linear):
        objective.penalised = module.weight.numel()
    return objective


def _agree_on_fixed(
    module: nn.Module, group: Group, saved: dict[str, Any] | None, keep: bool
) -> dict[str, Tensor]:
    """Give every rank what rank 0 has of the model besides x, or had when the run began."""
    fixed = {
        name: value.detach()
        for name, value in module.state_dict(keep_vars=True).items()
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value) and not value.requires_grad
    }
    if saved is not None and _shapes(saved["fixed"]) != _shapes(fixed):
        raise InputError("The model's frozen parameters or buffers are not those of the run's model.")
    for name, value in fixed.items():
        if saved is not None:
            value.copy_(saved["fixed"][name])
        if group.joined:
            group.broadcast(shared := value.contiguous())
            value.copy_(shared)
    return {name: value.to("cpu", copy=True) for name, value in fixed.items()} if keep else {}


def _shapes(tensors: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in tensors.items()}


def _restore(objective: Objective, group: Group, saved: dict[str, Any] | None) -> None:
    if saved is not None and saved["layout"] != [len(objective.start), str(objective.start.dtype)]:
        raise InputError(
            f"The model has {len(objective.start):,} trainable parameters of type {objective.start.dtype}, "
            f"and the run's had {saved['layout'][0]:,} of type {saved['layout'][1]}."
        )
    # As bytes, since a pickled tensor would come back on rank 0's device.
    content = group.gather(None if saved is None else checkpoint.encode(saved["objective"], group.device))[0]
    if content is not None:
        objective.restore(checkpoint.decode(content, group.device))
