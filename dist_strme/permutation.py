"""Seeded randomness that is a function of a row's number, and so the same on any number of workers."""

import math

import numpy as np
from numpy.typing import NDArray

_MASK = (1 << 64) - 1
_ROUNDS = 4
_MOST_STRATA = 4096


def mix(*numbers: int) -> int:
    """Hash integers to one in [0, 2**63), with the SplitMix64 finaliser."""
    state = 0
    for number in numbers:
        state = (state + int(number) + 0x9E3779B97F4A7C15) & _MASK
        state = ((state ^ (state >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
        state = ((state ^ (state >> 27)) * 0x94D049BB133111EB) & _MASK
        state ^= state >> 31
    return state >> 1


def uniform(rows: NDArray[np.int64], seed: int) -> NDArray[np.float64]:
    """One number in [0, 1) for each row number."""
    state = rows.astype(np.uint64)
    state *= np.uint64(0x9E3779B97F4A7C15)
    state += np.uint64(mix(seed))
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state >>= np.uint64(11)
    return np.multiply(state.view(np.int64), 2.0**-53, dtype=np.float64)


def stratified_positions(first: int, count: int, total: int, seed: int) -> NDArray[np.int64]:
    """Where ``count`` rows from ``first`` stand in a shuffle that spreads every window over all the rows.

    Consecutive positions alternate between the two halves of the rows, within each half between its quarters,
    and so on: a van der Corput sequence with Owen's scrambling. So a window gives each of 2, 4, 8, ... equal
    shards the same number of rows, and any other number of shards nearly so. The order does not depend on
    the shards. The strata at the last level are shuffled plainly.
    """
    if not count:
        return np.arange(0)
    remainders = np.zeros(1, np.int64)
    while 2 * (strata := len(remainders)) <= min(total, _MOST_STRATA):
        swapped = uniform(remainders, mix(seed, strata)) < 0.5
        remainders = (remainders[:, None] + strata * np.stack([swapped, ~swapped], 1)).ravel()
    # A stratum has the positions that leave its remainder when they are divided by the number of strata.
    sizes = -((remainders - total) // strata)
    ends = sizes.cumsum()
    low, high = ends.searchsorted([first, first + count - 1], "right")
    rows = np.arange(ends[low] - sizes[low], ends[high])
    stratum = ends.searchsorted(rows, "right")
    positions = np.empty_like(rows)
    turns = rows - (ends - sizes)[stratum]
    positions[np.lexsort([uniform(rows, seed), stratum])] = remainders[stratum] + strata * turns
    return positions[(rows >= first) & (rows < first + count)]


class Permutation:
    """A seeded permutation π of range(size) that costs O(1) a row, in either direction.

    It is a Feistel network on a square of side ⌈√size⌉ with random tables as round functions. The few
    values that land outside the range are passed through it again (cycle walking).

    Attributes:
        tables: (rounds, side).
    """

    def __init__(self, size: int, seed: int) -> None:
        self.size = size
        self._side = math.isqrt(max(size - 1, 0)) + 1
        draws = uniform(np.arange(_ROUNDS * self._side), mix(seed, size))
        self.tables = (draws * self._side).astype(np.int32).reshape(_ROUNDS, self._side)
        self._wrap = np.arange(2 * self._side, dtype=np.int32) % self._side

    def positions(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        """π(row) for each row."""
        return self._walk(rows, forward=True)

    def rows(self, positions: NDArray[np.int64]) -> NDArray[np.int64]:
        """π⁻¹(position) for each position."""
        return self._walk(positions, forward=False)

    def _walk(self, values: NDArray[np.int64], forward: bool) -> NDArray[np.int64]:
        result = self._shuffle(values, forward)
        outside = np.flatnonzero(result >= self.size)
        while outside.size:
            result[outside] = self._shuffle(result[outside], forward)
            outside = outside[result[outside] >= self.size]
        return result

    def _shuffle(self, values: NDArray[np.int64], forward: bool) -> NDArray[np.int64]:
        left = values // self._side
        right = values - left * self._side
        if forward:
            for table in self.tables:
                left, right = right, self._wrap.take(left + table.take(right))
        else:
            for table in self._side - self.tables[::-1]:
                left, right = self._wrap.take(right + table.take(left)), left
        return left.astype(np.int64) * self._side + right
