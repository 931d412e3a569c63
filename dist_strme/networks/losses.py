"""Losses of a network's outputs, by name or from the user's own function."""

from collections.abc import Callable
from contextlib import nullcontext
from operator import itemgetter
from typing import Any, TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from dist_strme import nested
from dist_strme.errors import InputError, unknown_name
from dist_strme.frameworks import IGNORED
from dist_strme.loaders.rows import Batch
from dist_strme.networks.counting import Counting, nan_if_any
from dist_strme.networks.forward import Caller

LossSpec: TypeAlias = "str | Callable[[Any, Any], Tensor] | Loss"


class Loss(Caller):
    """
    Args:
        classes: Their number, or None where the targets are not class indices.

    Attributes:
        per_row: If the loss is a mean over labels and not over rows, their count in an average row. Terms
            and counts are in that unit, so that a sample's count is near its size. It cancels in the mean.
    """

    def __init__(self, classes: int | None) -> None:
        self.classes = classes
        self.per_row: float | None = None

    def counted(self, outputs: Any, batch: Batch) -> Tensor | None:
        """How many of the batch's labels count, by their class weights; None for a mean over rows."""
        return None

    def calibrate(self, per_row: float | None) -> None:
        self.per_row = per_row

    def measure(self, outputs: Any, batch: Batch) -> tuple[Tensor, Tensor | float]:
        """``terms``, and the weighted count that their sum is to be divided by."""
        return self.terms(outputs, batch), len(batch) if batch.weights is None else batch.weights.sum()

    def scores(self, outputs: Any, batch: Batch) -> Any:
        """What accuracy and metrics are computed from."""
        return getattr(outputs, "logits", outputs)

    def terms(self, outputs: Any, batch: Batch) -> Tensor:
        """A vector that sums to the batch's weighted loss: a term for each row, where the loss has them."""
        values = self.rows(outputs, batch.targets, len(batch))
        return values if batch.weights is None else values * batch.weights

    def rows(self, outputs: Any, targets: Any, count: int) -> Tensor:
        """The loss of each of the ``count`` rows."""
        raise NotImplementedError

    def correct(self, outputs: Any, batch: Batch) -> Tensor | None:
        """How many rows are classified correctly; None if the outputs are not scores of classes."""
        found, targets = nested.tensors(self.scores(outputs, batch)), batch.targets
        if not found or not isinstance(targets, Tensor):
            return None
        scores = found[0]
        if scores.numel() == targets.numel():
            hits = (scores.reshape(targets.shape) > self._threshold()) == (targets > 0)
        elif (arranged := _classes_second(scores, targets)) is not None:
            hits = arranged[0].argmax(1) == arranged[1]
        else:
            return None
        return hits.reshape(len(batch), -1).double().mean(1).sum()

    def _threshold(self) -> float:
        return 0.0


class _Elementwise(Loss):
    """A sum over a row's outputs, each with a target of its own."""

    def rows(self, outputs: Any, targets: Any, count: int) -> Tensor:
        scores = _scores(outputs, targets, count)
        if self.classes is not None and scores.shape == (count, self.classes) and targets.numel() == count:
            targets = F.one_hot(targets.reshape(count), self.classes)
        elif (self.classes or 0) > 2 or _squeezed(scores) != _squeezed(targets):
            wanted = "one output for each target" if self.classes is None else "one output for each class"
            raise _misfit(scores, targets, f"The {type(self).__name__.lower()} loss needs {wanted}.")
        values = self._values(scores.reshape(count, -1), targets.reshape(count, -1).to(scores.dtype))
        return values.sum(1)

    def _values(self, scores: Tensor, targets: Tensor) -> Tensor:
        raise NotImplementedError


class Squared(_Elementwise):
    def _values(self, scores: Tensor, targets: Tensor) -> Tensor:
        return 0.5 * (scores - targets).square()

    def _threshold(self) -> float:
        return 0.5


