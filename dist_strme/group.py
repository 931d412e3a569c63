"""The ranks of a run, and the three ways in which they talk."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class CommunicationError(RuntimeError):
    """A collective failed: a peer died or hung. Unlike an error in the user's code, it is worth a restart."""


@contextmanager
def communicating() -> Iterator[None]:
    """Tell a failed collective from the plain ``RuntimeError`` that gloo raises for it."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise CommunicationError(str(error)) from error


@dataclass
class Group:
    """This rank's view of the default process group, with a count of its traffic.

    The default is a process on its own, which needs no process group.
    """

    rank: int = 0
    size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    joined: bool = False
    collectives: int = 0
    bytes: int = 0

    def broadcast(self, tensor: Tensor) -> None:
        """Overwrite ``tensor`` with rank 0's."""
        if self.joined:
            self._count(tensor)
            with communicating():
                dist.broadcast(tensor, src=0)

    def all_reduce(self, tensor: Tensor) -> None:
        """Overwrite ``tensor`` with its sum over the ranks."""
        if self.joined:
            self._count(tensor)
            with communicating():
                dist.all_reduce(tensor)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small picklable ``value``, in rank order. For set-up, never inside an iteration."""
        if not self.joined:
            return [value]
        values: list[Any] = [None] * self.size
        with communicating():
            dist.all_gather_object(values, value)
        return values

    def _count(self, tensor: Tensor) -> None:
        self.collectives += 1
        self.bytes += tensor.numel() * tensor.element_size()
