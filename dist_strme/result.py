"""A trained model with the encoding of its data: what predicts."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from torch import nn
from torch.utils.data import Dataset

from dist_strme.data import DataOptions, EncodedRows, Encoding, stream
from dist_strme.data.loaders import Batched, inputs_and_targets
from dist_strme.data.recognition import is_batched, open_batches
from dist_strme.data.records import Row, rows_of
from dist_strme.data.source import Reading
from dist_strme.errors import InputError, unknown_name
from dist_strme.frameworks import TokenizedRows
from dist_strme.linear.newton.path import CrossValidation
from dist_strme.models.inference import outputs_of
from dist_strme.pretrained import prediction
from dist_strme.pretrained.export import export
from dist_strme.pretrained.hub import PREFIX, Base
from dist_strme.record import Record, finite_or_none
from dist_strme.settings import LOG_LINK, READING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Reading one of these makes the pass over the training rows that a run has put off.
_DEFERRED = ("summary", "history", "objective", "train_accuracy")


@dataclass(frozen=True)
class Predictions:
    """Of a block of rows.

    Attributes:
        values: The user's own labels, or numbers.
        probabilities: (rows, classes), for a classifier.
        correct: How many labels were predicted rightly; None unless the rows have class labels.
        squared_error: Summed over the rows; None unless they have numeric targets.
        unseen: How many values the encoding had no place for.
        warnings: What was skipped or guessed in reading them.
    """

    values: NDArray[Any]
    probabilities: NDArray[np.float64] | None
    correct: int | None
    squared_error: float | None
    unseen: int
    warnings: Sequence[str]


@dataclass
class Result:
    """A trained model, and the account of its run. The keys of ``summary`` are attributes too.

    Attributes:
        settings: The settings that the run used, with the defaults filled in.
        notes: What was decided about the data.
        collate: The function that made the training batches. ``predict`` uses it unless given another.
        path: With ``cv``, every penalty's coefficients and held-out losses. A run folder keeps
            ``summary["cv"]``.
        name: The model's name in the run folder.
    """

    model: nn.Module = field(repr=False)
    summary: dict[str, Any]
    history: list[Record] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    encoding: Encoding = field(repr=False)
    options: DataOptions = field(repr=False)
    notes: list[str] = field(default_factory=list, repr=False)
    collate: Any = field(default=None, repr=False)
    path: CrossValidation | None = field(default=None, repr=False)
    name: str = field(default="", repr=False)

    def __getattr__(self, name: str) -> Any:
        if name in _DEFERRED and "_deferred" in vars(self):
            self._complete()
            return getattr(self, name)
        summary = self._known()
        if name not in summary:
            raise AttributeError(f"A Result has no attribute {name!r}.")
        return summary[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._known()]

    def __getstate__(self) -> dict[str, Any]:
        if "summary" not in vars(self) and "_deferred" in vars(self):
            self._complete()
        return {name: value for name, value in vars(self).items() if name != "_deferred"}

    def _defer(self, train_scores: Callable[[], tuple[float, float | None]], hidden: bool) -> None:
        """Score the training rows only when ``objective`` or ``train_accuracy`` is read.

        Reading a ``hidden`` summary or history does so too, since they have no estimates to show instead.
        """
        self._deferred = self.summary, self.history, train_scores
        if hidden:
            del self.summary, self.history

    def _known(self) -> dict[str, Any]:
        return self._deferred[0] if "_deferred" in vars(self) else vars(self).get("summary", {})

    def _complete(self) -> None:
        (summary, history, train_scores), started = self._deferred, time.perf_counter()
        objective, accuracy = train_scores()
        summary |= {"objective": finite_or_none(objective), "train_accuracy": accuracy}
        summary["monitor_seconds"] += time.perf_counter() - started
        if history and summary["stop_reason"].endswith("budget"):
            history[-1] = replace(history[-1], objective=objective, train_accuracy=accuracy)
        self.summary, self.history = summary, history
        del self._deferred
        if summary["objective"] is None:
            warnings.warn(f"The objective on all rows is {objective}: the run diverged.", stacklevel=3)

    @property
    def classes(self) -> list[Any] | None:
        """The labels, in the order of the columns of ``predict_proba``."""
        return self.encoding.classes

    def predict(self, data: Any, **reading: Any) -> NDArray[Any]:
        """A label or a value for each row of an array, a data frame, a ``Dataset``, a loader or a file.

        Outputs of different lengths come as an array of arrays. ``collate=`` makes batches of rows.
        An ``hf:`` language model writes an answer to each row, of at most ``max_new_tokens=`` tokens.
        """
        return _joined([block.values for block in self._warned(data, reading)])

    def predict_proba(self, data: Any, **reading: Any) -> NDArray[np.float64]:
        if not self._has_several_labels():
            self.require_classes()
        return _joined([np.asarray(block.probabilities) for block in self._warned(data, reading)])

    def require_classes(self) -> list[Any]:
        if self.classes is None:
            raise InputError(f"A model with the {self.settings['loss']} loss has no class probabilities.")
        return self.classes

    def predictions(self, data: Any, **reading: Any) -> Iterator[Predictions]:
        """Predict block by block, so that a large file is never held whole.

        ``reading`` overrides how a file is read. Its ``offset`` is a number, or one for each row, that is
        added to a linear model's output in place of an offset column.
        """
        data = os.fspath(data) if isinstance(data, os.PathLike) else data
        if self._reads_text and self.classes is None:
            new_tokens = reading.pop("max_new_tokens", prediction.NEW_TOKENS)
            for texts in prediction.answers(self._base, self.model, self._rows(data, reading), new_tokens):
                yield Predictions(np.array(texts, object), None, None, None, 0, ())
            return
        given, done = reading.pop("offset", None), 0
        for batch in self._batches(data, reading):
            outputs = outputs_of(self.model, batch.features)
            offsets = batch.offsets if given is None else _offsets(given, done, len(outputs))
            outputs, done = outputs if offsets is None else outputs + offsets[:, None], done + len(outputs)
            targets = None if batch.targets is None else np.asarray(batch.targets)
            if self.classes is not None:
                yield self._classified(outputs, targets, batch)
                continue
            if self._has_several_labels():
                from scipy.special import expit

                chances = expit(outputs.astype(np.float64))
                yield Predictions(
                    (outputs > 0).astype(np.int64), chances, None, None, batch.unseen, batch.warnings
                )
                continue
            values = np.exp(outputs) if self.settings["loss"] in LOG_LINK else outputs
            values = values[:, 0] if values.shape[1:] == (1,) else values
            error = None
            if targets is not None and targets.size == values.size:
                error = float(np.square(values - targets.reshape(values.shape), dtype=np.float64).sum())
            yield Predictions(values, None, None, error, batch.unseen, batch.warnings)
        if np.ndim(given) and len(given) != done:
            raise InputError(f"There are {done} rows, but {len(given)} offsets.")

    def export(self, out: str | os.PathLike[str], merge: bool = False, example: Any = None) -> None:
        """Write the model to a new folder, in a form that needs nothing of this package.

        A Hugging Face model is saved for ``from_pretrained``, with its tokenizer and the names of its labels.
        Any other becomes ``model.pt2``, which ``torch.export.load`` reads.

        Args:
            merge: Fold a LoRA adapter into its base. Otherwise only the adapter is written.
            example: A batch of inputs, for a model that does not take one floating-point tensor.
        """
        export(
            self.model,
            self._base if self.name.startswith(PREFIX) else None,
            self.encoding,
            out,
            merge,
            example,
        )

    @cached_property
    def _base(self) -> Base:
        return Base(self.name)

    @property
    def _reads_text(self) -> bool:
        return self.name.startswith(PREFIX) and not self._base.sees_images

    def _rows(self, data: Any, reading: dict[str, Any]) -> Iterator[Row]:
        if unknown := reading.keys() - set(READING):
            raise unknown_name("reading option", min(unknown), READING)
        return rows_of(data, Reading(replace(self.options, target=None, **reading), predicting=True))

    def plot(self) -> "Figure":
        """The plots of the report."""
        from dist_strme.report import coefficients
        from dist_strme.report.plots import RunView, figure

        table = (
            coefficients("linear", self.model.state_dict(), self.encoding, self.summary)
            if "cv" in self.summary
            else None
        )
        return figure(
            [RunView(self.summary.get("out") or "run", self.history, self.settings, self.summary, table)]
        )

    def _has_several_labels(self) -> bool:
        return self.settings["loss"] == "logistic" and self.classes is None

    def _in_batches(self, data: Any, collate: Any) -> Batched | None:
        arrays = isinstance(data, tuple | Mapping) or hasattr(data, "__array__")
        if collate is None and not (arrays or hasattr(data, "collate_fn")):
            collate = self.collate
        encoded = self.encoding.task != "raw" and self.encoding.input_shape
        if encoded and collate is None and not (is_batched(data) or isinstance(data, Dataset)):
            return None
        return open_batches(data, collate, TokenizedRows.of(self.model, collate))

    def _batches(self, data: Any, reading: dict[str, Any]) -> Iterator[EncodedRows]:
        """A file is read with the training file's flags, and without them if that fails at once."""
        reading = dict(reading)
        if self._reads_text:
            yield from prediction.to_classify(
                self._base, self._rows(data, reading), self.encoding, self.settings
            )
            return
        if (loader := self._in_batches(data, reading.pop("collate", None))) is not None:
            yield from (EncodedRows(inputs_and_targets(made)[0], None, 0) for made in loader.in_order())
            return
        if unknown := reading.keys() - set(READING):
            raise unknown_name("reading option", min(unknown), READING)
        batches = stream(data, self.encoding, replace(self.options, **reading))
        try:
            first = next(batches)
        except InputError:
            if all(getattr(self.options, name) is None for name in READING):
                raise
            reading = dict.fromkeys(READING) | reading
            batches = stream(data, self.encoding, replace(self.options, **reading))
            first = next(batches)
        yield first
        yield from batches

    def _classified(
        self, outputs: NDArray[Any], targets: NDArray[Any] | None, batch: EncodedRows
    ) -> Predictions:
        from scipy.special import log_expit, softmax

        classes = self.require_classes()
        scores = outputs.reshape(len(outputs), -1).astype(np.float64)
        scores = (
            np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores[:, : len(classes)]
        )
        if self.settings["loss"] == "logistic" and outputs[0].size > 1:
            # Each output was trained against the rest on its own.
            scores = log_expit(scores)
        best = scores.argmax(1)
        correct = None if targets is None else int((best == targets).sum())
        labels = np.asarray(classes)[best]
        return Predictions(labels, softmax(scores, axis=1), correct, None, batch.unseen, batch.warnings)

    def _warned(self, data: Any, reading: dict[str, Any]) -> list[Predictions]:
        blocks = list(self.predictions(data, **reading))
        for message in dict.fromkeys(text for block in blocks for text in block.warnings):
            warnings.warn(message, stacklevel=3)
        if unseen := sum(block.unseen for block in blocks):
            warnings.warn(unseen_message(unseen), stacklevel=3)
        return blocks


def _joined(blocks: list[NDArray[Any]]) -> NDArray[Any]:
    if len({block.shape[1:] for block in blocks}) == 1:
        return np.concatenate(blocks)
    return np.fromiter((row for block in blocks for row in block), object)


def _offsets(given: Any, first: int, count: int) -> NDArray[np.float64]:
    values = np.asarray(given)
    part = np.full(count, values) if values.ndim == 0 else values[first : first + count]
    if part.shape != (count,) or part.dtype.kind not in "iuf" or not np.isfinite(part).all():
        raise InputError("offset must be a finite number, or an array with one for each row.")
    return part


def unseen_message(count: int) -> str:
    return f"{count:,} values are of categories or features that training never saw; they count as absent."
