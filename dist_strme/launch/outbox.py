"""Holds a worker's events until the driver fetches them."""

import threading
from typing import Any

import cloudpickle

# Checkpoints are events, so a slow disk must hold rank 0 back before they fill its memory.
MOST_BYTES = 64 * 2**20


class Outbox:
    """The ``Channel`` of a program's thread. The actor's own thread calls ``fetch``."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._events: list[bytes] = []
        self._bytes = 0
        self._urgent = False
        self._closed = False
        self._started = self._ended = 0
        self._stop: str | None = None

    def send(self, event: Any) -> None:
        # Pickled at once, because the program goes on to change its tensors.
        message = cloudpickle.dumps(event)
        with self._changed:
            if self._bytes >= MOST_BYTES:
                self._hurry()
                self._changed.wait_for(lambda: self._bytes < MOST_BYTES)
            self._events.append(message)
            self._bytes += len(message)

    def wait(self) -> None:
        with self._changed:
            self._hurry()
            # The next fetch to end takes the events, and the driver starts another once it has them.
            taking = self._ended + 1
            self._changed.wait_for(lambda: self._started > taking)

    def stop_request(self) -> str | None:
        return self._stop

    def close(self) -> None:
        """No event follows."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def fetch(self, stop: str | None, seconds: float) -> tuple[list[bytes], bool]:
        """The events of the next ``seconds``, sooner if the program waits, and whether they are the last.

        Calling it says that the events of the last call were received.
        """
        with self._changed:
            self._stop = stop
            self._started += 1
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._urgent or self._closed, seconds)
            events, self._events, self._bytes = self._events, [], 0
            self._urgent = False
            self._ended += 1
            self._changed.notify_all()
            return events, self._closed

    def _hurry(self) -> None:
        self._urgent = True
        self._changed.notify_all()
