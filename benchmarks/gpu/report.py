"""Writes the results so far as results.json and report.md."""

import json
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.race.peers import ADAMW
from dist_strme.record import finite_or_none


class Report:
    """Each part has a ``status``, and may have ``figures``, an ``error`` and its ``seconds``."""

    def __init__(self, folder: Path, machine: str, checks: Iterable[str], races: Iterable[str]) -> None:
        self._folder, self._machine, self._lock = folder, machine, threading.Lock()
        self._checks, self._races = list(checks), list(races)
        self.parts: dict[str, dict[str, Any]] = {n: {"status": "not run"} for n in self._checks + self._races}
        folder.mkdir(parents=True, exist_ok=True)

    def update(self, name: str, **values: Any) -> None:
        with self._lock:
            self.parts[name] |= values
            results = finite_or_none({"machine": self._machine, "parts": self.parts})
            for file, text in (("results.json", json.dumps(results, indent=1)), ("report.md", self.text())):
                (self._folder / f"{file}.partial").write_text(text, encoding="utf-8")
                (self._folder / f"{file}.partial").replace(self._folder / file)

    def text(self) -> str:
        rows = [[name, self.parts[name]["status"], _listed(self.parts[name])] for name in self._checks]
        blocks = [f"# Measured on {self._machine}", _table(["Check", "Status", "Figures"], rows)]
        for name in self._races:
            blocks += f"## {name}: {self.parts[name]['status']}", *_race(self.parts[name].get("figures", {}))
        for name, part in self.parts.items():
            if "error" in part:
                blocks += f"## The error of {name}", "\n".join(f"    {x}" for x in part["error"].splitlines())
        return "\n\n".join(blocks) + "\n"


def _listed(part: dict[str, Any]) -> str:
    return "; ".join(f"{name} {value:.3g}" for name, value in part.get("figures", {}).items())


def _race(runs: dict[str, Any]) -> Iterator[str]:
    heads = ["", "Settings", "A step", "Over AdamW's", "Peak memory", "Host reads a step", "Its time / ours"]
    rows = [
        [
            name,
            run["settings"],
            f"{1000 * run['step_seconds']:.1f} ms",
            f"{run['step_seconds'] / runs[ADAMW]['step_seconds']:.2f}",
            "" if run["peak_bytes"] is None else f"{run['peak_bytes'] / 2**30:.1f} GiB",
            f"{run['host_reads']:.1f}",
            {None: "", 0: "not reached"}.get(run["lead"], f"{run['lead'] or 0:.2f}"),
        ]
        for name, run in runs.items()
    ]
    yield _table(heads, rows)
    for name, run in runs.items():
        points = (f"{point['loss']:.3f} at {point['seconds']:.1f} s" for point in run["curve"])
        yield f"The test loss of {name} was {', '.join(points)}."
        kernels = ([f"`{kernel[:90]}`", f"{ms:.2f}"] for kernel, ms in run["kernel_milliseconds"].items())
        yield _table([f"The costliest kernels of {name}", "ms a step"], kernels)


def _table(heads: list[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (heads, ["---"] * len(heads), *rows))
