"""Settles the loss from the labels, and a linear model's shape from the data."""

from typing import Any

import numpy as np
from torch import nn

from dist_strme.data import Encoding, Loaded, Shard
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.models.blueprint import Blueprint
from dist_strme.optimize.problem import LinearShape

_PROBED_ROWS = 200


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


def linear_shape(module: nn.Linear, loss: str, loaded: Loaded, group: Group) -> LinearShape:
    """The same on every rank, and on any number of them."""
    _check_linear(module, loss, loaded.encoding)
    values, rows = map(sum, zip(*group.gather(_count_values(loaded.train, module.in_features)), strict=True))
    return LinearShape(module.in_features, module.out_features, module.bias is not None, loss, values / rows)


def _count_values(shard: Shard, features: int) -> tuple[int, int]:
    """The values that are not zero in some rows, and the number of those rows."""
    matrix: Any = shard.features
    if not isinstance(matrix, np.ndarray):
        return getattr(matrix, "nnz", len(shard) * features), len(shard)
    stride = max(shard.total // _PROBED_ROWS, 1)
    probed = matrix[-shard.first % stride :: stride]
    return int(np.count_nonzero(probed != 0)), len(probed)


def _check_linear(module: nn.Linear, loss: str, encoding: Encoding) -> None:
    if module.in_features != encoding.features:
        raise InputError(
            f"The model takes {module.in_features} features, and the data has {encoding.features}."
        )
    needed = 1 if loss == "logistic" else encoding.outputs
    if module.out_features < needed or (module.out_features > needed and loss != "cross-entropy"):
        raise InputError(
            f"The model's {module.out_features} outputs do not fit the labels: {loss} needs {needed}."
        )
