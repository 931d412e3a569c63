"""Turns a conversation, or a prompt with its completion, into one text and the places of its answers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dist_strme.data.records import Row
from dist_strme.errors import InputError

Span = tuple[int, int]
Messages = list[Mapping[str, Any]]
# A code point that Unicode keeps out of all text.
_MARK = "\ufdd0"


def messages_of(row: Row, *names: str) -> Messages:
    """Those of these fields, in order."""
    found = []
    for name in names:
        messages: Any = row.values.get(name)
        messages = messages.tolist() if hasattr(messages, "tolist") else messages
        if not isinstance(messages, list) or not messages:
            raise row.error(f"{name!r} must be a list of messages, each with a role and a content.")
        for at, message in enumerate(messages, 1):
            if not isinstance(message, Mapping) or not isinstance(message.get("role"), str):
                raise row.error(f"message {at} of {name!r} has no role.")
            if not isinstance(message.get("content"), str) and not message.get("tool_calls"):
                raise row.error(f"message {at} of {name!r} has no text as its content.")
        found += messages
    return found


def rendered(tokenizer: Any, row: Row, messages: Messages, asking: bool = False) -> str:
    """With ``asking``, the text ends where the assistant begins to write."""
    if not tokenizer.chat_template:
        raise InputError(
            f"The tokenizer of {tokenizer.name_or_path} has no chat template, which a conversation needs. "
            "Choose an instruction-tuned model, or write the rows as 'prompt' and 'completion' texts."
        )
    try:
        # A data frame has an array of them, or NaN for none.
        given = row.values.get("tools")
        tools = list(given) or None if isinstance(given, list | np.ndarray) else None
        text = tokenizer.apply_chat_template(messages, tools, add_generation_prompt=asking, tokenize=False)
        return str(text.encode().decode())
    except UnicodeError:
        raise row.error("the conversation is not valid Unicode.") from None
    except Exception as error:
        raise row.error(f"the model's chat template refuses this conversation: {error}") from None


def conversation(tokenizer: Any, row: Row) -> tuple[str, list[Span]]:
    """The answers are the assistant's messages, and with a prompt only those of its completion."""
    asked = [] if "prompt" not in row.values or "messages" in row.values else messages_of(row, "prompt")
    messages = [*asked, *messages_of(row, "completion" if asked else "messages")]
    text, spans = rendered(tokenizer, row, messages), []
    for at, message in enumerate(messages):
        if message["role"] == "assistant" and at >= len(asked):
            spans.append(
                _turn(tokenizer, row, messages[: at + 1], text)
                or _content(tokenizer, row, messages, at, text)
            )
    if not spans:
        raise row.error(
            "the conversation has no message of the role 'assistant', so there is nothing to learn."
        )
    return text, spans


def _turn(tokenizer: Any, row: Row, messages: Messages, text: str) -> Span | None:
    """What the last message adds. None if the template writes earlier turns differently once more follow."""
    if len(messages) == 1:
        return None
    before, after = rendered(tokenizer, row, messages[:-1], asking=True), rendered(tokenizer, row, messages)
    return (len(before), len(after)) if text.startswith(after) and after.startswith(before) else None


def _content(tokenizer: Any, row: Row, messages: Messages, at: int, text: str) -> Span:
    """What the template keeps of a message, found by a mark at its end.

    The special token after it belongs to it, since a model that does not learn that one would never stop.
    """
    content = (messages[at].get("content") or "").rstrip()
    marked = [*messages[:at], {**messages[at], "content": content + _MARK}, *messages[at + 1 :]]
    before, found, _ = rendered(tokenizer, row, marked).partition(_MARK)
    if not found or not text.startswith(before):
        raise row.error(f"the model's chat template does not write message {at + 1} as it is given.")
    kept = next(
        count for count in range(len(content), -1, -1) if before.endswith(content[len(content) - count :])
    )
    rest = text[len(before) :]
    ends = [end for end in tokenizer.get_added_vocab() if end.strip() and rest.lstrip().startswith(end)]
    return len(before) - kept, len(before) + (rest.index(ends[0]) + len(max(ends, key=len)) if ends else 0)
