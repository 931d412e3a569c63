"""Products with [X 1], the rows and their intercept column, which is never stored."""

import torch
from torch import Tensor

from dist_strme.objectives.matrices import Matrix
from dist_strme.optimize.problem import LinearShape


def margins(matrix: Matrix, x: Tensor, shape: LinearShape) -> Tensor:
    """[X 1]·x, of shape (rows, outputs)."""
    table = x.view(shape.width, shape.outputs)
    values = matrix.times(table[: shape.features])
    return values.add_(table[-1]) if shape.intercept else values


def add_transposed(total: Tensor, matrix: Matrix, right: Tensor, shape: LinearShape) -> None:
    """Add [X 1]ᵀ·right to ``total``, of shape (width, columns of right)."""
    total[: shape.features] += matrix.transposed_times(right)
    if shape.intercept:
        total[-1] += right.sum(0)


def with_ones(values: Tensor, shape: LinearShape) -> Tensor:
    """[X 1] itself."""
    return torch.cat([values, values.new_ones(len(values), 1)], 1) if shape.intercept else values
