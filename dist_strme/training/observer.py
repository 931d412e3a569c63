"""Those who follow a run on the driver's side."""

import warnings

from dist_strme.record import Record
from dist_strme.training.events import Started


class Observer:
    """Hears of a run as it goes. This one passes warnings on to Python's, and ignores the rest."""

    def started(self, started: Started, history: list[Record]) -> None:
        """Again after every restart, with the history up to the checkpoint."""

    def recorded(self, record: Record) -> None:
        """An iteration was made."""

    def warn(self, message: str) -> None:
        warnings.warn(message, stacklevel=2)

    def close(self) -> None:
        """The run has ended, well or not."""
