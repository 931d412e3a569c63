"""What is plotted of each run: the lines, their colours and the time by phase."""

import colorsys
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dist_strme.record import Record

# Okabe and Ito's colours, which stay apart with colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6bb1", "#7f7f7f")

Column: TypeAlias = NDArray[np.float64]

SOLID, DASHED, FAINT = "solid", "dashed", "faint"

# About as many as a panel has pixels across.
_BUCKETS = 400
# A diverging run's last values would overflow the arithmetic of an axis.
_LARGEST = 1e100
# Losses are cut off at this many times the largest first one, so that a run that blew up hides no other.
_HEADROOM = 100

_SCORES = ("objective", "objective_estimate", "test_loss", "train_accuracy", "test_accuracy")
_TOTALS = ("iteration", "passes", "gradient_rows", "seconds")
_STEPS = ("loss", "gradient_norm", "sample_size", "radius", "mu", "accepted")
_X_LABELS = {
    "passes": "passes",
    "gradient_rows": "row gradients",
    "seconds": "training seconds",
    "iteration": "iteration",
}
PHASES = {
    "gradient": "gradients",
    "trial": "trial points",
    "product": "Hessian products",
    "fold": "folds",
    "validate": "held-out losses",
    "drift": "test for separation",
}
_BESIDES = {"load_seconds": "loading", "monitor_seconds": "monitoring", "checkpoint_seconds": "checkpoints"}


class Coefficient(NamedTuple):
    """``per_unit`` is for one unit of a table's own column, which the model sees standardised."""

    name: str
    value: float
    per_unit: float | None


class Coefficients(NamedTuple):
    """Of a linear model. ``names`` are for the keys of the path's coefficients in the summary."""

    intercepts: list[Coefficient]
    largest: list[Coefficient]
    nonzero: int
    total: int
    names: dict[str, str]


@dataclass(frozen=True)
class RunView:
    """``summary`` is None for a run that has not finished."""

    name: str
    history: list[Record]
    settings: dict[str, Any]
    summary: dict[str, Any] | None
    coefficients: Coefficients | None = None


def colour(index: int) -> str:
    """Of the run or phase in this place."""
    if index < len(_COLOURS):
        return _COLOURS[index]
    # Steps of the golden ratio keep any number of hues apart.
    parts = colorsys.hls_to_rgb(index * 0.618034 % 1, 0.3 + 0.1 * (index % 3), 0.6)
    return "#" + bytes(round(255 * part) for part in parts).hex()


def printable(text: object) -> str:
    """Without the control characters and undecodable bytes that a file name may hold."""
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in str(text))


@dataclass(frozen=True)
class Line:
    """At least one finite point of the run in place ``run``, or of a ``name`` in that colour."""

    run: int
    label: str
    style: str
    x: Column
    y: Column
    name: str = ""


@dataclass(frozen=True)
class Panel:
    """``from_zero`` says whether the x axis starts at 0."""

    title: str
    x_label: str
    log: bool
    lines: list[Line]
    from_zero: bool = True

    def key(self) -> dict[str, str]:
        """The style of each kind of line that needs explaining."""
        return {line.label: line.style for line in self.lines if line.label}


def panels(views: Sequence[RunView]) -> list[Panel]:
    """Those that have anything to show. One online run among ``views`` puts rows in place of passes."""
    tables = [_columns(view) for view in views]
    online = any(record.passes is None for view in views for record in view.history[:1])
    budgets = ("gradient_rows" if online else "passes", "seconds")
    losses = [("loss", "on the sample", FAINT), ("objective", "on all rows", SOLID)]
    losses.append(("objective_estimate", "estimated for all rows", DASHED))
    accuracies = [("train_accuracy", "train", DASHED), ("test_accuracy", "test", SOLID)]
    steps = [("accepted_steps", "accepted", SOLID), ("rejected_steps", "rejected", DASHED)]
    firsts = [abs(table["loss"][0]) for table in tables]
    ceiling = _HEADROOM * max((f for f in firsts if 0 < f < _LARGEST), default=math.inf)
    ceiling = ceiling if len(views) > 1 else math.inf
    scored = [_panel("Accuracy, %", x, accuracies, tables, log=False) for x in budgets]
    if not scored[0].lines:
        scored = [
            _panel("Test loss", x, [("test_loss", "", SOLID)], tables, ceiling=ceiling) for x in budgets
        ]
    names = dict.fromkeys(
        f"Test {name}" for view in views for each in view.history for name in each.metrics or ()
    )
    metrics = [_with_metrics(table, view, names) for table, view in zip(tables, views, strict=True)]
    every = [
        *_path_panels(views),
        *(_panel("Training loss", x, losses, tables, ceiling=ceiling) for x in budgets),
        *scored,
        *(_panel(printable(name), budgets[0], [(name, "", SOLID)], metrics, log=False) for name in names),
        _panel("Radius δ", "iteration", [("radius", "", SOLID)], tables, log=True),
        _panel("μ", "iteration", [("mu", "", SOLID)], tables, log=True),
        _panel("Sample size", "iteration", [("sample_size", "", SOLID)], tables),
        _panel("Gradient norm", "iteration", [("gradient_norm", "", SOLID)], tables, log=True),
        _panel("Accepted and rejected steps", "iteration", steps, tables, log=False),
    ]
    return [panel for panel in every if panel.lines]


def path_of(summary: Mapping[str, Any] | None) -> dict[str, Any]:
    """The curves of a run's cross-validation, or nothing."""
    validation = (summary or {}).get("cv")
    path = validation.get("path") if isinstance(validation, dict) else None
    return path if isinstance(path, dict) and isinstance(path.get("coefficients"), dict) else {}


