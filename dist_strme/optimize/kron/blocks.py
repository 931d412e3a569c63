"""The diagonal blocks of the metric P: a Kronecker product for each layer, and a diagonal for the rest.

docs/networks.md says what the constants buy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dist_strme.optimize.kron.factor import Factor, moment
from dist_strme.optimize.kron.layout import Layer, Span
from dist_strme.optimize.optimizer import Stateful

# At μ = 1, a step changes a matrix by at most about this share of its size.
REACH = 0.06
TRAINED_REACH = 0.002
# A new head on a pretrained body shares the body's small μ, and has far to go.
HEAD_REACH = 0.2
# The same for an entry x of an embedding, a gain or a bias, as a share of √(1 + mean x²).
SPAN_REACH = 0.006
TRAINED_SPAN_REACH = 0.004
# A trained BatchNorm's gains and biases are what adapts soonest to new data.
TRAINED_BATCH_NORM_REACH = 0.06
# The deviation of their prior, in the same terms.
_SPAN_PRIOR = 0.2
# The least variance that a matrix counts as having, times its longer side: weights may start at zero.
LEAST_VARIANCE = 0.1
# Damping: the strength of a prior on the weights, and a share of the block's mean eigenvalue.
PRIOR = 0.3
RELATIVE = 0.01
_RELATIVE_DIAGONAL = 0.1
# Of the newest sample in a moving average. One gradient says much less than a sample's moments.
FACTOR_WEIGHT = 0.3
GRADIENT_WEIGHT = 0.03
# A curvature below this, in units of the loss over the weights' variance, is taken for rounding error.
NEGLIGIBLE = 1e-8
# A sketched factor's inverse is a difference, which float32 resolves up to about this condition number.
_CONDITION = 1e6


@dataclass(frozen=True)
class Damping:
    """What the eigenvalues of a block are damped by.

    Attributes:
        unit: The loss's own unit: the gradients' second moment over this is a curvature.
        rows: Seen so far.
        stuck: On a plateau the gradients are so small that the prior would hide all their structure.
    """

    l2: float
    unit: float
    rows: int
    stuck: bool = False


def newest_weight(least: float, count: int) -> float:
    """In a moving average of ``count`` values, which forgets its start quickly."""
    return max(least, 2 / (count + 1))


class KroneckerBlock(Stateful):
    """G ⊗ A / unit + damping, for the second moments A of a layer's inputs and G of its output gradients."""

    saved = ("inputs", "outputs", "inverse", "observations", "gradients", "reach")

    def __init__(self, layer: Layer, pretrained: bool, like: Tensor) -> None:
        self.layer = layer
        self.inputs = Factor(layer.width, layer.rank, like)
        self.outputs = Factor(layer.outputs, layer.rank, like)
        self.inverse = like.new_zeros(())
        self.observations = 0
        self.gradients = 0
        self.reach = TRAINED_REACH if layer.trained else HEAD_REACH if pretrained else REACH

    def observe(self, inputs: Tensor, outputs: Tensor, traces: Tensor) -> None:
        """Take in the mean moments of one sample."""
        self.observations += 1
        self._absorb(inputs, outputs, traces, newest_weight(FACTOR_WEIGHT, self.observations))

    def infer(self, gradient: Tensor, rows: int) -> None:
        """Take both factors from the gradient M, as MᵀM and MMᵀ, if the layer's inputs are never seen.

        That is so inside fused kernels, such as those of recurrent layers.
        """
        if self.observations:
            return
        matrix, rank = self._matrix(gradient), self.layer.rank
        square = matrix.square().sum()
        unit = matrix * square.clamp_min(torch.finfo(square.dtype).tiny).rsqrt()
        traces = torch.stack([torch.ones_like(square), rows * square])
        self.gradients += 1
        weight = newest_weight(GRADIENT_WEIGHT, self.gradients)
        self._absorb(moment(unit, rank), moment(unit.T, rank) * traces[1], traces, weight)

    def invert(self, x: Tensor, damping: Damping) -> Tensor:
        """Renew the inverse. Returns the two bounds on its steps that ``Metric`` scales the block by.

        They are the share of the damped curvature that is real, and the norm of the longest step.
        """
        layer = self.layer
        values = torch.outer(self.outputs.decompose() / damping.unit, self.inputs.decompose())
        mean = self.outputs.trace / damping.unit * self.inputs.trace / layer.size
        variance = layer.weight_in(x).square().mean() + LEAST_VARIANCE / max(layer.inputs, layer.outputs)
        # The prior is as wide as the weights. While few rows are seen, it keeps steps out of the directions
        # that those rows hardly excite.
        prior = PRIOR * damping.unit / damping.rows / variance
        prior = torch.minimum(prior, mean) if damping.stuck else prior
        negligible = NEGLIGIBLE * damping.unit / variance
        added = damping.l2 + prior + RELATIVE * mean + torch.finfo(mean.dtype).tiny ** 0.5
        if self.inputs.sketched or self.outputs.sketched:
            added += values.max() / _CONDITION
        self.inverse = values.add_(added).reciprocal_()
        self.outputs.discount(self.inverse, 0)
        self.inputs.discount(self.inverse, 1)
        real = mean + damping.l2 + negligible
        return torch.stack([real / (mean + added), self.reach * (variance * layer.size).sqrt()])

    def solve(self, vector: Tensor) -> Tensor:
        """The block's inverse times its part of ``vector``, as a matrix whose last column is the bias."""

        def along_rows(part: Tensor, rows: slice) -> Tensor:
            return self.inputs.apply(part, 1, lambda values, columns: values * self.inverse[rows, columns])

        return self.outputs.apply(self._matrix(vector), 0, along_rows)

    def _absorb(self, inputs: Tensor, outputs: Tensor, traces: Tensor, weight: float) -> None:
        self.inputs.absorb(inputs, traces[0], weight)
        self.outputs.absorb(outputs, traces[1], weight)

    def _matrix(self, vector: Tensor) -> Tensor:
        weight, bias = self.layer.weight_in(vector), self.layer.bias_in(vector)
        return weight if bias is None else torch.cat([weight, bias[:, None]], 1)


