"""Finds out what a user's loss divided by, so that its means over batches add up to the mean of a sample."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dist_strme.frameworks import IGNORED

_SUMS = frozenset({torch.sum, Tensor.sum, torch.count_nonzero, Tensor.count_nonzero})
_CLAMPS = frozenset({torch.clamp, Tensor.clamp, torch.clamp_min, Tensor.clamp_min, torch.clip, Tensor.clip})
_DIVISIONS = frozenset({torch.div, Tensor.div, Tensor.__truediv__, torch.true_divide})


def nan_if_any(values: Tensor) -> Tensor:
    """NaN if any of the values is NaN, and else 0. It does not wait for the device."""
    return torch.where(values.isnan().any(), torch.nan, 0.0)


class Counting(TorchFunctionMode):
    """Watches the torch calls of a loss for two kinds of mean.

    One is ``cross_entropy`` or ``nll_loss``, which divide by the weight of the labels that are not ignored.
    The other is a sum over a sum, as in ``(losses * mask).sum() / mask.sum()``. While it watches, a mean over
    nothing is 0 and not NaN, and ``binary_cross_entropy`` gives NaN for NaN. On a GPU that function would
    otherwise fail an assertion, which ends the process, where a step should only be rejected.

    Attributes:
        scores: The input of the last ``cross_entropy`` or ``nll_loss``.
        guarded: Whether ``binary_cross_entropy`` was called.
    """

    def __init__(self) -> None:
        super().__init__()
        self.scores: Tensor | None = None
        self.guarded = False
        self._label_counts: list[Tensor] = []
        self._sums: list[Tensor] = []
        self._unclamped: dict[int, Tensor] = {}
        self._quotient: tuple[Tensor, Tensor] | None = None

    def count(self, value: Tensor) -> Tensor | None:
        """What the loss ``value`` is a mean over; None if that was not seen."""
        if self._quotient is not None and value is self._quotient[0]:
            return self._quotient[1].to(value.dtype)
        return self._label_counts[0].to(value.dtype) if len(self._label_counts) == 1 else None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is F.cross_entropy or func is F.nll_loss:
            return self._label_loss(func, *args, **kwargs)
        if func is F.binary_cross_entropy:
            self.guarded, chances = True, args[0]
            return func(chances.nan_to_num(0.5), *args[1:], **kwargs) + nan_if_any(chances)
        from_sum = bool(self._sums and args) and self._is_sum(args[0])
        if from_sum and func in _DIVISIONS and not kwargs and self._is_sum(args[1]):
            total, count = args
            result = total / torch.where((count == 0) & (total == 0), 1, count)
            self._quotient = None if count.requires_grad else (result, self._unclamped.get(id(count), count))
            return result
        result = func(*args, **kwargs)
        # A sum stays one through clamp, float or the addition of a small constant.
        if (from_sum or func in _SUMS) and isinstance(result, Tensor) and result.ndim == 0:
            self._sums.append(result)
            if from_sum and func in _CLAMPS:
                self._unclamped[id(result)] = args[0]
        return result

    def _is_sum(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.ndim == 0 and any(value is each for each in self._sums)

    def _label_loss(
        self, func: Callable[..., Tensor], scores: Tensor, labels: Tensor, **options: Any
    ) -> Tensor:
        self.scores = scores
        legacy = options.get("size_average") is not None or options.get("reduce") is not None
        if legacy or options.get("reduction") != "mean" or labels.is_floating_point():
            result = func(scores, labels, **options)
            self._sums += [result] if options.get("reduction") == "sum" else []
            return result
        total = func(scores, labels, **options | {"reduction": "sum"})
        counted, weight = labels != options.get("ignore_index", IGNORED), options.get("weight")
        count = counted.sum() if weight is None else (weight[(labels * counted).long()] * counted).sum()
        self._label_counts.append(count)
        return total / torch.where(count == 0, 1, count)