def _path_panels(views: Sequence[RunView]) -> list[Panel]:
    """The validation curve and the path, against the penalty that varies.

    Only one run's coefficients fit in.
    """
    validation: list[Line] = []
    sizes: list[Line] = []
    coefficients: list[Line] = []
    for run, view in enumerate(views):
        if not (path := path_of(view.summary)):
            continue
        l1, l2, loss, error, nonzeros = (
            _curve(path.get(key)) for key in ("l1", "l2", "loss", "standard_error", "nonzeros")
        )
        if not len(l1) == len(l2) == len(loss) == len(error) == len(nonzeros) > 0:
            continue
        with np.errstate(divide="ignore", invalid="ignore"):
            x = np.log10(l1 if l1.any() else l2)
        curves = [("mean", SOLID, loss), ("± standard error", FAINT, loss - error), ("", FAINT, loss + error)]
        validation += [line for label, style, y in curves for line in _finite(Line(run, label, style, x, y))]
        best = np.full(2, np.nan_to_num(loss, nan=np.inf).argmin())
        ends = np.array([np.fmin.reduce(loss - error), np.fmax.reduce(loss + error)])
        validation += _finite(Line(run, "chosen", DASHED, x[best], ends))
        sizes += _finite(Line(run, "", SOLID, x, nonzeros)) if l1.any() else []
        names = {} if view.coefficients is None else view.coefficients.names
        for place, (key, values) in enumerate(path["coefficients"].items() if len(views) == 1 else ()):
            if len(y := _curve(values)) == len(x):
                coefficients += _finite(
                    Line(place, "", SOLID, x, y, printable(names.get(key, f"coefficient {key}")))
                )
    titled = (
        ("Held-out loss", validation),
        ("Coefficients that are not 0", sizes),
        ("Path of the largest coefficients", coefficients),
    )
    return [Panel(title, "log₁₀ of the penalty", False, lines, from_zero=False) for title, lines in titled]


def _curve(values: Any) -> Column:
    return np.array([_number(value) for value in values] if isinstance(values, list) else [], np.float64)


def _finite(line: Line) -> list[Line]:
    shown = (np.abs(line.x) < _LARGEST) & (np.abs(line.y) < _LARGEST)
    return [replace(line, x=line.x[shown], y=line.y[shown])] if shown.any() else []


def phases(view: RunView) -> dict[str, float]:
    """Seconds by phase: those of training, then those off its clock. Empty for an unfinished run."""
    summary = view.summary or {}
    training = summary.get("phase_seconds")
    seconds = {PHASES.get(k, str(k)): v for k, v in training.items()} if isinstance(training, dict) else {}
    seconds |= {label: summary.get(key) for key, label in _BESIDES.items()}
    return {name: float(value) for name, value in seconds.items() if 0 < _number(value) < _LARGEST}


def thinned(x: Column, y: Column) -> tuple[Column, Column]:
    """The ends, and the least and greatest ``y`` of each of ``_BUCKETS`` stretches: no spike is lost."""
    if len(y) <= 2 * _BUCKETS:
        return x, y
    width = math.ceil(len(y) / _BUCKETS)
    buckets = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    starts = np.arange(0, len(y), width)
    kept = np.unique(np.r_[0, starts + buckets.argmin(1), starts + buckets.argmax(1), len(y) - 1])
    return x[kept], y[kept]


def _columns(view: RunView) -> dict[str, Column]:
    """A row for each iteration and one for the summary, whose scores the last iteration may lack."""
    summary = view.summary or {}
    last = {name: summary.get(name) for name in (*_SCORES, "passes", "gradient_rows")}
    last["seconds"] = summary.get("train_seconds")
    columns = {}
    for name in (*_TOTALS, *_SCORES, *_STEPS):
        values = [*(getattr(record, name) for record in view.history), last.get(name)]
        columns[name] = np.array([_number(value) for value in values], dtype=np.float64)
    for name in ("train_accuracy", "test_accuracy"):
        columns[name] *= 100
    has_region = np.isfinite(columns["radius"])
    for name, flag in (("accepted_steps", 1), ("rejected_steps", 0)):
        columns[name] = np.where(has_region, np.cumsum(columns["accepted"] == flag), np.nan)
    return columns


def _with_metrics(table: dict[str, Column], view: RunView, titles: Iterable[str]) -> dict[str, Column]:
    scored = [*(record.metrics or {} for record in view.history), {}]
    return table | {
        t: np.array([_number(each.get(t.removeprefix("Test "))) for each in scored]) for t in titles
    }


def _panel(
    title: str,
    x_name: str,
    kinds: list[tuple[str, str, str]],
    tables: list[dict[str, Column]],
    log: bool | None = None,
    ceiling: float = math.inf,
) -> Panel:
    """``kinds`` are column, label and style. With ``log`` None, positive values of wide range get one."""
    lines = []
    for name, label, style in kinds:
        for run, table in enumerate(tables):
            x, y = table[x_name], table[name]
            shown = (np.abs(x) < _LARGEST) & (np.abs(y) < _LARGEST) & ((y > 1 / _LARGEST) | (not log))
            if shown.any():
                lines.append(Line(run, label, style, *thinned(x[shown], np.minimum(y[shown], ceiling))))
    if any(line.y.max() == ceiling for line in lines):
        title = f"{title}, cut off at {ceiling:.3g}"
    if log is None and lines:
        least, most = min(line.y.min() for line in lines), max(line.y.max() for line in lines)
        log = least > 1 / _LARGEST and most > 5 * least
    return Panel(title, _X_LABELS[x_name], bool(log), lines)


def _number(value: Any) -> float:
    return value if isinstance(value, int | float) else math.nan
