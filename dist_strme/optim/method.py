"""One step of ``strme-kron``. ``fit`` and ``STRME`` are both loops over it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import torch
from torch import Tensor

from dist_strme.networks.roles import Role, Roles
from dist_strme.optim.pace import Aim, Move, Pace, Reading
from dist_strme.optim.stepper import Stepper
from dist_strme.optim.weights import Weights
from dist_strme.settings import Settings
from dist_strme.trust_region.optimizer import Iteration
from dist_strme.trust_region.radius import RadiusRule, checked_radius

ITERATE = 1.0
"""For ``Method.show``."""


class Batch(Protocol):
    """The rows of one step, over all ranks.

    Attributes:
        labels: The mean number of them in a row.
        coverage: The batch's share of all rows, or 0 if that is not known.
    """

    rows: int
    labels: float
    coverage: float

    def differentiate(self) -> list[Tensor]:
        """The gradient of the mean loss, for each of ``Weights.values``."""

    def read(self, sums: Tensor) -> Reading:
        """The mean loss and these sums, in the one read from the device that an untested step makes."""

    def before_test(self, reading: Reading, move: Move) -> None:
        """This step will be tested. The model still has the weights from before it."""

    def decrease(self) -> float:
        """By how much the step has lowered the mean loss."""


class Skipped(Exception):
    """No step was made from a batch. Without a ``reading``, the batch had no gradient at all."""

    def __init__(self, reading: Reading | None = None) -> None:
        self.reading = reading


class Method:
    """All ranks call each method together, without autograd and autocast. They decide from the same sums.

    Args:
        settings: With the defaults filled in.
        penalised, options: For each trainable parameter; see ``Stepper``.
        undoable: Whether an error in a test leaves the state exactly as it was before that step, which costs
            a copy of the weights. Otherwise the weights go back to the last point that passed a test.

    Attributes:
        aside: The iterate, while the model may show other weights.
        tested: The objective's decrease in the last step and its rounding error, if that step was tested.
    """

    def __init__(
        self,
        weights: Weights,
        roles: Roles,
        settings: Settings,
        radius_rule: RadiusRule,
        penalised: Sequence[bool],
        options: Sequence[Mapping[str, float]] = (),
        undoable: bool = False,
    ) -> None:
        self.weights, self.roles, self._radius_rule, self._undoable = weights, roles, radius_rule, undoable
        self.stepper = Stepper(
            weights.values,
            weights.own(roles.each, Role("vector", (1, 1, 1))),
            weights.own(penalised, False),
            settings.l2 or 0.0,
            weights,
            options and weights.own(options, {}),
        )
        self.pace = Pace(settings, roles)
        self.aside: list[Tensor] | None = None
        self.tested: tuple[float, float] | None = None
        self._shown: float | None = ITERATE

    def step(self, batch: Batch, tol: float = 0.0) -> Iteration:
        """Raises ``Skipped`` if the gradient is not finite, or its norm is at most ``tol``."""
        pace, stepper, self.tested = self.pace, self.stepper, None
        self.show(ITERATE)
        stepper.take(batch.differentiate())
        aim, reading = self._propose(batch, tol)
        mu = pace.mu
        radius = checked_radius(self._radius_rule, mu, reading.norm)
        move = pace.move(aim, reading, radius / reading.norm)
        if aim.tested:
            accepted, ratio = self._test(batch, aim, reading, move)
        else:
            accepted, ratio = True, None
            stepper.go(move)
            stepper.learn(move)
            self.weights.publish()
        pace.advance(aim, reading, move, accepted, ratio)
        return Iteration(batch.rows, reading.loss, reading.norm, accepted, radius, mu, ratio)

    def show(self, weight: float) -> None:
        """Have the model hold the average of the tested iterates, with this weight for the newest one."""
        if weight == self._shown:
            return
        if weight != ITERATE:
            for value, blended in zip(self.weights.values, self.blend(weight), strict=True):
                value.copy_(blended)
        elif self.aside is not None:
            torch._foreach_copy_(self.weights.values, self.aside)
            self.aside = None
        self._shown = weight
        self.weights.publish()

    def blend(self, weight: float) -> Iterator[Tensor]:
        """What ``show`` would put into the model, one parameter at a time."""
        pairs = zip(self.stepper.average, self.stand_aside(), strict=True)
        return (torch.lerp(average, iterate, weight) for average, iterate in pairs)

    def stand_aside(self) -> list[Tensor]:
        """Keep the iterate elsewhere, so that the model's weights may be overwritten. Returns it."""
        if self.aside is None:
            self.aside = self.weights.spare()
            torch._foreach_copy_(self.aside, self.weights.values)
        self._shown = None
        return self.aside

    def adopt(self) -> None:
        """The model's present weights become the iterate."""
        self.aside, self._shown = None, ITERATE

    def go_back(self, failed: bool = False) -> None:
        """To the last point that passed a test."""
        self.adopt()
        self.stepper.go_back(failed)
        self.weights.publish()

    def vectors(self) -> dict[str, list[Tensor]]:
        """Views of the state that has the weights' shapes. The rest is in ``stepper.metric`` and ``pace``."""
        stepper, iterate = self.stepper, self.aside or [value.detach() for value in self.weights.values]
        vectors = {"momentum": stepper.momentum, "average": stepper.average, "passed": stepper.passed}
        return vectors | {"iterate": iterate}

    def _propose(self, batch: Batch, tol: float) -> tuple[Aim, Reading]:
        pace = self.pace
        while True:
            aim = pace.aim(batch.coverage == 1, batch.rows, batch.labels)
            reading = batch.read(self.weights.over_owners(self.stepper.propose(aim)))
            if not pace.takes_scale(reading):
                break
        if reading.norm > tol:
            return aim, reading
        # Without labels the loss is often 0 / 0 and the gradient 0. Otherwise the last steps may be at fault.
        if math.isnan(reading.norm) and reading.gg:
            if pace.untested:
                self.go_back()
            pace.start_over()
        raise Skipped(reading)

    def _test(self, batch: Batch, aim: Aim, reading: Reading, move: Move) -> tuple[bool, float | None]:
        pace, stepper, values = self.pace, self.stepper, self.weights.values
        batch.before_test(reading, move)
        before = [value.clone() for value in values] if self._undoable and not move.first else stepper.passed
        stepper.go(move)
        if not self._undoable:
            # This frees the gradient, which a closure may also overwrite.
            stepper.learn(move)
        self.weights.publish()
        try:
            decrease = batch.decrease() + reading.penalty_decrease(move.along)
        except Exception:
            # The other ranks may not be here, so they are told of these weights only at the next ``show``.
            torch._foreach_copy_(values, before)
            self.weights.write()
            self._shown = None
            if not self._undoable:
                pace.start_over()
            raise
        if self._undoable:
            stepper.learn(move)
        self.tested = decrease, 4 * torch.finfo(values[0].dtype).eps * abs(reading.loss)
        accepted, ratio = pace.judge(reading, move, *self.tested, batch.coverage)
        if accepted:
            stepper.keep(pace.weight(aim))
            self.weights.write()
        else:
            self.go_back(failed=True)
        return accepted, ratio
