"""Where a network's weight matrices lie in x, how much of their factors is kept, and who owns them."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Container
from dataclasses import asdict, dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dist_strme.permutation import uniform

# A factor is kept whole up to the first width, as a sketch up to the second, and beyond that as a diagonal.
WHOLE_LIMIT, SKETCH_LIMIT = 192, 16_384
# The directions that a sketch keeps. A large matrix has fewer: each costs a pass over it at every step.
RANK, LARGE_MATRIX_RANK, _LARGE_MATRIX = 64, 24, 1 << 17
# Moving an entry of x and keeping its state costs about as much as so many operations in a product.
_ENTRY_COST = 256
# Random matrices stay below this multiple of their expected norm. Those of published models reach 1.3 to 10.
_TRAINED_NORM = 1.25
_NARROWEST_JUDGED = 16
_POWER_ITERATIONS = 8


@dataclass(frozen=True)
class Layer:
    """A row-major outputs × inputs matrix that starts at ``weight``, and its bias if it trains one.

    Attributes:
        seen: Whether autograd's graph shows its inputs. Those of fused recurrent layers are hidden.
        number, count: Its place in a parameter that holds several matrices, as those of experts.
    """

    weight: int
    bias: int | None
    outputs: int
    inputs: int
    trained: bool = False
    seen: bool = False
    number: int = 0
    count: int = 1

    @property
    def width(self) -> int:
        """Of the matrix with the bias as its last column."""
        return self.inputs + (self.bias is not None)

    @property
    def size(self) -> int:
        return self.outputs * self.width

    @property
    def extent(self) -> tuple[int, int]:
        """The shortest range of x that holds the bias and the weight's parameter from this matrix on."""
        start, stop = self.weight, self.weight + (self.count - self.number) * self.outputs * self.inputs
        return (
            (start, stop)
            if self.bias is None
            else (min(start, self.bias), max(stop, self.bias + self.outputs))
        )

    def factor_shape(self, width: int) -> tuple[int, int]:
        """Of what is kept of a factor: all of it, a sketch and the diagonal, or the diagonal alone."""
        if width <= WHOLE_LIMIT:
            return width, width
        rank = RANK if self.size <= _LARGE_MATRIX else LARGE_MATRIX_RANK
        return width, 1 + (rank if width <= SKETCH_LIMIT else 0)

    def cost(self) -> int:
        """Of a step, for its owner."""
        shapes = map(self.factor_shape, (self.width, self.outputs))
        return self.size * (_ENTRY_COST + sum((2 if a == b else 4) * b for a, b in shapes))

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
    embedding: bool = False

    def rows_in(self, vector: Tensor) -> Tensor:
        return vector[self.start : self.start + self.size].view(-1, self.fan_in)


@dataclass(frozen=True)
class NetworkShape:
    """The layers and the spans together cover x once. ``recurrent`` is true if any part of the network is."""

    layers: tuple[Layer, ...]
    spans: tuple[Span, ...]
    recurrent: bool = False

    @property
    def pretrained(self) -> bool:
        """Whether most of the matrices' entries come trained."""
        return sum(layer.size if layer.trained else -layer.size for layer in self.layers) > 0

    def with_seen(self, numbers: Container[int]) -> "NetworkShape":
        layers = (replace(layer, seen=i in numbers) for i, layer in enumerate(self.layers))
        return replace(self, layers=tuple(layers))

    def state(self) -> list[dict[str, Any]]:
        """For checkpoints, since the layers were judged on the weights and rows that a run began with."""
        return [asdict(layer) for layer in self.layers]

    def restored(self, state: list[dict[str, Any]]) -> "NetworkShape":
        """The spans are what the stored layers leave. Those may take in other parameters than today's."""
        layers = tuple(Layer(**layer) for layer in state)
        taken = {start for layer in layers for start in (layer.weight, layer.bias)}
        whole = (
            Span(each.weight, each.count * each.size, each.size)
            for each in self.layers
            if each.count > 1 and not each.number
        )
        return replace(
            self, layers=layers, spans=tuple(s for s in (*self.spans, *whole) if s.start not in taken)
        )

    def layers_in(self, share: slice) -> list[int]:
        return [i for i, layer in enumerate(self.layers) if share.start <= layer.weight < share.stop]

    def divide(self, owners: int) -> list[slice]:
        """Consecutive ranges of x that cut no block, with the least cost for the busiest owner.

        The last ones may be empty.
        """
        blocks = [(*layer.extent, layer.cost()) for layer in self.layers]
        blocks += [(span.start, span.start + span.size, span.size * _ENTRY_COST) for span in self.spans]
        edges, costs = [0], []
        for start, stop, cost in sorted(blocks):
            if start >= edges[-1]:
                edges.append(stop)
                costs.append(0)
            edges[-1], costs[-1] = max(edges[-1], stop), costs[-1] + cost
        totals = list(accumulate(costs, initial=0))

        def cuts(most: int) -> list[int]:
            found = [0]
            for _ in range(owners):
                found.append(bisect_right(totals, totals[found[-1]] + most) - 1)
            return found

        least = bisect_left(range(totals[-1] + 1), True, key=lambda most: cuts(most)[-1] == len(costs))
        return [slice(edges[first], edges[last]) for first, last in pairwise(cuts(least))]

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
