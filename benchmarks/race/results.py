"""Keeps the finished runs, and shows them as a Markdown table and a figure."""

import json
import math
from dataclasses import astuple
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from benchmarks.race.peers import PEERS, Point

OURS = "strme-kron"
_COLUMNS = 4
Curves = dict[str, dict[int, list[Point]]]
"""Of one task, by contestant and seed."""


def keep(folder: Path, task: str, name: str, seed: int, curve: list[Point]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{task} {name} {seed}.json").write_text(json.dumps([astuple(point) for point in curve]))


def kept(folder: Path, task: str) -> Curves:
    curves: Curves = {}
    for file in sorted(folder.glob(f"{task} *.json")):
        _, name, seed = file.stem.split()
        curves.setdefault(name, {})[int(seed)] = [Point(*point) for point in json.loads(file.read_text())]
    return curves


def table(races: dict[str, Curves], settings: dict[tuple[str, str], str]) -> str:
    """Medians over seeds. We reach a peer at our first score that is at most its last, on the same seed."""
    lines = [
        "| Task | Peer | Settings | Its loss | Our loss | Its passes / ours | Its time / ours | Each seed |",
        "|---|---|---|--:|--:|--:|--:|---|",
    ]
    for task, curves in races.items():
        for name in (name for name in PEERS if name in curves):
            runs = [(curves[OURS][s], curve[-1]) for s, curve in curves[name].items() if s in curves[OURS]]
            ends = [(_at(ours, end.passes), end) for ours, end in runs]
            losses = median(end.loss for _, end in ends), median(our.loss for our, _ in ends)
            work = median(lead(ours, end, "passes") for ours, end in runs)
            leads = sorted(lead(ours, end) for ours, end in runs)
            cells = [f"`{task}`", name, settings[task, name], *(f"{loss:#.4g}" for loss in losses)]
            cells += [_shown(work), _shown(median(leads)), ", ".join(map(_shown, leads))]
            lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines)


def draw(races: dict[str, Curves], path: Path) -> None:
    """The test loss against seconds on the first seed, a panel for each task."""
    rows, columns = math.ceil(len(races) / _COLUMNS), min(len(races), _COLUMNS)
    figure = Figure(figsize=(3.0 * columns, 2.4 * rows + 1), layout="constrained")
    handles = {}
    for place, (task, curves) in enumerate(races.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        shown = {name: seeds[min(seeds)] for name, seeds in curves.items()}
        for name, curve in shown.items():
            style = {"color": "black", "linewidth": 2} if name == OURS else {"color": f"C{PEERS.index(name)}"}
            (handles[name],) = axes.plot(
                [p.seconds for p in curve], [p.loss for p in curve], marker=".", **style
            )
            if name != OURS:
                axes.axhline(curve[-1].loss, linestyle=":", linewidth=1, **style)
        # The axis ends at the peers' first scores. Ours come earlier, and are so high as to hide the rest.
        low = min(point.loss for curve in shown.values() for point in curve)
        high = max(curve[0].loss for name, curve in shown.items() if name != OURS or len(shown) == 1)
        axes.set(
            title=task, xlabel="seconds", xlim=0, ylim=(low - (high - low) / 20, high + (high - low) / 10)
        )
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("test loss")
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=len(handles))
    figure.savefig(path, dpi=110)


def lead(ours: list[Point], end: Point, unit: str = "seconds") -> float:
    return next((getattr(end, unit) / getattr(point, unit) for point in ours if point.loss <= end.loss), 0.0)


def _at(curve: list[Point], passes: float) -> Point:
    return min(curve, key=lambda point: abs(point.passes - passes))


def _shown(lead: float) -> str:
    return f"{lead:.2f}" if lead else "not reached"
