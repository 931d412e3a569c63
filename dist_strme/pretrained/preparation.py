"""Makes an ``hf:`` model and its data ready for a run, and builds the model again for a finished one."""

import os
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from typing import Any

from torch import nn

from dist_strme.data import DataOptions, Encoding
from dist_strme.data.readers.arrays import has_labels_beside
from dist_strme.data.records import is_path, location_of, rows_of
from dist_strme.data.source import Reading
from dist_strme.errors import InputError
from dist_strme.frameworks import hugging_face_model, is_causal
from dist_strme.launch import torchrun
from dist_strme.models.blueprint import Blueprint
from dist_strme.models.builtin import PreparedImages
from dist_strme.models.sharding import in_files
from dist_strme.pretrained.examples import FIRST_ROWS, Columns, Tokenising
from dist_strme.pretrained.hub import PREFIX, Base
from dist_strme.pretrained.tokens import TOKEN_FILES, token_file
from dist_strme.settings import Settings

_FINE_TUNING_PASSES = 3.0


@dataclass(frozen=True)
class Preparation:
    """A run's arguments, with text turned into tokens.

    Attributes:
        encoding: Has the user's labels, for a text classifier.
    """

    model: Blueprint
    data: Any
    test: Any
    settings: Settings
    encoding: Encoding | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def prepared(model: Blueprint, data: Any, test: Any, settings: Settings, options: DataOptions) -> Preparation:
    """Any other model and its data pass through, but for a causal model's file of tokens."""
    _check(model, settings)
    named, budgets = model.name.startswith(PREFIX), ("passes", "max_time", "max_iterations", "max_rows")
    if (named if settings.pretrained is None else settings.pretrained) and not any(
        getattr(settings, budget) for budget in budgets
    ):
        settings = settings.changed(passes=_FINE_TUNING_PASSES)
    if not named:
        data, test = (_for_own_model(model.module, each, settings) for each in (data, test))
        return Preparation(model, data, test, settings)
    base = Base(model.name)
    if base.sees_images:
        return Preparation(_image_blueprint(base, settings), data, test, settings)
    if settings.loss not in ("auto", "model") or settings.batch_loss or settings.collate:
        raise InputError("An hf: model of text brings its own loss and batches. Pass a module to use yours.")
    settings = settings.changed(loss="model", max_length=base.max_length(settings.max_length))
    if _is_token_file(data):
        model = _text_blueprint(base, _language_head(base, "tokens"), settings, None)
        data, test = (_for_own_model(model.module, each, settings) for each in (data, test))
        return Preparation(model, data, test, settings)
    return _with_text(base, data, test, settings, Reading(options))


def _with_text(base: Base, data: Any, test: Any, settings: Settings, reading: Reading) -> Preparation:
    rows = rows_of(data, reading)
    if not (first := list(islice(rows, FIRST_ROWS))):
        raise InputError("The data is empty: it has no rows.")
    columns = Columns.of(first, base, settings)
    head = "text classifier" if columns.kind == "classes" else _language_head(base, columns.kind)
    tokenising = Tokenising(base, columns, settings.max_length or 0)
    data = tokenising.read(chain(first, rows), "training")
    test = None if test is None else tokenising.read(rows_of(test, reading), "test")
    classes, encoding = tokenising.classes, None
    notes = [f"The model is a {head} language model.", *tokenising.notes, tokenising.example(data)]
    if classes is not None:
        encoding = Encoding("classification", classes, (), len(classes))
        settings = settings.changed(text=columns.text, target=columns.label)
        notes[0] = f"The model classifies the text in {columns.text!r} by the labels in {columns.label!r}."
    model = _text_blueprint(base, head, settings, classes)
    said = [*reading.notes, *notes], [*reading.warnings, *tokenising.warnings]
    return Preparation(model, data, test, settings, encoding, *said)


def rebuilt(model: Blueprint, settings: Settings, encoding: Encoding) -> Blueprint:
    """The model of a finished run, before it is given the run's weights."""
    if not model.name.startswith(PREFIX):
        return model
    base = Base(model.name)
    if base.sees_images:
        return _image_blueprint(base, settings)
    head = _language_head(base, "answers") if encoding.classes is None else "text classifier"
    return replace(model, module=base.model(head, settings, encoding.classes))


