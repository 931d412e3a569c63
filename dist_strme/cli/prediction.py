"""Streams predictions to standard output or a file."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from dist_strme.data import write_predictions
from dist_strme.data.remote import Store
from dist_strme.errors import InputError, RunError
from dist_strme.result import Result, unseen_message
from dist_strme.runs.metadata import HISTORY, MANIFEST


def predict_to(
    result: Result, data: str, out: str | None, probabilities: bool, reading: dict[str, Any]
) -> None:
    classes = result.require_classes() if probabilities else None
    rows = unseen = labelled = correct = values = 0
    squared_error = 0.0
    with _opened(out) as file:
        for block in result.predictions(data, **reading):
            for message in block.warnings:
                print(f"Warning: {message}", file=sys.stderr)
            chances = block.probabilities if probabilities else None
            spreadsheet = out is not None or probabilities
            write_predictions(file, block.values, chances, classes, header=rows == 0, spreadsheet=spreadsheet)
            rows, unseen = rows + len(block.values), unseen + block.unseen
            if block.correct is not None:
                labelled, correct = labelled + len(block.values), correct + block.correct
            if block.squared_error is not None:
                values, squared_error = values + block.values.size, squared_error + block.squared_error
    if unseen:
        print(f"Warning: {unseen_message(unseen)}", file=sys.stderr)
    account = f"{rows:,} rows predicted"
    if labelled:
        account += f"; accuracy {correct / labelled:.2%} ({correct:,} of {labelled:,})"
    if values and math.isfinite(squared_error):
        account += f"; root mean squared error {math.sqrt(squared_error / values):.6g}"
    print(f"{account}.", file=sys.stderr)


def refuse_overwriting(out: str | None, run: str, data: str) -> None:
    if out is None or not os.path.isfile(out):
        return
    folder, name = os.path.split(os.path.realpath(out))
    own = folder == os.path.realpath(run) and name.endswith((".safetensors", MANIFEST, HISTORY))
    if own or (os.path.exists(data) and os.path.samefile(out, data)):
        raise InputError(f"--out would overwrite {out}, which is {'part of the run' if own else 'the data'}.")


@contextlib.contextmanager
def _opened(out: str | None) -> Iterator[TextIO]:
    try:
        with contextlib.nullcontext(sys.stdout) if out is None else _staged(out) as file:
            yield file
            file.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RunError(f"Cannot write {out or 'the predictions'}: {error.strerror or error}.") from error


@contextlib.contextmanager
def _staged(out: str) -> Iterator[TextIO]:
    """A local file appears whole or not at all, so a bad row halfway costs no earlier result."""
    import fsspec

    staged = "://" not in out and (os.path.isfile(out) or not os.path.exists(out))
    final = os.path.realpath(out)
    target = f"{final}.{os.getpid()}.partial" if staged else out
    try:
        # Making the folder would create a mistyped bucket.
        making = not Store(target).has_buckets
        opening = fsspec.open(target, "w", encoding="utf-8", newline="", expand=False, auto_mkdir=making)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {out}: {error}") from error
    try:
        with opening as file:
            yield file
        if staged:
            os.replace(target, final)
    finally:
        if staged:
            with contextlib.suppress(OSError):
                os.remove(target)
