"""Sums the Kronecker factors of a sample during the backward pass that computes its gradient.

The layers are found in autograd's graph and not by hooks on modules. So attention's projections, functional
calls and weights that are used several times are all seen, and in-place activations do no harm.
"""

import math
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from dist_strme import nested
from dist_strme.batches.rows import Batch
from dist_strme.objectives.base import scalar
from dist_strme.objectives.network import graph
from dist_strme.objectives.network.parameters import FlatParameters
from dist_strme.optimize.kron.factor import moment
from dist_strme.optimize.kron.layout import NetworkShape
from dist_strme.optimize.requests import Factors
from dist_strme.permutation import mix, uniform

# Of a convolution's output, in each row.
_POSITIONS = 8
_SIGNS = 4096
_CONVOLUTION = "ConvolutionBackward0"

Sizes: TypeAlias = tuple[int, ...]
Slopes: TypeAlias = tuple[Tensor | None, ...]


def seen_layers(shape: NetworkShape, parameters: FlatParameters, loss: Tensor) -> set[int]:
    """The numbers of those whose products show on the way to ``loss``."""
    return {i for i, _, _ in _products(shape, parameters, loss)}


def _products(shape: NetworkShape, parameters: FlatParameters, loss: Tensor) -> list[tuple[int, Any, bool]]:
    """The nodes of the graph that multiply by a layer's matrix, after the layer's number.

    The last entry says that the matrix is turned, and has a row for each input. Such products count only if
    the layer has no others, and no bias among its columns.
    """
    by_offset = {layer.weight: i for i, layer in enumerate(shape.layers)}
    found = []
    for node in () if loss.grad_fn is None else graph.nodes(loss.grad_fn):
        if node.name() != _CONVOLUTION:
            weight = graph.linear_weight(node)
        else:
            plain = node._saved_groups == 1 and not node._saved_transposed
            weight = graph.parameter(node.next_functions[1][0]) if plain else None
        turned = weight is None
        weight = graph.untransposed_weight(node) if turned else weight
        if (i := by_offset.get(parameters.offsets.get(id(weight), -1))) is not None:
            found.append((i, node, turned))
    usual = {i for i, _, turned in found if not turned}
    return [
        (i, node, turned)
        for i, node, turned in found
        if not turned or (i not in usual and shape.layers[i].bias is None)
    ]


