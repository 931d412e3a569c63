"""Inputs, outputs and targets that are tensors, or tuples, lists and dicts of them."""

import copy
import dataclasses
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor


def tensors(value: Any) -> list[Tensor]:
    """The tensors in ``value``, in the order in which ``mapped`` visits them."""
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, Mapping):
        value = list(value.values())
    elif dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    return [leaf for item in value for leaf in tensors(item)] if isinstance(value, tuple | list) else []


def mapped(function: Callable[[Any], Any], value: Any, movable: bool = False) -> Any:
    """``value`` with ``function`` applied to each of its tensors.

    With ``movable`` it also gets the other objects that have a method ``to``, such as a batch of graphs.
    """
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict | UserDict):
        result = copy.copy(value)
        for key, item in value.items():
            result[key] = mapped(function, item, movable)
        return result
    if movable and callable(getattr(value, "to", None)):
        return function(value)
    if isinstance(value, Mapping):
        return {key: mapped(function, item, movable) for key, item in value.items()}
    if isinstance(value, tuple | list):
        parts = [mapped(function, item, movable) for item in value]
        kind: Any = type(value)
        return kind(*parts) if hasattr(value, "_fields") else kind(parts)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        record = copy.copy(value)
        for field in dataclasses.fields(value):
            object.__setattr__(record, field.name, mapped(function, getattr(value, field.name), movable))
        return record
    return value


def joined(first: Any, second: Any) -> Any:
    """The rows of ``first``, then those of ``second``."""
    others = iter(tensors(second))
    return mapped(lambda tensor: torch.cat([tensor, next(others)]), first)


def shapes(value: Any) -> str:
    """For messages."""
    return ", ".join(str(tuple(tensor.shape)) for tensor in tensors(value)) or type(value).__name__
