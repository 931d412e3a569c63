"""The diagonal blocks of the metric P: a Kronecker product for each layer, and a diagonal for the rest.

docs/networks.md says what the constants buy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from dist_strme.optimize.kron.factor import Factor, moment
from dist_strme.optimize.kron.layout import Layer, Span

# At μ = 1, a step changes a matrix by at most about this share of its size.
REACH = 0.06
TRAINED_REACH = 0.006
# A new head on a pretrained body shares the body's small μ, and has far to go.
HEAD_REACH = 0.2
# The same for an entry x of a gain, a bias or an embedding, as a share of √(1 + mean x²).
SPAN_REACH, EMBEDDING_REACH = 0.006, 0.015
TRAINED_SPAN_REACH = 0.004
# A trained BatchNorm's gains and biases are what adapts soonest to new data.
TRAINED_BATCH_NORM_REACH = 0.06
# The deviation of their prior, in the same terms.
_SPAN_PRIOR = 0.2
# The least variance that a matrix counts as having, times its longer side: weights may start at zero.
LEAST_VARIANCE = 0.1
# Damping: the strength of a prior on the weights, and a share of the block's mean eigenvalue.
PRIOR = 0.3
RELATIVE = 0.002
_RELATIVE_DIAGONAL = 0.1
# Of the newest sample in a moving average. One gradient says much less than a sample's moments.
FACTOR_WEIGHT = 0.3
GRADIENT_WEIGHT = 0.03
# A curvature below this, in units of the loss over the weights' variance, is taken for rounding error.
NEGLIGIBLE = 1e-8
# Scaled blocks take this power of their factors' inverses, between whitening and Newton's step.
POWER = 0.75
# Factors from gradients alone hold the signal too, which a higher power would cancel.
INFERRED_POWER = 0.5
_LENGTH_WEIGHT = 0.1


@dataclass(frozen=True)
class Damping:
    """What the eigenvalues of a block are damped by.

    Attributes:
        unit: The loss's own unit: the gradients' second moment over this is a curvature.
        rows: Seen so far.
        stuck: On a plateau the gradients are so small that the prior would hide all their structure.
    """

    l2: float
    unit: Tensor
    rows: int
    stuck: bool = False


def newest_weight(least: float, count: int) -> float:
    """In a moving average of ``count`` values, which forgets its start quickly."""
    return max(least, 2 / (count + 1))


class Stack:
    """Layers of one shape, each with the block G ⊗ A / unit and damping in both factors.

    A is the second moment of the layer's inputs and G that of its output gradients. No tensor of the state is
    changed in place, except by a restore.

    Args:
        x, work: The owner's ranges of x and of the gradient, in which the layers lie.
        scratch: Two vectors that each have room for the layers, and that all stacks share.

    Attributes:
        values: The layers' matrices in x.
        bounds: For each layer the curvature that is real, the damped one, and the norm of the longest step.
        lengths: A moving average of the squared norms of the layers' steps.
    """

    def __init__(
        self, layers: Sequence[Layer], pretrained: bool, x: Tensor, work: Tensor, scratch: Sequence[Tensor]
    ) -> None:
        self.layer = layer = layers[0]
        self.inputs = Factor(len(layers), layer.factor_shape(layer.width), x)
        self.outputs = Factor(len(layers), layer.factor_shape(layer.outputs), x)
        self.observations, self.lengths = x.new_zeros(len(layers)), x.new_zeros(len(layers))
        self.bounds = x.new_ones(len(layers), 3)
        self._reach = TRAINED_REACH if layer.trained else HEAD_REACH if pretrained else REACH
        self.values = [each.weight_in(x) for each in layers]
        self._weights = [each.weight_in(work) for each in layers]
        self._biases = [bias for each in layers if (bias := each.bias_in(work)) is not None]
        self._given, self._solved = (
            row[: len(layers) * layer.size].view(len(layers), layer.outputs, -1) for row in scratch
        )

    def tensors(self) -> dict[str, Tensor]:
        """The state, with an entry for each layer."""
        own = {"observations": self.observations, "lengths": self.lengths, "bounds": self.bounds}
        for side, factor in (("inputs", self.inputs), ("outputs", self.outputs)):
            own |= {side: factor.moment, f"inverse_{side}": factor.inverse}
        return own

    def observe(self, inputs: Tensor, outputs: Tensor, least: float = FACTOR_WEIGHT) -> None:
        """Take in the mean moments of one sample. Those that are not finite are left out."""
        usable = (
            self.inputs.diagonal_of(inputs).sum(1) + self.outputs.diagonal_of(outputs).sum(1)
        ).isfinite()
        self.observations = self.observations + usable
        weights = (2 / (self.observations + 1)).clamp_min_(least) * usable
        self.inputs.absorb(inputs, weights)
        self.outputs.absorb(outputs, weights)

    def infer(self, gradients: Tensor, rows: int) -> None:
        """Take both factors from the gradient M, as MᵀM and MMᵀ, for layers whose inputs are not seen."""
        inputs = moment(gradients, self.inputs.moment.shape[2])
        squares = self.inputs.diagonal_of(inputs).sum(1).clamp_min_(torch.finfo(inputs.dtype).tiny)
        outputs = moment(gradients.mT, self.outputs.moment.shape[2])
        self.observe(inputs.div_(squares[:, None, None]), outputs.mul_(rows), GRADIENT_WEIGHT)

    def invert(self, damping: Damping, scaled: bool) -> None:
        layer = self.layer
        mean = self.outputs.means() / damping.unit * self.inputs.means()
        variance = torch.stack(torch._foreach_norm(self.values)).square_() / (layer.outputs * layer.inputs)
        variance += LEAST_VARIANCE / max(layer.inputs, layer.outputs)
        # The prior is as wide as the weights. While few rows are seen, it keeps steps out of the directions
        # that those rows hardly excite.
        prior = PRIOR * damping.unit / damping.rows / variance
        prior = torch.minimum(prior, mean) if damping.stuck else prior
        added = damping.l2 + prior + RELATIVE * mean + torch.finfo(mean.dtype).tiny ** 0.5
        roots = mean.sqrt() + added.sqrt()
        power = 1 if not scaled else POWER if layer.seen else INFERRED_POWER
        for factor in (self.inputs, self.outputs):
            factor.invert(added.sqrt() / roots, power)
        real = mean + damping.l2 + NEGLIGIBLE * damping.unit / variance
        self.bounds = torch.stack([real, roots.square(), self._reach * (variance * layer.size).sqrt()], 1)

    def gradients(self) -> Tensor:
        """The layers' parts of the gradient, as matrices whose last column is the bias."""
        weights = _stacked(self._weights)
        return (
            torch.cat([weights, _stacked(self._biases)[:, :, None]], 2, out=self._given)
            if self._biases
            else weights
        )

    def solve(self, gradients: Tensor, samples: int | None) -> Tensor:
        """Replace the layers' gradients g by P⁻¹g, and return gᵀP⁻¹g. With no ``samples`` P is not scaled."""
        steps = self.outputs.solve(self.inputs.solve(gradients, 2, self._solved), 1, self._solved)
        real, curvature, longest = self.bounds.unbind(1)
        if samples is not None:
            self.lengths = torch.lerp(
                self.lengths, _dots(steps, steps), newest_weight(_LENGTH_WEIGHT, samples)
            )
            curvature = real.addcdiv(self.lengths.sqrt(), longest)
        scales = curvature.reciprocal()
        product, inputs = _dots(gradients, steps) @ scales, self.layer.inputs
        _scatter(steps[:, :, :inputs], scales[:, None, None], self._weights)
        if self._biases:
            _scatter(steps[:, :, inputs], scales[:, None], self._biases)
        return product

    def paces(self, scaled: bool) -> Tensor:
        """After ``solve``: the length of each layer's P⁻¹g over its size. If scaled, its usual length."""
        real, _, longest = self.bounds.unbind(1)
        if not scaled:
            return torch.stack(torch._foreach_norm(self._weights)).div_(longest).mul_(self._reach)
        excess = self.lengths.sqrt().div_(longest)
        return excess.div_(real + excess).mul_(self._reach)


