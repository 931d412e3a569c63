"""``strme-kron`` on one set of trainable parameters. All ranks see the same sums, so they step alike."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.objectives.network.parameters import penalised
from dist_strme.objectives.network.weights import weights_of
from dist_strme.optim.closure import Batches, Closure
from dist_strme.optim.groups import Groups, options_of
from dist_strme.optimize import methods
from dist_strme.optimize.kron import pace
from dist_strme.optimize.kron.pace import Aim, Move, Pace, Reading
from dist_strme.optimize.kron.roles import find_roles
from dist_strme.optimize.kron.stepper import VECTORS, Stepper
from dist_strme.optimize.optimizer import Iteration
from dist_strme.optimize.radius import PowerRadius, checked_radius
from dist_strme.settings import Settings
from dist_strme.sharded import local, whole

# Two losses of one batch at the same weights may differ by this share, and by this much.
_ROUNDING_SHARE, _ROUNDING = 1e-4, 1e-6
# A closure is refused once its loss's failures to repeat, counted twice, exceed its repeats by this.
_MOST_UNREPEATED = 6


class Skipped(Exception):
    """The batch has nothing to learn from. The message says how that shows."""


class Method:
    """Call it without autograd and autocast.

    Args:
        roles: Those of a saved state. By default they are judged on the present weights.
    """

    def __init__(
        self, model: nn.Module, settings: Settings, groups: Groups, group: Group, roles: Any = None
    ) -> None:
        self.weights = weights = weights_of(model)
        self._roles = find_roles(model, weights.parameters)
        self._roles = self._roles if roles is None else self._roles.restored(roles)
        self._settings = settings = methods.with_defaults(
            settings, pace.defaults(settings, self._roles.pretrained)
        )
        covered = penalised(model, settings.no_decay, warnings.warn)
        self.stepper = Stepper(
            weights.values, self._roles.each, covered, settings.l2 or 0.0, weights, options_of(groups, model)
        )
        self.pace = Pace(settings, self._roles)
        self.batches = Batches(model, weights.parameters, group)
        # The iterate, while the model may show other weights.
        self._aside: list[Tensor] | None = None
        self._doubts = self._unrepeated = 0

    def step(self, closure: Closure) -> Iteration:
        stepper, batches = self.stepper, self.batches
        self.show_iterate()
        if not self.batches.differentiate(closure):
            raise Skipped("the closure computed no gradient")
        stepper.take(self.weights.prepared(self.batches.gradients))
        facts = False, batches.rows, batches.labels
        reading = self._read(aim := self.pace.aim(*facts))
        if self.pace.takes_scale(reading):
            reading = self._read(aim := self.pace.aim(*facts))
        mu = self.pace.mu
        radius = checked_radius(self._settings.radius_rule or PowerRadius(), mu, reading.norm)
        move = self.pace.move(aim, reading, radius / reading.norm)
        stepper.go(move)
        # Before the test, in which the closure may overwrite the gradients.
        stepper.learn(move)
        self.weights.write()
        accepted, ratio = self._test(closure, aim, reading, move) if aim.tested else (True, None)
        self.pace.advance(aim, reading, move, accepted, ratio)
        return Iteration(self.batches.rows, reading.loss, reading.norm, accepted, radius, mu, ratio)

    def show_average(self) -> None:
        self.show_iterate()
        self._aside = [value.clone() for value in self.weights.values]
        torch._foreach_copy_(self.weights.values, self._solution(self._aside))
        self.weights.write()

    def show_iterate(self) -> None:
        """Weights that the user has changed, as by clamping or by loading others, become the iterate."""
        weights, iterate, self._aside = self.weights, self._aside, None
        if iterate is not None and (weights.are(self._solution(iterate)) or weights.are(iterate)):
            torch._foreach_copy_(weights.values, iterate)
            weights.write()
        else:
            weights.read()

    def tensors(self) -> list[dict[str, Tensor]]:
        """Views of each parameter's state. What has the parameter's shape is placed as the parameter is."""
        vectors = {name: getattr(self.stepper, name) for name in VECTORS}
        vectors["iterate"] = self._aside or [value.detach() for value in self.weights.values]
        return [
            metric | {name: self.weights.placed(i, vector[i]) for name, vector in vectors.items()}
            for i, metric in enumerate(self.stepper.metric())
        ]

    def numbers(self) -> dict[str, Any]:
        return {
            "pace": self.pace.state(),
            "roles": self._roles.state(),
            "batch": [self.batches.rows, self.batches.labels],
        }

    def restore(self, tensors: list[dict[str, Tensor]]) -> None:
        """The model stays as it is. The next step compares its weights with the iterate and the average."""
        self._aside = [torch.empty_like(value) for value in self.weights.values]
        for views, saved in zip(self.tensors(), tensors, strict=True):
            for name in views.keys() & saved.keys():
                local(views[name]).copy_(local(saved[name]))

    def _solution(self, iterate: list[Tensor]) -> list[Tensor]:
        return list(torch._foreach_lerp(self.stepper.average, iterate, self.pace.pending))

    def _read(self, aim: Aim) -> Reading:
        """The one read from the device that an untested step makes."""
        loss, *sums = torch.cat([self.batches.loss[None], self.stepper.propose(aim)]).tolist()
        reading = Reading.of(loss, sums)
        if reading.norm > 0:
            return reading
        if not self.pace.k and not all(whole(p).isfinite().all() for p in self.weights.parameters):
            raise InputError(
                "The model's weights are not finite at the starting point. Check how they are made."
            )
        # Without labels the loss is often 0 / 0 and the gradient 0. Otherwise the last steps may be at fault.
        if reading.gg and self.pace.k:
            if self.pace.untested:
                self._go_back(failed=False)
            self.pace.start_over()
        raise Skipped(
            "the loss or its gradient is not finite" if math.isnan(reading.norm) else "the gradient is 0"
        )

    def _test(self, closure: Closure, aim: Aim, reading: Reading, move: Move) -> tuple[bool, float | None]:
        try:
            fall = float(self.batches.loss - self.batches.loss_again(closure))
        except Exception:
            self._go_back(failed=False)
            self.pace.start_over()
            raise
        decrease = fall + reading.penalty_decrease(move.along)
        rounding = 4 * torch.finfo(self.weights.values[0].dtype).eps * abs(reading.loss)
        accepted, ratio = self.pace.judge(reading, move, decrease, rounding, coverage=0.0)
        if accepted:
            self.stepper.keep(self.pace.weight(aim))
            self.weights.write()
        else:
            self._go_back(failed=True)
        if self._unrepeated or not (accepted and ratio is not None and 0 < ratio < 2):
            self._require_repeatable(closure, fall, move.first)
        return accepted, ratio

    def _go_back(self, failed: bool) -> None:
        self.stepper.go_back(failed)
        self.weights.write()

    def _require_repeatable(self, closure: Closure, fall: float, from_passed: bool) -> None:
        """This takes more calls, so it is made only after 2, 4, 8 odd tests, and while it fails."""
        self._doubts += 1
        if not self._unrepeated and (self._doubts == 1 or self._doubts.bit_count() > 1):
            return
        reached = [value.clone() for value in self.weights.values]
        self._go_back(failed=False)
        try:
            known = self.batches.loss if from_passed else self.batches.loss_again(closure)
            first, again = torch.stack([known, self.batches.loss_again(closure)]).tolist()
        finally:
            torch._foreach_copy_(self.weights.values, reached)
            self.weights.write()
        if not abs(again - first) > max(_ROUNDING_SHARE * abs(first) + _ROUNDING, abs(fall) / 4):
            self._unrepeated = max(self._unrepeated - 1, 0)
            return
        self.batches.carried.search_again()
        self._unrepeated, self.pace.streak = self._unrepeated + 2, 0
        if self._unrepeated >= _MOST_UNREPEATED:
            raise InputError(
                f"The closure's loss does not repeat: at the same weights it was {first:.6g} and then "
                f"{again:.6g}, so no step can be tested. Fetch the batch and draw from generators of "
                "your own outside the closure. Keep a hidden state in an attribute of the model, or update "
                "it between steps."
            )
