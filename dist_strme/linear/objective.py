"""One shard's sums for a linear model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.linear.compiled import NativeKernels
from dist_strme.linear.folded import FoldedHessians
from dist_strme.linear.kernels import HessianRows, Kernels, margins_of
from dist_strme.linear.losses import NegativeBinomial
from dist_strme.linear.points import sums_at_points
from dist_strme.linear.rows import LinearBatch, LinearRows, Offsets
from dist_strme.linear.views import View
from dist_strme.loaders.matrices import HostSparse, as_tensor
from dist_strme.loaders.rows import Rows
from dist_strme.loaders.stored import StoredRows
from dist_strme.native import find, set_own_threads
from dist_strme.native.buffers import empty, empty_like, start_recycling, stop_recycling, zeros_like
from dist_strme.native.vectors import sum_differences
from dist_strme.permutation import mix
from dist_strme.trust_region.objective import Objective, scalar
from dist_strme.trust_region.problem import LinearShape
from dist_strme.trust_region.requests import (
    Dispersion,
    DispersionSums,
    Drift,
    DriftSums,
    Evaluate,
    EvaluationSums,
    Fold,
    FoldSums,
    Gradient,
    Gradients,
    GradientSums,
    Product,
    ProductSums,
    Sample,
    ScoreSums,
    Sketch,
    Statistic,
    Sums,
    Trial,
    TrialSums,
    Validate,
)

# Values per batch on the CPU: few enough that dense rows are still cached when their gradient is summed.
_HOST_VALUES = 1 << 20
_DEVICE_VALUES = 1 << 26
_DENSE_SKETCH = 0.4
# A margin has drifted if it has changed by more than both this amount and this fraction of its size.
_DRIFT, _DRIFT_SHARE = 2.0, 0.08


@dataclass
class Visit:
    """The per-row results of evaluating ``point`` on ``sample``, by batch. The rows are not kept."""

    point: Tensor
    sample: Sample
    losses: list[Tensor] = field(default_factory=list)
    fitted: list[Tensor] = field(default_factory=list)


class LinearObjective(Objective):
    """See ``Objective``. Working memory is a few numbers for each row and output.

    Args:
        shift: What has been subtracted from each feature. The intercepts in x are for the shifted features;
            those in the ``start`` argument and from ``weights`` are for the original ones.
        offsets: What is added to the margins of the training rows and of the test rows.
        shifts_constants: See ``probe.shifts``.
        alone: Run the caller's torch on one thread until ``close``. Its small operations gain nothing from
            more, and each would wait for a thread that another process has pushed off its core.
    """

    structure: LinearShape

    def __init__(
        self,
        shape: LinearShape,
        start: Tensor,
        train: Rows,
        test: Rows | None,
        *,
        seed: int = 0,
        micro_batch: int | None = None,
        shift: NDArray[np.float64] | None = None,
        shifts_constants: bool = True,
        offsets: tuple[Offsets | None, Offsets | None] = (None, None),
        alone: bool = False,
    ) -> None:
        self.structure, self._shift = shape, shift
        self.start = self._moved(start, 1)
        self.penalised = (slice(shape.features * shape.outputs),)
        self._threads, self._alone = torch.get_num_threads(), alone
        self._kernels = (Kernels if find() is None else NativeKernels)(shape, mix(seed, 1), self._threads)
        self._product_rows: list[HessianRows] | None = None
        values = _HOST_VALUES if train.device.type == "cpu" else _DEVICE_VALUES
        row_values = shape.outputs + (shape.features if getattr(train, "dense", True) else 0)
        limit = micro_batch or max(values // row_values, 256)
        self._train = LinearRows(train, limit, offsets[0], start.dtype, mix(seed, 2))
        self._test = None if test is None else LinearRows(test, limit, offsets[1], start.dtype, 0)
        self._folded = FoldedHessians(self._kernels, self._train, self.start)
        self._shifts_constants, self.closed_form = shifts_constants, isinstance(train, StoredRows)
        self._fold: Fold | None = None
        self._counted: Tensor | None = None
        self._base: Visit | None = None
        self._trial: Visit | None = None
        start_recycling()
        if alone:
            set_own_threads(1)

    def gradient(self, x: Tensor, request: Gradient) -> GradientSums:
        visit = {"trial": self._trial, "base": self._base, None: None}[request.known]
        self._base = self._trial = self._product_rows = None
        gradient = None if request.known else zeros_like(x)
        self._base = visit = visit or self._visit(x, request.sample, gradient)
        sums = GradientSums(self._sum(visit.losses), gradient)
        if request.curvature or request.statistics:
            self._measure(visit, request, sums)
        return sums

    def gradients(self, request: Gradients) -> GradientSums:
        self._trial, points = None, request.points
        sums = self.start.new_zeros(len(points), 1 + len(self.start), dtype=torch.float64)
        for batch in self._train.batches(request.sample):
            sums += sums_at_points(self._kernels, batch, batch.weights, points, with_gradients=True)
        return GradientSums(sums[:, 0], sums[:, 1:])

    def trial(self, point: Tensor, request: Trial) -> TrialSums:
        assert self._base is not None
        base, sample, earlier = self._base, request.sample, Sample(request.before, request.sample.size)
        self._trial = None
        gradient = zeros_like(point) if request.gradient else None
        if request.gradient and sample != base.sample:
            self._visit(point, base.sample, gradient)
        old = base if earlier == base.sample else self._visit(base.point, earlier)
        self._trial = new = self._visit(point, sample, gradient if sample == base.sample else None)
        if earlier != sample:
            return TrialSums(self._sum(old.losses) - self._sum(new.losses), gradient)
        pairs = zip(old.losses, new.losses, strict=True)
        return TrialSums(self._added([sum_differences(*pair) for pair in pairs]), gradient)

    def product(self, vector: Tensor, request: Product) -> ProductSums:
        """Multiply by the Hessian of the rows last drawn for products, or else of the whole sample."""
        assert self._base is not None
        if self._product_rows is None:
            self._measure(self._base, Gradient(request.sample, "products"), GradientSums(self._sum([])))
        pieces = self._product_rows or []
        rows = sum(piece.matrix.rows for piece in pieces)
        return ProductSums(self._kernels.product(pieces, vector), scalar(rows, vector.device))

    def evaluate(self, x: Tensor, request: Evaluate) -> EvaluationSums:
        train = self._score(x, self._train, self._known(x))
        return EvaluationSums(train, None if self._test is None else self._score(x, self._test, None))

    def drift(self, earlier: Tensor, request: Drift) -> DriftSums:
        assert self._base is not None
        counts, x = [], self._base.point
        for batch in self._train.batches(request.sample):
            now = self._margins(batch, x)
            moved = (
                (now - self._margins(batch, earlier)).abs_()
                > now.abs_().mul_(_DRIFT_SHARE).clamp_(min=_DRIFT)
            ).any(1)
            counts.append(moved if batch.weights is None else moved & (batch.weights > 0))
        return DriftSums(self._sum(counts))

    def dispersion(self, x: Tensor, request: Dispersion) -> DispersionSums:
        self._use_theta(request.theta)
        loss, totals = NegativeBinomial(request.theta), x.new_zeros(2, dtype=torch.float64)
        for batch in self._train.batches(request.sample):
            parts = torch.stack(loss.in_theta(self._margins(batch, x), batch.targets))
            # A row with no weight may have overflowed.
            totals += (
                parts if batch.weights is None else (parts * batch.weights).where(batch.weights > 0, 0)
            ).sum(1)
        return DispersionSums(*totals)

    def fold(self, request: Fold) -> FoldSums:
        shape, self._base, self._trial = self.structure, None, None
        self._fold = None if request.index is None else request
        self._train.use(self._fold)
        totals = self.start.new_zeros(2 if shape.loss == "logistic" else shape.outputs, dtype=torch.float64)
        weights = []
        for batch in self._train.everything():
            weights.append(totals.new_ones(len(batch)) if batch.weights is None else batch.weights.double())
            if shape.classifies:
                totals.index_add_(0, batch.targets, weights[-1])
            else:
                totals += weights[-1] @ batch.targets.double().reshape(len(batch), -1)
        return FoldSums(self._sum(weights), totals)

    def reduced(self, sums: Sums) -> None:
        super().reduced(sums)
        if isinstance(sums, FoldSums) and self._fold is not None and (weight := float(sums.weight)) > 0:
            self._train.use(self._fold, (self._train.total or 0) / weight if self._fold.rescale else 1.0)
            if self.structure.classifies:
                shares = self.start.new_tensor(self._fold.class_weights or 1.0)
                self._counted = torch.where(sums.targets > 0, 1 / shares, 0)

    def validate(self, x: Tensor, request: Validate) -> ScoreSums:
        """Score the held-out rows.

        Classes that the fold never trained on are skipped: their loss only shows how far an intercept has
        diverged.
        """
        points = request.points
        losses, weights = x.new_zeros(1 if points is None else len(points), dtype=torch.float64), []
        for batch in self._train.held_out():
            weight = x.new_ones(len(batch)) if batch.weights is None else batch.weights
            counted = 1 if self._counted is None else self._counted[batch.targets]
            weights.append(weight * counted)
            if points is None:
                losses += self._sum([self._kernels.sweep(batch, x, None)[0] * counted])
            else:
                losses += sums_at_points(self._kernels, batch, weights[-1], points, False)[:, 0]
            if self.structure.log_link:
                losses -= self._sum([self._kernels.loss.saturated(batch.targets) * weight])
        return ScoreSums(losses, self._sum(weights))

    def state(self) -> dict[str, Any]:
        """x depends on the features' shift, so a checkpoint records the rule that chose the shift."""
        return {"shifts_constants": self._shifts_constants, "theta": self._kernels.shape.theta}

    def restore(self, state: dict[str, Any]) -> None:
        self._use_theta(state.get("theta", self.structure.theta))

    def close(self) -> None:
        stop_recycling()
        self._kernels.close()
        if self._alone:
            set_own_threads(self._threads)

    def weights(self, x: Tensor) -> dict[str, Tensor]:
        shape = self.structure
        table = self._moved(x, -1).cpu().view(shape.width, shape.outputs)
        transposed, room = table[: shape.features].T, empty_like(table.view(-1))
        weights = {"weight": room[: transposed.numel()].view_as(transposed).copy_(transposed)}
        return weights | {"bias": table[-1].clone()} if shape.intercept else weights

    def _use_theta(self, theta: float) -> None:
        if theta != (old := self._kernels).shape.theta:
            self._kernels = type(old)(replace(old.shape, theta=theta), old.seed, old.threads)
            self._base = self._trial = self._product_rows = None

    def _margins(self, batch: LinearBatch, x: Tensor) -> Tensor:
        matrix = batch.inputs.restricted(None) if isinstance(batch.inputs, View) else batch.inputs
        margins = margins_of(matrix, x, self.structure)
        return margins if batch.offsets is None else margins.add_(batch.offsets[:, None])

    def _moved(self, x: Tensor, sign: int) -> Tensor:
        if self._shift is None:
            return x
        table = x.view(self.structure.width, -1).clone()
        table[-1] += sign * torch.from_numpy(self._shift).to(x) @ table[:-1]
        return table.view(-1)

    def _known(self, x: Tensor) -> Visit | None:
        # A rank that holds the very same tensor needs no comparison; the others evaluate again.
        visits = (visit for visit in (self._base, self._trial) if visit and visit.point is x)
        return next((visit for visit in visits if visit.sample.size == self._train.total), None)

    def _visit(self, x: Tensor, sample: Sample, gradient: Tensor | None = None) -> Visit:
        visit = Visit(x, sample)
        for batch in self._train.batches(sample):
            losses, fitted = self._kernels.sweep(batch, x, gradient)
            visit.losses.append(losses)
            visit.fitted.append(fitted)
        return visit

    def _measure(self, visit: Visit, request: Gradient, sums: GradientSums) -> None:
        """Fill in the curvature and the statistics that were asked for."""
        kernels, x, kind = self._kernels, visit.point, request.curvature
        dtype = getattr(torch, request.precision) if request.precision else x.dtype
        sums.curvature = self._folded.present() if request.by_folds else None
        adders = self._adders(request, dtype, sums)
        scalars: dict[Statistic, list[Tensor]] = {
            name: [] for name in request.statistics if name != "magnitudes"
        }
        pieces, traces, rows = [], [], 0

        for batch, fitted in zip(self._train.batches(visit.sample), visit.fitted, strict=True):
            for name, parts in scalars.items():
                parts.append(self._statistic(name, batch, fitted))
            if kind is None:
                continue
            piece, trace = kernels.thin(batch, fitted, request.rate, dtype)
            traces.append(trace)
            rows += piece.matrix.rows
            if kind != "hessian":
                pieces.append(piece)
            if request.share < 1 and request.rate is not None:
                piece = kernels.thin(batch, fitted, request.rate * request.share, dtype)[0]
            for add, total in adders if piece.matrix.rows else ():
                add(total, piece)

        if kind == "rows":
            sums.sketch = self._sketch(pieces, request.features)
        if kind is not None:
            self._product_rows = None if kind == "hessian" else pieces
            sums.trace = self._added(traces)
            sums.curvature_rows = scalar(rows, x.device)
        for name, parts in scalars.items():
            setattr(sums, name, self._sum(parts))

    def _adders(
        self, request: Gradient, dtype: torch.dtype, sums: GradientSums
    ) -> list[tuple[Callable[[Tensor, HessianRows], None], Tensor]]:
        """Put zeros for each array into ``sums``, and return it beside the kernel that adds to it."""
        kernels, shape, zeros = self._kernels, self.structure, self.start.new_zeros
        adders: list[tuple[Callable[[Tensor, HessianRows], None], Tensor]] = []
        if "magnitudes" in request.statistics:
            sums.magnitudes = zeros(shape.width, 2, dtype=torch.float64)
            adders.append((kernels.add_magnitudes, sums.magnitudes))
        if request.curvature == "moments":
            wider = torch.promote_types(dtype, self.start.dtype)
            sums.moments = empty((shape.width, 2), wider, self.start.device).zero_()
            adders.append((kernels.add_moments, sums.moments))
        elif request.curvature == "gram":
            sums.curvature = zeros(shape.width, shape.width, dtype=dtype)
            adders.append((kernels.add_gram, sums.curvature))
        elif request.curvature == "hessian" and sums.curvature is None:
            shape = shape if request.features is None else shape.narrowed(len(request.features))
            sums.curvature = zeros(2 * (shape.width * shape.outputs,), dtype=dtype)
            adders.append((partial(kernels.add_hessian, features=request.features), sums.curvature))
        return adders

    def _sketch(self, pieces: list[HessianRows], features: NDArray[np.int32] | None) -> Sketch:
        shape, coupled = self.structure, self._kernels.loss.coupled
        width = shape.features if features is None else len(features)
        matrices = [self._kernels.restricted(piece.matrix, features) for piece in pieces]

        def joined(parts: list[Any], *trailing: int) -> Tensor:
            parts = [part.to(self.start.device, torch.float64) for part in parts]
            empty = self.start.new_zeros(0, *trailing, dtype=torch.float64)
            return parts[0] if len(parts) == 1 else torch.cat([empty, *parts])

        columns = shape.outputs if shape.log_link else 1
        weights = joined([piece.weights if coupled else piece.curvatures for piece in pieces], columns)
        probabilities = joined([piece.probabilities for piece in pieces], shape.outputs) if coupled else None
        # Choose dense or sparse by the whole data set's density, since all ranks must send the same form.
        if shape.row_values > _DENSE_SKETCH * shape.features:
            return Sketch(joined([matrix.dense() for matrix in matrices], width), weights, probabilities)
        parts = [
            m.csr if isinstance(m, HostSparse) else scipy.sparse.csr_array(m.dense().cpu().numpy())
            for m in matrices
        ]
        csr = (
            parts[0]
            if len(parts) == 1
            else scipy.sparse.vstack([scipy.sparse.csr_array((0, width)), *parts], "csr")
        )
        indices = (
            as_tensor(part).to(self.start.device, torch.int32) for part in (np.diff(csr.indptr), csr.indices)
        )
        return Sketch(joined([as_tensor(csr.data)]), weights, probabilities, *indices)

    def _statistic(self, name: Statistic, batch: LinearBatch, fitted: Tensor) -> Tensor:
        loss = self._kernels.loss
        if name == "squared_residuals":
            values = loss.residuals(fitted, batch.targets).square().sum(1)
        elif name == "errors":
            values = ~loss.correct(fitted, batch.targets)
        else:
            values = loss.saturated(batch.targets)
        return (values if batch.weights is None else values * batch.weights).sum(dtype=torch.float64)

    def _score(self, x: Tensor, rows: LinearRows, known: Visit | None) -> ScoreSums:
        loss, totals, correct, count = self._kernels.loss, [], [], 0
        for i, batch in enumerate(rows.everything()):
            losses, fitted = (
                (known.losses[i], known.fitted[i]) if known else self._kernels.sweep(batch, x, None)
            )
            totals.append(self._sum([losses]))
            count += len(batch)
            if self.metrics is not None and rows is self._test:
                self.metrics.add(self._margins(batch, x), batch)
            if loss.classifies:
                correct.append(loss.correct(fitted, batch.targets).count_nonzero())
        return ScoreSums(
            self._sum(totals), scalar(count, x.device), self._sum(correct) if loss.classifies else None
        )

    def _sum(self, parts: list[Tensor]) -> Tensor:
        """The float64 sum of all their values."""
        return self._added([sum_differences(part, None) for part in parts])

    def _added(self, totals: list[Tensor | float]) -> Tensor:
        total = totals[0] if len(totals) == 1 else sum(totals)
        return total if isinstance(total, Tensor) else scalar(total, self.start.device)
