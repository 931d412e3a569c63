"""Reads the rows that an ``hf:`` model is asked about, and has a language model write their answers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from dist_strme.data import EncodedRows, Encoding
from dist_strme.data.records import Row
from dist_strme.networks.forward import modes_kept
from dist_strme.pretrained import chats
from dist_strme.pretrained.examples import in_chunks, label_of, text_of
from dist_strme.pretrained.hub import Base

NEW_TOKENS = 256
_AT_ONCE = 16


def to_classify(
    base: Base, rows: Iterator[Row], encoding: Encoding, settings: dict[str, Any]
) -> Iterator[EncodedRows]:
    """A row with one field is all text, whatever that is called."""
    text, label, length = settings["text"], settings["target"], settings["max_length"]
    places = {name: at for at, name in enumerate(encoding.classes or ())}
    for chunk in in_chunks(rows, _AT_ONCE):
        texts = [text_of(row, next(iter(row.values)) if len(row.values) == 1 else text) for row in chunk]
        inputs = base.tokenizer(
            [each.removesuffix("\n") for each in texts],
            padding=True,
            padding_side="right",
            truncation=True,
            max_length=length,
            return_tensors="pt",
            return_token_type_ids=False,
        )
        labels = [label_of(row, label) for row in chunk]
        targets = None if None in labels else np.array([places.get(each, -1) for each in labels])
        yield EncodedRows(dict(inputs), targets, 0)


def answers(base: Base, model: Any, rows: Iterator[Row], new_tokens: int) -> Iterator[list[str]]:
    """The likeliest next token is taken each time. A conversation's own last answer is left out."""
    tokenizer, causal = base.tokenizer, base.language_head == "causal"
    most = getattr(base.config.get_text_config(), "max_position_embeddings", None)
    ends = {tokenizer.eos_token_id, *np.ravel(model.generation_config.eos_token_id).tolist()} - {None}
    for chunk in in_chunks(rows, _AT_ONCE):
        prompts = [_prompt(tokenizer, row, most) for row in chunk]
        inputs = tokenizer.pad(
            {"input_ids": prompts}, padding_side="left" if causal else "right", return_tensors="pt"
        )
        given = inputs["input_ids"].shape[1] if causal else 0
        with modes_kept(model), torch.no_grad():
            written = model.eval().generate(
                **inputs.to(next(model.parameters()).device),
                do_sample=False,
                max_new_tokens=new_tokens if most is None else min(new_tokens, most - given),
                pad_token_id=tokenizer.pad_token_id,
                eos_token_id=sorted(ends) or None,
            )
        yield [text.strip() for text in tokenizer.batch_decode(written[:, given:], skip_special_tokens=True)]


def _prompt(tokenizer: Any, row: Row, most: int | None) -> list[int]:
    name = next((name for name in ("messages", "prompt") if name in row.values), "text")
    if name == "messages" or isinstance(row.values.get(name), list):
        messages = chats.messages_of(row, name)
        asked = messages[:-1] if messages[-1]["role"] == "assistant" and len(messages) > 1 else messages
        tokens = tokenizer(chats.rendered(tokenizer, row, asked, asking=True), add_special_tokens=False)
    else:
        text = text_of(row, name)
        tokens = tokenizer(text.removesuffix("\n") if name == "text" else text)
    if not 0 < len(tokens["input_ids"]) < (most or np.inf):
        raise row.error(
            f"the prompt has {len(tokens['input_ids']):,} tokens, which leaves no room for an answer."
            if tokens["input_ids"]
            else "the prompt is empty."
        )
    return list(tokens["input_ids"])
