"""Tells a worker that computes from one that hangs, by the processor time that it uses."""

import threading
import time

import psutil

# Shares of one core. Ray's and gloo's own threads use a few per cent in an idle process, while even
# a slow download keeps the thread that reads it above the second figure.
BUSY_PROCESS = 0.15
BUSY_THREAD = 0.002


class Activity:
    """Watches the thread that made it, and the rest of the process, which may work for that thread."""

    def __init__(self) -> None:
        self._clock = None
        if hasattr(time, "pthread_getcpuclockid"):
            self._clock = time.pthread_getcpuclockid(threading.get_ident())
        self._last = self._read()

    def since_last_asked(self) -> bool:
        """Whether there was any work. True where the system cannot tell, or the thread has ended."""
        try:
            before, self._last = self._last, self._read()
        except OSError:
            return True
        elapsed, process, thread = (now - then for now, then in zip(self._last, before, strict=True))
        return self._clock is None or process > BUSY_PROCESS * elapsed or thread > BUSY_THREAD * elapsed

    def _read(self) -> tuple[float, float, float]:
        thread = 0.0 if self._clock is None else time.clock_gettime(self._clock)
        return time.monotonic(), time.process_time(), thread


def end_unless_busy(pid: int, created: float) -> bool:
    """Kill a silent worker on this machine, unless it computes. Returns whether it does.

    A long call into a library that holds Python's lock keeps a healthy worker from answering.
    """
    try:
        process = psutil.Process(pid)
        if abs(process.create_time() - created) > 2:
            return False
        if process.status() != psutil.STATUS_STOPPED and process.cpu_percent(0.5) > 100 * BUSY_PROCESS / 3:
            return True
        # A frozen process would not act on Ray's request to exit.
        process.kill()
    except psutil.Error:
        pass
    return False
