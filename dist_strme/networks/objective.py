"""Sums of a network's losses and their derivatives over one shard."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from dist_strme.data import Gather
from dist_strme.errors import InputError
from dist_strme.loaders.rows import Batch, Rows
from dist_strme.loaders.streams import StreamRows
from dist_strme.loaders.whole_batches import WholeBatches
from dist_strme.native.buffers import keep_freed_memory
from dist_strme.networks import batch_norm
from dist_strme.networks.checks import check, first_rows, labels_in_a_row
from dist_strme.networks.feed import Feed
from dist_strme.networks.forward import Forward
from dist_strme.networks.losses import LossSpec, make_loss
from dist_strme.networks.micro_batches import Halving, memory_of, micro_batch_size
from dist_strme.networks.own_loss import OwnLoss
from dist_strme.networks.parameters import FlatParameters
from dist_strme.networks.precision import Arithmetic, Call
from dist_strme.networks.roles import find_roles
from dist_strme.networks.scoring import score
from dist_strme.sharded import is_sharded
from dist_strme.trust_region.objective import Objective, scalar
from dist_strme.trust_region.requests import (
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
    Value,
)

# BatchNorm is measured on this share of the rows, within limits. The fewest give a mean to 4% of its
# deviation, as torch's running average over batches of 32 does, and the most to 1%.
_NORMALISATION_SHARE = 1 / 16
_NORMALISATION_ROWS = (600, 10_000)
# A loss of the whole batch may compare all its rows with each other.
_OWN_LOSS_ROWS = 256
_PROBED_SCALE = 1.1

Backward: TypeAlias = Callable[[Tensor, bool], None]
"""Takes the gradient of a batch's loss, and is told whether that batch is the sample's last."""


@dataclass(frozen=True)
class _Losses:
    """Of this shard's rows of a sample: float64 terms, and their count unless that is the number of rows."""

    terms: Tensor
    count: Tensor | None

    def summed(self, gradient: Tensor | None = None) -> GradientSums:
        sums = GradientSums(self.terms.sum(), gradient)
        sums.count = self.count
        return sums


@dataclass(frozen=True)
class _Base:
    point: Tensor
    sample: Sample
    losses: _Losses
    arithmetic: Arithmetic
    own_masks: bool
    piece_rows: int | None


