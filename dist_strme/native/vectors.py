"""Arithmetic for which torch would read a long vector more than once: compiled on the host, or in torch."""

from typing import Any

import torch
from torch import Tensor

from dist_strme.native import find

_VALUES_FOR_A_THREAD = 1 << 16


def combine(a: float, x: Tensor, b: float, y: Tensor) -> Tensor:
    """x = a·x + b·y, in place."""
    if (library := _library(x, y)) is None:
        return x.mul_(a).add_(y, alpha=b)
    library.combine(count := x.numel(), _threads(count), a, x.data_ptr(), b, y.data_ptr())
    return x


def sum_differences(x: Tensor, y: Tensor | None, squared: bool = False) -> Tensor | float:
    """Σ x − y or Σ x² − y², term by term, so that close vectors lose no digits. A y of None is 0."""
    if (library := _library(x, x if y is None else y)) is not None:
        address = None if y is None else y.data_ptr()
        return library.sum_differences(count := x.numel(), _threads(count), squared, x.data_ptr(), address)
    if squared:
        return torch.dot(x, x) if y is None else torch.dot(x - y, x + y)
    return (x if y is None else x - y).sum(dtype=torch.float64)


def _library(x: Tensor, y: Tensor) -> Any:
    suits = x.dtype == y.dtype == torch.float64 and x.is_cpu and x.shape == y.shape
    return find() if suits and x.is_contiguous() and y.is_contiguous() else None


def _threads(count: int) -> int:
    return min(count // _VALUES_FOR_A_THREAD, torch.get_num_threads())
