"""Labels: deciding the task and the classes from all ranks' training rows, and encoding them as targets."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.encoding import Encoding, Schema
from dist_strme.data.source import Block, Labels, Reading, Texts, Where
from dist_strme.data.tables.columns import IDENTIFIER, first_place, warn_of_totals
from dist_strme.data.tables.spelling import indices_among, merged_spellings, slips
from dist_strme.errors import InputError

# More distinct whole numbers than this are classes only if they count up from 0 or 1.
_FEW = 20


@dataclass
class _Seen:
    """A summary of some labels. ``numbers`` holds the distinct ones, cut off once past the class limit."""

    rows: int = 0
    kinds: set[str] = field(default_factory=set)
    shapes: set[tuple[int, ...]] = field(default_factory=set)
    numbers: NDArray[Any] | None = None
    texts: Counter[str] = field(default_factory=Counter)

    def add(self, other: "_Seen") -> None:
        self.rows += other.rows
        self.kinds |= other.kinds
        self.shapes |= other.shapes
        self.texts.update(other.texts)
        if self.numbers is None:
            self.numbers = other.numbers
        elif other.numbers is not None and len(self.numbers) <= limits.CLASSES:
            self.numbers = np.union1d(self.numbers, other.numbers)


def as_labels(values: NDArray[Any], where: Where) -> Labels:
    """An array of any type as numbers or as text."""
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind not in "OSUT":
        raise InputError(f"Labels must be numbers or text, not {values.dtype}.")
    items = (values.astype(str) if values.dtype.kind == "S" else values).ravel().tolist()
    kinds = set(map(type, items))
    if values.size == len(values) and items and all(issubclass(kind, str) for kind in kinds):
        codes = {name: code for code, name in enumerate(dict.fromkeys(items))}
        return Texts(np.fromiter(map(codes.get, items), np.int32, len(items)), list(map(str, codes)))
    if all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
        return np.array(items).reshape(values.shape)
    kind = str if isinstance(items[0], str) else int | float | np.number
    at = next((at for at, item in enumerate(items) if not isinstance(item, kind)), 0)
    raise InputError(
        f"{where(at * len(values) // values.size)}: the label is {items[at]!r}. "
        "Labels must be all numbers or all text, one a row, and none may be missing."
    )


def check_labels(labels: Labels, where: Where, layout: Schema | None = None) -> None:
    """Refuse missing and infinite labels."""
    if isinstance(labels, Texts):
        if (labels.codes < 0).any():
            row = int(labels.codes.argmin())
            raise InputError(f"{where(row)}: the label is missing.{_origin(layout)}")
    elif labels.dtype.kind == "f" and not (finite := np.isfinite(labels)).all():
        at = tuple(np.argwhere(~finite)[0])
        state = "missing (NaN)" if np.isnan(labels[at]) else "infinite"
        raise InputError(f"{where(int(at[0]))}: the label is {state}.{_origin(layout)}")


def fit_labels(
    blocks: list[Block], reading: Reading, layout: Schema | None, keep_floats: bool
) -> tuple[str, list[Any] | None, int]:
    """The task, classes and number of outputs.

    Classes that are whole numbers become ints unless ``keep_floats`` is set.
    """
    task = reading.options.task
    local, seen = _Seen(), _Seen()
    for labels in (block.labels for block in blocks if block.labels is not None):
        local.add(_look_at(labels, distinct=task in ("auto", "classification")))
    for other in reading.ranks.gather(local):
        seen.add(other)
    if len(seen.shapes) > 1 or (seen.texts and seen.kinds):
        raise InputError("The labels differ in type or shape between parts of the data.")
    shape = next(iter(seen.shapes), ())

    if seen.texts:
        if task not in ("auto", "classification"):
            raise InputError(
                f"The labels are text, such as {min(seen.texts)!r}, but this loss needs numbers. "
                "Choose another --loss, or another column with --target."
            )
        _check_repeats(len(seen.texts), seen.rows, layout, reading)
        classes = _text_classes(seen.texts, blocks, layout, reading)
    elif task == "classification" and math.prod(shape) != 1:
        if reading.options.several_labels:
            return "raw", None, math.prod(shape)
        raise InputError(
            f"Classification needs one label a row, but each has shape {shape}. "
            "For one-hot labels pass their argmax. Anything else needs a module of your own, with "
            "cross-entropy or a loss of your own."
        )
    elif task == "classification" or (
        task == "auto" and (_declared(blocks[0]) or _are_classes(seen, reading))
    ):
        classes = _numeric_classes(seen, reading, keep_floats)
        _check_repeats(0 if seen.numbers is None else len(seen.numbers), seen.rows, layout, reading)
    else:
        if _are_row_numbers(seen, layout):
            reading.warn(f"The labels look like identifiers, since no two are equal.{_origin(layout)}")
        if task == "auto":
            reading.note("The labels are taken as quantities, so this is regression; --loss overrides it.")
        return "regression" if task == "auto" else task, None, math.prod(shape)

    _check_count(classes, layout)
    if task == "auto":
        shown = ", ".join(map(str, classes if len(classes) <= 10 else [*classes[:3], "…", classes[-1]]))
        other_way = "; --loss squared takes them as quantities" if len(classes) > 2 and not seen.texts else ""
        reading.note(f"The labels are taken as {len(classes)} classes ({shown}){other_way}.")
    return "classification", classes, len(classes)


def encode_labels(labels: Labels, encoding: Encoding, dtype: str, where: Where) -> NDArray[Any]:
    """Class indices, with -1 for a label that is no class, or numbers."""
    if encoding.classes is not None:
        if isinstance(labels, Texts):
            return _text_indices(labels, encoding.classes, _folds(encoding.layout), encoding.legacy)
        if math.prod(labels.shape[1:]) != 1:
            raise InputError(f"{where(0)}: the label has shape {labels.shape[1:]}, but must be one class.")
        return _number_indices(labels.reshape(-1), encoding.classes, encoding.legacy)
    if isinstance(labels, Texts):
        raise InputError(f"{where(0)}: the label is text, but the model predicts numbers.")
    if encoding.task == "raw" and labels.dtype.kind != "f":
        return np.ascontiguousarray(labels, np.int64 if labels.dtype.kind in "iu" else None)
    if encoding.task != "raw" and math.prod(labels.shape[1:]) != encoding.outputs:
        raise InputError(f"{where(0)}: the label has shape {labels.shape[1:]}, not ({encoding.outputs},).")
    if encoding.task == "counts" and (labels < 0).any():
        at = tuple(np.argwhere(labels < 0)[0])
        raise InputError(
            f"{where(int(at[0]))}: the label {labels[at]:g} is negative, but the Poisson loss needs counts."
        )
    with np.errstate(over="ignore"):
        targets = np.ascontiguousarray(labels, dtype)
    if targets.itemsize < labels.itemsize and np.isinf(targets).any():
        row = int(np.argwhere(np.isinf(targets))[0, 0])
        raise InputError(f"{where(row)}: the label is too large for {dtype}. Pass --dtype float64.")
    return targets.reshape(-1) if encoding.outputs == 1 and encoding.task != "raw" else targets


def _origin(layout: Schema | None) -> str:
    """A hint that names the label column, since bad labels often mean that the wrong one was chosen."""
    columns = [] if layout is None else layout.having("target")
    return f" The labels are column {columns[0].name!r}; --target chooses another." if columns else ""


def _folds(layout: Schema | None) -> bool:
    return layout is not None and any(not column.verbatim for column in layout.having("target"))


def _declared(block: Block) -> bool:
    """Whether the file or data frame declares the label column categorical."""
    layout = getattr(block.inputs, "layout", block.image_table)
    return layout is not None and any(column.kind == "classes" for column in layout.having("target"))


def _text_classes(
    counts: Counter[str], blocks: list[Block], layout: Schema | None, reading: Reading
) -> list[Any]:
    """The sorted classes. A rare label that looks like a typo stays a class, with a warning."""
    blocks = [block for block in blocks if isinstance(block.labels, Texts)]
    parts = [block.labels for block in blocks if isinstance(block.labels, Texts)]
    if layout is not None and layout.having("target"):
        warn_of_totals(counts, parts, blocks, reading)
        classes = merged_spellings(counts, not _folds(layout), "The labels", reading)
        trimmed = Counter[str]()
        for name, count in counts.items():
            trimmed[name.strip()] += count
        counts = Counter({name: trimmed[name] for name in classes})
    for rare, common in itertools.islice(slips(counts), 5):
        where = first_place(rare, parts, blocks, reading)
        reading.warn(
            f"{where}: the label {rare!r}, in {counts[rare]:,} of the rows, "
            f"may be a slip for {common!r}, in {counts[common]:,}. It is taken as a class of its own."
        )
    return sorted(counts)


def _look_at(labels: Labels, distinct: bool) -> _Seen:
    if isinstance(labels, Texts):
        return _Seen(len(labels), texts=Counter(labels.counts()))
    if labels.ndim == 1 and not len(labels):
        return _Seen()
    numbers = _distinct(labels.reshape(-1)) if distinct and 0 < labels.size == len(labels) else None
    return _Seen(len(labels), {labels.dtype.kind}, {labels.shape[1:]}, numbers)


def _distinct(labels: NDArray[Any]) -> NDArray[Any]:
    """As ``np.unique``, without its sort in the usual cases, and cut off just beyond the limit."""
    low, high = labels.min(), labels.max()
    if np.count_nonzero(labels == low) + np.count_nonzero(labels == high) == len(labels):
        return np.array([low, high])
    if labels.dtype.kind == "i" and low >= 0 and high < limits.CLASSES:
        return np.flatnonzero(np.bincount(labels))
    return np.unique(labels)[: limits.CLASSES + 1]


def _are_classes(seen: _Seen, reading: Reading) -> bool:
    numbers = seen.numbers
    if numbers is None:
        return False
    if len(numbers) <= 2:
        return True
    if (numbers % 1).any():
        return False
    if reading.options.keep_class_indices and seen.kinds <= set("iu") and numbers[0] >= 0:
        return bool(numbers[-1] < limits.CLASSES)
    if numbers[0] in (0, 1) and numbers[-1] - numbers[0] == len(numbers) - 1:
        return len(numbers) <= _FEW or seen.rows >= 5 * len(numbers)
    return len(numbers) <= _FEW and seen.rows >= 2 * len(numbers)


def _numeric_classes(seen: _Seen, reading: Reading, keep_floats: bool) -> list[Any]:
    classes = [] if seen.numbers is None else seen.numbers.tolist()
    fraction = next((label for label in classes if label % 1), None)
    if fraction is not None and len(classes) > max(2, min(_FEW, seen.rows // 2)):
        raise InputError(
            f"The labels are continuous, such as {fraction:g}, and so are not classes. "
            "For regression pass --loss squared."
        )
    if fraction is not None or seen.kinds == {"b"}:
        return classes
    if reading.options.keep_class_indices and len(classes) > 1 and classes[0] >= 0:
        if classes[-1] >= limits.CLASSES:
            raise InputError(
                f"The class index {classes[-1]:.0f} is beyond the limit of {limits.CLASSES:,} classes. "
                "Number the classes from 0."
            )
        return list(range(int(classes[-1]) + 1))
    return classes if keep_floats else [int(label) for label in classes]


def _check_repeats(distinct: int, rows: int, layout: Schema | None, reading: Reading) -> None:
    """A class may have a single row, as in one-shot learning, if classification is asked for."""
    if distinct <= _FEW or 2 * distinct <= rows:
        return
    found = (
        f"The labels look like identifiers: {distinct:,} different ones in {rows:,} rows.{_origin(layout)}"
    )
    if reading.options.task == "auto" and distinct > 0.9 * rows:
        raise InputError(f"{found} If they are classes after all, pass --loss cross-entropy.")
    reading.warn(found)


def _are_row_numbers(seen: _Seen, layout: Schema | None) -> bool:
    """Whether a table's labels are whole numbers that never repeat, and count up or are named as such."""
    numbers, columns = seen.numbers, [] if layout is None else layout.having("target")
    if numbers is None or not columns or (numbers % 1).any():
        return False
    if len(numbers) < max(min(seen.rows, limits.CLASSES), _FEW + 1):
        return False
    return bool(IDENTIFIER.fullmatch(columns[0].name) or np.median(np.diff(numbers)) == 1)


