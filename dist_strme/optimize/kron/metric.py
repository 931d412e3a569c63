"""The metric P in which the region is measured: a damped, block-diagonal second moment of rows' gradients."""

import math
from typing import Any

import torch
from torch import Tensor

from dist_strme.optimize.kron.blocks import Damping, DiagonalBlock, KroneckerBlock, newest_weight
from dist_strme.optimize.kron.layout import NetworkShape
from dist_strme.optimize.optimizer import Stateful
from dist_strme.optimize.oracle import Estimate
from dist_strme.optimize.requests import Factors

_UNIT_WEIGHT = 0.3
_LENGTH_WEIGHT = 0.1
# An l2 of this share of the first loss holds the weights in place by itself.
_STRONG_PENALTY = 2e-5
# A loss counts as piecewise linear where its curvature would make the unit more than 100 times the loss.
_FLAT = 0.01


class Metric(Stateful):
    """P has the units of a Hessian, so multiplying the objective by a constant changes no step.

    Each block is scaled so that its part of P⁻¹g is the shorter of two steps: Newton's, and one that changes
    the weights by a small share of their size. So μ ≤ 1 is safe even where the ratio says nothing, as under a
    head that has not learnt yet, and a layer whose gradient is tiny moves as far as the others.

    Attributes:
        scaled: Whether the blocks are scaled so. A new network under a strong penalty keeps Newton's
            proportions, in which it reaches the balance of loss and penalty sooner.
        unit: E‖∂ℓ/∂z‖² / E tr(∂²ℓ/∂z²) at the network's outputs z. It is 1 for a calibrated classifier and
            the residuals' variance for least squares. The gradients' second moment over it approximates
            the Gauss-Newton matrix, for any loss and with no second backward pass through the network.
    """

    saved = ("rows", "samples", "output_moments", "unit", "bounds", "lengths", "scaled")

    def __init__(self, shape: NetworkShape, like: Tensor, l2: float) -> None:
        self.blocks = [KroneckerBlock(layer, shape.pretrained, like) for layer in shape.layers]
        self.diagonal = DiagonalBlock(shape.spans, shape.pretrained, like) if shape.spans else None
        self.l2 = l2
        self.rows = 0
        self.samples = 0
        self.output_moments: list[float] = []
        self.unit = 1.0
        self.bounds = like.new_ones(len(self.blocks), 2)
        self.lengths = like.new_zeros(len(self.blocks))
        self.scaled: bool | None = None
        self._pretrained = any(layer.trained for layer in shape.layers)

    def learn(self, estimate: Estimate, stuck: bool) -> bool:
        """Take in an estimate. Returns whether it brought usable factors, from which P has been rebuilt."""
        size, factors = estimate.sample.size, estimate.sums.factors
        self.rows += size
        if self.scaled is None:
            self.scaled = self._pretrained or self.l2 <= _STRONG_PENALTY * abs(estimate.loss)
        renew = factors is not None and bool(factors.traces.isfinite().all())
        if renew and factors is not None:
            self._observe(estimate, factors)
        for block in self._parts():
            block.infer(estimate.gradient, size)
        if renew and self.blocks:
            damping = Damping(self.l2, self.unit, self.rows, stuck)
            self.bounds = torch.stack([block.invert(estimate.point, damping) for block in self.blocks])
        if renew and self.diagonal is not None:
            self.diagonal.measure(estimate.point)
        return renew

    def precondition(self, estimate: Estimate, out: Tensor) -> None:
        """Write P⁻¹g into ``out``, after taking its length into the blocks' scales."""
        gradient = estimate.gradient
        if self.diagonal is not None:
            damping = Damping(self.l2, self.unit, self.rows)
            self.diagonal.solve(gradient, out, damping, estimate.sample.size if self.scaled else None)
        if not self.blocks:
            return
        steps = [block.solve(gradient) for block in self.blocks]
        scales = self._scales(steps) if self.scaled else torch.ones_like(self.lengths)
        for block, step, scale in zip(self.blocks, steps, scales, strict=True):
            layer = block.layer
            torch.mul(step[:, : layer.inputs], scale, out=layer.weight_in(out))
            if layer.bias is not None:
                torch.mul(step[:, -1], scale, out=layer.bias_in(out))

    def state(self) -> dict[str, Any]:
        return super().state() | {"parts": [part.state() for part in self._parts()]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore({name: state[name] for name in self.saved})
        for part, saved in zip(self._parts(), state["parts"], strict=True):
            part.restore(saved)

    def _scales(self, steps: list[Tensor]) -> Tensor:
        self.samples += 1
        lengths = torch.stack([step.norm() for step in steps]).square_()
        self.lengths = torch.lerp(self.lengths, lengths, newest_weight(_LENGTH_WEIGHT, self.samples))
        real, longest = self.bounds.unbind(1)
        return real.addcdiv(self.lengths.sqrt(), longest).reciprocal_()

    def _parts(self) -> list[KroneckerBlock | DiagonalBlock]:
        return [*self.blocks, *filter(None, [self.diagonal])]

    def _observe(self, estimate: Estimate, sums: Factors) -> None:
        size = estimate.sample.size
        for i, (block, positions) in enumerate(zip(self.blocks, sums.positions.tolist(), strict=True)):
            if positions:
                traces = torch.stack([sums.traces[i, 0] / positions, sums.traces[i, 1] / size])
                block.observe(sums.inputs[i] / positions, sums.outputs[i] / size, traces)

        new = [abs(float(v)) / size for v in (sums.output_squares, sums.output_curvature, estimate.sums.loss)]
        new = [value if math.isfinite(value) else 0.0 for value in new]
        old = self.output_moments or new
        self.output_moments = [a + _UNIT_WEIGHT * (b - a) for a, b in zip(old, new, strict=True)]
        squares, curvature, loss = self.output_moments
        per_unit = curvature / squares if squares else 0.0
        if loss:
            # The absolute error and the hinge have no curvature, and the loss itself is their unit.
            per_unit += max(0.0, 1 - loss * per_unit / _FLAT) / loss
        if per_unit:
            self.unit = max(1 / per_unit, math.sqrt(torch.finfo(estimate.point.dtype).tiny))
