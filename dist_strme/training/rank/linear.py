"""Builds one rank's objective for a linear model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from dist_strme.data import Encoding, Loaded
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.linear import dual, probe
from dist_strme.linear.newton.costs import Costs
from dist_strme.linear.objective import LinearObjective
from dist_strme.linear.rows import Offsets
from dist_strme.linear.terms import feature_terms
from dist_strme.linear.views import fastest_form
from dist_strme.loaders.matrices import as_tensor
from dist_strme.loaders.rows import Layout, Rows
from dist_strme.native.buffers import empty
from dist_strme.settings import PER_FEATURE
from dist_strme.training import methods
from dist_strme.training.job import Job, train_and_test
from dist_strme.training.rank.groups import grouped_folds
from dist_strme.trust_region.problem import LinearShape, Problem

# Nanoseconds of work. Below these torch runs on one thread: waiting for a second can cost more than it saves.
_SMALL_SWEEP, _SMALL_METRIC = 3e6, 3e7
# Under a log link a Newton step moves the output by only about 1. So if the log of the mean target is further
# from 0 than this, the intercept starts there.
_FAR_INTERCEPT = 2.0


def linear_objective(
    job: Job, module: nn.Linear, loss: str, loaded: Loaded, group: Group, saved: dict[str, Any] | None = None
) -> LinearObjective:
    """``saved`` is the checkpoint, on rank 0."""
    _check(module, loss, loaded.encoding)
    settings, features, dtype = job.settings, module.in_features, getattr(torch, job.options.dtype)
    if loss == "cross-entropy" and loaded.train.offsets is not None:
        raise InputError(
            "An offset adds the same to every class, and so changes nothing under cross-entropy. "
            "Leave out offset."
        )
    if job.drawing is not None and loaded.train.offsets is not None:
        raise InputError("Offsets need a fixed data set, and not a function that draws rows.")
    if loss == "tweedie" and settings.power is None:
        raise InputError("The tweedie loss needs power, from 1 (Poisson) to 2 (gamma).")
    values = probe.row_values(loaded.train, features, group.gather)
    kind = "poisson" if loss == "tweedie" and settings.power == 1 else loss
    shape = LinearShape(
        features,
        module.out_features,
        module.bias is not None,
        kind,
        values,
        settings.power or 2.0,
        theta=settings.theta or 1.0,
        terms=_terms(job, loaded.encoding),
        folds=grouped_folds(job, loaded, group),
    )
    newton = methods.choose(settings, True) == methods.AUTO_LINEAR
    constants = group.gather(saved is None or saved["objective"].get("shifts_constants", False))[0]
    shift = _centre(job, loaded, features, group, constants) if shape.intercept and newton else None

    layout = Layout(group.device, dtype, True, partial(fastest_form, shape, group.device))
    start = _start(module, shape, dtype, group.device)
    train, test = train_and_test(job, loaded, layout, group)
    if shape.log_link:
        means = _log_means(loaded, train, shape, loss, group)
        if newton and shape.intercept and not start.any() and _FAR_INTERCEPT < np.abs(means).max() < np.inf:
            start[-shape.outputs :] = torch.from_numpy(means)
    elif shape.loss == "cross-entropy" and shape.intercept and job.drawing is None:
        shape = replace(shape, unbounded=_empty_class(loaded, shape, group))
    elif newton and dual.suits(shape, loaded.train):
        _start_from_dual(start, job, shape, loaded, group)

    offsets = [
        None
        if shard is None or shard.offsets is None
        else Offsets(as_tensor(shard.offsets).to(start), shard.first)
        for shard in (loaded.train, loaded.test)
    ]
    if test is not None and offsets[0] is not None and offsets[1] is None:
        loaded.warnings.append("The test rows have no offsets, so they are scored with offsets of 0.")
    costs = Costs(shape, loaded.train.total)
    return LinearObjective(
        shape,
        start,
        train,
        test,
        seed=settings.seed,
        micro_batch=settings.micro_batch,
        shift=shift,
        shifts_constants=constants,
        offsets=(offsets[0], offsets[1]),
        alone=newton
        and start.is_cpu
        and costs.sweep < _SMALL_SWEEP
        and costs.metric(costs.best_metric()) < _SMALL_METRIC,
    )


def _terms(job: Job, encoding: Encoding) -> np.ndarray | None:
    """Each feature's penalty factor and bounds, with the bounds rescaled for standardised table columns."""
    if not job.settings.positive and all(getattr(job.settings, name) is None for name in PER_FEATURE):
        return None
    columns = [] if encoding.layout is None else encoding.layout.having("number", "category")
    widths = {column.name: column.width for column in columns}
    terms = feature_terms(job.settings, encoding.features, encoding.feature_names, widths)
    if terms is None:
        return None
    if columns:
        terms[1:] *= np.repeat([column.scale for column in columns], [column.width for column in columns])
    # Rounded as x is, so that a coefficient can lie exactly on its bound.
    return terms.astype(job.options.dtype).astype(np.float64)


