"""Running the user's data code under seeds of our own, without disturbing the caller's random numbers."""

import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


def generators_of(device: torch.device) -> list[torch.Generator]:
    """Those of torch's default generators that a model on ``device`` draws from."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return [torch.default_generator]
    torch.cuda.init()
    index = torch.cuda.current_device() if device.index is None else device.index
    return [torch.default_generator, torch.cuda.default_generators[index]]


def saved_generators(of_torch: Iterable[torch.Generator]) -> Callable[[], None]:
    """A function that puts back the present states of Python's, NumPy's and these of torch's generators."""
    python, numpy, states = random.getstate(), np.random.get_state(), [(g, g.get_state()) for g in of_torch]

    def restore() -> None:
        random.setstate(python)
        np.random.set_state(numpy)
        for generator, state in states:
            generator.set_state(state)

    return restore


@contextmanager
def generators_restored(of_torch: Iterable[torch.Generator] = (torch.default_generator,)) -> Iterator[None]:
    restore = saved_generators(of_torch)
    try:
        yield
    finally:
        restore()


def seed_generators(seed: int) -> None:
    # torch.manual_seed also visits every kind of accelerator, at many times the cost.
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


def seeded_items(dataset: Any, indices: Iterable[int], seeds: Iterable[int]) -> list[Any]:
    items = []
    with generators_restored():
        for index, seed in zip(indices, seeds, strict=True):
            seed_generators(seed)
            items.append(dataset[index])
    return items
