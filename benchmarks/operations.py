"""Counts what a GPU would have to launch for a ResNet-18. No GPU is needed for that."""

from collections import Counter
from typing import Any
from unittest import mock

import torch
import torchvision
from torch.utils._python_dispatch import TorchDispatchMode

import dist_strme
from dist_strme.optim import buckets, metric, pace
from dist_strme.training.network import loop as loop

_FREE = ("empty", "detach", "_unsafe_view", "lift_fresh")


class Counting(TorchDispatchMode):
    """``operations`` leaves out views and allocations, which launch no kernel."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.__name__
        if not function.is_view and not any(word in name for word in _FREE):
            self.counts["operations"] += 1
        return function(*args, **(kwargs or {}))

    def take(self) -> Counter[str]:
        counts, self.counts = self.counts, Counter()
        return counts


def count() -> dict[str, Counter[str]]:
    """For a step of SGD with momentum, and for each kind of iteration of ``strme-kron``."""
    torch.manual_seed(0)
    model, images, labels = torchvision.models.resnet18(), torch.randn(64, 3, 8, 8), torch.arange(64) % 4
    found, sgd = {}, torch.optim.SGD(model.parameters(), 1e-3, 0.9, foreach=True)
    for _ in range(2):
        with Counting() as counting:
            sgd.zero_grad()
            torch.nn.functional.cross_entropy(model(images[:16]), labels[:16]).backward()
            sgd.step()
    found["SGD"], take_step = counting.take(), loop.NetworkLoop.step

    def counted(method: loop.NetworkLoop) -> Any:
        renews = method.pace.age >= method.pace.due
        with counting:
            made: Any = take_step(method)
        kind = "renewing" if renews else "untested" if made.ratio is None else "tested"
        found[kind] = counting.take()
        return made

    with (
        mock.patch.dict(metric.STACK_ENTRIES, cpu=metric.STACK_ENTRIES["cuda"]),
        mock.patch.dict(buckets.BUCKET_BYTES, cpu=buckets.BUCKET_BYTES["cuda"]),
        # Each kind then comes within the first few iterations.
        mock.patch.object(pace, "_SPARING", 2),
        mock.patch.object(loop.NetworkLoop, "step", counted),
    ):
        dist_strme.fit(model, (images, labels), b0=16, t0=0, mu_max=1e-3, max_iterations=10, device="cpu")
    return found