class DiagonalBlock(Stateful):
    """One value for each entry of a vector, and for each row of a table such as an embedding.

    With s the moving average of b·g², the value is the curvature s / unit plus √(s / b) over the longest
    step. The average includes the present gradient, so the first gradient of a rare row gives a bounded step.
    """

    saved = ("squares", "sizes", "longest", "gradients", "pretrained")

    def __init__(self, spans: Sequence[Span], pretrained: bool, like: Tensor) -> None:
        self.vectors = [span for span in spans if span.fan_in == 1]
        self.tables = [span for span in spans if span.fan_in > 1]
        ranges = [torch.arange(span.start, span.start + span.size) for span in self.vectors]
        self.index = torch.cat([torch.arange(0), *ranges]).to(like.device)
        self._lengths = [len(self.index), *(span.size // span.fan_in for span in self.tables)]
        self.squares = like.new_zeros(sum(self._lengths))
        self.sizes = torch.ones_like(self.squares)
        self.gradients = 0
        self.pretrained = pretrained
        self.longest = torch.ones_like(self.squares)

    def infer(self, gradient: Tensor, rows: int) -> None:
        tables = (span.rows_in(gradient).norm(dim=1) / span.fan_in**0.5 for span in self.tables)
        squares = torch.cat([gradient[self.index], *tables]).square_().mul_(rows)
        self.gradients += 1
        self.squares = torch.lerp(self.squares, squares, newest_weight(GRADIENT_WEIGHT, self.gradients))

    def measure(self, x: Tensor) -> None:
        """Renew each parameter's size, and the longest step that goes with it."""
        sizes, longest = [], []
        for span in (*self.vectors, *self.tables):
            part = span.rows_in(x)
            sizes.append((1 + part.norm().square() / span.size).sqrt().expand(len(part)))
            trained = TRAINED_BATCH_NORM_REACH if span.batch_norm else TRAINED_SPAN_REACH
            longest.append(sizes[-1] * (trained if self.pretrained else SPAN_REACH))
        self.sizes, self.longest = torch.cat(sizes), torch.cat(longest)

    def solve(self, vector: Tensor, out: Tensor, damping: Damping, rows: int | None) -> None:
        """Write this block's part of P⁻¹·vector into ``out``, for a gradient on so many rows.

        With None for ``rows`` the steps are not bounded, but damped as a layer's are.
        """
        precisions = (_SPAN_PRIOR * self.sizes).pow_(-2)
        if rows is None:
            values = precisions.mul_(PRIOR * damping.unit / damping.rows)
            values.add_(self.squares.mean(), alpha=_RELATIVE_DIAGONAL / damping.unit)
        else:
            values = (self.squares / rows).sqrt_().div_(self.longest)
            values.add_(precisions, alpha=NEGLIGIBLE * damping.unit)
        values.add_(self.squares, alpha=1 / damping.unit).add_(damping.l2)
        entries, *tables = values.split(self._lengths)
        out[self.index] = vector[self.index] / entries
        for span, table in zip(self.tables, tables, strict=True):
            torch.mul(span.rows_in(vector), table.reciprocal()[:, None], out=span.rows_in(out))
