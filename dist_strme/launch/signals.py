"""Turns Ctrl-C and a scheduler's signals into a request to stop, so that a run can checkpoint first."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# By convention Slurm warns of pre-emption with one of these. They are handled only if they still have their
# default action, which kills the process.
WARNING_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2)


def is_scheduled() -> bool:
    """Whether Slurm or torchrun started this process, and may stop it and start it again."""
    return "SLURM_JOB_ID" in os.environ or "TORCHELASTIC_RUN_ID" in os.environ


def is_restart() -> bool:
    counts = ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT")
    return any(os.environ.get(name, "0") not in ("", "0") for name in counts)


class ReceivedSignal:
    """
    Attributes:
        name: Of the first signal that came, such as ``SIGINT``.
    """

    name: str | None = None

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.name is None:
            self.name = signal.Signals(number).name
        # Slurm signals every process and torchrun passes its signal on, so one request arrives twice.
        elif number == signal.SIGINT or not is_scheduled():
            raise KeyboardInterrupt


@contextmanager
def stop_on_signals() -> Iterator[ReceivedSignal]:
    """The first signal sets ``name``; a second raises ``KeyboardInterrupt``.

    Does nothing off the main thread, where Python runs no handlers.
    """
    stop = ReceivedSignal()
    with handlers_kept() as restorable:
        for number in restorable:
            if number in STOP_SIGNALS or signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, stop._handle)
        yield stop


@contextmanager
def handlers_kept() -> Iterator[list[signal.Signals]]:
    """Put back the handlers of the stop signals afterwards. Yields the signals for which that is possible."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    found = {number: signal.getsignal(number) for number in STOP_SIGNALS + WARNING_SIGNALS if on_main_thread}
    # None is a handler that was not installed from Python.
    handlers = {number: handler for number, handler in found.items() if handler is not None}
    try:
        yield list(handlers)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
