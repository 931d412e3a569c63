"""Tells from the first rows what is to be learnt, and tokenises all rows for it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from dist_strme.data.loaders import LABEL_KEYS
from dist_strme.data.records import Row
from dist_strme.data.tables.heading import Heading
from dist_strme.errors import InputError
from dist_strme.frameworks import ANSWER_MASKS, IGNORED
from dist_strme.pretrained import chats
from dist_strme.pretrained.hub import Base
from dist_strme.pretrained.tokens import Sequences, TokenRows, Writer
from dist_strme.settings import Settings

FIRST_ROWS = 100
_AT_ONCE = 256
_MOST_CLASSES = 10_000
_SHOWN = 600
Example = tuple[Sequence[int], Sequence[int]]
"""A row's tokens and its labels."""


@dataclass(frozen=True)
class Columns:
    """
    Attributes:
        kind: ``answers``, ``tokens``, ``text`` or ``classes``.
    """

    kind: str
    text: str | None = None
    label: str | None = None

    @classmethod
    def of(cls, first: list[Row], base: Base, settings: Settings) -> "Columns":
        names, unnamed = list(first[0].values), settings.text is None and settings.target is None
        if unnamed and ("messages" in names or {"prompt", "completion"} <= set(names)):
            return cls("answers")
        if unnamed and "input_ids" in names:
            return cls("tokens")
        heading = Heading.of(first[0].where(), names, len(names))
        label = None if settings.target is None else names[heading.find(settings.target, "--target")]
        label = label or next((name for name in names if name.lower() in LABEL_KEYS), None)
        lengths = {
            name: sum(len(row.values[name]) for row in first if _has_text(row, name)) for name in names
        }
        if settings.text is not None:
            text = names[heading.find(settings.text, "--text")]
        elif not lengths.get(text := "text"):
            text = max(names, key=lambda name: -1 if name == label else lengths[name], default="")
        if not lengths.get(text) or text == label:
            raise first[0].error(
                f"none of the fields {', '.join(map(repr, names))} holds text to learn from. A row needs "
                "'messages', 'prompt' and 'completion', or a column of text."
            )
        others = [name for name in names if name != text]
        # A column that is called text may well have other facts beside it, which are no labels.
        if label is None and others and (base.language_head is None or (text != "text" and unnamed)):
            label = others[-1]
        return cls("text", text) if label is None else cls("classes", text, label)


def _has_text(row: Row, name: str | None) -> bool:
    return name is not None and isinstance(row.values.get(name), str)


def text_of(row: Row, name: str | None) -> str:
    if name is None or not _has_text(row, name):
        raise row.error(f"{name!r} is missing or is not text.")
    try:
        row.values[name].encode()
    except UnicodeError:
        raise row.error(f"{name!r} is not valid Unicode.") from None
    return str(row.values[name])


def label_of(row: Row, name: str | None) -> Any:
    """A whole number is one class however it is written, as in a table for any other model."""
    value: Any = row.values.get(name or "")
    value = value.strip() if isinstance(value, str) else value.item() if hasattr(value, "item") else value
    if not isinstance(value, str | int | float) or value == "" or value != value:
        return None
    whole = value.is_integer() if isinstance(value, float) else str(value).removeprefix("-").isdecimal()
    return int(value) if whole else value


def in_chunks(rows: Iterable[Row], size: int = _AT_ONCE) -> Iterator[list[Row]]:
    rows = iter(rows)
    while chunk := list(islice(rows, size)):
        yield chunk


