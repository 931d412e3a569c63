"""The metric P in which the region is measured: a damped, block-diagonal second moment of rows' gradients."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from dist_strme.optimize.kron.blocks import Damping, DiagonalBlock, Stack
from dist_strme.optimize.kron.layout import Layer, NetworkShape
from dist_strme.optimize.requests import Factors, GradientSums

# The entries of a stack. A processor wants it in its cache, and a GPU wants few kernels.
STACK_ENTRIES = {"cpu": 1 << 18, "cuda": 1 << 24}
# Factors that come from gradients take in the first ones and those on a plateau, and later one in so many.
INFERENCE_START, INFERENCE_STRIDE = 256, 4
_UNIT_WEIGHT = 0.3
# An l2 of this share of the first loss holds the weights in place by itself.
_STRONG_PENALTY = 2e-5
# A loss counts as piecewise linear where its curvature would make the unit more than 100 times the loss.
_FLAT = 0.01


class Metric:
    """P has the units of a Hessian, so multiplying the objective by a constant changes no step.

    Each block is scaled so that its part of P⁻¹g is the shorter of two steps: Newton's, and one that changes
    the weights by a small share of their size. So μ ≤ 1 is safe even where the ratio says nothing, as under a
    head that has not learnt yet, and a layer whose gradient is tiny moves as far as the others.

    It covers the blocks in one owner's ``share`` of x, and reads from the device only once in a run.

    Args:
        x, work: That range of x, and the buffer that holds its gradient.

    Attributes:
        scaled: Whether the blocks are scaled so. A new network under a strong penalty keeps Newton's
            proportions, in which it reaches the balance of loss and penalty sooner.
        unit: E‖∂ℓ/∂z‖² / E tr(∂²ℓ/∂z²) at the network's outputs z. It is 1 for a calibrated classifier and
            the residuals' variance for least squares. The gradients' second moment over it approximates
            the Gauss-Newton matrix, for any loss and with no second backward pass through the network.
    """

    _COMMON = ("rows", "samples", "output_moments", "unit", "scaled")

    def __init__(self, shape: NetworkShape, share: slice, x: Tensor, work: Tensor, l2: float) -> None:
        self._numbers = _stacks(shape, share, STACK_ENTRIES[x.device.type])
        self._weights = [[shape.layers[i].weight for i in numbers] for numbers in self._numbers]
        largest = max((len(numbers) * shape.layers[numbers[0]].size for numbers in self._numbers), default=0)
        scratch = [x.new_empty(largest) for _ in range(2)]
        self.stacks = [
            Stack(
                [_shifted(shape.layers[i], share.start) for i in numbers], shape.pretrained, x, work, scratch
            )
            for numbers in self._numbers
        ]
        own = [span for span in shape.spans if share.start <= span.start < share.stop]
        spans = [replace(span, start=span.start - share.start) for span in own]
        self.diagonal = DiagonalBlock(spans, shape.pretrained, x, work) if spans else None
        self.l2, self._start = l2, share.start
        self.rows = self.samples = 0
        self.output_moments: Tensor | None = None
        self.unit = x.new_ones(())
        self.scaled = True if any(layer.trained for layer in shape.layers) or not l2 else None

    def solve(self, sums: GradientSums, size: int, loss: Tensor, stuck: bool) -> Tensor:
        """Take in a sample, replace its gradient g by P⁻¹g, and return this share's gᵀP⁻¹g.

        P is rebuilt if the sums bring factors, as the first ones must.
        """
        self.rows, self.samples, factors = self.rows + size, self.samples + 1, sums.factors
        if self.scaled is None:
            self.scaled = self.l2 <= _STRONG_PENALTY * abs(float(loss))
        if factors is not None:
            self._measure_unit(factors, sums.loss, size)
        damping, products = Damping(self.l2, self.unit, self.rows, stuck), [self.unit.new_zeros(())]
        infers = stuck or self.samples <= INFERENCE_START or self.samples % INFERENCE_STRIDE == 0
        for numbers, stack in zip(self._numbers, self.stacks, strict=True):
            gradients = stack.gradients()
            if infers and not stack.layer.seen:
                stack.infer(gradients, size)
            elif factors is not None and stack.layer.seen:
                # A layer that the sample has not used gets 0 / 0, and is left as it was.
                positions = torch.stack([factors.positions[i] for i in numbers])[:, None, None]
                inputs, outputs = (
                    torch.stack([side[i] for i in numbers]) for side in (factors.inputs, factors.outputs)
                )
                stack.observe(inputs.div_(positions), outputs.div_(size))
            if factors is not None:
                stack.invert(damping, self.scaled)
            products.append(stack.solve(gradients, self.samples if self.scaled else None))
        if self.diagonal is not None:
            products.append(
                self.diagonal.solve(damping, size, self.samples, self.scaled, factors is not None)
            )
        return torch.stack(products).sum(dtype=torch.float64)

    def shrink(self, share: float, covered: Sequence[slice]) -> None:
        """Move each matrix in these ranges of x towards 0, by this share of the usual length of its P⁻¹g.

        So one that the data leave alone, or that has settled, stays as it is.
        """
        starts = [start - self._start for weights in self._weights for start in weights]
        chosen = [any(part.start <= start < part.stop for part in covered) for start in starts]
        if not any(chosen):
            return
        paces = torch.cat([stack.paces(bool(self.scaled)) for stack in self.stacks])
        matrices = (matrix for stack in self.stacks for matrix in stack.values)
        factors = paces.mul_(-share).exp_().unbind()
        torch._foreach_mul_(list(compress(matrices, chosen)), list(compress(factors, chosen)))

    def snapshot(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """Updating each first dict with the second undoes later samples. No tensor is copied."""
        factors = (factor for stack in self.stacks for factor in (stack.inputs, stack.outputs))
        parts = filter(None, (self, self.diagonal, *self.stacks, *factors))
        return [(vars(part), dict(vars(part))) for part in parts]

    def state(self) -> dict[tuple[str, int], Any]:
        """By each block's place in x, so that other owners can take it up. The tensors are views."""
        state: dict[tuple[str, int], Any] = {
            ("metric", 0): {name: getattr(self, name) for name in self._COMMON}
        }
        return state | self._blocks() if self.samples else state

    def restore(self, state: dict[tuple[str, int], Any]) -> None:
        """From any part of any owners' states."""
        for name, value in state.get(("metric", 0), {}).items():
            setattr(self, name, value.to(self.unit.device) if isinstance(value, Tensor) else value)
        for key, views in self._blocks().items():
            for name, value in state.get(key, {}).items():
                views[name].copy_(value)

    def _blocks(self) -> dict[tuple[str, int], dict[str, Tensor]]:
        blocks = {}
        for weights, stack in zip(self._weights, self.stacks, strict=True):
            for i, start in enumerate(weights):
                blocks["layer", start] = {name: values[i] for name, values in stack.tensors().items()}
        if (diagonal := self.diagonal) is not None:
            for span, place in zip(diagonal.spans, diagonal.places, strict=True):
                views = {name: values[place] for name, values in diagonal.tensors().items()}
                blocks["span", self._start + span.start] = views
        return blocks

    def _measure_unit(self, sums: Factors, total: Tensor, size: int) -> None:
        new = (
            torch.stack([sums.output_squares, sums.output_curvature, total]).abs_().nan_to_num_(0, 0, 0)
            / size
        )
        self.output_moments = (
            new if self.output_moments is None else self.output_moments.lerp(new, _UNIT_WEIGHT)
        )
        squares, curvature, loss = self.output_moments
        per_unit = torch.where(squares > 0, curvature / squares, 0)
        # The absolute error and the hinge have no curvature, and the loss itself is their unit.
        per_unit += torch.where(loss > 0, (1 - loss * per_unit / _FLAT).clamp_min_(0) / loss, 0)
        unit = per_unit.reciprocal().clamp_min_(torch.finfo(self.unit.dtype).tiny ** 0.5)
        self.unit = torch.where(per_unit > 0, unit.to(self.unit.dtype), self.unit)


def _stacks(shape: NetworkShape, share: slice, most: int) -> list[list[int]]:
    """The numbers of the share's layers, in groups that are treated alike."""
    alike: dict[object, list[list[int]]] = defaultdict(lambda: [[]])
    for i in shape.layers_in(share):
        layer = shape.layers[i]
        factors = layer.factor_shape(layer.width), layer.factor_shape(layer.outputs)
        groups = alike[factors, layer.inputs, layer.trained, layer.seen]
        if groups[-1] and (len(groups[-1]) + 1) * layer.size > most:
            groups.append([])
        groups[-1].append(i)
    return [group for groups in alike.values() for group in groups]


def _shifted(layer: Layer, start: int) -> Layer:
    return replace(
        layer, weight=layer.weight - start, bias=None if layer.bias is None else layer.bias - start
    )
