"""One rank's part of x, with all that ``strme-kron`` keeps of it in ``fit``."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, Protocol

import torch
from torch import Tensor

from dist_strme.optimize.kron import constants
from dist_strme.optimize.kron.metric import widest_block
from dist_strme.optimize.kron.pace import Aim, Move, Reading
from dist_strme.optimize.kron.roles import Role, Roles
from dist_strme.optimize.kron.stepper import Placement, Stepper
from dist_strme.optimize.problem import Penalty
from dist_strme.optimize.requests import Gradient, GradientSums, Sums, Trial, TrialSums

# In a checkpoint of format 2, "momentum" is of the solved gradients, and of no use.
_SAVED_AS = {"momentum": "gradients", "average": "average", "passed": "passed"}
# Moving an entry of x and keeping its state costs about as much as so many operations in a product.
_ENTRY_COST = 256


@dataclass(frozen=True)
class Holding:
    """What one owner has: some whole parameters, or with sharded weights some rows of every parameter.

    Attributes:
        numbers: Of those parameters.
        weights: The model's own values. The owner changes them in place.
        firsts: The place in x at which each of them begins.
        reports: Whether this owner reports the sums. Of owners that all find the same ones, one does.
        saves: Whether it writes its state. Of owners that all have the same one, one does.
    """

    numbers: list[int]
    weights: list[Tensor]
    firsts: list[int]
    placement: Placement | None = None
    reports: bool = True
    saves: bool = True


class Network(Protocol):
    """The model and the other owners, as one owner sees them. All owners make the same calls."""

    def gradient(self, request: Gradient) -> GradientSums:
        """The sums over all rows, without the gradient."""

    def mean_gradient(self, count: Tensor | float) -> list[Tensor]:
        """Once after ``gradient``: this owner's part of it, divided by ``count``."""

    def spare(self) -> list[Tensor]:
        """Room for a copy of this owner's weights. The next gradient may overwrite it."""

    def trial(self, request: Trial, move: Callable[[], None]) -> TrialSums:
        """This rank's sums for the step that ``move`` makes."""

    def advance(self) -> None:
        """A step stands."""

    def publish(self) -> None:
        """Have the model on every rank compute with the weights that the owners have."""

    def spread(self) -> None:
        """Give every rank the coordinator's point."""

    def read(self, own: Tensor, common: list[Tensor]) -> list[float]:
        """For the coordinator: the ``own`` numbers summed over the ranks, and then the ``common`` ones."""


