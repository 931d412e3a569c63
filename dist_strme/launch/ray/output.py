"""Carries what the user's code prints and warns of from the workers to the driver, which shows it once."""

import builtins
import os
import sys
import threading
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TextIO

# Beyond these, a worker's lines stay in Ray's logs, and the driver forgets what it has shown.
MAX_WAITING_LINES = 10_000
MAX_REMEMBERED_LINES = 100_000
LONGEST_LINE = 2**16


@dataclass(frozen=True)
class Printed:
    stream: str
    text: str


@dataclass(frozen=True)
class Warned:
    """``category`` names the nearest built-in class, since the driver may lack the warning's own."""

    category: str
    text: str
    file: str
    line: int


class Capture:
    """Takes over a worker's ``sys.stdout``, ``sys.stderr`` and warnings for the rest of its life."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._waiting: list[Printed | Warned] = []
        self._unfinished = {"stdout": "", "stderr": ""}

    def install(self) -> None:
        sys.stdout, sys.stderr = (_Tee(self, name, getattr(sys, name)) for name in self._unfinished)
        warnings.showwarning = self._warned
        # A DataLoader may fork while the actor's thread holds the lock.
        os.register_at_fork(after_in_child=lambda: setattr(self, "_lock", threading.RLock()))

    def take(self, last: bool) -> list[Printed | Warned]:
        """The whole lines since the last call, and with ``last`` the unfinished ones too."""
        with self._lock:
            taken, self._waiting = self._waiting, []
            return taken + [Printed(name, text) for name, text in self._unfinished.items() if text and last]

    def printed(self, stream: str, text: str) -> None:
        with self._lock:
            lines = (self._unfinished[stream] + text).splitlines(keepends=True)
            whole = not lines or lines[-1].endswith(("\n", "\r")) or len(lines[-1]) > LONGEST_LINE
            self._unfinished[stream] = "" if whole else lines.pop()
            room = max(MAX_WAITING_LINES - len(self._waiting), 0)
            self._waiting += [Printed(stream, line) for line in lines[:room]]

    def _warned(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        *rest: Any,
        **more: Any,
    ) -> None:
        known = next(kind for kind in category.__mro__ if kind.__module__ == "builtins")
        with self._lock:
            self._waiting.append(Warned(known.__name__, str(message), filename, lineno))


class _Tee:
    def __init__(self, capture: Capture, name: str, stream: TextIO) -> None:
        self._capture, self._name, self._stream = capture, name, stream

    def write(self, text: str) -> int:
        count = self._stream.write(text)
        self._capture.printed(self._name, text)
        return count

    def writelines(self, lines: list[str]) -> None:
        self.write("".join(lines))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class Display:
    """Shows a line as often as the rank that printed it most, and a warning once in a run."""

    def __init__(self) -> None:
        self._warned: set[Warned] = set()
        self._printed: Counter[tuple[int, int]] = Counter()
        self._shown: Counter[int] = Counter()

    def show(self, rank: int, output: list[Printed | Warned]) -> None:
        for item in output:
            if isinstance(item, Printed):
                self._print(rank, item)
            elif item not in self._warned:
                self._warned.add(item)
                warnings.warn_explicit(item.text, getattr(builtins, item.category), item.file, item.line)

    def _print(self, rank: int, line: Printed) -> None:
        if len(self._shown) > MAX_REMEMBERED_LINES:
            self._printed.clear()
            self._shown.clear()
        key = hash(line)
        self._printed[rank, key] += 1
        if self._printed[rank, key] > self._shown[key]:
            self._shown[key] += 1
            # A closed pipe must not end the run.
            with suppress(OSError):
                print(line.text, end="", file=getattr(sys, line.stream), flush=True)
