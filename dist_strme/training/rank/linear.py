"""Builds one rank's objective for a linear model."""

from functools import partial

import numpy as np
import torch
from torch import nn

from dist_strme.batches.rows import Layout
from dist_strme.data import Encoding, Loaded
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.objectives.linear import LinearObjective, probe
from dist_strme.objectives.linear.compiled import fastest_form
from dist_strme.optimize import methods
from dist_strme.optimize.problem import LinearShape
from dist_strme.training.job import Job, train_and_test


def linear_objective(job: Job, module: nn.Linear, loss: str, loaded: Loaded, group: Group) -> LinearObjective:
    _check(module, loss, loaded.encoding)
    settings, features, dtype = job.settings, module.in_features, getattr(torch, job.options.dtype)
    values = probe.row_values(loaded.train, features, group.gather)
    shape = LinearShape(features, module.out_features, module.bias is not None, loss, values)
    shift = _centre(job, loaded, features, group) if shape.intercept else None

    layout = Layout(group.device, dtype, True, partial(fastest_form, shape, group.device))
    table = [module.weight.T] if module.bias is None else [module.weight.T, module.bias[None]]
    start = torch.cat(table).detach().to(group.device, dtype).reshape(-1)
    rows = train_and_test(job, loaded, layout, group)
    return LinearObjective(
        shape, start, *rows, seed=settings.seed, micro_batch=settings.micro_batch, shift=shift
    )


def _centre(job: Job, loaded: Loaded, features: int, group: Group) -> np.ndarray | None:
    """Only for strme-newton, whose path a shift leaves as it is, and only for rows in memory."""
    stored = all(shard is None or shard.targets is not None for shard in (loaded.train, loaded.test))
    if not stored or job.drawing is not None or methods.choose(job.settings, True) != methods.AUTO_LINEAR:
        return None
    if (shift := probe.offsets(loaded.train, features, group.gather)) is not None:
        loaded.train = probe.shifted(loaded.train, shift)
        loaded.test = None if loaded.test is None else probe.shifted(loaded.test, shift)
    return shift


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
