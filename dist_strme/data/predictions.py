"""Predictions as text."""

import csv
import re
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_predictions(
    file: TextIO,
    labels: Any,
    probabilities: Any = None,
    classes: Sequence[Any] | None = None,
    header: bool = False,
    spreadsheet: bool = True,
) -> None:
    """Append one line for each prediction.

    Args:
        labels: The predicted labels or quantities, of shape (rows,) or (rows, outputs).
        probabilities: Of shape (rows, classes). They follow the label, one column for each of ``classes``.
        header: Whether the names of the columns come first. Only probabilities have any.
        spreadsheet: Write CSV in which text that a spreadsheet would run as a formula has an apostrophe in
            front. Otherwise a label alone on its line is written as it is, unless it holds a line break.
    """
    columns = _columns(labels, spreadsheet)
    writer = csv.writer(file, lineterminator="\n")
    if probabilities is not None:
        chances = _columns(probabilities, spreadsheet)
        if header:
            names = range(len(chances)) if classes is None else classes
            writer.writerow(["prediction", *(_inert(str(n)) if spreadsheet else n for n in names)])
        columns += chances
    if len(columns) == 1 and not spreadsheet and not re.search(r"[\r\n]", "".join(columns[0])):
        file.write("".join(f"{label}\n" for label in columns[0]))
    else:
        writer.writerows(zip(*columns, strict=True))


def _columns(values: Any, spreadsheet: bool) -> list[list[str]]:
    array = np.asarray(values)
    if not len(array):
        return [[] for _ in range(array.shape[1] if array.ndim == 2 else 1)]
    # NumPy writes the fewest digits that tell a value apart in its own type.
    columns = array.reshape(len(array), -1).T.astype(str).tolist()
    if spreadsheet and array.dtype.kind not in "biuf":
        return [[_inert(text) for text in column] for column in columns]
    return list(columns)


def _inert(text: str) -> str:
    formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if formula and not _NUMBER.fullmatch(text) else text
