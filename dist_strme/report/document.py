"""The HTML page of one or more run folders. It holds no script and fetches nothing."""

import os
from collections.abc import Sequence
from html import escape
from importlib.resources import files

import safetensors
import safetensors.numpy

from dist_strme.data.encoding import Encoding
from dist_strme.errors import InputError, RunError
from dist_strme.report import tables
from dist_strme.report.linear import coefficients
from dist_strme.report.panels import Coefficients, RunView, colour, panels, phases, printable
from dist_strme.report.svg import chart
from dist_strme.runs.metadata import WEIGHTS, Manifest, read_history
from dist_strme.runs.storage import Storage
from dist_strme.version import __version__

_DEFAULT_NAME = "report.html"


def write_report(runs: list[str], out: str | None = None) -> str:
    """Write the page of ``runs``, finished or not, and return its path.

    Args:
        out: A file or an existing folder. Default: report.html, in the run's folder if there is one run and
            in the current folder otherwise.
    """
    if not runs:
        raise InputError("Name at least one run folder.")
    content = page([_read(Storage(run)) for run in runs]).encode()
    path = _destination(runs, out)
    folder, name = os.path.split(path)
    if os.path.isfile(path) and not name.lower().endswith((".html", ".htm")):
        raise InputError(f"{path} exists and is no HTML page. Choose another --out.")
    try:
        Storage(folder or ".").write(name, content)
    except RunError as error:
        cause = getattr(error.__cause__, "strerror", None) or error.__cause__
        raise InputError(f"Cannot write {path}: {cause}. Choose another --out.") from error
    return path


def _read(storage: Storage) -> RunView:
    manifest = Manifest.read(storage)
    return RunView(
        storage.location,
        read_history(storage),
        manifest.settings,
        manifest.summary,
        _stored_coefficients(storage, manifest),
    )


def _stored_coefficients(storage: Storage, manifest: Manifest) -> Coefficients | None:
    """A run whose weights are missing or damaged still gets the rest of its page."""
    if manifest.model != "linear" or manifest.summary is None or (content := storage.read(WEIGHTS)) is None:
        return None
    try:
        weights, encoding = safetensors.numpy.load(content), Encoding.from_json(manifest.encoding)
    except (safetensors.SafetensorError, InputError, KeyError, ValueError):
        return None
    return coefficients(manifest.model, weights, encoding, manifest.summary)


def _destination(runs: list[str], out: str | None) -> str:
    if out is None:
        return Storage(runs[0]).path(_DEFAULT_NAME) if len(runs) == 1 else _DEFAULT_NAME
    return os.path.join(out, _DEFAULT_NAME) if out.endswith("/") or os.path.isdir(out) else out


def page(views: Sequence[RunView]) -> str:
    """One self-contained page, with the runs overlaid. Its size does not grow with their length."""
    names = [printable(view.name) for view in views]
    badges = [f"{_swatch(index)}{_text(name)}" for index, name in enumerate(names)]
    title = _text(names[0]) if len(names) == 1 else f"{len(names)} runs"
    charts = "\n".join(chart(panel, names) for panel in panels(views))
    legend = "".join(f"<span>{badge}</span>" for badge in badges)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title} · dist-strme</title>
<style>{files(__package__).joinpath("page.css").read_text("utf-8")}</style>
</head>
<body>
<h1>{title}</h1>
{_outcomes(views, badges)}
<section><nav>{legend if len(views) > 1 else ""}</nav>
<div class="charts">{charts or "<p>There is nothing to plot yet.</p>"}{_time_by_phase(views)}</div>
</section>
<div class="columns">{"".join(map(_coefficients, views, badges))}</div>
<div class="columns">
<div><h2>Settings</h2>{_by_run(tables.settings(views), badges, mark=True)}</div>
<div><h2>Size and work</h2>{_by_run(tables.details(views), badges, mark=False)}</div>
</div>
<footer>dist-strme {__version__}. A pass is one gradient for each training row.</footer>
</body>
</html>
"""


def _outcomes(views: Sequence[RunView], badges: list[str]) -> str:
    columns = tables.outcomes(views)
    rows = ["<tr>" + "".join(f"<th>{label}</th>" for label in ("Run", *columns)) + "</tr>"]
    for index, view in enumerate(views):
        cells = "".join(f'<td class="figure">{_text(column[index])}</td>' for column in columns.values())
        reason, message = map(_text, tables.stop(view))
        rows.append(f'<tr><td rowspan="2">{badges[index]}</td>{cells}</tr>')
        rows.append(f'<tr><td class="stop" colspan="{len(columns)}"><b>{reason}</b>: {message}</td></tr>')
    return f'<div class="scroll"><table>{"".join(rows)}</table></div>'


def _coefficients(view: RunView, badge: str) -> str:
    if (found := view.coefficients) is None:
        return ""
    scaled = any(row.per_unit not in (None, row.value) for row in found.largest)
    rows = [f"<tr><th>{badge}</th><th>Coefficient</th>{'<th>For one unit of the column</th>' * scaled}</tr>"]
    for row in (*found.intercepts, *found.largest):
        per_unit = "" if row.per_unit is None else f"{row.per_unit:.6g}"
        rows.append(
            f"<tr><td>{_text(row.name)}</td><td>{row.value:.6g}</td>{f'<td>{per_unit}</td>' * scaled}</tr>"
        )
    text = f"{found.nonzero:,} of {found.total:,} are not 0."
    text += f" These are the {len(found.largest)} largest." * (found.nonzero > len(found.largest))
    text += " The model sees a table's numbers standardised." * scaled
    table = f'<div class="scroll"><table>{"".join(rows)}</table></div>'
    return f"<div><h2>Coefficients</h2><p>{text}</p>{table}</div>"


def _by_run(table: dict[str, list[str]], badges: list[str], mark: bool) -> str:
    """A column a run. ``mark`` picks out the rows in which the runs differ."""
    head = "".join(f"<th>{badge}</th>" for badge in badges)
    rows = [f"<tr><th></th>{head}</tr>"] if len(badges) > 1 else []
    for label, cells in table.items():
        opening = '<tr class="differs">' if mark and len(set(cells)) > 1 else "<tr>"
        rows.append(f"{opening}<th>{_text(label)}</th>{''.join(f'<td>{_text(c)}</td>' for c in cells)}</tr>")
    return f'<div class="scroll"><table>{"".join(rows)}</table></div>'


def _time_by_phase(views: Sequence[RunView]) -> str:
    timings = [phases(view) for view in views]
    longest = max((seconds for timing in timings for seconds in timing.values()), default=0.0)
    rows = []
    for name in dict.fromkeys(name for timing in timings for name in timing):
        bars = "".join(
            f'<div><i style="width:{80 * timing[name] / longest:.1f}%;background:{colour(index)}"></i>'
            f"{timing[name]:,.{2 if timing[name] >= 0.1 else 3}f}</div>"
            for index, timing in enumerate(timings)
            if name in timing
        )
        rows.append(f"<dt>{_text(name)}</dt><dd>{bars}</dd>")
    caption = "<figcaption><b>Time by phase, seconds</b></figcaption>"
    return f"<figure>{caption}<dl>{''.join(rows)}</dl></figure>" if rows else ""


def _swatch(index: int) -> str:
    return f'<i class="swatch" style="background:{colour(index)}"></i>'


def _text(value: object) -> str:
    return escape(printable(value))