class FactorSums:
    """``sums`` are over the ``rows`` rows that have been watched. They cover the layers that are ``seen``."""

    def __init__(self, shape: NetworkShape, parameters: FlatParameters, seed: int) -> None:
        self._shape, self._parameters, self._seed = shape, parameters, seed
        like, seen = parameters.flat, {i: layer for i, layer in enumerate(shape.layers) if layer.seen}
        self.rows = 0
        self.sums = Factors(
            inputs={i: like.new_zeros(layer.factor_shape(layer.width)) for i, layer in seen.items()},
            outputs={i: like.new_zeros(layer.factor_shape(layer.outputs)) for i, layer in seen.items()},
            positions=like.new_zeros(len(shape.layers)),
            output_squares=scalar(0.0, like.device),
            output_curvature=scalar(0.0, like.device),
        )

    def watch(self, loss: Tensor, outputs: Any, batch: Batch) -> None:
        """Have the coming backward pass from ``loss``, the batch's sum, add to the sums."""
        self.rows += len(batch)
        if loss.grad_fn is None:
            return
        if (softmax := graph.sole_log_softmax(loss.grad_fn)) is not None:
            logs = softmax._saved_result.detach()
            softmax.register_hook(partial(self._add_softmax, logs, graph.signed(softmax._saved_dim)))
        else:
            self._measure_loss(loss, outputs, batch)
        for i, node, turned in _products(self._shape, self._parameters, loss):
            if i not in self.sums.inputs:
                continue
            if node.name() == _CONVOLUTION:
                node.register_prehook(partial(self._add_convolution, i, _Convolution(node)))
            else:
                inputs = node._saved_self if node.name() == "MmBackward0" else node._saved_mat1
                node.register_prehook(partial(self._add_product, i, inputs.detach(), turned))

    def _add_product(self, i: int, inputs: Tensor, turned: bool, gradients: Slopes) -> None:
        """The factors of a turned matrix change places."""
        if (gradient := gradients[0]) is not None:
            self._add(i, *((gradient, inputs) if turned else (inputs, gradient)), 1.0)

    def _add_convolution(self, i: int, layer: "_Convolution", gradients: Slopes) -> None:
        if (gradient := gradients[0]) is None:
            return
        patches, picked = layer.sample(gradient, mix(self._seed, i))
        self._add(i, patches, picked, gradient.numel() / picked.numel())

    def _add(self, i: int, inputs: Tensor, gradients: Tensor, share: float) -> None:
        """Each of the vectors stands for ``share`` positions."""
        sums = self.sums
        inputs, gradients = inputs.to(sums.positions.dtype), gradients.to(sums.positions.dtype)
        if self._shape.layers[i].bias is not None:
            inputs = torch.nn.functional.pad(inputs, (0, 1), value=1.0)
        for total, vectors in ((sums.inputs[i], inputs), (sums.outputs[i], gradients)):
            total.add_(moment(vectors, total.shape[1]), alpha=share)
        sums.positions[i].add_(share * len(inputs))

    def _add_softmax(self, logs: Tensor, dim: int, slopes: Slopes, at_logs: Slopes) -> None:
        """A loss −Σ w·log p has the Hessian Σw·(diag p − ppᵀ) in its logits."""
        if slopes[0] is None or at_logs[0] is None:
            return
        lengths = partial(torch.linalg.vector_norm, dim=dim)
        self.sums.output_squares += lengths(slopes[0]).double().square().sum()
        traces = 1 - lengths(logs.exp()).double().square()
        self.sums.output_curvature -= (traces * at_logs[0].sum(dim)).sum()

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
                (bend,) = torch.autograd.grad(slope, [edge], signs, retain_graph=True)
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
        self._geometry = (
            node._saved_weight.shape[2:],
            node._saved_stride,
            node._saved_dilation,
            node._saved_padding,
        )

    def sample(self, gradient: Tensor, seed: int) -> tuple[Tensor, Tensor]:
        """For a few positions of each row: the inputs under the kernel, and the gradients at the outputs."""
        tables = _positions(self._inputs.shape[2:], gradient.shape[2:], *self._geometry, gradient.device)
        count = math.prod(gradient.shape[2:])
        chosen, index, inside = (table.narrow(0, seed % count, min(count, _POSITIONS)) for table in tables)
        patches = (self._inputs.flatten(2)[:, :, index] * inside).transpose(1, 2)
        return patches.flatten(2).flatten(0, 1), gradient.flatten(2)[:, :, chosen].transpose(1, 2).flatten(
            0, 1
        )


@lru_cache(maxsize=64)
def _positions(
    extent: Sizes,
    grid: Sizes,
    kernel: Sizes,
    stride: Sizes,
    dilation: Sizes,
    padding: Sizes,
    device: torch.device,
) -> tuple[Tensor, ...]:
    """The output's positions in a random cycle, the inputs under each, and whether those are no padding."""
    order = np.argsort(uniform(np.arange(math.prod(grid)), 0))
    order = np.concatenate([order, order[:_POSITIONS]])
    corners = np.stack(np.unravel_index(order, grid), 1) * stride - padding
    places = corners[:, None] + np.indices(kernel).reshape(len(extent), -1).T * dilation
    inside = ((places >= 0) & (places < extent)).all(2)
    index = np.ravel_multi_index(tuple(np.moveaxis(places, 2, 0)), extent, mode="clip").astype(np.int32)
    return tuple(torch.from_numpy(table).to(device) for table in (order, index, inside))


def _logits(outputs: Tensor) -> GradientEdge:
    """A model that ends in log_softmax holds the curvature of its loss itself."""
    node: Any = outputs.grad_fn
    if node is not None and node.name() == "LogSoftmaxBackward0":
        return GradientEdge(*node.next_functions[0])
    return get_gradient_edge(outputs)
