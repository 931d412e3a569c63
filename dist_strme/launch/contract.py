"""What a launcher and the work that it launches know of each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

if TYPE_CHECKING:
    from dist_strme.group import Group


@dataclass(frozen=True)
class Resources:
    """Where to run.

    Attributes:
        workers: Ray actors; None for this process, or for the ranks of torchrun when launched by it.
        device: ``auto``, ``cpu`` or ``cuda``.
        threads: For each rank; None shares a node's cores among its ranks.
        timeout: Seconds after which a silent worker counts as lost.
        min_workers: Start and go on with as few as this, and grow back to ``workers`` when there is room.
    """

    workers: int | None = None
    address: str | None = None
    device: str = "auto"
    threads: int | None = None
    timeout: float = 300.0
    max_restarts: int = 3
    min_workers: int | None = None


class Channel(Protocol):
    """A rank's line to the driver. Its events arrive in the order sent.

    Under torchrun, only rank 0's channel leads to the run's driver.
    """

    def send(self, event: Any) -> None:
        """Hand an event to ``Driver.receive`` without waiting for it."""

    def make_room(self) -> None:
        """Call before sending large events. Returns once the earlier ones no longer take up memory."""

    def wait(self) -> None:
        """Return once the driver has received every event and ``stop_request`` is up to date."""

    def stop_request(self) -> str | None:
        """The latest known ``Driver.stop_request``. Does not block or communicate."""


Program: TypeAlias = Callable[["Group", Channel], None]
Shared: TypeAlias = Callable[[str | None], str | None]
"""Returns the path that it is given, if every rank can read and write that file. Under torchrun all ranks
call it together, and rank 0's path counts."""


class Driver(Protocol):
    """The side of a run that outlives its workers. Its methods are called in the launching thread."""

    def meet(self, shared: Shared) -> None:
        """Ranks that may be on other machines have joined, and are about to be given their programs."""
        return

    def program(self, rank: int, size: int) -> Program:
        """The work of one rank, with only that rank's data. Asked for anew after every restart."""

    def receive(self, event: Any) -> bool:
        """Handle an event. Returns whether it gave a later point from which a restart would resume."""

    def stop_request(self) -> str | None:
        """Why the run should checkpoint and stop now, if it should."""

    def restarting(self, cause: str) -> None:
        """The group was lost and is about to be replaced. No event of the old group follows."""

    def warn(self, message: str) -> None:
        """Tell the user something about the machines."""


class DirectChannel:
    """The channel of a rank 0 that shares the driver's thread."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver

    def send(self, event: Any) -> None:
        self._driver.receive(event)

    def make_room(self) -> None:
        """No event is kept."""

    def wait(self) -> None:
        """Every event was received as it was sent."""

    def stop_request(self) -> str | None:
        return self._driver.stop_request()
