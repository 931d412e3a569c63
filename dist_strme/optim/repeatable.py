"""Refuses a closure whose loss does not repeat at the same weights, since no step could be tested on it."""

import torch

from dist_strme.errors import InputError
from dist_strme.optim.closure import Batches
from dist_strme.optim.method import Method
from dist_strme.trust_region.optimizer import Iteration

# Two losses of one batch at the same weights may differ by this share, and by this much.
_ROUNDING_SHARE, _ROUNDING = 1e-4, 1e-6
# A closure is refused once its loss's failures to repeat, counted twice, exceed its repeats by this.
_MOST_UNREPEATED = 6


class Repeatability:
    """A check takes more calls of the closure. It is made after 2, 4, 8 odd tests, and while it fails."""

    def __init__(self) -> None:
        self._doubts = self._unrepeated = 0

    def after(self, step: Iteration, method: Method, batches: Batches) -> None:
        is_usual = step.accepted and step.ratio is not None and 0 < step.ratio < 2
        if method.tested is None or (is_usual and not self._unrepeated):
            return
        self._doubts += 1
        if not self._unrepeated and (self._doubts == 1 or self._doubts.bit_count() > 1):
            return
        reached = [value.clone() for value in method.weights.values]
        method.go_back()
        try:
            known = batches.loss if batches.from_passed else batches.loss_again()
            first, again = torch.stack([known, batches.loss_again()]).tolist()
        finally:
            torch._foreach_copy_(method.weights.values, reached)
            method.weights.publish()
        if not abs(again - first) > max(_ROUNDING_SHARE * abs(first) + _ROUNDING, abs(method.tested[0]) / 4):
            self._unrepeated = max(self._unrepeated - 1, 0)
            return
        batches.carried.search_again()
        self._unrepeated, method.pace.streak = self._unrepeated + 2, 0
        if self._unrepeated >= _MOST_UNREPEATED:
            raise InputError(
                f"The closure's loss does not repeat: at the same weights it was {first:.6g} and then "
                f"{again:.6g}, so no step can be tested. Fetch the batch and draw from generators of "
                "your own outside the closure. Keep a hidden state in an attribute of the model, or update "
                "it between steps."
            )
