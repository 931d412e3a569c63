"""What the coordinator of ``strme-kron`` tells the owners. Every owner carries out every order."""

from dataclasses import dataclass
from typing import ClassVar, Generic, Literal, Protocol, TypeVar

from dist_strme.optimize.kron.owner import Owner
from dist_strme.optimize.kron.pace import Aim, Move, Reading
from dist_strme.optimize.requests import Gradient, Trial

T = TypeVar("T", covariant=True)


class Order(Generic[T]):
    """It is pickled, and holds only numbers. A ``quiet`` one needs no communication between the owners."""

    quiet: ClassVar[bool] = False

    def carry_out(self, owner: Owner) -> T:
        raise NotImplementedError


class Tell(Protocol):
    def __call__(self, order: Order[T], /) -> T: ...


@dataclass(frozen=True)
class Survey(Order[Reading]):
    """Take the gradient at x, and find the direction."""

    request: Gradient
    aim: Aim

    def carry_out(self, owner: Owner) -> Reading:
        return owner.survey(self.request, self.aim)


@dataclass(frozen=True)
class Propose(Order[Reading]):
    """Find the direction again, from the same gradient."""

    aim: Aim

    def carry_out(self, owner: Owner) -> Reading:
        return owner.propose(self.aim)


@dataclass(frozen=True)
class Go(Order[None]):
    """Make a step without a test."""

    move: Move

    def carry_out(self, owner: Owner) -> None:
        owner.go(self.move)
        owner.keep(self.move, 0.0)


@dataclass(frozen=True)
class Try(Order[float]):
    """Make a step and return the mean loss's decrease. ``Keep``, ``GoBack`` or ``Undo`` follows."""

    move: Move
    request: Trial

    def carry_out(self, owner: Owner) -> float:
        return owner.test(self.move, self.request)


@dataclass(frozen=True)
class Keep(Order[None]):
    """The step has passed, and x gets this ``weight`` in the average."""

    quiet = True
    move: Move
    weight: float

    def carry_out(self, owner: Owner) -> None:
        owner.keep(self.move, self.weight)


@dataclass(frozen=True)
class GoBack(Order[None]):
    """To the last point that passed, after a ``failed`` move or a sample that is not finite."""

    failed: Move | None = None

    def carry_out(self, owner: Owner) -> None:
        owner.go_back(self.failed)


class Undo(Order[None]):
    """Forget a trial that has raised an error."""

    quiet = True

    def carry_out(self, owner: Owner) -> None:
        owner.undo()


@dataclass(frozen=True)
class Show(Order[None]):
    """Put the average into the point, with this ``weight`` for x. At 1 that is x itself."""

    weight: float

    def carry_out(self, owner: Owner) -> None:
        owner.show(self.weight)


@dataclass(frozen=True)
class Adopt(Order[None]):
    """Take a vector from the coordinator's point, into which it is put after ``StandAside``."""

    name: Literal["x", "average"]

    def carry_out(self, owner: Owner) -> None:
        owner.adopt(self.name)


class StandAside(Order[None]):
    """Keep x elsewhere, so that the point may be overwritten."""

    quiet = True

    def carry_out(self, owner: Owner) -> None:
        owner.stand_aside()
