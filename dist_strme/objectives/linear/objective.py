"""One shard's sums for a linear model."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.objectives.base import Objective, scalar
from dist_strme.objectives.linear.compiled import NativeKernels
from dist_strme.objectives.linear.curvature import CurvatureSums
from dist_strme.objectives.linear.kernels import Kernels
from dist_strme.objectives.linear.visit import Visit, total
from dist_strme.objectives.native.library import find
from dist_strme.objectives.rows import Rows
from dist_strme.optimize.oracle import Sample, Sums
from dist_strme.optimize.problem import LinearShape
from dist_strme.permutation import mix

# A block of dense rows is still in the cache when its residuals come back to it.
_HOST_VALUES = 1 << 20
_DEVICE_VALUES = 1 << 26


class LinearObjective(Objective):
    """See ``Objective``. Working memory is a few numbers for each row and output.

    Args:
        shift: What has been subtracted from each feature. x's intercepts make up for it, and those of
            ``start`` as given and of ``weights`` do not.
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
    ) -> None:
        self.structure, self._shift = shape, shift
        self.start = self._moved(start, 1)
        self.penalised = shape.features * shape.outputs
        self._train, self._test = train, test
        self._kernels = (Kernels if find() is None else NativeKernels)(shape, mix(seed, 1))
        self._curvature = CurvatureSums(self._kernels)
        values = _HOST_VALUES if train.device.type == "cpu" else _DEVICE_VALUES
        row_values = shape.outputs + (shape.features if getattr(train, "dense", True) else 0)
        self._most = micro_batch or max(values // row_values, 256)
        self._base: Visit | None = None
        self._trial: Visit | None = None

    def gradient(self, x: Tensor, sample: Sample, **options: Any) -> Sums:
        """See ``Objective``, and ``CurvatureSums.sums`` for further options.

        Options:
            known: ``trial`` or ``base``, if ``x`` was that point on this sample. No gradient is returned.
        """
        known = options.pop("known", None)
        visit = {"trial": self._trial, "base": self._base}.get(known)
        self._base = self._trial = self._curvature.pieces = None
        sums = {} if known else {"gradient": torch.zeros_like(x)}
        self._base = visit = visit or self._visit(x, sample, sums.get("gradient"))
        sums["loss"] = self._sum(visit.losses)
        if options:
            sums |= self._curvature.sums(visit, self._train.batches(sample, self._most), **options)
        return sums

    def trial(self, point: Tensor, sample: Sample, before: int, gradient: bool, **options: Any) -> Sums:
        assert self._base is not None
        base, earlier = self._base, Sample(before, sample.size)
        self._trial = None
        sums = {"gradient": torch.zeros_like(point)} if gradient else {}
        if gradient and sample != base.sample:
            self._visit(point, base.sample, sums["gradient"])
        old = base if earlier == base.sample else self._visit(base.point, earlier)
        self._trial = new = self._visit(
            point, sample, sums.get("gradient") if sample == base.sample else None
        )
        if earlier == sample:
            sums["decrease"] = self._sum([f0 - fd for f0, fd in zip(old.losses, new.losses, strict=True)])
        else:
            sums["decrease"] = self._sum(old.losses) - self._sum(new.losses)
        return sums

    def product(self, vector: Tensor, sample: Sample) -> Sums:
        """``product``: the Hessian at the base point times ``vector``, on the rows last drawn for it."""
        assert self._base is not None
        if self._curvature.pieces is None:
            self._curvature.sums(self._base, self._train.batches(sample, self._most), "products")
        return self._curvature.product(vector)

    def evaluate(self, x: Tensor, sample: Sample) -> Sums:
        sums: Sums = {}
        loss = self._kernels.loss
        for part, rows in (("train", self._train), ("test", self._test)):
            if rows is None:
                continue
            known = self._known(x) if part == "train" else None
            totals, correct, count = [], [], 0
            for index, batch in enumerate(rows.everything(self._most)):
                losses, fitted = (
                    (known.losses[index], known.fitted[index])
                    if known
                    else self._kernels.sweep(batch, x, None)
                )
                totals.append(self._sum([losses]))
                count += len(batch)
                if loss.classifies:
                    correct.append(loss.correct(fitted, batch.targets).count_nonzero())
            sums |= {f"{part}_loss": self._sum(totals), f"{part}_rows": scalar(count, x.device)}
            if loss.classifies:
                sums[f"{part}_correct"] = self._sum(correct)
        return sums

    def weights(self, x: Tensor) -> dict[str, Tensor]:
        shape = self.structure
        table = self._moved(x, -1).cpu().view(shape.width, shape.outputs)
        weights = {"weight": table[: shape.features].T.clone(memory_format=torch.contiguous_format)}
        return weights | {"bias": table[-1].clone()} if shape.intercept else weights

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
        for batch in self._train.batches(sample, self._most):
            losses, fitted = self._kernels.sweep(batch, x, gradient)
            visit.losses.append(losses)
            visit.fitted.append(fitted)
        return visit

    def _sum(self, parts: list[Tensor]) -> Tensor:
        return total(parts, self.start.device)