def _check(model: Blueprint, settings: Settings) -> None:
    named = model.name.startswith(PREFIX)
    if settings.lora and not named:
        raise InputError("lora is for hf: models. Give a module of your own its adapter with peft.")
    if settings.lora and settings.pretrained is False:
        raise InputError("lora would freeze random weights. Leave out lora, or load the pretrained ones.")
    if settings.pretrained and not named and not model.is_torchvision:
        raise InputError("pretrained is for hf: models and torchvision's.")
    if settings.max_length and not (named or is_causal(model.module)):
        raise InputError("max_length is for hf: models, and for a causal model's file of tokens.")


def _language_head(base: Base, kind: str) -> str:
    head = base.language_head
    if head is None:
        raise InputError(
            f"{base.name} is an encoder and writes no text. Name a column of labels with --target."
        )
    if head != "causal" and kind != "answers":
        raise InputError(f"{base.name} is a sequence-to-sequence model, and needs 'prompt' and 'completion'.")
    return head


def _is_token_file(data: Any) -> bool:
    return (
        is_path(data) and os.fspath(data).endswith(TOKEN_FILES) and not has_labels_beside(location_of(data))
    )


def _for_own_model(module: nn.Module | None, data: Any, settings: Settings) -> Any:
    if not (is_causal(module) and is_path(data)):
        return data
    config = hugging_face_model(module).config.get_text_config()
    if _is_token_file(data) and settings.loss in ("auto", "model") and settings.target is None:
        length = settings.max_length or min(getattr(config, "max_position_embeddings", 1024), 1024)
        return token_file(location_of(data) or "", length, config.vocab_size)
    if os.fspath(data).endswith((".json", ".jsonl")):
        row = next(rows_of(data, Reading(DataOptions())), None)
        if row is not None and (names := [name for name in ("messages", "prompt") if name in row.values]):
            raise row.error(f"{names[0]!r} needs a tokenizer. Name the model as hf:NAME, which brings one.")
    return data


def _text_blueprint(base: Base, head: str, settings: Settings, classes: list[Any] | None) -> Blueprint:
    if not settings.shard_weights:
        return Blueprint(PREFIX + base.name, base.model(head, settings, classes))
    load = partial(_to_be_sharded, base.name, head, settings, classes)
    return Blueprint(PREFIX + base.name, load(), load=load)


def _to_be_sharded(name: str, head: str, settings: Settings, classes: list[Any] | None) -> nn.Module:
    """The weights stay in files. Only rank 0's values are used, so the other ranks convert none of theirs."""
    rank, _ = torchrun.place() or (0, 1)
    with in_files():
        return Base(name).model(head, settings, classes, as_stored=rank > 0)


def _image_blueprint(base: Base, settings: Settings) -> Blueprint:
    return Blueprint(PREFIX + base.name, factory=partial(_image_classifier, base.name, settings))


class ImageClassifier(nn.Module):
    """Takes pixels from 0 to 1 in any size, and returns the logits."""

    def __init__(self, prepare: PreparedImages, model: nn.Module) -> None:
        super().__init__()
        self.prepare, self.model = prepare, model

    def forward(self, images: Any) -> Any:
        return self.model(pixel_values=self.prepare(self, (images,))).logits


def _image_classifier(name: str, settings: Settings, input_shape: tuple[int, ...], outputs: int) -> nn.Module:
    base = Base(name)
    size = getattr(base.processor, "crop_size", None) or base.processor.size
    sides = tuple(size.get(side) or size.get("shortest_edge") for side in ("height", "width"))
    scaled = getattr(base.processor, "do_normalize", True)
    scale = (base.processor.image_mean, base.processor.image_std) if scaled else ((0.0,), (1.0,))
    model = base.model("image classifier", settings, list(range(outputs)))
    return ImageClassifier(PreparedImages(input_shape, name, sides, *scale), model)
