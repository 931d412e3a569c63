"""Running the user's data code under seeds of our own, without disturbing the caller's random numbers."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


@contextmanager
def generators_restored(of_torch: Iterable[torch.Generator] = (torch.default_generator,)) -> Iterator[None]:
    """Put back the states of Python's and NumPy's global generators, and of these of torch."""
    python, numpy, states = random.getstate(), np.random.get_state(), [(g, g.get_state()) for g in of_torch]
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        for generator, state in states:
            generator.set_state(state)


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
