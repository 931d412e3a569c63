"""One range of x with all that ``strme-kron`` keeps of it. One process has a single owner."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from dist_strme.optimize.kron.layout import NetworkShape
from dist_strme.optimize.kron.metric import Metric
from dist_strme.optimize.problem import Penalty
from dist_strme.optimize.requests import Gradient, GradientSums, Sums, Trial, TrialSums

_VECTORS = ("x", "momentum", "average", "passed")
# The entries of a temporary vector.
_PIECE = 1 << 20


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

    def read(self, own: list[Tensor], common: list[Tensor]) -> list[float]:
        """For the coordinator: the ``own`` numbers summed over the ranks, and then the ``common`` ones."""


@dataclass(frozen=True)
class Reading:
    """All that the coordinator needs of a sample: its objective, gᵀP⁻¹g, and gᵀu for the momentum u."""

    loss: float
    gg: float
    gu: float
    curvature_rows: int
    scaled: bool


@dataclass(frozen=True)
class Move:
    """The step −along·(P⁻¹g + κu), after which P⁻¹g gets the weight ``newest`` in u.

    Attributes:
        first: Whether it starts from a point that has passed a test.
        shrink: If the step is not tested, the matrices first move towards 0; see ``Metric.shrink``.
    """

    along: float
    kappa: float
    newest: float
    first: bool = True
    shrink: float = 0.0


class Owner:
    """
    Args:
        undoable: Whether a trial that raises an error can always be undone exactly. That takes a copy of x.

    Attributes:
        x: A view of the point, except while the point shows other weights. Then it is in ``work``.
        work: Holds the gradient and then P⁻¹g within an iteration.
        passed: x before the steps since the last test.
    """

    def __init__(
        self, network: Network, shape: NetworkShape, share: slice, penalty: Penalty, undoable: bool
    ) -> None:
        self.network, self._share, self._undoable = network, share, undoable
        self._own = self.x = network.point[share]
        self.work = torch.empty_like(self.x)
        self.momentum: Tensor | None = None
        self.average: Tensor | None = None
        self.passed: Tensor | None = None
        self.metric = Metric(shape, share, self.x, self.work, penalty.l2)
        self._penalty = penalty.within(share)
        self._shown: float | None = 1.0
        self._snapshot: list[tuple[dict[str, Any], dict[str, Any]]] = []
        self._before_trial: Tensor | None = None

    def survey(self, request: Gradient, stuck: bool) -> Reading:
        self.show(1.0)
        self._snapshot, size = self.metric.snapshot(), request.sample.size
        sums = self.network.gradient(request)
        count = _divisor(sums, size)
        gradient, loss = self._penalty.add_gradient(self.work.div_(count), self.x), sums.loss / count
        zero = gradient.new_zeros(())
        gu = zero if self.momentum is None else gradient @ self.momentum
        gg = self.metric.solve(sums, size, loss, stuck)
        squares = sum((self.x[part] @ self.x[part] for part in self._covered()), zero)
        rows = zero if sums.curvature_rows is None else sums.curvature_rows
        *products, square, mean, curvature_rows = self.network.read([gg, gu, squares], [loss, rows])
        objective = mean + 0.5 * self._penalty.l2 * square
        return Reading(objective, products[0], products[1], round(curvature_rows), bool(self.metric.scaled))

    def go(self, move: Move) -> None:
        if move.first:
            self.passed = self.x.clone() if self.passed is None else self.passed.copy_(self.x)
        if move.shrink:
            self.metric.shrink(move.shrink, self._penalty.covered)
        self._add_step(self.x, move, slice(None))
        self.network.publish()

    def test(self, move: Move, request: Trial) -> float:
        def go() -> None:
            before = self.x.clone() if self._undoable and not move.first else None
            self.go(move)
            self._before_trial = self.passed if move.first else before

        rise, size = self._rise_of_squares(move), request.sample.size
        sums = self.network.trial(request, go)
        before = GradientSums(sums.decrease) if sums.before is None else sums.before
        counts = (torch.zeros_like(rise) if each.count is None else each.count for each in (sums, before))
        decrease, earlier, rises, *counted = self.network.read(
            [sums.decrease, before.loss, rise, *counts], []
        )
        count, earlier_count = (each or size for each in counted)
        if sums.before is not None:
            decrease += earlier * (count / earlier_count - 1)
        return decrease / count - 0.5 * self._penalty.l2 * rises

    def keep(self, move: Move, weight: float) -> None:
        self._end_step(move)
        if weight:
            self.average = self.x.clone() if self.average is None else self.average.lerp_(self.x, weight)
        self.network.advance()

    def go_back(self, failed: Move | None) -> None:
        if failed is not None:
            # The fault may lie with the momentum.
            self._end_step(failed).div_(2)
        if self.passed is not None:
            self._own.copy_(self.passed)
            self.x, self._shown = self._own, 1.0
            self.network.publish()

    def undo(self) -> None:
        for attributes, earlier in self._snapshot:
            attributes.update(earlier)
        if self._before_trial is not None:
            self.x, self._shown = self.work.copy_(self._before_trial), None
        self._snapshot, self._before_trial = [], None

    def show(self, weight: float) -> None:
        """Have the point hold the average, with this weight for x in it."""
        weight = 1.0 if self.average is None else weight
        if weight == self._shown:
            return
        self.stand_aside()
        if self.average is None or weight == 1:
            self.x = self._own.copy_(self.x)
        else:
            torch.lerp(self.average, self.x, weight, out=self._own)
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
        else:
            setattr(self, name, self._own.clone())

    def state(self, most_bytes: int) -> dict[tuple[str, int], Any]:
        """By places in x, with the vectors in pieces. The tensors are views, and change at the next order."""
        state, step = self.metric.state(), max(most_bytes // self.x.element_size(), 1)
        for name in _VECTORS:
            if (vector := getattr(self, name)) is not None:
                for at in range(0, len(vector), step):
                    state[name, self._share.start + at] = vector[at : at + step]
        return state

    def restore(self, state: dict[tuple[str, int], Any]) -> None:
        """From any part of any owners' states, before the first order."""
        self.stand_aside()
        self.metric.restore(state)
        for (name, at), piece in state.items():
            if name not in _VECTORS:
                continue
            if getattr(self, name) is None:
                setattr(self, name, torch.empty_like(self.x))
            first, last = max(at, self._share.start), min(at + len(piece), self._share.stop)
            if first < last:
                own = getattr(self, name).narrow(0, first - self._share.start, last - first)
                own.copy_(piece[first - at : last - at])

    def close(self) -> None:
        """Free the state. The point keeps what it shows."""
        self.work = self.x = self._own
        self.momentum = self.average = self.passed = self._before_trial = None
        self._snapshot = []
        self.metric.stacks, self.metric.diagonal = [], None

    def _covered(self) -> tuple[slice, ...]:
        return self._penalty.covered if self._penalty.l2 else ()

    def _add_step(self, target: Tensor, move: Move, part: slice) -> Tensor:
        target.sub_(self.work[part], alpha=move.along)
        return (
            target
            if self.momentum is None
            else target.sub_(self.momentum[part], alpha=move.along * move.kappa)
        )

    def _rise_of_squares(self, move: Move) -> Tensor:
        """Of the penalised entries, from the step itself, so that a short one is not lost to cancellation."""
        total = self.x.new_zeros((), dtype=torch.float64)
        for covered in self._covered():
            for start in range(covered.start, covered.stop, _PIECE):
                part = slice(start, min(start + _PIECE, covered.stop))
                step = self._add_step(torch.zeros_like(self.x[part]), move, part)
                total += step @ step.add(self.x[part], alpha=2)
        return total

    def _end_step(self, move: Move) -> Tensor:
        self._snapshot, self._before_trial = [], None
        self.momentum = torch.zeros_like(self.x) if self.momentum is None else self.momentum
        return self.momentum.lerp_(self.work, move.newest)


def _divisor(sums: Sums, rows: int) -> Tensor | float:
    """``Sums.divisor`` without a read from the device."""
    return rows if sums.count is None else torch.where(sums.count > 0, sums.count, rows)
