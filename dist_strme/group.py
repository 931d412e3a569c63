"""The ranks of a run, and the ways in which they talk."""

import builtins
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

# Gloo's own reduce sends up to half as much again, so a few ranks send straight to the target.
_MOST_SENDERS = 8

Wait: TypeAlias = Callable[[], None]
"""Returns once a collective that was started has ended."""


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


@contextmanager
def noticing_lost_peers() -> Iterator[None]:
    """Likewise around code that makes collectives of its own, as a sharded model does."""
    try:
        yield
    except CommunicationError:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        if isinstance(cause, dist.DistError) or (
            type(cause) is RuntimeError and "gloo/transport" in str(cause)
        ):
            raise CommunicationError(str(cause)) from error
        raise


@dataclass
class Group:
    """This rank's view of the default process group, with a count of its traffic.

    The default is a process on its own, which needs no process group.

    Attributes:
        outlives_run: Whether the trained model needs the group, as a sharded one does.
    """

    rank: int = 0
    size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    joined: bool = False
    collectives: int = 0
    bytes: int = 0
    outlives_run: bool = False

    @property
    def carrier(self) -> torch.device:
        """Where messages travel: between the hosts if the group allows it, so that no GPU has to wait."""
        on_gpu = self.joined and self.device.type == "cuda" and "cpu:" not in dist.get_backend_config()
        return self.device if on_gpu else torch.device("cpu")

    def broadcast(self, tensor: Tensor, source: int = 0) -> None:
        """Overwrite ``tensor`` with that of the rank ``source``."""
        if self.joined:
            self.start_broadcast(tensor, source)()

    def start_broadcast(self, tensor: Tensor, source: int) -> Wait:
        return self._start(partial(dist.broadcast, async_op=True), tensor, source)

    def start_reduce(self, tensor: Tensor, target: int) -> Wait:
        """The sum over the ranks will be in the ``tensor`` of ``target``. The others' are spoilt."""
        if self.device.type == "cuda" or self.size > _MOST_SENDERS:
            return self._start(partial(dist.reduce, async_op=True), tensor, target)
        if self.rank != target:
            return self._start(dist.isend, tensor, target)
        self._count(tensor)
        parts = {rank: torch.empty_like(tensor) for rank in range(self.size) if rank != target}
        with communicating():
            works: list[Any] = [dist.irecv(part, rank) for rank, part in parts.items()]

        def wait() -> None:
            for work, part in zip(works, parts.values(), strict=True):
                with communicating():
                    work.wait()
                tensor.add_(part)

        return wait

    def all_reduce(self, tensor: Tensor) -> None:
        """Overwrite ``tensor`` with its sum over the ranks."""
        if self.joined:
            self._count(tensor)
            with communicating():
                dist.all_reduce(tensor)

    def all_to_all(self, tensor: Tensor, sent: list[int], received: list[int], among: Any) -> Tensor:
        """Send so many entries to each rank of the process group ``among``, and get so many from each."""
        self._count(tensor)
        with communicating():
            dist.all_to_all_single(out := tensor.new_empty(sum(received)), tensor, received, sent, among)
        return out

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small picklable ``value``, in rank order. For set-up, never inside an iteration."""
        if not self.joined:
            return [value]
        values: list[Any] = [None] * self.size
        with communicating():
            dist.all_gather_object(values, value)
        return values

    def pass_on(self, content: builtins.bytes, source: int, target: int | None = None) -> builtins.bytes:
        """What ``source`` gives, on ``target`` or else on every rank. Only these ranks call it."""
        if not self.joined or source == target:
            return content

        def move(tensor: Tensor) -> Tensor:
            with communicating():
                if target is None:
                    dist.broadcast(tensor, source)
                elif self.rank == source:
                    dist.send(tensor, target)
                else:
                    dist.recv(tensor, source)
            return tensor

        if not (length := int(move(torch.tensor([len(content)], device=self.carrier)))):
            return b""
        if self.rank == source:
            move(torch.frombuffer(bytearray(content), dtype=torch.uint8).to(self.carrier))
            return content
        return move(torch.empty(length, dtype=torch.uint8, device=self.carrier)).cpu().numpy().tobytes()

    def _start(self, collective: Callable[..., Any], tensor: Tensor, rank: int) -> Wait:
        self._count(tensor)
        with communicating():
            work = collective(tensor, rank)

        def wait() -> None:
            with communicating():
                work.wait()

        return wait

    def _count(self, tensor: Tensor) -> None:
        self.collectives += 1
        self.bytes += tensor.numel() * tensor.element_size()
