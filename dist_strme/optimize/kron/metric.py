"""The metric P in which the region is measured: a damped, block-diagonal second moment of rows' gradients."""

import math
from typing import Any

import torch
from torch import Tensor

from dist_strme.optimize.kron.blocks import Damping, DiagonalBlock, KroneckerBlock
from dist_strme.optimize.kron.layout import NetworkShape
from dist_strme.optimize.optimizer import Stateful
from dist_strme.optimize.oracle import Estimate

_UNIT_WEIGHT = 0.3
# A loss counts as piecewise linear where its curvature would make the unit more than 100 times the loss.
_FLAT = 0.01


class Metric(Stateful):
    """P has the units of a Hessian, so multiplying the objective by a constant changes no step.

    Attributes:
        unit: E‖∂ℓ/∂z‖² / E tr(∂²ℓ/∂z²) at the network's outputs z. It is 1 for a calibrated classifier and
            the residuals' variance for least squares. The gradients' second moment over it approximates
            the Gauss-Newton matrix, for any loss and with no second backward pass through the network.
    """

    saved = ("rows", "output_moments", "unit")

    def __init__(self, shape: NetworkShape, like: Tensor, l2: float) -> None:
        self.blocks = [KroneckerBlock(layer, like) for layer in shape.layers]
        self.diagonal = DiagonalBlock(shape.spans, like) if shape.spans else None
        self.l2 = l2
        self.rows = 0
        self.output_moments: list[float] = []
        self.unit = 1.0

    def learn(self, estimate: Estimate) -> bool:
        """Take in an estimate. Returns whether it brought usable factors, from which P has been rebuilt."""
        size, factors = estimate.sample.size, estimate.sums.factors
        self.rows += size
        renew = factors is not None and bool(factors.traces.isfinite().all())
        if renew:
            self._observe(estimate)
        for block in self._parts():
            block.infer(estimate.gradient, size)
        if renew:
            damping = Damping(self.l2, self.unit, self.rows)
            for block in self._parts():
                block.invert(estimate.point, damping)
        return renew

    def solve(self, vector: Tensor, out: Tensor) -> None:
        """Write P⁻¹·vector into ``out``."""
        for block in self.blocks:
            block.solve(vector, out)
        self.solve_diagonal(vector, out)

    def solve_diagonal(self, vector: Tensor, out: Tensor) -> None:
        """Write the one part of P⁻¹·vector that changes between rebuilds into ``out``."""
        if self.diagonal is not None:
            self.diagonal.solve(vector, out, self.unit)

    def state(self) -> dict[str, Any]:
        return super().state() | {"parts": [part.state() for part in self._parts()]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore({name: state[name] for name in self.saved})
        for part, saved in zip(self._parts(), state["parts"], strict=True):
            part.restore(saved)

    def _parts(self) -> list[KroneckerBlock | DiagonalBlock]:
        return [*self.blocks, *filter(None, [self.diagonal])]

    def _observe(self, estimate: Estimate) -> None:
        size, sums = estimate.sample.size, estimate.sums.factors
        assert sums is not None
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
