"""The form in which a linear model's rows are fastest."""

import torch

from dist_strme.objectives.matrices import Dense, HostSparse, Matrix
from dist_strme.objectives.native.library import find
from dist_strme.objectives.native.view import View, compressed, is_viewable
from dist_strme.optimize.problem import LinearShape

# From this density on BLAS beats the sparse kernels, and the dense copy is at most 1.7 times the CSR.
_DENSE_FROM = 0.4
_MOSTLY_ZERO = 0.3
# The compiled softmax has a buffer of this size, and loses to BLAS on wider dense rows.
_MOST_OUTPUTS = 1024
_WIDEST_DENSE = 64


def fastest_form(shape: LinearShape, device: torch.device, matrix: Matrix) -> Matrix:
    density, several = shape.row_values / max(shape.features, 1), shape.outputs > 1
    served = not several or (shape.loss == "cross-entropy" and shape.outputs <= _MOST_OUTPUTS)
    if served and device.type == "cpu" and find() is not None and is_viewable(matrix):
        assert isinstance(matrix, Dense | HostSparse)
        if not several or shape.features <= _WIDEST_DENSE:
            return View(matrix)
        if density < _MOSTLY_ZERO:
            return View(compressed(matrix) if isinstance(matrix, Dense) else matrix)
    return Dense(matrix.dense()) if isinstance(matrix, HostSparse) and density > _DENSE_FROM else matrix