def _check_count(classes: list[Any], layout: Schema | None) -> None:
    if len(classes) == 1:
        raise InputError(
            f"The training rows have only one class, {classes[0]!r}; classification needs at least two."
            + _origin(layout)
        )
    if len(classes) > limits.CLASSES:
        raise InputError(
            f"The labels have more than {limits.CLASSES:,} classes, which is the limit. "
            "Check --target, or pass --loss squared for regression."
        )


def _text_indices(labels: Texts, classes: list[Any], fold: bool, legacy: bool) -> NDArray[np.int64]:
    verbatim = not fold and not isinstance(classes[0], bool)
    found = indices_among(tuple(map(str, classes)), labels.names, verbatim, legacy)
    return np.array([*found, -1], np.int64)[labels.codes]


def _number_indices(labels: NDArray[Any], classes: list[Any], legacy: bool) -> NDArray[np.int64]:
    if isinstance(classes[0], str):
        numbers, codes = np.unique(labels, return_inverse=True)
        names = [str(number).removesuffix(".0") for number in numbers.tolist()]
        return _text_indices(Texts(codes.astype(np.int32), names), classes, True, legacy)
    known = np.array(classes)
    if len(known) == 2:
        second = labels == known[1]
        if np.count_nonzero(second) + np.count_nonzero(labels == known[0]) == len(labels):
            return second.astype(np.int64)
    counting = labels.dtype.kind in "iu" and classes == list(range(len(classes)))
    if counting and labels.min(initial=0) >= 0 and labels.max(initial=0) < len(classes):
        return np.ascontiguousarray(labels, np.int64)
    indices = known.searchsorted(labels)
    indices[known.take(indices, mode="clip") != labels] = -1
    return indices
