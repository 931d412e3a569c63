"""Rank 0's word to the others: a small pickled value, perhaps with a vector."""

import pickle
from typing import Any

import torch
from torch import Tensor

from dist_strme.group import Group

# A value of up to this size shares one broadcast with its vector. The rest of a longer one takes a second.
_HEADER_BYTES = 512
_LENGTH_BYTES = 8


def send(group: Group, value: Any, vector: Tensor, header_bytes: int = _HEADER_BYTES) -> None:
    """On rank 0. The vector may be empty."""
    content = pickle.dumps(value)
    text = bytearray(len(content).to_bytes(_LENGTH_BYTES) + content).ljust(header_bytes)
    header = torch.frombuffer(text, dtype=torch.uint8).to(vector.device)
    group.broadcast(torch.cat([header[:header_bytes], vector.contiguous().view(torch.uint8)]))
    if len(header) > header_bytes:
        group.broadcast(header[header_bytes:])


def receive(group: Group, like: Tensor, header_bytes: int = _HEADER_BYTES) -> tuple[Any, Tensor]:
    """On every other rank. The vector is a new tensor of the length and type of ``like``."""

    def broadcast(size: int) -> Tensor:
        group.broadcast(message := like.new_empty(size, dtype=torch.uint8))
        return message

    message = broadcast(header_bytes + like.nbytes)
    # The one host synchronisation of a serving rank: it has to read what is asked.
    text = message[:header_bytes].cpu().numpy().tobytes()
    if (rest := int.from_bytes(text[:_LENGTH_BYTES]) + _LENGTH_BYTES - header_bytes) > 0:
        text += broadcast(rest).cpu().numpy().tobytes()
    return pickle.loads(text[_LENGTH_BYTES:]), message[header_bytes:].view(like.dtype)
