"""Settles the loss from the labels, and checks the labels against the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import nn

from dist_strme.data import Encoding, Loaded
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.models.blueprint import Blueprint
from dist_strme.training.job import Job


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