class Tokenising:
    """
    Attributes:
        classes: Sorted. They are those of the first data that is read.
        notes, warnings: For the user.
    """

    def __init__(self, base: Base, columns: Columns, length: int) -> None:
        self._tokenizer, self._columns, self._length = base.tokenizer, columns, length
        self._vocabulary, self._causal = (
            base.config.get_text_config().vocab_size,
            base.language_head == "causal",
        )
        self.classes: list[Any] | None = None
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._labels: dict[Any, int] = {}
        self._cut = self._cut_tokens = 0
        self._lost: list[str] = []

    def read(self, rows: Iterable[Row], what: str) -> TokenRows:
        kind, self._cut, self._cut_tokens, self._lost = self._columns.kind, 0, 0, []
        ways: dict[str, Callable[[list[Row]], Iterable[Example]]] = {
            "answers": self._answers if self._causal else self._pairs,
            "tokens": self._tokens,
            "text": self._text,
            "classes": self._classified,
        }
        with closing(Writer()) as inputs, closing(Writer()) as labels:
            for chunk in in_chunks(rows):
                examples = list(ways[kind](chunk))
                inputs.add([tokens for tokens, _ in examples])
                labels.add([learnt for _, learnt in examples])
            tokens, learnt = inputs.finish(), labels.finish()
        if kind == "text":
            found = TokenRows(Sequences.packed(tokens.values, self._length), None, self._vocabulary)
        else:
            found = TokenRows(tokens, self._sorted(learnt) if kind == "classes" else learnt, self._vocabulary)
        self._account(found, what)
        return found

    def example(self, rows: TokenRows) -> str:
        """The first row, as the model sees it."""
        row, decode = rows[0], self._tokenizer.decode
        shown = f"The first row, as the model sees it: {_shortened(decode(row['input_ids']))}"
        if self.classes is not None:
            return f"{shown}. Its label is {self.classes[row['labels']]!r}."
        if "labels" not in row:
            return f"{shown}. All of it is learnt."
        return f"{shown}. It learns {_shortened(decode(row['labels'][row['labels'] != IGNORED]))}."

    def _account(self, found: TokenRows, what: str) -> None:
        too_long = f"has no answer within the first {self._length} tokens"
        if not len(found):
            cause = f"{self._lost[0]} {too_long}, and so have all the others. Raise max_length."
            raise InputError(cause if self._lost else f"The {what} data is empty: it has no text.")
        self.notes.append(f"The {what} data has {len(found):,} rows and {len(found.inputs.values):,} tokens.")
        if self._cut:
            self.warnings.append(
                f"{self._cut:,} {what} rows are longer than {self._length} tokens, and lose "
                f"{self._cut_tokens:,} tokens at their ends. max_length sets that limit."
            )
        if self._lost:
            self.warnings.append(
                f"{self._lost[0]} {too_long}. Such rows are left out: {len(self._lost):,} in all."
            )

    def _encoded(self, texts: list[str], **options: Any) -> Any:
        return self._tokenizer(texts, return_attention_mask=False, verbose=False, **options)

    def _count_cut(self, length: int) -> None:
        self._cut += length > self._length
        self._cut_tokens += max(length - self._length, 0)

    def _truncated(self, texts: list[str], argument: str = "text") -> list[list[int]]:
        """The tokenizer does the cutting, since it keeps the special tokens at the end."""
        found = self._tokenizer(**{argument: texts}, return_attention_mask=False, verbose=False)["input_ids"]
        for at, tokens in enumerate(found):
            self._count_cut(len(tokens))
            if len(tokens) > self._length:
                found[at] = self._tokenizer(
                    **{argument: texts[at]}, truncation=True, max_length=self._length
                ).input_ids
        return list(found)

    def _kept(self, row: Row, tokens: Sequence[int], labels: Sequence[int]) -> Iterator[Example]:
        if any(label != IGNORED for label in labels[1 : self._length]):
            self._count_cut(len(tokens))
            yield tokens[: self._length], labels[: self._length]
        else:
            self._lost.append("" if self._lost else row.where())

    def _answers(self, rows: list[Row]) -> Iterator[Example]:
        plain = "messages" not in rows[0].values and _has_text(rows[0], "prompt")
        texts, spans = zip(
            *(_completed(r) if plain else chats.conversation(self._tokenizer, r) for r in rows), strict=True
        )
        # A chat template writes the special tokens itself.
        found = self._encoded(list(texts), add_special_tokens=plain, return_offsets_mapping=True)
        end = self._tokenizer.eos_token_id
        for row, answers, tokens, offsets in zip(
            rows, spans, found["input_ids"], found["offset_mapping"], strict=True
        ):
            labels = [
                token if any(first < stop and last > start for start, stop in answers) else IGNORED
                for token, (first, last) in zip(tokens, offsets, strict=True)
            ]
            if plain and end is not None:
                kept = len(tokens) - (tokens[-1:] == [end])
                tokens, labels = [*tokens[:kept], end], [*labels[:kept], end]
            yield from self._kept(row, tokens, labels)

    def _pairs(self, rows: list[Row]) -> Iterable[Example]:
        if "prompt" not in rows[0].values:
            raise rows[0].error(
                "a sequence-to-sequence model needs 'prompt' and 'completion', not 'messages'."
            )
        prompts, completions = ([text_of(row, name) for row in rows] for name in ("prompt", "completion"))
        return zip(self._truncated(prompts), self._truncated(completions, "text_target"), strict=True)

    def _tokens(self, rows: list[Row]) -> Iterator[Example]:
        for row in rows:
            names = [
                name for name in ("input_ids", "labels", *ANSWER_MASKS) if row.values.get(name) is not None
            ]
            parts = {name: np.asarray(row.values[name], object) for name in names}
            whole = all(
                p.ndim == 1 and all(isinstance(v, int | np.integer) for v in p) for p in parts.values()
            )
            if "input_ids" not in parts or not whole or len({len(part) for part in parts.values()}) > 1:
                raise row.error("'input_ids' and any labels or masks must be equally long lists of integers.")
            if (
                len(parts["input_ids"])
                and not 0 <= min(parts["input_ids"]) <= max(parts["input_ids"]) < self._vocabulary
            ):
                raise row.error(
                    f"'input_ids' has a token that is not among the model's {self._vocabulary:,}."
                )
            labels = parts.get("labels", parts["input_ids"])
            for mask in (parts[name] for name in ANSWER_MASKS if name in parts):
                labels = np.where(mask != 0, labels, IGNORED)
            yield from self._kept(row, parts["input_ids"].tolist(), labels.tolist())

    def _text(self, rows: list[Row]) -> Iterator[Example]:
        """Documents are joined by the token that ends a text. Lines of one are tokenised together."""
        texts, ended = [""], []
        for row in rows:
            texts[-1] += text_of(row, self._columns.text)
            if not row.continued:
                texts.append("")
                ended.append(True)
        end = [] if self._tokenizer.eos_token_id is None else [self._tokenizer.eos_token_id]
        for at, tokens in enumerate(self._encoded(texts, add_special_tokens=False)["input_ids"]):
            yield tokens + end * (at < len(ended) and bool(tokens)), ()

    def _classified(self, rows: list[Row]) -> Iterable[Example]:
        numbers, name = [], self._columns.label
        for row in rows:
            if (label := label_of(row, name)) is None:
                raise row.error(f"the label {name!r} is missing, or is not one word or number.")
            if label not in self._labels and self.classes is not None:
                raise row.error(f"the label {label!r} is not among those of the training data.")
            if isinstance(label, float) or len(self._labels) == _MOST_CLASSES:
                raise row.error(
                    f"{name!r} holds quantities or identifiers. Name a column of classes with --target."
                )
            numbers.append([self._labels.setdefault(label, len(self._labels))])
        return zip(self._truncated([text_of(row, self._columns.text) for row in rows]), numbers, strict=True)

    def _sorted(self, numbers: Sequences) -> Any:
        """The labels were numbered as they came."""
        if self.classes is None:
            self.classes = sorted(self._labels, key=lambda label: (isinstance(label, str), label))
            if not 1 < len(self.classes) <= max(len(numbers) // 2, 2):
                raise InputError(
                    f"The column {self._columns.label!r} has {len(self.classes):,} different labels in "
                    f"{len(numbers):,} rows, so it holds no classes. Name the labels with --target. To teach "
                    "a language model answers, call the columns 'prompt' and 'completion'."
                )
        places = {label: at for at, label in enumerate(self.classes)}
        return np.array([places[label] for label in self._labels], np.int64)[numbers.values]


def _completed(row: Row) -> tuple[str, list[chats.Span]]:
    text = (prompt := text_of(row, "prompt")) + text_of(row, "completion")
    return text, [(len(prompt), len(text))]


def _shortened(text: str) -> str:
    return repr(text if len(text) <= _SHOWN else f"{text[: _SHOWN // 2]} … {text[-_SHOWN // 2 :]}")
