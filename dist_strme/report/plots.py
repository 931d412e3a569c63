"""The panels as a matplotlib figure, for ``Result.plot``."""

import io
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dist_strme.report import tables
from dist_strme.report.panels import DASHED, FAINT, SOLID, Panel, RunView, colour, panels, phases, printable

_STYLES: dict[str, dict[str, Any]] = {
    SOLID: {"linewidth": 1.3},
    DASHED: {"linewidth": 1.3, "linestyle": "--"},
    FAINT: {"linewidth": 0.8, "alpha": 0.35},
}
# A name is plain text, whatever dollar signs it has.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class NotebookFigure(Figure):
    """IPython displays a plain ``Figure`` only once pyplot has chosen the inline backend."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def figure(views: Sequence[RunView]) -> Figure:
    """The page's plots, with the runs overlaid. pyplot, its backend and ``rcParams`` are left alone."""
    shown, timings = panels(views), [phases(view) for view in views]
    rows = max((len(shown) + any(timings) + 1) // 2, 1)
    canvas = NotebookFigure(figsize=(11, 2.6 * rows + 0.25 * len(views)), layout="constrained")
    for place, panel in enumerate(shown, 1):
        _draw(canvas.add_subplot(rows, 2, place), panel)
    if any(timings):
        _draw_phases(canvas.add_subplot(rows, 2, len(shown) + 1), timings)

    handles = [Line2D([], [], color=colour(index)) for index in range(len(views))]
    # The names are set afterwards, since a legend drops a label that starts with an underscore.
    legend = canvas.legend(handles, ["run"] * len(views), loc="outside upper left", frameon=False)
    for text, view in zip(legend.get_texts(), views, strict=True):
        text.set(text=printable(f"{view.name} ({tables.stop(view)[0]})"), **_LITERAL)
    return canvas


def _draw(axes: Axes, panel: Panel) -> None:
    for line in panel.lines:
        marker = "." if len(line.x) <= 30 else ""
        axes.plot(line.x, line.y, color=colour(line.run), marker=marker, **_STYLES[line.style])
    axes.set_title(panel.title, parse_math=False)
    axes.set(xlabel=panel.x_label, yscale="log" if panel.log else "linear")
    axes.grid(alpha=0.3)
    if key := panel.key():
        handles = [Line2D([], [], color="0.3", **_STYLES[style]) for style in key.values()]
        axes.legend(handles, list(key), frameon=False, fontsize="small")
    elif named := [line for line in panel.lines if line.name]:
        handles = [Line2D([], [], color=colour(line.run)) for line in named]
        legend = axes.legend(handles, ["line"] * len(named), frameon=False, fontsize="x-small", ncols=2)
        for text, line in zip(legend.get_texts(), named, strict=True):
            text.set(text=line.name, **_LITERAL)


def _draw_phases(axes: Axes, timings: list[dict[str, float]]) -> None:
    names = list(dict.fromkeys(name for timing in timings for name in timing))
    height = 0.8 / len(timings)
    for index, timing in enumerate(timings):
        places = [place - 0.4 + (index + 0.5) * height for place in range(len(names))]
        axes.barh(places, [timing.get(name, 0.0) for name in names], height, color=colour(index))
    axes.set_yticks(range(len(names)), [printable(name) for name in names], **_LITERAL)
    axes.invert_yaxis()
    axes.set(title="Time by phase", xlabel="seconds")
