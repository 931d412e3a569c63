"""What the models of transformers, peft and Lightning expect. None of these packages is imported."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence

IGNORED = -100
"""The label that does not count: the default ``ignore_index`` of torch's losses."""
ANSWER_MASKS = ("completion_mask", "assistant_masks")
"""TRL's columns that are 1 at the tokens to learn, and 0 at those of the prompt."""


def is_from(value: object, package: str, name: str | None = None) -> bool:
    """Whether its class, or a base class, is defined in a package whose name contains ``package``."""
    return any(
        package in kind.__module__.partition(".")[0] and name in (None, kind.__name__)
        for kind in type(value).__mro__
    )


def hugging_face_model(module: nn.Module | None) -> Any:
    """The ``PreTrainedModel`` that the module is, or wraps by peft or ``torch.compile``; else None."""
    inner: Any = getattr(module, "_orig_mod", module)
    if is_from(inner, "peft", "PeftModel"):
        inner = inner.get_base_model()
    return inner if is_from(inner, "transformers", "PreTrainedModel") else None


def is_causal(module: nn.Module | None) -> bool:
    """Whether it is a Hugging Face model whose logits at a position predict the next token."""
    model = hugging_face_model(module)
    return model is not None and model.can_generate() and not model.config.is_encoder_decoder


def has_training_step(module: nn.Module | None) -> bool:
    return is_from(module, "lightning", "LightningModule") and overrides(module, "training_step")


def overrides(module: Any, hook: str) -> bool:
    """Whether a ``LightningModule`` has a version of its own of this method."""
    owner = next((kind for kind in type(module).__mro__ if hook in vars(kind)), None)
    return owner is not None and not owner.__module__.startswith(("lightning.", "pytorch_lightning."))


def argument_names(module: nn.Module) -> frozenset[str]:
    """The arguments that ``forward`` names; none where it has no signature to read."""
    try:
        found = inspect.signature((hugging_face_model(module) or module).forward).parameters.values()
    except (TypeError, ValueError):
        return frozenset()
    return frozenset(each.name for each in found if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))


@dataclass(frozen=True)
class TokenizedRows:
    """Readies dict rows for a Hugging Face model, as its ``Trainer`` does.

    Attributes:
        names: The columns to keep. Rows that have none of the model's inputs are left whole.
        padding: The token that rows of different lengths are padded with; None if a collator does that.
    """

    names: frozenset[str]
    padding: int | None

    @classmethod
    def of(cls, module: nn.Module | None, collate: Any) -> "TokenizedRows | None":
        """None for other models, and for a ``collate`` of the user's own, which may need any column."""
        model = hugging_face_model(module)
        own = collate is not None and not str(getattr(collate, "__module__", "")).startswith("transformers.")
        if model is None or own:
            return None
        padding = getattr(model.config, "pad_token_id", None) or 0
        return cls(argument_names(model), padding if collate is None else None)

    def __call__(self, rows: list[Any]) -> list[Any]:
        if not isinstance(rows[0], Mapping) or not (self.names - {"labels"}) & rows[0].keys():
            return rows
        kept = [
            name for name in rows[0] if name in self.names or name in ("label", "label_ids", *ANSWER_MASKS)
        ]
        columns = {name: [row[name] for row in rows] for name in kept}
        if self.padding is not None and "input_ids" in columns:
            columns = self._padded(columns, self.padding)
        return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]

    def _padded(self, columns: dict[str, Any], token: int) -> dict[str, Any]:
        if "attention_mask" in self.names and len({len(ids) for ids in columns["input_ids"]}) > 1:
            columns.setdefault("attention_mask", [[1] * len(ids) for ids in columns["input_ids"]])
        fills = {"input_ids": token, "decoder_input_ids": token, "labels": IGNORED, "label_ids": IGNORED}
        for name, values in columns.items():
            if (tensors := [torch.as_tensor(value) for value in values])[0].ndim == 1:
                columns[name] = pad_sequence(tensors, batch_first=True, padding_value=fills.get(name, 0))
        return columns
