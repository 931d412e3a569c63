"""Which rows an iteration uses, and how many."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from dist_strme.errors import InputError
from dist_strme.permutation import mix
from dist_strme.trust_region.optimizer import Stateful
from dist_strme.trust_region.requests import Sample


@dataclass(frozen=True)
class Progress:
    """What a sample-size rule may look at.

    Attributes:
        iteration: k, from 0.
        rows: N, or None in the online setting.
        radius: The previous iteration's radius, since the new one needs the new gradient. None at first.
        size: The previous iteration's sample size, or 0 at first.
    """

    iteration: int
    rows: int | None
    radius: float | None
    size: int


SizeRule: TypeAlias = Callable[[Progress], float]
"""The rows wanted. The sampler rounds up and keeps the answer between 1 and its limit."""


@dataclass(frozen=True)
class LinearGrowth:
    """b = t0·k + b0."""

    b0: int
    t0: float

    def __call__(self, progress: Progress) -> float:
        return self.t0 * progress.iteration + self.b0


@dataclass(frozen=True)
class StepwiseGrowth:
    """t0·k + b0, rounded to b0 times 1, 2, ..., 8, 10, 12, 14, 16, 20, 24, and so on.

    Ranks that share b0 equally then share every sample equally. The model also sees few distinct shapes,
    each of which may cost a compilation or a search for the fastest kernel.

    Attributes:
        clock: Gives k, in place of the number of the iteration.
    """

    b0: int
    t0: float
    clock: Callable[[], float] | None = None

    def __call__(self, progress: Progress) -> float:
        multiple = 1 + self.t0 * (self.clock() if self.clock else progress.iteration) / self.b0
        spacing = 1 << max(int(multiple).bit_length() - 3, 0)
        return self.b0 * spacing * math.floor(multiple / spacing + 0.5)


@dataclass(frozen=True)
class ExponentialGrowth:
    """b = b0·a^k."""

    b0: int
    a: float

    def __call__(self, progress: Progress) -> float:
        try:
            return self.b0 * self.a**progress.iteration
        except OverflowError:
            return math.inf


@dataclass(frozen=True)
class RadiusFloor:
    """At least 1/δ² rows, which the paper's analysis needs for an accurate enough gradient."""

    growth: SizeRule

    def __call__(self, progress: Progress) -> float:
        if progress.radius is None:
            return self.growth(progress)
        square = progress.radius * progress.radius
        return max(self.growth(progress), 1 / square if square else math.inf)


class Sampler(Stateful):
    """Gives the gradients consecutive windows of the shuffled rows, so a pass uses every row once.

    Args:
        rows: N, or None in the online setting.
        limit: The largest sample.
        sharing: Of the three cases in section 4.3 of the paper: ``independent`` draws fresh samples for
            f0 and for fd, ``losses`` one fresh sample for both, and ``all`` uses the gradient's.
        nested: Start every gradient sample at position 0, so that it contains the smaller ones.
        batch: Samples are rounded to whole batches of this size. The last batch of a pass may be short.
        by_batches: Whether that short batch counts as a whole one. Otherwise a further batch makes up for it.
    """

    saved = ("position",)

    def __init__(
        self,
        rows: int | None,
        limit: int,
        sharing: str = "all",
        nested: bool = False,
        batch: int = 1,
        by_batches: bool = False,
    ) -> None:
        self.batch = batch
        self.by_batches = by_batches
        self.rows = rows
        self.limit = limit
        self.sharing = sharing
        self.nested = nested
        self.position = 0

    def draw(self, wanted: float) -> Sample:
        if wanted is None or math.isnan(wanted):
            raise InputError(f"The sample-size rule returned {wanted}; it must return a number of rows.")
        size = math.ceil(min(max(wanted, 1), self.limit))
        size = size if self.batch == 1 else self._in_whole_batches(size)
        return Sample(0, size) if self.nested else self._next(size)

    def for_losses(self, sample: Sample) -> tuple[Sample, Sample]:
        """The samples of f0 and fd."""
        if self.sharing == "all":
            return sample, sample
        size, count = sample.size, 1 if self.sharing == "losses" else 2
        if self.rows is None:
            start = self._next(count * size).start
        else:
            # Anywhere off the gradient's rows. Taking the next windows instead would keep the same rows
            # from every gradient, whenever the stride divides N.
            start = sample.start + size + mix(sample.start) % max(self.rows - (count + 1) * size + 1, 1)
        return Sample(start, size), Sample(start + (count - 1) * size, size)

    def _in_whole_batches(self, size: int) -> int:
        if size < self.limit:
            size = min(max(round(size / self.batch), 1) * self.batch, self.limit)
        end = size if self.nested else self.position + size
        if self.rows is None:
            return size + -end % self.batch
        if (
            self.by_batches
            and size < self.limit
            and end > (last := self.position - self.position % self.rows + self.rows)
        ):
            return size - -(last - self.position) % self.batch
        return size + min(-(end % self.rows) % self.batch, -end % self.rows)

    def _next(self, size: int) -> Sample:
        self.position += size
        return Sample(self.position - size, size)
