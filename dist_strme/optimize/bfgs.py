"""The two-loop recursion of L-BFGS (Nocedal and Wright, Algorithm 7.4)."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from torch import Tensor

Pair: TypeAlias = tuple[Tensor, Tensor, float]
"""s, y and sᵀy > 0."""


def two_loop(pairs: Sequence[Pair], vector: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
    """H·vector, where H is ``initial`` after the BFGS updates of ``pairs``, oldest first."""
    weights = []
    for s, y, sy in reversed(pairs):
        weights.append((s @ vector) / sy)
        vector = vector.addcmul(y, weights[-1], value=-1)
    vector = initial(vector)
    for (s, y, sy), weight in zip(pairs, reversed(weights), strict=True):
        vector = vector.addcmul(s, weight - (y @ vector) / sy)
    return vector
