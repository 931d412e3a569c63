"""The diagonal blocks of the metric P: a Kronecker product for each layer, and one diagonal for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dist_strme.optimize.kron.factor import Factor, moment
from dist_strme.optimize.kron.layout import Layer, Span
from dist_strme.optimize.optimizer import Stateful

# The prior's strength, and the least variance that it assumes, times the fan-in: weights may start at zero.
_PRIOR = 0.2
_LEAST_VARIANCE = 0.1
# Damping as a share of a block's mean eigenvalue.
_RELATIVE = 0.01
_RELATIVE_DIAGONAL = 0.1
# A sketched factor's inverse is a difference, which float32 resolves up to about this condition number.
_CONDITION = 1e6
# Of the newest sample in a moving average. One gradient says much less than a sample's moments.
_FACTOR_WEIGHT = 0.3
_GRADIENT_WEIGHT = 0.03


@dataclass(frozen=True)
class Damping:
    """What is added to the eigenvalues of a block.

    Attributes:
        unit: The loss's own unit: the gradients' second moment over this is a curvature.
        rows: Seen so far.
    """

    l2: float
    unit: float
    rows: int

    def of(self, weights: Tensor, fan_in: int) -> Tensor:
        """The penalty's curvature, and that of a prior as wide as the weights, which fades as rows are seen.

        Without the prior the first steps fit a few rows with huge weights, which take many passes to shed.
        """
        variance = weights.square().mean() + _LEAST_VARIANCE / fan_in
        return self.l2 + _PRIOR * self.unit / self.rows / variance


class KroneckerBlock(Stateful):
    """G ⊗ A / unit + damping, for the second moments A of a layer's inputs and G of its output gradients."""

    saved = ("inputs", "outputs", "inverse", "observations", "gradients")

    def __init__(self, layer: Layer, like: Tensor) -> None:
        self.layer = layer
        self.inputs = Factor(layer.width, like)
        self.outputs = Factor(layer.outputs, like)
        self.inverse = like.new_zeros(())
        self.observations = 0
        self.gradients = 0

    def observe(self, inputs: Tensor, outputs: Tensor, traces: Tensor) -> None:
        """Take in the mean moments of one sample."""
        self.observations += 1
        self._absorb(inputs, outputs, traces, max(_FACTOR_WEIGHT, 2 / (self.observations + 1)))

    def infer(self, gradient: Tensor, rows: int) -> None:
        """Take both factors from the gradient M, as MᵀM and MMᵀ, if the layer's inputs are never seen.

        That is so inside fused kernels, such as those of recurrent layers.
        """
        if self.observations:
            return
        matrix = self._matrix(gradient)
        square = matrix.square().sum()
        unit = matrix * square.clamp_min(torch.finfo(square.dtype).tiny).rsqrt()
        traces = torch.stack([torch.ones_like(square), rows * square])
        self.gradients += 1
        weight = max(_GRADIENT_WEIGHT, 2 / (self.gradients + 1))
        self._absorb(moment(unit), moment(unit.T) * traces[1], traces, weight)

    def invert(self, x: Tensor, damping: Damping) -> None:
        layer = self.layer
        values = torch.outer(self.outputs.decompose() / damping.unit, self.inputs.decompose())
        mean = self.outputs.trace / damping.unit * self.inputs.trace / (layer.outputs * layer.width)
        added = damping.of(self._weight(x), layer.inputs) + _RELATIVE * mean
        if self.inputs.sketched or self.outputs.sketched:
            added += values.max() / _CONDITION
        self.inverse = values.add_(added).reciprocal_()
        self.outputs.discount(self.inverse, 0)
        self.inputs.discount(self.inverse, 1)

    def solve(self, vector: Tensor, out: Tensor) -> None:
        """Write this block's part of P⁻¹·vector into ``out``."""
        layer = self.layer

        def along_rows(part: Tensor, rows: slice) -> Tensor:
            return self.inputs.apply(part, 1, lambda values, columns: values * self.inverse[rows, columns])

        result = self.outputs.apply(self._matrix(vector), 0, along_rows)
        self._weight(out).copy_(result[:, : layer.inputs])
        if layer.bias is not None:
            out[layer.bias : layer.bias + layer.outputs] = result[:, -1]

    def _absorb(self, inputs: Tensor, outputs: Tensor, traces: Tensor, weight: float) -> None:
        self.inputs.absorb(inputs, traces[0], weight)
        self.outputs.absorb(outputs, traces[1], weight)

    def _weight(self, vector: Tensor) -> Tensor:
        layer = self.layer
        return vector[layer.weight : layer.weight + layer.outputs * layer.inputs].view(layer.outputs, -1)

    def _matrix(self, vector: Tensor) -> Tensor:
        layer, weight = self.layer, self._weight(vector)
        if layer.bias is None:
            return weight
        return torch.cat([weight, vector[layer.bias : layer.bias + layer.outputs, None]], 1)


class DiagonalBlock(Stateful):
    """The moving average of b·g², which estimates a row's squared gradient while noise dominates.

    It includes the present gradient, so that the first gradient of a rare embedding gives a bounded step.
    """

    saved = ("squares", "added", "gradients")

    def __init__(self, spans: Sequence[Span], like: Tensor) -> None:
        self.spans = spans
        ranges = [torch.arange(span.start, span.start + span.size) for span in spans]
        self.index = torch.cat(ranges).to(like.device)
        self.squares = like.new_zeros(len(self.index))
        self.added = self.squares
        self.gradients = 0

    def infer(self, gradient: Tensor, rows: int) -> None:
        self.gradients += 1
        weight = max(_GRADIENT_WEIGHT, 2 / (self.gradients + 1))
        self.squares = torch.lerp(self.squares, gradient[self.index].square_().mul_(rows), weight)

    def invert(self, x: Tensor, damping: Damping) -> None:
        parts = []
        for span, squares in zip(self.spans, self.squares.split([s.size for s in self.spans]), strict=True):
            added = damping.of(x[span.start : span.start + span.size], span.fan_in)
            parts.append((added + _RELATIVE_DIAGONAL * squares.mean() / damping.unit).expand(span.size))
        self.added = torch.cat(parts)

    def solve(self, vector: Tensor, out: Tensor, unit: float) -> None:
        out[self.index] = vector[self.index] / torch.add(self.added, self.squares, alpha=1 / unit)
