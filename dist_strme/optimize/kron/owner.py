"""One range of x with all that ``strme-kron`` keeps of it in ``fit``. One process has a single owner."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, Protocol

import torch
from torch import Tensor

from dist_strme.optimize.kron import constants
from dist_strme.optimize.kron.metric import widest_block
from dist_strme.optimize.kron.pace import Aim, Move, Reading
from dist_strme.optimize.kron.roles import Role, Roles
from dist_strme.optimize.kron.stepper import Stepper
from dist_strme.optimize.problem import Penalty
from dist_strme.optimize.requests import Gradient, GradientSums, Sums, Trial, TrialSums

# In a checkpoint of format 2, "momentum" is of the solved gradients, and of no use.
_SAVED_AS = {"momentum": "gradients", "average": "average", "passed": "passed"}
# Moving an entry of x and keeping its state costs about as much as so many operations in a product.
_ENTRY_COST = 256


class Network(Protocol):
    """The model and the other owners, as one owner sees them. All owners make the same calls.

    Attributes:
        point: All the weights that the model computes with. Each owner changes its own range in place.
    """

    point: Tensor

    def gradient(self, request: Gradient) -> GradientSums:
        """The sums over all rows. The owner's range of the gradient goes into its ``work``."""

    def trial(self, request: Trial, move: Callable[[], None]) -> TrialSums:
        """This rank's sums for the step that ``move`` makes."""

    def advance(self) -> None:
        """A step stands."""

    def publish(self) -> None:
        """Give every rank the ranges of the point that their owners have."""

    def spread(self) -> None:
        """Give every rank the coordinator's point."""

    def read(self, own: Tensor, common: list[Tensor]) -> list[float]:
        """For the coordinator: the ``own`` numbers summed over the ranks, and then the ``common`` ones."""


class Owner:
    """
    Args:
        undoable: Whether a trial that raises an error can always be undone exactly. That takes a copy of x.

    Attributes:
        x: A view of the point, except while the point shows other weights. Then it is in ``work``.
        work: Holds the gradient within an iteration.
        stepper: None if the range is empty.
    """

    def __init__(
        self, network: Network, roles: Roles, share: slice, penalty: Penalty, undoable: bool
    ) -> None:
        self.network, self._share, self._undoable, self._l2 = network, share, undoable, penalty.l2
        self._own = self.x = network.point[share]
        self.work = torch.empty_like(self.x)
        own = {
            at: role
            for at, role in zip(roles.starts, roles.each, strict=False)
            if share.start <= at < share.stop
        }
        self._starts, self._roles = list(own), list(own.values())
        self._vectors = {name: torch.zeros_like(self.x) for name in _SAVED_AS.values()}
        ranges = [range(len(network.point))[part] for part in penalty.covered]
        covered = [any(at in each for each in ranges) for at in own]
        self._gradients = self._views(self.work)
        self.stepper = None
        if own:
            self.stepper = Stepper(
                self._views(self.x),
                self._roles,
                covered,
                penalty.l2,
                room=lambda name: self._views(self._vectors[_SAVED_AS[name]]),
            )
        self._shown: float | None = 1.0
        self._has_average = False
        self._loss = self.x.new_zeros(())
        self._before_trial: Tensor | None = None

    def survey(self, request: Gradient, aim: Aim) -> Reading:
        self.show(1.0)
        sums = self.network.gradient(request)
        count = _divisor(sums, request.sample.size)
        self.work.div_(count)
        self._loss = sums.loss / count
        if self.stepper:
            self.stepper.take(self._gradients)
        return self.propose(aim)

    def propose(self, aim: Aim) -> Reading:
        own = self.stepper.propose(aim) if self.stepper else self.x.new_zeros(6 if aim.tested else 3)
        *sums, loss = self.network.read(own, [self._loss])
        return Reading.of(loss, sums, self._l2)

    def go(self, move: Move) -> None:
        if self.stepper:
            self.stepper.go(move)
        self.network.publish()

    def test(self, move: Move, request: Trial) -> float:
        """Make the step, and return the decrease of the mean loss."""

        def go() -> None:
            before = self.x.clone() if self._undoable and not move.first else None
            self.go(move)
            self._before_trial = self._vectors["passed"] if move.first else before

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
        self.x, self._shown, self._before_trial = self._own, 1.0, None
        if self.stepper:
            if failed is not None:
                self.stepper.learn(failed)
            self.stepper.go_back(failed is not None)
        self.network.publish()

    def undo(self) -> None:
        if self._before_trial is not None:
            self.x, self._shown, self._before_trial = self.work.copy_(self._before_trial), None, None

    def show(self, weight: float) -> None:
        """Have the point hold the average, with this weight for x in it."""
        if weight == self._shown:
            return
        self.stand_aside()
        if weight == 1:
            self.x = self._own.copy_(self.x)
        else:
            torch.lerp(self._vectors["average"], self.x, weight, out=self._own)
        self._shown = weight
        self.network.publish()

    def stand_aside(self) -> None:
        if self.x is self._own:
            self.x = self.work.copy_(self._own)
        self._shown = None

    def adopt(self, name: str) -> None:
        self.network.spread()
        if name == "x":
            self.x, self._shown = self._own, 1.0
        self._vectors["passed" if name == "x" else name].copy_(self._own)

    def state(self, most_bytes: int) -> dict[tuple[str, int], Any]:
        """By places in x, with the vectors in pieces. The tensors are views, and change at the next order."""
        state, step = self._blocks(), max(most_bytes // self.x.element_size(), 1)
        for name, vector in (self._vectors | {"x": self.x}).items():
            for at in range(0, len(vector), step):
                state[name, self._share.start + at] = vector[at : at + step]
        return state

    def restore(self, state: dict[tuple[str, int], Any]) -> None:
        """From any part of any owners' states, before the first order."""
        self.stand_aside()
        blocks, vectors = self._blocks(), self._vectors | {"x": self.x}
        self._has_average |= any(name == "average" for name, _ in state)
        if not self._has_average:
            # Format 2 has none before a step has passed. If one is still to come, it overwrites this.
            state = state | {("average", at): piece for (name, at), piece in state.items() if name == "x"}
        for (name, at), saved in state.items():
            for key, view in blocks.get((name, at), {}).items():
                view.copy_(saved[key])
            if name in vectors and (first := max(at, self._share.start)) < (
                last := min(at + len(saved), self._share.stop)
            ):
                vectors[name].narrow(0, first - self._share.start, last - first).copy_(
                    saved[first - at : last - at]
                )

    def close(self) -> None:
        """Free the state. The point keeps what it shows."""
        self.work = self.x = self._own
        self.stepper, self._vectors, self._gradients, self._before_trial = None, {}, [], None

    def _views(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([role.size for role in self._roles])
        return [part.view(role.shape) for part, role in zip(parts, self._roles, strict=True)]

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


def _divisor(sums: Sums, rows: int) -> Tensor | float:
    """``Sums.divisor`` without a read from the device."""
    return rows if sums.count is None else torch.where(sums.count > 0, sums.count, rows)
