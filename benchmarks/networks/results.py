"""The races as Markdown tables and as a figure."""

import math
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from benchmarks.networks.race import Curve, Entry, Race
from benchmarks.networks.solvers import STOCK
from benchmarks.networks.tasks import Point

_NEVER = Point(math.inf, math.inf, math.nan, math.nan)


def table(race: Race) -> str:
    """Medians over seeds. We reach a peer at our first score that is at most its last on the same seed."""
    task = race.problem.task
    test, form = ("accuracy", ".2f") if race.problem.classifies else ("MSE", ".3f")
    last = _median([curve[-1] for curve in race.ours])
    lines = [
        f"**{task.title}**, l2 = {task.l2:g}. The peers run {task.passes} passes. After {task.passes / 2:g} "
        f"passes and {last.seconds:.2f} s, `strme-kron` has objective {last.objective:.4f} and test {test} "
        f"{last.test:{form}}.\n",
        f"| Peer | Settings | Objective | Test {test} | Seconds | Our passes to it | Our seconds "
        f"| Our test {test} | Its time / ours |",
        "|---|---|--:|--:|--:|--:|--:|--:|--:|",
    ]
    for entry in race.entries:
        theirs = _median([curve[-1] for curve in entry.curves])
        reached = [_reaching(ours, curve[-1]) for ours, curve in zip(race.ours, entry.curves, strict=True)]
        ours = _median(reached)
        ratios = sorted(
            curve[-1].seconds / at.seconds for curve, at in zip(entry.curves, reached, strict=True)
        )
        cells = "not reached | – | – | –"
        if math.isfinite(ours.passes):
            cells = f"{ours.passes:.2f} | {ours.seconds:.2f} | {ours.test:{form}} | {median(ratios):.1f}"
            cells += f" ({ratios[0]:.1f} to {ratios[-1]:.1f})"
        lines.append(
            f"| {_label(entry)} | {entry.peer} | {theirs.objective:.4f} | {theirs.test:{form}} "
            f"| {theirs.seconds:.2f} | {cells} |"
        )
    return "\n".join(lines)


def draw(races: list[Race], path: Path) -> None:
    """The median objective against passes and against seconds, a column for each race."""
    figure = Figure(figsize=(4.2 * len(races), 7.2), layout="constrained")
    for column, race in zip(figure.subplots(2, len(races), squeeze=False).T, races, strict=True):
        ours = _median_curve(race.ours)
        peers = [_median_curve(entry.curves) for entry in race.entries]
        lowest = min(curve[-1].objective for curve in (ours, *peers) if math.isfinite(curve[-1].objective))
        for axes, unit in zip(column, ("passes", "seconds"), strict=True):
            axes.plot(*_series(ours, unit), color="black", linewidth=2.2, label="strme-kron")
            for entry, curve in zip(race.entries, peers, strict=True):
                style = {
                    "color": f"C{list(STOCK).index(entry.peer.name)}",
                    "linestyle": "-" if entry.tuned else "--",
                }
                axes.plot(*_series(curve, unit), marker=".", label=_label(entry), **style)
            top = max(1.25 * lowest, peers[0][0].objective)
            axes.set(xlabel=unit, ylabel="objective", xlim=0, ylim=(lowest - 0.05 * (top - lowest), top))
            axes.grid(alpha=0.3)
        column[0].set_title(race.problem.task.title)
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        *handles,
        loc="outside lower center",
        ncols=2 * len(races) - 1,
        title="Curves that stay above a panel are not seen",
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _label(entry: Entry) -> str:
    return f"{entry.peer.name}, {'tuned' if entry.tuned else 'stock'}"


def _reaching(ours: Curve, target: Point) -> Point:
    return next((point for point in ours if not point.objective > target.objective), _NEVER)


def _median(points: list[Point]) -> Point:
    columns = zip(*(vars(point).values() for point in points), strict=True)
    return Point(*(median([v for v in column if not math.isnan(v)] or [math.nan]) for column in columns))


def _median_curve(curves: list[Curve]) -> Curve:
    return [_median(list(points)) for points in zip(*curves, strict=False)]


def _series(curve: Curve, unit: str) -> tuple[list[float], list[float]]:
    return [getattr(point, unit) for point in curve], [point.objective for point in curve]
