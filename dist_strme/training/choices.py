"""Settles the loss from the labels, and checks a linear model against the data."""

from typing import Any

from torch import nn

from dist_strme.data import Encoding
from dist_strme.errors import InputError
from dist_strme.models.blueprint import Blueprint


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


def check_linear(module: nn.Linear, loss: str, encoding: Encoding) -> None:
    if module.in_features != encoding.features:
        raise InputError(
            f"The model takes {module.in_features} features, and the data has {encoding.features}."
        )
    needed = 1 if loss == "logistic" else encoding.outputs
    if module.out_features < needed or (module.out_features > needed and loss != "cross-entropy"):
        raise InputError(
            f"The model's {module.out_features} outputs do not fit the labels: the {loss} loss needs {needed}."
        )
