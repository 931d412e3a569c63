"""Where a network's weight matrices lie in x, and which of them come trained."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dist_strme.permutation import uniform

# The directions that a wide factor keeps. A large matrix has fewer: each costs a pass over it at every step.
_RANK, _LARGE_MATRIX_RANK, _LARGE_MATRIX = 64, 24, 1 << 17
# Random matrices stay below this multiple of their expected norm. Those of published models reach 1.3 to 10.
_TRAINED_NORM = 1.25
_NARROWEST_JUDGED = 16
_POWER_ITERATIONS = 8


@dataclass(frozen=True)
class Layer:
    """A row-major outputs × inputs matrix that starts at ``weight``, and its bias if it trains one."""

    weight: int
    bias: int | None
    outputs: int
    inputs: int
    trained: bool = False

    @property
    def width(self) -> int:
        """Of the matrix with the bias as its last column."""
        return self.inputs + (self.bias is not None)

    @property
    def size(self) -> int:
        return self.outputs * self.width

    @property
    def rank(self) -> int:
        return _RANK if self.size <= _LARGE_MATRIX else _LARGE_MATRIX_RANK

    def weight_in(self, vector: Tensor) -> Tensor:
        return vector[self.weight : self.weight + self.outputs * self.inputs].view(self.outputs, -1)

    def bias_in(self, vector: Tensor) -> Tensor | None:
        return None if self.bias is None else vector[self.bias : self.bias + self.outputs]


@dataclass(frozen=True)
class Span:
    """A parameter that is no layer's matrix or bias, in rows of ``fan_in`` entries. That is 1 in a vector."""

    start: int
    size: int
    fan_in: int
    batch_norm: bool = False

    def rows_in(self, vector: Tensor) -> Tensor:
        return vector[self.start : self.start + self.size].view(-1, self.fan_in)


@dataclass(frozen=True)
class NetworkShape:
    """The layers and the spans together cover x once."""

    layers: tuple[Layer, ...]
    spans: tuple[Span, ...]

    @property
    def pretrained(self) -> bool:
        """Whether most of the matrices' entries come trained."""
        return sum(layer.size if layer.trained else -layer.size for layer in self.layers) > 0

    def with_whole_body(self) -> "NetworkShape":
        """In a pretrained network only the layers after the last trained one count as new."""
        if not self.pretrained:
            return self
        last = max(i for i, layer in enumerate(self.layers) if layer.trained)
        body = (replace(layer, trained=True) for layer in self.layers[:last])
        return replace(self, layers=(*body, *self.layers[last:]))


def looks_trained(matrix: Tensor) -> bool:
    """Whether a weight matrix has structure that no usual initialisation gives.

    An m × n matrix of independent entries with deviation σ has a spectral norm of about σ(√m + √n), and an
    orthogonal one has less (Bai and Yin). Training adds directions that stand well above that.
    """
    rows, columns = matrix.shape
    if min(rows, columns) < _NARROWEST_JUDGED:
        return False
    matrix = matrix.float() - matrix.float().mean()
    vector = torch.from_numpy(uniform(np.arange(columns), 0) - 0.5).to(matrix)
    for _ in range(_POWER_ITERATIONS):
        vector = torch.nn.functional.normalize(matrix @ vector @ matrix, dim=0, eps=1e-30)
    expected = matrix.norm() * (1 / math.sqrt(rows) + 1 / math.sqrt(columns))
    return bool((matrix @ vector).norm() > _TRAINED_NORM * expected)
