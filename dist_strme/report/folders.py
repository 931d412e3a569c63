"""Makes the report of run folders."""

import os

from dist_strme.errors import InputError, RunError
from dist_strme.report.document import page
from dist_strme.report.view import RunView
from dist_strme.runs.history import read_history
from dist_strme.runs.manifest import Manifest
from dist_strme.runs.storage import Storage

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
    return RunView(storage.location, read_history(storage), manifest.settings, manifest.summary)


def _destination(runs: list[str], out: str | None) -> str:
    if out is None:
        return Storage(runs[0]).path(_DEFAULT_NAME) if len(runs) == 1 else _DEFAULT_NAME
    return os.path.join(out, _DEFAULT_NAME) if out.endswith("/") or os.path.isdir(out) else out