# One large matrix is a stack of its own. It is spared the copies and temporaries of a real one.
def _stacked(parts: list[Tensor]) -> Tensor:
    return torch.stack(parts) if len(parts) > 1 else parts[0][None]


def _dots(first: Tensor, second: Tensor) -> Tensor:
    return (
        (first * second).sum((1, 2)) if len(first) > 1 else torch.dot(first.view(-1), second.view(-1))[None]
    )


def _scatter(values: Tensor, scales: Tensor, parts: list[Tensor]) -> None:
    if len(parts) > 1:
        torch._foreach_copy_(parts, (values * scales).unbind())
    else:
        torch.mul(values, scales, out=parts[0][None])


class DiagonalBlock:
    """One value for each entry of a vector, and for each row of a table such as an embedding.

    With s the moving average of b·g², the value is the curvature s / unit plus √(s / b) over the longest
    step. The average includes the present gradient, so the first gradient of a rare row gives a bounded step.

    Attributes:
        spans: The vectors and then the tables. ``places`` has their ranges in the state's tensors.
        sizes, means: Of the parameter that a value belongs to: √(1 + mean x²), and the mean of s.
    """

    def __init__(self, spans: Sequence[Span], pretrained: bool, x: Tensor, work: Tensor) -> None:
        self.spans = sorted(spans, key=lambda span: span.fan_in > 1)
        counts = [span.size // span.fan_in for span in self.spans]
        self.places = [slice(end - count, end) for end, count in zip(accumulate(counts), counts, strict=True)]
        ranges = [torch.arange(span.start, span.start + span.size) for span in spans if span.fan_in == 1]
        self._index = torch.cat([torch.arange(0), *ranges]).to(x.device)
        self._numbers = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts)).to(x.device)
        self._values, self._work = [span.rows_in(x) for span in self.spans], work
        self._tables = [span.rows_in(work) for span in self.spans if span.fan_in > 1]
        self._lengths = [len(self._index), *map(len, self._tables)]
        facts = [
            (span.size, count, _reach(span, pretrained))
            for span, count in zip(self.spans, counts, strict=True)
        ]
        self._entries, self._counts, reaches = torch.tensor(facts, dtype=x.dtype).to(x.device).unbind(1)
        self._reaches = reaches[self._numbers]
        self.squares, self.sizes, self.means = (x.new_zeros(sum(counts)) for _ in range(3))

    def tensors(self) -> dict[str, Tensor]:
        return {"squares": self.squares, "sizes": self.sizes, "means": self.means}

    def solve(self, damping: Damping, rows: int, samples: int, scaled: bool, renew: bool) -> Tensor:
        """Take in the gradient g on so many rows, replace it by P⁻¹g, and return gᵀP⁻¹g.

        Unless they are ``scaled``, the steps are not bounded, but damped as a layer's are.
        """
        entries, norms = self._work[self._index], [table.norm(dim=1) for table in self._tables]
        spread = (norm / table.shape[1] ** 0.5 for norm, table in zip(norms, self._tables, strict=True))
        squares = torch.cat([entries, *spread]).square_().mul_(rows)
        self.squares = torch.lerp(self.squares, squares, newest_weight(GRADIENT_WEIGHT, samples))
        if renew:
            sizes = (1 + torch.stack(torch._foreach_norm(self._values)).square_() / self._entries).sqrt_()
            sums = torch.stack(torch._foreach_norm([self.squares[place] for place in self.places], 1))
            self.sizes, self.means = sizes[self._numbers], (sums / self._counts)[self._numbers]

        precisions = (_SPAN_PRIOR * self.sizes).pow_(-2).mul_(damping.unit)
        if scaled:
            values = (self.squares / rows).sqrt_().div_(self.sizes).div_(self._reaches)
            values.add_(precisions, alpha=NEGLIGIBLE)
        else:
            values = precisions.mul_(PRIOR / damping.rows).addcdiv_(
                self.means, damping.unit, value=_RELATIVE_DIAGONAL
            )
        inverse = values.addcdiv_(self.squares, damping.unit).add_(damping.l2).reciprocal_()
        of_entries, *of_tables = inverse.split(self._lengths)
        self._work[self._index] = entries * of_entries
        for table, of_rows in zip(self._tables, of_tables, strict=True):
            table.mul_(of_rows[:, None])
        return torch.cat([entries, *norms]).square_() @ inverse


def _reach(span: Span, pretrained: bool) -> float:
    if not pretrained:
        return EMBEDDING_REACH if span.embedding else SPAN_REACH
    return TRAINED_BATCH_NORM_REACH if span.batch_norm else TRAINED_SPAN_REACH
