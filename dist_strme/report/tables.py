"""The words and figures of the page: each run's outcome and its settings."""

from collections.abc import Sequence
from typing import Any

from dist_strme.report.panels import RunView

MISSING = "–"

_OUTCOME = (
    ("Method", "method", ""),
    ("Objective", "objective", ".8g"),
    ("Train accuracy", "train_accuracy", ".2%"),
    ("Objective, estimated", "objective_estimate", ".4g"),
    ("Train accuracy, estimated", "train_accuracy_estimate", ".1%"),
    ("Test accuracy", "test_accuracy", ".2%"),
    ("Test loss", "test_loss", ".6g"),
    ("Chosen l1", "cv_l1", ".4g"),
    ("Chosen l2", "cv_l2", ".4g"),
    ("Passes", "passes", ",.2f"),
    ("Iterations", "iterations", ","),
    ("Training seconds", "train_seconds", ",.2f"),
)
_DETAILS = (
    ("Model", "model", ""),
    ("Rows", "rows", ","),
    ("Features", "features", ","),
    ("Parameters", "parameters", ","),
    ("Workers", "workers", ""),
    ("Device", "device", ""),
    ("Restarts", "restarts", ""),
    ("Rows for gradients", "gradient_rows", ","),
    ("Rows for losses", "loss_rows", ","),
    ("Rows for curvature", "curvature_rows", ","),
    ("Collectives", "collectives", ","),
    ("Bytes in collectives", "bytes", ","),
)
# The models that read a setting which the others ignore.
_READ_BY = {"hidden": ("mlp",), "activation": ("mlp", "cnn")}


def outcomes(views: Sequence[RunView]) -> dict[str, list[str]]:
    """The headline figures: for each label, a cell a run."""
    return _table(_OUTCOME, [_account(view) for view in views])


def details(views: Sequence[RunView]) -> dict[str, list[str]]:
    return _table(_DETAILS, [_account(view) for view in views])


def settings(views: Sequence[RunView]) -> dict[str, list[str]]:
    """Those that any run has a value for."""
    names = dict.fromkeys(name for view in views for name in view.settings)
    return _table([(name, name, "") for name in names], [_settings_used(view) for view in views])


def stop(view: RunView) -> tuple[str, str]:
    """The reason, and the sentence that goes with it."""
    if view.summary is not None:
        return str(view.summary.get("stop_reason", MISSING)), str(view.summary.get("stop_message", ""))
    progress = f"{len(view.history):,} iterations are" if view.history else "no iteration is"
    return "unfinished", f"still running, failed or killed; {progress} recorded"


def _account(view: RunView) -> dict[str, Any]:
    """The summary, or for an unfinished run the newest that the history has of it."""
    if view.summary is not None:
        chosen = view.summary.get("cv")
        return view.summary | (
            {f"cv_{key}": chosen.get(key) for key in ("l1", "l2")} if isinstance(chosen, dict) else {}
        )
    if not view.history:
        return {"method": view.settings.get("method")}
    last = view.history[-1]
    scored = next((record for record in reversed(view.history) if record.objective is not None), last)
    scores = {name: scored[name] for name in ("objective", "train_accuracy", "test_accuracy", "test_loss")}
    totals = {"iterations": last.iteration, "train_seconds": last.seconds}
    return {**last, **scores, **totals, "method": view.settings.get("method")}


def _settings_used(view: RunView) -> dict[str, Any]:
    model = _account(view).get("model")
    ignored = {name for name, readers in _READ_BY.items() if model is not None and model not in readers}
    return {name: value for name, value in view.settings.items() if name not in ignored}


def _table(rows: Sequence[tuple[str, str, str]], runs: list[dict[str, Any]]) -> dict[str, list[str]]:
    cells = {label: [_cell(run.get(key), form) for run in runs] for label, key, form in rows}
    return {label: row for label, row in cells.items() if set(row) - {MISSING}}


def _cell(value: Any, form: str) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value)) or MISSING
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return format(value, form or (".8g" if isinstance(value, float) else ""))
    return MISSING if value is None else str(value)