class Owner:
    """
    Args:
        undoable: Whether a trial that raises an error can always be undone exactly. That takes a copy of x.

    Attributes:
        stepper: None if this owner has no parameter.
        covered: For each of its parameters, whether the penalty covers it.
        more: Further copies of the weights, by name, which checkpoints are to hold.
    """

    def __init__(
        self, network: Network, roles: Roles, holding: Holding, penalty: Penalty, undoable: bool
    ) -> None:
        self.network, self._holding, self._undoable = network, holding, undoable
        starts, self._weights = roles.starts, holding.weights
        self._starts = [starts[i] for i in holding.numbers]
        ranges = [range(starts[-1])[part] for part in penalty.covered]
        self.covered = covered = [any(at in each for each in ranges) for at in self._starts]
        own = [roles.each[i] for i in holding.numbers]
        self.stepper = Stepper(self._weights, own, covered, penalty.l2, holding.placement) if own else None
        self.more: dict[str, list[Tensor]] = {}
        # The iterate, while the model shows other weights.
        self._aside: list[Tensor] | None = None
        self._shown: float | None = 1.0
        self._has_average = False
        self._loss = torch.zeros(())
        self._before_trial: list[Tensor] | None = None

    def survey(self, request: Gradient, aim: Aim) -> Reading:
        self.show(1.0)
        sums = self.network.gradient(request)
        count = _divisor(sums, request.sample.size)
        self._loss, gradients = sums.loss / count, self.network.mean_gradient(count)
        if self.stepper:
            self.stepper.take(gradients)
        return self.propose(aim)

    def propose(self, aim: Aim) -> Reading:
        own = self.stepper.propose(aim) if self.stepper else self._loss.new_zeros(6 if aim.tested else 3)
        *sums, loss = self.network.read(own if self._holding.reports else own.zero_(), [self._loss])
        return Reading.of(loss, sums)

    def go(self, move: Move) -> None:
        if self.stepper:
            self.stepper.go(move)
        self.network.publish()

    def test(self, move: Move, request: Trial) -> float:
        """Make the step, and return the decrease of the mean loss."""

        def go() -> None:
            before = [each.clone() for each in self._weights] if self._undoable and not move.first else None
            self.go(move)
            self._before_trial = self._vector("passed") if move.first else before

        sums = self.network.trial(request, go)
        before = GradientSums(sums.decrease) if sums.before is None else sums.before
        counts = (
            torch.zeros_like(sums.decrease) if each.count is None else each.count for each in (sums, before)
        )
        own = torch.stack([value.double() for value in (sums.decrease, before.loss, *counts)])
        decrease, earlier, *counted = self.network.read(own, [])
        count, earlier_count = (each or request.sample.size for each in counted)
        if sums.before is not None:
            decrease += earlier * (count / earlier_count - 1)
        return decrease / count

    def keep(self, move: Move, weight: float) -> None:
        self._before_trial = None
        if self.stepper:
            self.stepper.learn(move)
            if weight:
                self.stepper.keep(weight)
        self.network.advance()

    def go_back(self, failed: Move | None) -> None:
        self._aside, self._shown, self._before_trial = None, 1.0, None
        if self.stepper:
            if failed is not None:
                self.stepper.learn(failed)
            self.stepper.go_back(failed is not None)
        self.network.publish()

    def undo(self) -> None:
        if self._before_trial is not None:
            self._aside = _copy(self.network.spare(), self._before_trial)
            self._shown = self._before_trial = None

    def show(self, weight: float) -> None:
        """Have the model hold the average, with this weight for x in it."""
        if weight == self._shown:
            return
        x = self.stand_aside()
        if weight == 1:
            _copy(self._weights, x)
            self._aside = None
        else:
            for average, iterate, out in zip(self._vector("average"), x, self._weights, strict=True):
                torch.lerp(average, iterate, weight, out=out)
        self._shown = weight
        self.network.publish()

    def stand_aside(self) -> list[Tensor]:
        """Keep x elsewhere, so that the model's weights may be overwritten. Returns x."""
        if self._aside is None:
            self._aside = _copy(self.network.spare(), self._weights)
        self._shown = None
        return self._aside

    def adopt(self, name: str) -> None:
        self.network.spread()
        if name == "x":
            self._aside, self._shown = None, 1.0
        _copy(self._vector("passed" if name == "x" else name), self._weights)

    def state(self, most_bytes: int) -> dict[tuple[str, int], Any]:
        """By places in x, with the vectors in pieces. The tensors are views, and change at the next order."""
        if not self._holding.saves:
            return {}
        state = {key: views for key, views in self._blocks().items() if "reaches" in views}
        for name, vector in self._vectors().items():
            for first, part in zip(self._holding.firsts, vector, strict=True):
                step = max(most_bytes // part.element_size(), 1)
                for at in range(0, part.numel(), step):
                    state[name, first + at] = part.view(-1)[at : at + step]
        return state

    def restore(self, state: dict[tuple[str, int], Any]) -> None:
        """From any part of any owners' states, before the first order."""
        self.stand_aside()
        blocks, vectors, firsts = self._blocks(), self._vectors(), self._holding.firsts
        self._has_average |= any(name == "average" for name, _ in state)
        if not self._has_average:
            # Format 2 has none before a step has passed. If one is still to come, it overwrites this.
            state = state | {("average", at): piece for (name, at), piece in state.items() if name == "x"}
        for (name, at), saved in state.items():
            for key, view in blocks.get((name, at), {}).items():
                view.copy_(saved[key])
            for first, part in zip(firsts, vectors.get(name, ()), strict=False):
                if (low := max(at, first)) < (high := min(at + len(saved), first + part.numel())):
                    part.view(-1)[low - first : high - first].copy_(saved[low - at : high - at])

    def close(self) -> None:
        """Free the state. The model keeps what it shows."""
        self.stepper, self._aside, self._before_trial = None, None, None
        self._weights = []

    def _vector(self, name: str) -> list[Tensor]:
        return getattr(self.stepper, name, [])

    def _vectors(self) -> dict[str, list[Tensor]]:
        vectors = {saved: self._vector(name) for name, saved in _SAVED_AS.items()}
        return vectors | self.more | {"x": self._aside or self._weights}

    def _blocks(self) -> dict[tuple[str, int], Any]:
        blocks = self.stepper.metric() if self.stepper else []
        return {("block", at): views for at, views in zip(self._starts, blocks, strict=True)}


def divide(roles: Roles, owners: int) -> list[slice]:
    """Consecutive ranges of x that cut no parameter, with the least cost for the busiest owner.

    The last ones may be empty.
    """
    totals, starts = list(accumulate(map(cost, roles.each), initial=0)), roles.starts

    def cuts(most: int) -> list[int]:
        found = [0]
        for _ in range(owners):
            found.append(bisect_right(totals, totals[found[-1]] + most) - 1)
        return found

    least = bisect_left(range(totals[-1] + 1), True, key=lambda most: cuts(most)[-1] == len(roles.each))
    return [slice(starts[first], starts[last]) for first, last in pairwise(cuts(least))]


def cost(role: Role) -> int:
    """Of a step, for its owner."""
    sides = role.shape[1:] if role.kind == "matrix" else ()
    return role.size * (
        _ENTRY_COST + 3 * sum(min(side, widest_block(role, constants.VALUES)) for side in sides)
    )


def _copy(targets: list[Tensor], sources: list[Tensor]) -> list[Tensor]:
    if targets:
        torch._foreach_copy_(targets, sources)
    return targets


def _divisor(sums: Sums, rows: int) -> Tensor | float:
    """``Sums.divisor`` without a read from the device."""
    return rows if sums.count is None else torch.where(sums.count > 0, sums.count, rows)
