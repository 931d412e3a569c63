"""A process for each solver, so that no thread pool disturbs another and a slow solver can be cut off."""

import ctypes
import gc
import multiprocessing
import re
import time
import warnings
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from benchmarks.linear import problems
from benchmarks.linear.solvers import SOLVERS

# Short fits are repeated back to back for this long, so that caches and threads are warm for everyone.
_BURST_SECONDS = 0.15


class Runner:
    def __init__(self, solver: str, problem: problems.Problem) -> None:
        self._solver, self._problem = solver, problem
        self._process: Any = None

    def fit(
        self, tol: float, limit: float, burst: bool = False, path: bool = False
    ) -> tuple[list[float], Any] | None:
        """The seconds of each fit and the coefficients; None if a fit took more than ``limit`` seconds."""
        return self._ask(("path" if path else "fit", tol, burst), limit + _BURST_SECONDS + 0.2)

    def peak_bytes(self, tol: float) -> int:
        """The most memory that a fit adds to the process."""
        return self._ask(("memory", tol, False), 3600)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None

    def _ask(self, request: tuple[str, float, bool], limit: float) -> Any:
        if self._process is None:
            context = multiprocessing.get_context("forkserver")
            context.set_forkserver_preload(["benchmarks.linear.preload"])
            self._pipe, far_end = context.Pipe()
            self._process = context.Process(
                target=_serve, args=(far_end, self._solver, self._problem), daemon=True
            )
            self._process.start()
            far_end.close()
            self._pipe.recv()
        self._pipe.send(request)
        if self._pipe.poll(limit):
            return self._pipe.recv()
        self.close()
        return None


def _serve(pipe: Connection, name: str, problem: problems.Problem) -> None:
    warnings.simplefilter("ignore")
    solver = SOLVERS[name]
    solver(problem.miniature(), 0.1)
    # Otherwise each collection below would spend half a second on the imported modules.
    gc.freeze()
    pipe.send(None)
    while True:
        task, tol, burst = pipe.recv()
        gc.collect()
        if task == "memory":
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
            before = _status("VmRSS")
            solver(problem, tol)
            pipe.send(_status("VmHWM") - before)
            continue
        seconds: list[float] = []
        while not seconds or (burst and sum(seconds) < _BURST_SECONDS):
            started = time.perf_counter()
            coefficients = solver(problem, tol, path=True) if task == "path" else solver(problem, tol)
            seconds.append(time.perf_counter() - started)
        pipe.send((seconds, coefficients))


def _status(name: str) -> int:
    found = re.search(rf"{name}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert found is not None
    return int(found[1]) * 1024
