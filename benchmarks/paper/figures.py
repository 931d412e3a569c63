"""The eight figures, in the paper's order. A line is the median over the seeds, and its band their range."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.plan import DOGLEG, FIRST_ORDER, GROWTH_FACTORS, LSR1, Plan
from benchmarks.paper.store import LEAST_GAP, Store, Trace, Values
from dist_strme.report.panels import colour

Curves = dict[str, list[Trace]]

# A method has one colour throughout. The second-order methods never share a figure.
_COLOURS = {"strme-1st": 5, "storm-1st": 4, "adagrad": 2, "sdlbfgs": 2}
_COLOURS |= dict.fromkeys(("strme-dogleg", "strme-lsr1"), 0) | dict.fromkeys(
    ("storm-dogleg", "storm-lsr1"), 1
)
_DPI = 80


def draw_all(plan: Plan, store: Store, folder: Path) -> list[Path]:
    def network(*methods: str) -> Curves:
        return {method: store.get(plan.network(method)) for method in methods}

    def logistic(data: str, *methods: str) -> Curves:
        return {method: store.get(plan.logistic(data, method)) for method in methods}

    optimum = {data: store.get([plan.optimum(data)])[0].objective[-1] for data in ("a9a", "ijcnn1")}
    four = (*FIRST_ORDER, *DOGLEG)
    exponential = {
        f"{m}, exponential": store.get(plan.logistic("ijcnn1", m, GROWTH_FACTORS[0])) for m in four
    }
    rivals = {label: store.get(runs) for label, runs in plan.rivals().items()}
    figures = {
        "1-a9a": _progress(logistic("a9a", *four, "adagrad"), optimum["a9a"]),
        "2-ijcnn1": _progress(logistic("ijcnn1", *four, "adagrad"), optimum["ijcnn1"]),
        "3-growth": _progress(logistic("ijcnn1", *four) | exponential, optimum["ijcnn1"]),
        "4-first-order": _progress(network(*FIRST_ORDER)),
        "5-lsr1": _progress(network(*FIRST_ORDER, *LSR1)),
        "6-success-ratio": _success_ratio(network(*FIRST_ORDER), network(*LSR1)),
        "7-radius": _radius(network(*FIRST_ORDER, *LSR1)),
        "8-sdlbfgs": _progress(network(*LSR1) | rivals),
    }
    folder.mkdir(parents=True, exist_ok=True)
    return [_save(figure, folder / f"paper-{name}.png") for name, figure in figures.items()]


def _progress(curves: Curves, optimum: float | None = None) -> Figure:
    figure, (loss, accuracy) = _canvas(2)
    if optimum is None:
        _bands(loss, curves, lambda trace: (trace.passes, trace.objective))
        loss.set(ylabel="training objective")
    else:
        loss.set(ylabel="training objective − optimum", yscale="log")
        _bands(loss, curves, lambda trace: (trace.passes, np.maximum(trace.objective - optimum, LEAST_GAP)))
    _bands(accuracy, curves, lambda trace: (trace.passes, 100 * trace.test_accuracy))
    accuracy.set(ylabel="test accuracy, %")
    figure.legend(*loss.get_legend_handles_labels(), loc="outside upper center", ncols=_columns(curves))
    return figure


def _success_ratio(*groups: Curves) -> Figure:
    figure, panels = _canvas(len(groups))
    for axes, curves in zip(panels, groups, strict=True):
        _bands(axes, curves, lambda trace: (trace.step_passes, trace.success_ratio()))
        axes.set(ylabel="accepted / rejected steps so far")
        axes.legend()
    return figure


def _radius(curves: Curves) -> Figure:
    """A median would hide the oscillation, which is the subject: the first seed is drawn over the others."""
    figure, panels = _canvas(len(curves), sharey=True)
    for axes, (label, traces) in zip(panels, curves.items(), strict=True):
        for trace in traces[1:]:
            axes.plot(trace.step_passes, trace.radius, color="0.82", linewidth=0.5)
        axes.plot(traces[0].step_passes, traces[0].radius, color=_colour(label), linewidth=0.5)
        axes.set(title=label, yscale="log")
    panels[0].set(ylabel="radius δ")
    return figure


def _bands(axes: Axes, curves: Curves, read: Callable[[Trace], tuple[Values, Values]]) -> None:
    seen, shown = set(), []
    for label, traces in curves.items():
        points = [read(trace) for trace in traces]
        grid = np.linspace(max(x[0] for x, _ in points), max(x[-1] for x, _ in points), 200)
        values = np.array([np.interp(grid, x, y) for x, y in points])
        tint = _colour(label)
        axes.plot(grid, np.median(values, 0), "--" if tint in seen else "-", color=tint, label=label)
        axes.fill_between(grid, values.min(0), values.max(0), color=tint, alpha=0.18, linewidth=0)
        seen.add(tint)
        # The start of a curve can dwarf the rest, so it does not count for the axis.
        shown += [np.median(values, 0)[10:], values[:, 100:].ravel()]
    if axes.get_yscale() == "linear":
        _fit_height(axes, np.concatenate(shown))


def _fit_height(axes: Axes, values: Values) -> None:
    values = values[np.isfinite(values)]
    if len(values) and (margin := 0.08 * np.ptp(values)):
        axes.set_ylim(values.min() - margin, values.max() + margin)


def _canvas(panels: int, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    row = list(figure.subplots(1, panels, sharey=sharey))
    for axes in row:
        axes.set(xlabel="passes")
        axes.grid(alpha=0.3)
    return figure, row


def _colour(label: str) -> str:
    return colour(_COLOURS[label.partition(",")[0]])


def _columns(curves: Curves) -> int:
    return len(curves) if len(curves) <= 5 else 4


def _save(figure: Figure, path: Path) -> Path:
    figure.savefig(path, dpi=_DPI)
    return path
