"""Prediction: reading rows a block at a time, encoded as the training rows were, and writing the results."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from dist_strme.data.encoding import Encoding
from dist_strme.data.inputs import encode_inputs
from dist_strme.data.labels import encode_labels
from dist_strme.data.opening import open_source
from dist_strme.data.shard import DataOptions
from dist_strme.data.source import Block, Items, Reading, Texts
from dist_strme.errors import InputError

_ITEMS = 256
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@dataclass(frozen=True)
class EncodedRows:
    """Consecutive rows.

    Attributes:
        features: An array or CSR; for a ``Dataset`` or images, the collated tensors.
        targets: None without labels. An unknown class is -1, and a missing regression target is NaN.
        unseen: The number of values that were ignored: new categories, and indices beyond the width.
        warnings: About the file, each given once.
        offsets: From the offset column of a model that was trained with one.
    """

    features: Any
    targets: NDArray[Any] | None
    unseen: int
    warnings: tuple[str, ...] = ()
    offsets: NDArray[np.float64] | None = None


def stream(data: Any, encoding: Encoding, options: DataOptions) -> Iterator[EncodedRows]:
    """One row for each row of ``data``, in order. It is anything that ``open_source`` takes."""
    # The encoding knows the columns, whichever flags chose them.
    options = replace(options, target=None, drop=(), categorical=(), weight=None, offset=None, holdout=0.0)
    options = replace(options, text=None)
    source = open_source(data, options)
    reading = Reading(options, encoding=encoding, predicting=True)
    blocks = (block for block in source.blocks(reading) if len(block))
    batches = (batch for block in blocks for batch in _batches(block, encoding, options))
    batch, warned = next(batches, None), 0
    if batch is None:
        raise InputError(f"{source.name} is empty: it has no rows.")
    while batch is not None:
        # Reading one ahead lets the last batch carry the warnings about the end of the file.
        following = next(batches, None)
        yield replace(batch, warnings=tuple(reading.warnings[warned:]))
        batch, warned = following, len(reading.warnings)


def _batches(block: Block, encoding: Encoding, options: DataOptions) -> Iterator[EncodedRows]:
    if not isinstance(block.inputs, Items):
        block.check_weights_and_offsets()
        features, unseen = encode_inputs(block, encoding, options)
        yield EncodedRows(features, _targets(block, encoding, options), unseen, offsets=block.offsets)
        return
    from dist_strme.data.lazy import LazyItems

    rows = LazyItems(block.inputs, encoding, options)
    for start in range(0, len(rows), _ITEMS):
        features, targets = rows.take(np.arange(start, min(start + _ITEMS, len(rows))))
        yield EncodedRows(features, targets.numpy() if hasattr(targets, "numpy") else None, 0)


def _targets(block: Block, encoding: Encoding, options: DataOptions) -> NDArray[Any] | None:
    labels = block.labels
    if labels is None or (labels.codes < 0 if isinstance(labels, Texts) else labels != labels).all():
        return None
    # A placeholder such as -1 is no reason to refuse a prediction of counts.
    lenient = replace(encoding, task="regression") if encoding.task == "counts" else encoding
    return encode_labels(labels, lenient, options.dtype, block.where)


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
    # The csv module does not quote these characters, but a spreadsheet may start a new cell at each, and that
    # cell could be a formula.
    splits = re.search(r"[\r;\t]", "".join(map(str, columns[0] if classes is None else classes)))
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL if splits else csv.QUOTE_MINIMAL)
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
