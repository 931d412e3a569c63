"""Turns Ctrl-C and SIGTERM into a request to stop, so that a run can checkpoint first."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class ReceivedSignal:
    """
    Attributes:
        name: Of the first signal that came, such as ``SIGINT``.
    """

    name: str | None = None

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.name is not None:
            raise KeyboardInterrupt
        self.name = signal.Signals(number).name


@contextmanager
def stop_on_signals() -> Iterator[ReceivedSignal]:
    """The first SIGINT or SIGTERM sets ``name``; a second raises ``KeyboardInterrupt``.

    Does nothing off the main thread, where Python runs no handlers.
    """
    stop = ReceivedSignal()
    with handlers_kept() as restorable:
        for number in restorable:
            signal.signal(number, stop._handle)
        yield stop


@contextmanager
def handlers_kept() -> Iterator[list[signal.Signals]]:
    """Put back the handlers of the stop signals afterwards. Yields the signals for which that is possible."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    found = {number: signal.getsignal(number) for number in STOP_SIGNALS if on_main_thread}
    # None is a handler that was not installed from Python.
    handlers = {number: handler for number, handler in found.items() if handler is not None}
    try:
        yield list(handlers)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