def _start(module: nn.Linear, shape: LinearShape, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    table = empty((shape.width, shape.outputs), dtype, device)
    table[: shape.features] = module.weight.detach().T
    if module.bias is not None:
        table[-1] = module.bias.detach()
    return table.view(-1)


def _start_from_dual(start: torch.Tensor, job: Job, shape: LinearShape, loaded: Loaded, group: Group) -> None:
    """Warm-start from the dual problem, unless the user controls the steps or passes, or gave a start."""
    given = job.settings
    steered = given.code() or given.passes or given.max_batch or job.drawing is not None
    if steered or given.l1 or given.cv or given.l2 == 0 or any(group.gather(bool(start.count_nonzero()))):
        return
    used = methods.complete(given, Problem(loaded.train.total, shape.features, len(start), shape))
    assert used.l2 is not None and used.tol is not None
    start[:] = torch.from_numpy(
        dual.dual_start(shape, loaded.train, group.gather, used.l2, used.tol, used.seed)
    )


def _centre(job: Job, loaded: Loaded, features: int, group: Group, constants: bool) -> np.ndarray | None:
    """Shift the columns that lie far from zero, and return the shift. Only for rows in memory.

    Only strme-newton uses this, since a shift of the features does not change its iterates.
    """
    stored = all(shard is None or shard.targets is not None for shard in (loaded.train, loaded.test))
    if not stored or job.drawing is not None:
        return None
    if (shift := probe.shifts(loaded.train, features, group.gather, constants)) is not None:
        loaded.train = probe.shifted(loaded.train, shift)
        loaded.test = None if loaded.test is None else probe.shifted(loaded.test, shift)
    return shift


def _log_means(loaded: Loaded, train: Rows, shape: LinearShape, loss: str, group: Group) -> np.ndarray:
    """Checks the targets of a log link, and gives the intercepts that predict their mean."""
    shard = loaded.train
    targets = shard.targets
    if targets is None:
        parts = [batch.targets.cpu().numpy().ravel() for batch in train.everything(1024)]
        targets = np.concatenate([np.zeros(0), *parts])
    zero_fits = shape.loss in ("poisson", "negative-binomial") or shape.power < 2
    for part, values in (
        ("training", targets),
        ("test", None if loaded.test is None else loaded.test.targets),
    ):
        wrong = np.zeros(0) if values is None else values[values < 0 if zero_fits else values <= 0]
        replies = group.gather((len(wrong), wrong[:1].tolist()))
        if count := sum(found[0] for found in replies):
            first = next(found[1][0] for found in replies if found[0])
            raise InputError(
                f"The {loss} loss needs targets {'that are not negative' if zero_fits else 'above 0'}, and "
                f"{count:,} of the {part} targets are not. The first is {first:g}."
            )
    weights = np.ones(len(shard)) if shard.weights is None else shard.weights
    exposure = weights if shard.offsets is None else weights * np.exp(shard.offsets.clip(-600, 600))
    own = np.append(np.einsum("i,ij->j", weights, targets.reshape(len(shard), shape.outputs)), exposure.sum())
    totals: Any = sum(group.gather(own))
    if shape.intercept and not totals[:-1].all():
        column = f" in target column {np.argmin(totals[:-1]) + 1}" if shape.outputs > 1 else ""
        raise InputError(
            f"Every target with any weight is 0{column}, so the {loss} loss has no minimum: the intercept "
            "would fall for ever."
        )
    with np.errstate(divide="ignore"):
        return np.log(totals[:-1] / totals[-1])


def _empty_class(loaded: Loaded, shape: LinearShape, group: Group) -> str | None:
    shard, classes = loaded.train, loaded.encoding.classes or []
    if shard.targets is None:
        return None
    totals: Any = sum(group.gather(np.bincount(shard.targets, shard.weights, shape.outputs)))
    if totals.all():
        return None
    index = int(totals.argmin())
    return f"no row with any weight is of class {classes[index] if index < len(classes) else index!r}"


def _check(module: nn.Linear, loss: str, encoding: Encoding) -> None:
    if module.in_features != encoding.features:
        raise InputError(
            f"The model takes {module.in_features} features, and the data has {encoding.features}."
        )
    needed = 1 if loss == "logistic" else encoding.outputs
    if module.out_features < needed or (module.out_features > needed and loss != "cross-entropy"):
        raise InputError(
            f"The model's {module.out_features} outputs do not fit the labels: {loss} needs {needed}."
        )
