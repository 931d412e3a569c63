"""Sums the Kronecker factors of a sample during the backward pass that computes its gradient.

The layers are found in autograd's graph and not by hooks on modules. So attention's projections, functional
calls and weights that are used several times are all seen, and in-place activations do no harm.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from dist_strme import nested
from dist_strme.batches.rows import Batch
from dist_strme.objectives.base import scalar
from dist_strme.objectives.network import graph
from dist_strme.objectives.network.parameters import FlatParameters
from dist_strme.optimize.kron.factor import moment, moment_shape
from dist_strme.optimize.kron.layout import NetworkShape
from dist_strme.optimize.requests import Factors
from dist_strme.permutation import mix, uniform

# Of a convolution's output, in each row.
_POSITIONS = 8
_SIGNS = 4096


class FactorSums:
    """``sums`` are over the ``rows`` rows that have been watched."""

    def __init__(self, shape: NetworkShape, parameters: FlatParameters, seed: int) -> None:
        self._layers = shape.layers
        by_offset = {layer.weight: i for i, layer in enumerate(shape.layers)}
        self._numbers = {key: by_offset[at] for key, at in parameters.offsets.items() if at in by_offset}
        self._seed = seed
        like = parameters.flat
        self.rows = 0
        self.sums = Factors(
            inputs={
                i: like.new_zeros(moment_shape(layer.width, layer.rank))
                for i, layer in enumerate(shape.layers)
            },
            outputs={
                i: like.new_zeros(moment_shape(layer.outputs, layer.rank))
                for i, layer in enumerate(shape.layers)
            },
            traces=like.new_zeros(len(shape.layers), 2),
            positions=like.new_zeros(len(shape.layers)),
            output_squares=scalar(0.0, like.device),
            output_curvature=scalar(0.0, like.device),
        )

    def watch(self, loss: Tensor, outputs: Any, batch: Batch) -> None:
        """Have the coming backward pass from ``loss``, the batch's sum, add to the sums."""
        self.rows += len(batch)
        if loss.grad_fn is None:
            return
        self._measure_loss(loss, outputs, batch)
        for node in graph.nodes(loss.grad_fn):
            kind = node.name()
            if kind == "ConvolutionBackward0":
                i = self._numbers.get(id(graph.parameter(node.next_functions[1][0])))
                if i is not None and node._saved_groups == 1 and not node._saved_transposed:
                    node.register_prehook(partial(self._add_convolution, i, _Convolution(node)))
            elif (i := self._numbers.get(id(graph.linear_weight(node)))) is not None:
                inputs = node._saved_self if kind == "MmBackward0" else node._saved_mat1
                node.register_prehook(partial(self._add_product, i, inputs.detach()))

    def _add_product(self, i: int, inputs: Tensor, gradients: tuple[Tensor | None, ...]) -> None:
        if gradients[0] is not None:
            self._add(i, inputs, gradients[0], 1.0)

    def _add_convolution(self, i: int, layer: "_Convolution", gradients: tuple[Tensor | None, ...]) -> None:
        if (gradient := gradients[0]) is None:
            return
        grid = gradient.shape[2:]
        count = math.prod(grid)
        chosen = np.argsort(uniform(np.arange(count), mix(self._seed, i)))[:_POSITIONS]
        picked = gradient.flatten(2)[:, :, torch.from_numpy(chosen).to(gradient.device)]
        self._add(i, layer.patches(chosen, grid), picked.transpose(1, 2).flatten(0, 1), count / len(chosen))

    def _add(self, i: int, inputs: Tensor, gradients: Tensor, share: float) -> None:
        """Each of the vectors stands for ``share`` positions."""
        inputs, gradients = inputs.to(self.sums.traces.dtype), gradients.to(self.sums.traces.dtype)
        if self._layers[i].bias is not None:
            inputs = torch.cat([inputs, inputs.new_ones(len(inputs), 1)], 1)
        for side, (moments, vectors) in enumerate(
            ((self.sums.inputs, inputs), (self.sums.outputs, gradients))
        ):
            moments[i].add_(moment(vectors, self._layers[i].rank), alpha=share)
            self.sums.traces[i, side].add_(vectors.square().sum(), alpha=share)
        self.sums.positions[i].add_(share * len(inputs))

    def _measure_loss(self, loss: Tensor, outputs: Any, batch: Batch) -> None:
        """The trace is Hutchinson's estimate, from a second derivative of the loss alone."""
        edges = [
            _logits(t) for t in nested.tensors(outputs) if t.requires_grad and t.ndim and len(t) == len(batch)
        ]
        if not edges:
            return
        slopes = torch.autograd.grad(loss, edges, create_graph=True, allow_unused=True)
        for edge, slope in zip(edges, slopes, strict=True):
            if slope is None:
                continue
            self.sums.output_squares += slope.detach().double().square().sum()
            signs = self._signs(batch, slope)
            try:
                (bend,) = torch.autograd.grad((slope * signs).sum(), [edge], retain_graph=True)
            except RuntimeError:
                # The loss is piecewise linear, or autograd lacks its second derivative.
                continue
            self.sums.output_curvature += (bend * signs).sum(dtype=torch.float64)

    def _signs(self, batch: Batch, like: Tensor) -> Tensor:
        """Random signs that depend on a row's number, not on the batch that it is in."""
        width = like[0].numel()
        count = max(2, _SIGNS // width)
        patterns = torch.from_numpy(np.sign(uniform(np.arange(count * width), self._seed) - 0.5)).to(like)
        picks = torch.from_numpy((uniform(batch.numbers, self._seed + 1) * count).astype(np.int64))
        return patterns.view(count, width)[picks.to(like.device)].view(like.shape)


class _Convolution:
    """What a convolution's node saved of its forward pass."""

    def __init__(self, node: Any) -> None:
        self._inputs: Tensor = node._saved_input.detach()
        self._kernel = node._saved_weight.shape[2:]
        self._geometry = [
            np.array(v) for v in (node._saved_stride, node._saved_dilation, node._saved_padding)
        ]

    def patches(self, positions: np.ndarray, grid: torch.Size) -> Tensor:
        """(rows × positions, channels × kernel): the inputs under the kernel at these output positions."""
        stride, dilation, padding = self._geometry
        extent = self._inputs.shape[2:]
        corners = np.stack(np.unravel_index(positions, grid), 1) * stride - padding
        taps = np.indices(self._kernel).reshape(len(extent), -1).T * dilation
        places = corners[:, None] + taps
        inside = ((places >= 0) & (places < extent)).all(2)
        index = np.ravel_multi_index(tuple(np.moveaxis(places, 2, 0)), extent, mode="clip")
        values = self._inputs.flatten(2)[:, :, torch.from_numpy(index).to(self._inputs.device)]
        return (values * torch.from_numpy(inside).to(values)).transpose(1, 2).flatten(2).flatten(0, 1)


def _logits(outputs: Tensor) -> GradientEdge:
    """A model that ends in log_softmax holds the curvature of its loss itself."""
    node: Any = outputs.grad_fn
    if node is not None and node.name() == "LogSoftmaxBackward0":
        return GradientEdge(*node.next_functions[0])
    return get_gradient_edge(outputs)
