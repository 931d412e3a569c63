"""Sums of a network's losses and their derivatives over one shard."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from dist_strme.batches.rows import Batch, Rows
from dist_strme.objectives.base import Objective, scalar
from dist_strme.objectives.network import batch_norm
from dist_strme.objectives.network.checks import check_model, first_rows, micro_batch_size
from dist_strme.objectives.network.factors import FactorSums
from dist_strme.objectives.network.forward import Forward
from dist_strme.objectives.network.layers import network_shape
from dist_strme.objectives.network.losses import LossSpec, make_loss
from dist_strme.objectives.network.parameters import FlatParameters
from dist_strme.optimize.requests import (
    Ask,
    Evaluate,
    EvaluationSums,
    Gradient,
    GradientSums,
    NormalisationSums,
    Normalise,
    Product,
    ProductSums,
    Sample,
    ScoreSums,
    Sums,
    Trial,
    TrialSums,
)
from dist_strme.permutation import mix

# Enough to know a BatchNorm mean to 1% of its deviation.
_NORMALISATION_ROWS = 10_000
_HESSIAN_COLUMNS = 32


@dataclass(frozen=True)
class _Base:
    point: Tensor
    sample: Sample
    terms: Tensor


class NetworkObjective(Objective):
    """Any module, by autograd. It has the use of the module until ``close``.

    Args:
        module: On the rows' device, in the run's type.
        loss: A name, or ``function(outputs, targets)`` that returns a mean, a sum or values for each row.
        classes: Their number; None unless the targets are class indices.
        micro_batch: The most rows that are evaluated at once. None chooses by the size of the activations.

    Attributes:
        warnings: About the model and the loss.
    """

    def __init__(
        self,
        module: nn.Module,
        loss: LossSpec,
        train: Rows,
        test: Rows | None,
        *,
        classes: int | None,
        seed: int,
        micro_batch: int | None,
    ) -> None:
        first = first_rows(train)
        self.warnings = (
            [] if first is None else check_model(module, loss, first.inputs, first.targets, classes)
        )
        self._loss = make_loss(loss, classes)
        self._train, self._test = train, test
        self._parameters = FlatParameters(module)
        self._forward = Forward(module, train.device, seed)
        self._base: _Base | None = None
        self._last_point: Tensor | None = None
        self.start = self._parameters.flat.clone()
        self.structure = network_shape(module, self._parameters)
        self._seed = seed
        self.micro_batch = micro_batch or micro_batch_size(self._forward, first, train.device)

    def gradient(self, x: Tensor, request: Gradient) -> GradientSums:
        sample, buffers = request.sample, self._forward.buffers
        if buffers.pending and self._last_point is not None and not torch.equal(x, self._last_point):
            buffers.commit(buffers.pending)
        factors = None
        if request.curvature == "factors":
            factors = FactorSums(self.structure, self._parameters, mix(self._seed, sample.start))
        terms, gradient = self._differentiate(x, sample, factors)
        buffers.pending = self._forward.changed
        self._base, self._last_point = _Base(x, sample, terms), x
        sums = GradientSums(terms.sum(), gradient)
        if factors:
            sums.factors, sums.curvature_rows = factors.sums, scalar(factors.rows, x.device)
        if request.curvature == "hessian":
            sums.curvature = self._hessian(sample)
            sums.curvature_rows = scalar(self._held(sample), x.device)
        return sums

    def trial(self, point: Tensor, request: Trial) -> TrialSums:
        base, sample, earlier = (
            self._base_point(),
            request.sample,
            Sample(request.before, request.sample.size),
        )
        old = base.terms if earlier == base.sample else self._terms(base.point, earlier)
        gradient = None
        if request.gradient:
            new, gradient = self._differentiate(point, base.sample)
        if not request.gradient or sample != base.sample:
            new = self._terms(point, sample)
        return TrialSums((old - new).sum() if earlier == sample else old.sum() - new.sum(), gradient)

    def product(self, vector: Tensor, request: Product) -> ProductSums:
        self._parameters.load(self._base_point().point)
        sample, total = request.sample, torch.zeros_like(vector)
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
            for batch in self._batches(sample):
                total += self._derivative(self._slope(batch, sample) @ vector)
        return ProductSums(total, scalar(self._held(sample), vector.device))

    def evaluate(self, x: Tensor, request: Evaluate) -> EvaluationSums:
        self._parameters.load(x)
        with self._forward.evaluating():
            return EvaluationSums(
                self._score(self._train), None if self._test is None else self._score(self._test)
            )

    def settle(self, ask: Ask, x: Tensor) -> None:
        if batch_norm.tracked(self._forward):
            rows = min(self._train.total or _NORMALISATION_ROWS, _NORMALISATION_ROWS)
            ask(Normalise(Sample(0, rows)), x)

    def normalise(self, x: Tensor, request: Normalise) -> NormalisationSums:
        """The moments of each BatchNorm layer's input, which ``reduced`` makes its running statistics."""
        self._parameters.load(x)
        return batch_norm.moments(self._forward, self._batches(request.sample))

    def reduced(self, sums: Sums) -> None:
        if isinstance(sums, NormalisationSums):
            batch_norm.adopt(self._forward, sums)

    def weights(self, x: Tensor) -> dict[str, Tensor]:
        self._parameters.load(x)
        return {
            name: value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else copy.deepcopy(value)
            for name, value in self._forward.module.state_dict().items()
        }

    def state(self) -> dict[str, Any]:
        buffers = self._forward.buffers
        point = self._last_point if buffers.pending else None
        return {"committed": dict(buffers.committed), "pending": dict(buffers.pending), "point": point}

    def restore(self, state: dict[str, Any]) -> None:
        self._forward.buffers.commit(state["committed"])
        self._forward.buffers.pending = dict(state["pending"])
        self._last_point = None if state["point"] is None else state["point"].to(self.start.device)

    def close(self) -> None:
        self._forward.release()
        self._parameters.release()

    def _base_point(self) -> _Base:
        if self._base is None:
            raise RuntimeError("Ask for a gradient first: it sets the base point.")
        return self._base

    def _batches(self, sample: Sample) -> Iterator[Batch]:
        batches = self._train.batches(sample, self.micro_batch)
        return (
            batch_norm.without_stragglers(batches, self.micro_batch) if self._forward.batch_norms else batches
        )

    def _held(self, sample: Sample) -> int:
        return sum(len(batch) for batch in self._train.batches(sample, self.micro_batch))

    def _batch_terms(self, batch: Batch, sample: Sample) -> Tensor:
        return self._loss.terms(self._forward(batch, sample.start), batch)

    def _terms(self, x: Tensor, sample: Sample) -> Tensor:
        self._parameters.load(x)
        with torch.no_grad():
            return self._joined([self._batch_terms(batch, sample) for batch in self._batches(sample)])

    def _differentiate(
        self, x: Tensor, sample: Sample, factors: FactorSums | None = None
    ) -> tuple[Tensor, Tensor]:
        self._parameters.load(x)
        parts, total = [], None
        with torch.enable_grad():
            for batch in self._batches(sample):
                outputs = self._forward(batch, sample.start)
                terms = self._loss.terms(outputs, batch)
                loss = terms.sum()
                if factors is not None:
                    factors.watch(loss, outputs, batch)
                gradient = self._derivative(loss)
                total = gradient if total is None else total.add_(gradient)
                parts.append(terms.detach())
        return self._joined(parts), torch.zeros_like(x) if total is None else total

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return (torch.cat(parts) if parts else self.start[:0]).double()

    def _derivative(self, value: Tensor, **options: Any) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(self.start)
        parameters = self._parameters
        return parameters.flatten(
            torch.autograd.grad(value, parameters.parameters, allow_unused=True, **options)
        )

    def _slope(self, batch: Batch, sample: Sample) -> Tensor:
        """The batch's gradient, which can be differentiated again."""
        return self._derivative(self._batch_terms(batch, sample).sum(), create_graph=True)

    def _hessian(self, sample: Sample) -> Tensor:
        identity = torch.eye(len(self.start), dtype=self.start.dtype, device=self.start.device)
        total = torch.zeros_like(identity)
        # The fused attention kernels have no second derivative.
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
            for batch in self._batches(sample):
                slope = self._slope(batch, sample)
                if not slope.requires_grad:
                    continue
                for rows, units in zip(
                    total.split(_HESSIAN_COLUMNS), identity.split(_HESSIAN_COLUMNS), strict=True
                ):
                    parameters = self._parameters.parameters
                    blocks = torch.autograd.grad(
                        slope, parameters, units, retain_graph=True, allow_unused=True, is_grads_batched=True
                    )
                    for block, part in zip(
                        blocks, rows.split([p.numel() for p in parameters], 1), strict=True
                    ):
                        if block is not None:
                            part += block.reshape(len(units), -1)
        return total

    def _score(self, rows: Rows) -> ScoreSums:
        sums = ScoreSums(*(scalar(0.0, rows.device) for _ in range(2 if self._loss.classes is None else 3)))
        for batch in rows.everything(self.micro_batch):
            outputs = self._forward(batch, 0)
            sums.loss += self._loss.terms(outputs, batch).sum(dtype=torch.float64)
            sums.rows += len(batch)
            if sums.correct is not None and (correct := self._loss.correct(outputs, batch)) is not None:
                sums.correct += correct
        return sums
