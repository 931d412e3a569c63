"""The operations that every objective answers."""

from typing import Any

import torch
from torch import Tensor

from dist_strme.optimize.oracle import Ask, Request, Sample, Sums


class Objective:
    """Sums over this shard's rows of a sample, without the penalty.

    Every rank answers a request with the same keys, shapes and types, also when it holds none of the rows.
    An answer depends only on the request, the base point and ``state``, so that a resumed run repeats it
    to the bit. The caller may change the answer; the objective may keep the vector. A subclass may add
    operations: any public method that takes a vector, a sample and options.

    Attributes:
        start: The model's trainable parameters as one flat tensor, before training.
        penalised: The penalty covers ``x[:penalised]``.
        structure: What a method may know of the parameters; see ``Problem``.
    """

    start: Tensor
    penalised: int
    structure: Any

    def answer(self, request: Request, vector: Tensor) -> Sums:
        return getattr(self, request.operation)(vector, request.sample, **request.options)

    def reduced(self, request: Request, sums: Sums) -> None:
        """See the sums over all shards, on every rank. They must be copied to be kept."""

    def gradient(self, x: Tensor, sample: Sample, **options: Any) -> Sums:
        """``loss`` and ``gradient`` at ``x``, which becomes the base point.

        With ``curvature="hessian"`` also ``hessian`` and ``curvature_rows``.
        """
        raise NotImplementedError

    def trial(self, point: Tensor, sample: Sample, before: int, gradient: bool, **options: Any) -> Sums:
        """``decrease``: the base point's losses from position ``before`` less ``point``'s on ``sample``.

        If asked, also ``gradient``, at ``point`` on the base point's sample.
        """
        raise NotImplementedError

    def evaluate(self, x: Tensor, sample: Sample) -> Sums:
        """How the model would do as returned, on all rows. It changes no later answer.

        For ``train`` and ``test``: ``*_loss`` (weighted), ``*_rows``, and for a classifier ``*_correct``.
        """
        raise NotImplementedError

    def settle(self, ask: Ask, x: Tensor) -> None:
        """On rank 0, before ``evaluate`` or ``weights``: fit whatever else the model holds to ``x``."""

    def weights(self, x: Tensor) -> dict[str, Tensor]:
        """A copy of the ``state_dict`` of the model at ``x``, on the host."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """Whatever later answers depend on. Rank 0's is checkpointed, and every rank restores it."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up what ``state`` gave."""

    def close(self) -> None:
        """Leave the user's model as it was found."""


def scalar(value: float, device: torch.device) -> Tensor:
    """A sum with no dimension."""
    return torch.full((), value, dtype=torch.float64, device=device)