class NetworkObjective(Objective):
    """Any module, by autograd. It has the use of the module until ``close``.

    Args:
        module: On the rows' device, in the run's type but for frozen weights in bfloat16.
        loss: A name, or ``function(outputs, targets)`` that returns a mean, a sum or values for each row,
            or a ``Loss``.
        classes: Their number; None unless the targets are class indices.
        micro_batch: The most rows that are evaluated at once. None chooses by the device's memory.
        precision, compile: See ``Arithmetic``.

    Attributes:
        warnings: About the model and the loss.
        writes_parameters: Whether ``forward`` does so, as far as ``agree_on_roles`` can tell.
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
        precision: str = "float32",
        compile: bool = False,
    ) -> None:
        if train.device.type == "cpu":
            keep_freed_memory()
        self._loss, self._halving = make_loss(loss, classes), Halving(train.device)
        uncompiled = Arithmetic(module, self._loss.call, train.device, precision)
        self._plain = self._of_trial = Arithmetic(module, self._loss.call, train.device)
        first = self._tried_on(first_rows(train))
        self.warnings: list[str] = []

        if first is not None:
            self.warnings = self._halving.until_it_fits(
                lambda: check(module, loss, self._piece_of(first), classes, uncompiled, self._plain)
            )
        if compile and isinstance(loss, OwnLoss) and loss.differentiates:
            raise InputError("torch.compile cannot train a loss that takes derivatives. Leave out compile.")
        self._arithmetic = Arithmetic(module, self._loss.call, train.device, precision, compile)
        self._train, self._test = train, test
        self.parameters = self._parameters_of(module)
        self._forward = Forward(module, train.device, seed, self._loss, uncompiled)
        self._base: _Base | None = None
        self._before = _Losses(self.parameters.flat.new_zeros(0, dtype=torch.float64), None)
        self.writes_parameters = False
        self._trained = [(name, p, p.requires_grad) for name, p in module.named_parameters()]
        self._last_point: Tensor | None = None
        self.start = self.parameters.flat.clone()
        self.structure = find_roles(module, self.parameters.parameters)
        self._sized_for = None if micro_batch else memory_of(train.device)[1]
        rows = micro_batch or self._halving.until_it_fits(
            lambda: micro_batch_size(self._forward, self._piece_of(first), train.device)
        )
        if micro_batch is None and isinstance(loss, OwnLoss):
            rows = min(rows, _OWN_LOSS_ROWS)
        self._feed = self._new_feed(train, rows, self._halving, bool(self._forward.batch_norms))

    @property
    def micro_batch(self) -> int:
        return self._feed.micro_batch

    def calibrate(self, gather: Gather) -> None:
        """On all ranks: agree, from the first rows of the data, on what the loss is a mean over."""

        def counts(head: Batch) -> list[Any]:
            with self._forward.evaluating(), torch.enable_grad():
                return [
                    self._loss.counted(self._forward(each, 0), each) for each in self._halving.cut([head])
                ]

        found = None
        if (head := self._tried_on(self._train.head())) is not None:
            head = head if head.collated is not None else batch_norm.at_least_two(head)
            counted = [
                count for count in self._halving.until_it_fits(partial(counts, head)) if count is not None
            ]
            per_row = float(sum(counted)) / len(head) or 1.0 if counted else None
            found = per_row, labels_in_a_row(head, per_row), self.micro_batch
        answers = gather(found)
        (per_row, *_), (self.labels, *_), sizes = zip(*filter(None, answers), strict=True)
        self._loss.calibrate(per_row)
        self._feed.micro_batch = min(sizes)
        if len(answers) > 1 and batch_norm.synchronises(self._forward, self._train.device):
            self._feed.keep_in_step(gather)

    def agree_on_roles(self, gather: Gather) -> None:
        """On all ranks: take rank 0's roles, and see whether a forward pass writes into the parameters."""
        writes = any(getattr(part, "max_norm", None) for part in self._forward.module.modules())
        if (head := self._train.head()) is not None:

            def forward() -> None:
                batch = next(self._feed.in_pieces([head]))
                with torch.no_grad(), self._forward.arithmetic.products():
                    self._measure(batch, Sample(0, len(batch)))

            # Somewhat larger weights show a clamp that the present ones already obey.
            size = self.parameters.flat.mul_(_PROBED_SCALE).norm()
            self._halving.until_it_fits(forward)
            writes = writes or bool(self.parameters.flat.norm() != size)
        self.parameters.load(self.start)
        structures, writers = zip(*gather((self.structure, writes)), strict=True)
        self.structure, self.writes_parameters = structures[0], any(writers)

    def train_in_place(self) -> Tensor:
        """The tensor that the module's parameters are views of, for a method that changes it itself.

        It takes the place of ``start``. Such a method calls ``advance`` after each step that stands.
        """
        self.start = self.parameters.flat
        return self.start

    def advance(self) -> None:
        """Keep what the last gradient's forward pass did to the buffers."""
        buffers = self._forward.buffers
        buffers.commit(buffers.pending)
        buffers.pending = {}

    def gradient(self, x: Tensor, request: Gradient, backward: Backward | None = None) -> GradientSums:
        """With ``backward`` the gradient goes there, and is not in the answer."""
        if not self._feed.abandoned:
            self._refuse_unfreezing()
        sample, buffers = request.sample, self._forward.buffers
        if buffers.pending and self._last_point is not None and not torch.equal(x, self._last_point):
            self.advance()
        arithmetic = self._arithmetic
        losses, gradient = self._differentiate(x, sample, arithmetic, backward)
        buffers.pending = self._forward.changed
        self._base = _Base(x, sample, losses, arithmetic, arithmetic.drew_own_masks(), self._halving.most)
        self._last_point = None if x is self.parameters.flat else x
        sums = losses.summed(gradient)
        if request.curvature == "hessian":
            sums.curvature = self._hessian(sample)
            sums.curvature_rows = scalar(self._feed.held(sample), x.device)
        return sums

    def value(self, x: Tensor, request: Value) -> GradientSums:
        return self._losses(x, request.sample, self._plain).summed()

    def trial(self, point: Tensor, request: Trial) -> TrialSums:
        self.before_step(request)
        return self.after_step(point, request)

    def before_step(self, request: Trial) -> None:
        """The first half of a trial, for which the base point must still be unchanged."""
        base, earlier = self._base_point(), Sample(request.before, request.sample.size)
        self._of_trial = base.arithmetic if base.own_masks else base.arithmetic.for_test(request.margin)
        known = earlier == base.sample and self._of_trial.rounding == base.arithmetic.rounding
        # Smaller pieces draw other dropout masks.
        known = known and base.piece_rows == self._halving.most
        self._before = base.losses if known else self._losses(base.point, earlier, self._of_trial)

    def after_step(self, point: Tensor, request: Trial) -> TrialSums:
        base, old, sample = self._base_point(), self._before, request.sample
        gradient = None
        if request.gradient:
            new, gradient = self._differentiate(point, base.sample, self._arithmetic)
        if not request.gradient or sample != base.sample or self._arithmetic.rounding:
            new = self._losses(point, sample, self._of_trial)
        if request.before == sample.start:
            paired = len(old.terms) == len(new.terms)
            sums = TrialSums(
                (old.terms - new.terms).sum() if paired else old.terms.sum() - new.terms.sum(), gradient
            )
        else:
            sums = TrialSums(old.terms.sum() - new.terms.sum(), gradient)
            sums.before = None if old.count is None else old.summed()
        sums.count = new.count
        return sums

    def product(self, vector: Tensor, request: Product) -> ProductSums:
        self.parameters.load(self._base_point().point)
        sample, total = request.sample, torch.zeros_like(vector)
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
            for batch in self._feed.training(sample):
                total += self.parameters.gradient(self._slope(batch, sample) @ vector)
        return ProductSums(total, scalar(self._feed.held(sample), vector.device))

    def evaluate(self, x: Tensor, request: Evaluate) -> EvaluationSums:
        self.parameters.load(x)
        with self._forward.evaluating():
            none = ScoreSums(scalar(0.0, x.device), scalar(0.0, x.device))
            test = self._score(self._test, None) if request.test and self._test is not None else None
            sample = request.sample if 0 < request.sample.size < (self._train.total or 0) else None
            return EvaluationSums(self._score(self._train, sample) if request.train else none, test)

    def settle(self, ask: Ask, x: Tensor) -> None:
        if batch_norm.tracked(self._forward):
            (fewest, most), total = _NORMALISATION_ROWS, self._train.total
            rows = min(total, max(fewest, int(total * _NORMALISATION_SHARE)), most) if total else most
            ask(Normalise(Sample(0, rows)), x)

    def normalise(self, x: Tensor, request: Normalise) -> NormalisationSums:
        """The moments of each BatchNorm layer's input, which ``reduced`` makes its running statistics."""
        self.parameters.load(x)
        # A stream cannot go back to its beginning, but it keeps its first rows.
        sample = None if isinstance(self._train, StreamRows) else request.sample
        return batch_norm.moments(self._forward, self._feed.training(sample))

    def attempt(self) -> AbstractContextManager[None]:
        return self._halving.attempt()

    def abandon_rows(self) -> bool:
        if not self._feed.abandon():
            return False
        self._before = self._joined([])
        if self._base is not None:
            self._base = replace(self._base, losses=self._joined([]))
        return True

    def reduced(self, sums: Sums) -> None:
        super().reduced(sums)
        if isinstance(sums, NormalisationSums):
            batch_norm.adopt(self._forward, sums)

    def weights(self, x: Tensor) -> dict[str, Tensor]:
        self.parameters.load(x)
        return {
            name: value.detach().to("cpu", copy=True) if isinstance(value, Tensor) else copy.deepcopy(value)
            for name, value in self._forward.module.state_dict().items()
            if not is_sharded(value)
        }

    def state(self) -> dict[str, Any]:
        buffers = self._forward.buffers
        point = self._last_point if buffers.pending else None
        state: dict[str, Any] = {
            "committed": dict(buffers.committed),
            "pending": dict(buffers.pending),
            "point": point,
        }
        state["layers"] = self.structure.state()
        state["micro_batch"] = {"rows": self.micro_batch, "memory": self._sized_for}
        return state

    def restore(self, state: dict[str, Any]) -> None:
        if "layers" in state:
            self.structure = self.structure.restored(state["layers"])
        # The free memory varies, and with it the default. On a like device a run keeps the one that it had.
        if self._sized_for is not None and state.get("micro_batch", {}).get("memory") == self._sized_for:
            self._feed.micro_batch = state["micro_batch"]["rows"]
        self._forward.buffers.commit(state["committed"])
        self._forward.buffers.pending = dict(state["pending"])
        self._last_point = None if state["point"] is None else state["point"].to(self.start.device)

    def close(self) -> None:
        if isinstance(self._train, WholeBatches):
            self._train.close()
        self._forward.release()
        self.parameters.release()

    def _tried_on(self, batch: Batch | None) -> Batch | None:
        """The rows on which this rank tries the model, given its own first ones."""
        return batch

    def _parameters_of(self, module: nn.Module) -> FlatParameters:
        return FlatParameters(module)

    def _new_feed(self, *arguments: Any) -> Feed:
        return Feed(*arguments)

    def _base_point(self) -> _Base:
        if self._base is None:
            raise RuntimeError("Ask for a gradient first: it sets the base point.")
        return self._base

    def _piece_of(self, batch: Batch | None) -> Batch | None:
        return None if batch is None else next(self._halving.cut([batch]))

    def _measure(
        self, batch: Batch, sample: Sample, call: Call | None = None
    ) -> tuple[Tensor, Tensor | float]:
        return self._loss.measure(self._forward(batch, sample.start, call), batch)

    def _losses(self, x: Tensor, sample: Sample, arithmetic: Arithmetic) -> _Losses:
        self.parameters.load(x)
        with torch.no_grad(), arithmetic.products():
            return self._joined(
                [self._measure(batch, sample, arithmetic.call) for batch in self._feed.training(sample)]
            )

    def _differentiate(
        self,
        x: Tensor,
        sample: Sample,
        arithmetic: Arithmetic,
        backward: Backward | None = None,
    ) -> tuple[_Losses, Tensor | None]:
        self.parameters.load(x)
        parts, total = [], None
        with torch.enable_grad(), arithmetic.products():
            for batch, last in self._feed.with_last(sample):
                outputs = self._forward(batch, sample.start, arithmetic.call)
                terms, count = self._loss.measure(outputs, batch)
                loss = terms.sum()
                if backward is not None:
                    backward(loss, last)
                else:
                    gradient = self.parameters.gradient(loss)
                    total = gradient if total is None else total.add_(gradient)
                parts.append((terms.detach(), count))
        return self._joined(parts), torch.zeros_like(x) if total is None and backward is None else total

    def _joined(self, parts: list[tuple[Tensor, Tensor | float]]) -> _Losses:
        terms = (torch.cat([terms for terms, _ in parts]) if parts else self.start[:0]).double()
        if self._loss.per_row is None and not isinstance(self._train, WholeBatches):
            return _Losses(terms, None)
        return _Losses(terms, scalar(0.0, terms.device) + sum(count for _, count in parts))

    def _slope(self, batch: Batch, sample: Sample) -> Tensor:
        """The batch's gradient, which can be differentiated again."""
        return self.parameters.gradient(
            self._measure(batch, sample, self._plain.call)[0].sum(), create_graph=True
        )

    def _hessian(self, sample: Sample) -> Tensor:
        total = self.start.new_zeros(len(self.start), len(self.start))
        # The fused attention kernels have no second derivative.
        with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH):
            for batch in self._feed.training(sample):
                self.parameters.add_jacobian(total, self._slope(batch, sample))
        return total

    def _refuse_unfreezing(self) -> None:
        if name := next((name for name, p, trained in self._trained if p.requires_grad != trained), None):
            raise InputError(
                f"requires_grad of {name} changed during the run, which cannot change what it trains. "
                "Make the change between two calls of fit."
            )

    def _score(self, rows: Rows, sample: Sample | None) -> ScoreSums:
        metrics = self.metrics if rows is self._test else None
        return score(self._forward, self._loss, self._feed.scoring(rows, sample), rows.device, metrics)
