"""Rows for prediction, encoded as the training rows were, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dist_strme.data.blocks import Block, Items, Texts
from dist_strme.data.encoding import Encoding
from dist_strme.data.inputs import encode_inputs
from dist_strme.data.labels import encode_labels
from dist_strme.data.opening import open_source
from dist_strme.data.shard import DataOptions
from dist_strme.data.source import Reading
from dist_strme.errors import InputError

_ITEMS = 256


@dataclass(frozen=True)
class Batch:
    """Consecutive rows.

    Attributes:
        features: An array or CSR; for a ``Dataset`` or images, the collated tensors.
        targets: None without labels. A label that is no class is -1, and a missing quantity NaN.
        unseen: The number of values that were ignored: new categories, and indices beyond the width.
        warnings: About the file, each given once.
    """

    features: Any
    targets: NDArray[Any] | None
    unseen: int
    warnings: tuple[str, ...] = ()


def stream(data: Any, encoding: Encoding, options: DataOptions) -> Iterator[Batch]:
    """One row for each row of ``data``, in order. It is anything that ``open_source`` takes."""
    # The encoding knows the columns, whichever flags chose them.
    options = replace(options, target=None, drop=(), categorical=(), holdout=0.0)
    source = open_source(data, options)
    reading = Reading(options, encoding=encoding, predicting=True)
    empty, warned = True, 0
    for block in source.blocks(reading):
        for batch in _batches(block, encoding, options) if len(block) else ():
            yield replace(batch, warnings=tuple(reading.warnings[warned:]))
            empty, warned = False, len(reading.warnings)
    if empty:
        raise InputError(f"{source.name} is empty: it has no rows.")


def _batches(block: Block, encoding: Encoding, options: DataOptions) -> Iterator[Batch]:
    if not isinstance(block.inputs, Items):
        features, unseen = encode_inputs(block, encoding, options)
        yield Batch(features, _targets(block, encoding, options), unseen)
        return
    from dist_strme.data.lazy import DatasetRows

    rows = DatasetRows(block.inputs, encoding, options)
    for start in range(0, len(rows), _ITEMS):
        features, targets = rows.take(np.arange(start, min(start + _ITEMS, len(rows))))
        yield Batch(features, targets.numpy() if hasattr(targets, "numpy") else None, 0)


def _targets(block: Block, encoding: Encoding, options: DataOptions) -> NDArray[Any] | None:
    labels = block.labels
    if labels is None or (labels.codes < 0 if isinstance(labels, Texts) else labels != labels).all():
        return None
    # A placeholder such as -1 is no reason to refuse a prediction of counts.
    lenient = replace(encoding, task="regression") if encoding.task == "counts" else encoding
    return encode_labels(labels, lenient, options.dtype, block.where)