class Logistic(_Elementwise):
    """A row with several labels of its own has their mean loss, as in ``BCEWithLogitsLoss``."""

    def rows(self, outputs: Any, targets: Any, count: int) -> Tensor:
        values = super().rows(outputs, targets, count)
        return values if targets.numel() == count else values / (targets.numel() / count)

    def _values(self, scores: Tensor, targets: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(scores, targets, reduction="none")


class Poisson(_Elementwise):
    def _values(self, scores: Tensor, targets: Tensor) -> Tensor:
        return scores.exp() - targets * scores


class CrossEntropy(Loss):
    """Of logits. With several labels a row, as in a sequence or an image, the mean is over those that count.

    Args:
        shift: Score each position against the next one's label, for a causal language model.
    """

    def __init__(self, classes: int | None, shift: bool = False) -> None:
        super().__init__(classes)
        self._shift = shift

    def counted(self, outputs: Any, batch: Batch) -> Tensor | None:
        # Labels that were encoded as classes all count.
        if batch.targets.is_floating_point() or (self.classes is not None and batch.collated is None):
            return None
        return (self._aligned(batch.targets) != IGNORED).sum()

    def measure(self, outputs: Any, batch: Batch) -> tuple[Tensor, Tensor | float]:
        if self.per_row is None:
            return super().measure(outputs, batch)
        labels = self._aligned(batch.targets).reshape(len(batch), -1)
        terms, counts = self.terms(outputs, batch), (labels != IGNORED).sum(1)
        counts = counts if batch.weights is None else counts * batch.weights
        return terms * (labels.shape[1] / self.per_row), counts.sum(dtype=torch.float64) / self.per_row

    def _aligned(self, targets: Tensor) -> Tensor:
        return F.pad(targets[:, 1:], (0, 1), value=IGNORED) if self._shift else targets

    def rows(self, outputs: Any, targets: Any, count: int) -> Tensor:
        scores = _scores(outputs, targets, count)
        if scores.numel() == targets.numel() and self.classes == 2:
            return Logistic(None).rows(scores, targets, count)
        if targets.is_floating_point() and targets.shape == scores.shape and scores.ndim > 1:
            arranged: tuple[Tensor, Tensor] | None = scores, targets
        else:
            arranged = _classes_second(
                scores, self._aligned(targets).long(), last=self._shift or scores is not outputs
            )
        if arranged is None or arranged[0].shape[1] < (self.classes or 2):
            known = "" if self.classes is None else f", and the labels have {self.classes} classes"
            one_hot = " One-hot labels must be floating-point." * (scores.shape == targets.shape)
            raise _misfit(scores, targets, f"Cross-entropy needs one output for each class{known}.{one_hot}")
        try:
            values = _cross_entropies(*arranged)
        except IndexError as error:
            raise _misfit(scores, targets, f"It has {arranged[0].shape[1]} classes: {error}") from error
        return values if values.ndim == 1 else values.flatten(1).mean(1)


class Custom(Loss):
    """The user's ``function(outputs, targets)``: a mean, a sum, or values for each row."""

    def __init__(self, function: Callable[[Any, Any], Tensor], classes: int | None) -> None:
        super().__init__(classes)
        self._function = function
        self._from_torch = str(getattr(function, "__module__", "")).startswith("torch.nn")
        reduction = getattr(function, "reduction", None)
        self._sums = {"mean": False, "sum": True}.get(reduction) if isinstance(reduction, str) else None
        self._guarded = False

    def counted(self, outputs: Any, batch: Batch) -> Tensor | None:
        with Counting() as counting:
            value = self._value(outputs, batch.targets)
        self._guarded = counting.guarded
        return None if value.ndim or self._is_sum(value, outputs, batch.targets) else counting.count(value)

    def measure(self, outputs: Any, batch: Batch) -> tuple[Tensor, Tensor | float]:
        """The function is not shown NaN, on which a GPU's kernel may fail an assertion and end the run."""
        if self._from_torch or not (isinstance(outputs, Tensor) and outputs.is_floating_point()):
            with Counting() if self._guarded and self.per_row is None else nullcontext():
                return self._measure(outputs, batch)
        if outputs.is_cpu and not outputs.detach().sum().isnan():
            return self._measure(outputs, batch)
        terms, count = self._measure(outputs.nan_to_num(0.5, torch.inf, -torch.inf), batch)
        return terms + nan_if_any(outputs), count

    def _measure(self, outputs: Any, batch: Batch) -> tuple[Tensor, Tensor | float]:
        if self.per_row is None:
            return super().measure(outputs, batch)
        if batch.weights is None:
            total, count = self._total(outputs, batch.targets, len(batch))
            return total[None], count
        both = _each_row(lambda z, y: torch.stack(self._total(z, y, 1)), outputs, batch.targets, len(batch))
        return both[:, 0] * batch.weights, both[:, 1].detach() @ batch.weights.to(both)

    def _total(self, outputs: Any, targets: Any, rows: int) -> tuple[Tensor, Tensor]:
        """The sum that the function took the mean of, and its count."""
        with Counting() as counting:
            value = self._value(outputs, targets)
        count = counting.count(value)
        # A loss that guards against an empty batch by itself returns 0 for it.
        count = (value != 0).to(value.dtype) * rows if count is None else count / (self.per_row or 1)
        return value * count, count

    def terms(self, outputs: Any, batch: Batch) -> Tensor:
        count = len(batch)
        value = self._value(outputs, batch.targets)
        if value.ndim == 0 and _is_padding(batch.targets) and bool(value.isnan()):
            # A mean over no labels.
            return nested.tensors(outputs)[0].sum()[None] * 0
        if value.ndim and value.numel() % count == 0:
            values = value.reshape(count, -1).mean(1)
        elif batch.weights is None:
            return (value.mean() * (1 if self._is_sum(value, outputs, batch.targets) else count))[None]
        else:
            values = self.rows(outputs, batch.targets, count)
        return values if batch.weights is None else values * batch.weights

    def rows(self, outputs: Any, targets: Any, count: int) -> Tensor:
        return _each_row(lambda *row: self._value(*row).mean(), outputs, targets, count)

    def _threshold(self) -> float:
        return 0.5 if isinstance(self._function, torch.nn.BCELoss | torch.nn.MSELoss) else 0.0

    def _value(self, outputs: Any, targets: Any) -> Tensor:
        if self._from_torch and isinstance(outputs, Tensor) and isinstance(targets, Tensor):
            # (b, 1) against (b,) would broadcast to (b, b) and quietly fit the mean. A function that the
            # user wrote may allow for that itself, so it gets the targets as they are.
            column = targets.is_floating_point() and outputs.numel() == targets.numel() == len(targets)
            targets = targets.reshape(outputs.shape) if column else targets
        try:
            value = self._function(outputs, targets)
        except (RuntimeError, ValueError):
            # BCELoss and torch.distributions raise on NaN, where a trial step must only be rejected.
            broken = [t for t in nested.tensors(outputs) if not bool(t.isfinite().all())]
            if not broken:
                raise
            return broken[0].sum() * torch.nan
        if not isinstance(value, Tensor):
            raise InputError(f"The loss must return a tensor, not {type(value).__name__}.")
        return value

    def _is_sum(self, value: Tensor, outputs: Any, targets: Any) -> bool:
        """Found once, by giving the function every row twice: a mean stays and a sum doubles."""
        if self._sums is None and 0 < abs(once := float(value.detach().mean())) < torch.inf:
            with torch.no_grad():
                pair = (outputs, targets)
                try:
                    self._sums = abs(float(self._value(*nested.joined(pair, pair)).mean()) / once - 2) < 1e-2
                except (RuntimeError, ValueError, IndexError):
                    self._sums = False
        return bool(self._sums)


_NAMED: dict[str, type[Loss]] = {
    "cross-entropy": CrossEntropy,
    "logistic": Logistic,
    "squared": Squared,
    "poisson": Poisson,
}


def make_loss(loss: LossSpec, classes: int | None) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if callable(loss):
        return Custom(loss, classes)
    if loss not in _NAMED:
        raise unknown_name("loss", loss, _NAMED)
    return _NAMED[loss](classes)


def _each_row(function: Callable[[Any, Any], Tensor], outputs: Any, targets: Any, count: int) -> Tensor:
    """The function's values on batches of one row, stacked."""
    try:
        return torch.vmap(lambda *row: function(*nested.mapped(lambda t: t[None], row)))(outputs, targets)
    except (RuntimeError, ValueError):
        # vmap cannot follow a function that branches on its data.
        rows = (nested.mapped(itemgetter(slice(row, row + 1)), (outputs, targets)) for row in range(count))
        return torch.stack([function(*row) for row in rows])


def with_rows(outputs: Tensor, count: int) -> Tensor:
    """A model that ends in ``squeeze()`` also drops a batch dimension of one. This puts it back."""
    return outputs[None] if count == 1 and (outputs.ndim == 0 or len(outputs) != 1) else outputs


def _scores(outputs: Any, targets: Any, count: int) -> Tensor:
    scores = getattr(outputs, "logits", outputs)
    if not isinstance(scores, Tensor) or not isinstance(targets, Tensor):
        raise InputError(
            f"A named loss needs one tensor of outputs and one of targets, not {type(outputs).__name__} "
            f"and {type(targets).__name__}. Pass a function as the loss."
        )
    scores = with_rows(scores, count)
    if scores.ndim == 0 or len(scores) != count:
        raise _misfit(scores, targets, "The first dimension of the output must be the rows.")
    return scores


def _classes_second(scores: Tensor, targets: Tensor, last: bool = False) -> tuple[Tensor, Tensor] | None:
    """Scores as (rows, classes, ...) and labels as (rows, ...), if the shapes allow it.

    Where both would fit, the classes are the second dimension unless they are known to be the ``last``.
    """
    if scores.ndim < 2:
        return None
    if last and scores.shape[:-1] == targets.shape:
        return scores.movedim(-1, 1), targets
    if targets.numel() == len(scores) and max(scores.shape[1:]) == scores[0].numel():
        return scores.flatten(1), targets.reshape(-1)
    if scores.shape[:1] + scores.shape[2:] == targets.shape:
        return scores, targets
    return (scores.movedim(-1, 1), targets) if scores.shape[:-1] == targets.shape else None


def _cross_entropies(scores: Tensor, targets: Tensor) -> Tensor:
    """Where the classes are last in memory, torch would copy the scores and then stride through them."""
    if scores.ndim > 2 and scores.stride(1) == 1 and not targets.is_floating_point():
        return _cross_entropies(scores.movedim(1, -1).flatten(0, -2), targets.flatten()).view(targets.shape)
    return F.cross_entropy(scores, targets, reduction="none", ignore_index=IGNORED)


def _is_padding(targets: Any) -> bool:
    """Whether they are sequences or images of class indices, none of which counts."""
    several = isinstance(targets, Tensor) and targets.ndim > 1 and targets.dtype == torch.int64
    return several and bool((targets == IGNORED).all())


def _squeezed(tensor: Tensor) -> list[int]:
    return [size for size in tensor.shape if size != 1]


def _misfit(scores: Tensor, targets: Tensor, advice: str) -> InputError:
    return InputError(
        f"The model's output of shape {tuple(scores.shape)} does not fit the labels of shape "
        f"{tuple(targets.shape)}. {advice}"
    )
