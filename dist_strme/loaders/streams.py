"""Deals the batches of a stream to the ranks.

Batch t stands at the positions from t·unit, however many rows it has. Of a stream in N parts, it is the next
one of part t mod N. So the batches depend on N, and not on the number of ranks.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from dist_strme.data.loaders import STREAM_BATCH, Stream
from dist_strme.errors import InputError
from dist_strme.loaders.online import EVALUATION_ROWS
from dist_strme.loaders.rows import Batch
from dist_strme.loaders.stream_parts import Part, Unit, rows_in, units
from dist_strme.loaders.whole_batches import Dealing, WholeBatches
from dist_strme.permutation import mix
from dist_strme.trust_region.requests import Sample

_HEAD_BYTES = 256 << 20


class StreamRows(WholeBatches):
    """Each rank reads only its own parts. Ranks that share one all read it, and use its batches in turn.

    Attributes:
        used_up: Whether the stream has ended and gave nothing when it was opened again.
    """

    total = None

    def __init__(self, stream: Stream, dealing: Dealing, parts: int = 1) -> None:
        super().__init__(dealing)
        self.used_up, self._count, group = False, parts, dealing.group
        self._parts: dict[int, Part] = {}
        for number in range(group.rank % parts, parts, group.size):
            seed = mix(dealing.seed, 8, number) if number else dealing.seed
            own = stream.divided(number, parts) if parts > 1 else stream
            self._parts[number] = Part(own, seed, EVALUATION_ROWS / parts, _HEAD_BYTES / parts)
        first = self._first.head[0][0]
        self.unit = stream.batch_size or (rows_in(first) if stream.of_batches else STREAM_BATCH)

    @property
    def length(self) -> int | None:
        """The positions of the first pass, which ends with the first part; None until that has been seen."""
        starts = self._first.starts
        return starts[1] * self.unit * self._count if len(starts) > 1 else None

    @property
    def expected_rows(self) -> int | None:
        """``length``, or before that is known, what the stream's ``len`` says."""
        stream = self._first.stream
        try:
            return self.length or len(stream.dataset) * self._count * (self.unit if stream.of_batches else 1)
        except (TypeError, NotImplementedError):
            return None

    def head(self) -> Batch:
        return next(_numbered(self, 0, self._first.head[0]))

    def head_rows(self) -> int:
        """The rows that ``everything`` gives on all ranks. They call this together."""
        own = {number: part.head_rows for number, part in self._parts.items()}
        return sum(dict(pair for each in self.dealing.group.gather(own) for pair in each.items()).values())

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        first, stop = (-(-position // self.unit) for position in (sample.start, sample.start + sample.size))
        for number, part in self._parts.items():
            part.begin_sample(self._next_of(number, first))
        for batch in filter(self._is_mine, range(first, stop)):
            yield from _numbered(self, batch, self._parts[batch % self._count].unit(batch // self._count))
        # Reading one batch ahead shows the end of a pass in time for the budget.
        self.used_up = not self._first.unit(self._next_of(min(self._parts), stop))

    def everything(self, limit: int) -> Iterator[Batch]:
        for number, part in self._parts.items():
            for batch, unit in zip(itertools.count(number, self._count), part.head):
                if self._is_mine(batch):
                    yield from _numbered(self, batch, unit)

    def keep_to_itself(self) -> None:
        """This rank's stream is not that of the others, so it counts as the part with the rank's number."""
        self._parts, self._count = {self.dealing.group.rank: self._first}, self.dealing.group.size

    def state(self) -> dict[int, Any]:
        """Where this rank's parts stand."""
        return {number: part.state() for number, part in self._parts.items()}

    def restore(self, state: dict[int, Any]) -> None:
        for number in self._parts.keys() & state.keys():
            self._parts[number].restore(state[number])

    def close(self) -> None:
        for part in self._parts.values():
            part.close()

    @property
    def _first(self) -> Part:
        return next(iter(self._parts.values()))

    def _next_of(self, part: int, batch: int) -> int:
        """The number within this part of its first batch from ``batch`` on."""
        return -((part - batch) // self._count)

    def _is_mine(self, number: int) -> bool:
        (turn, part), group = divmod(number, self._count), self.dealing.group
        readers = range(part % group.size, group.size, self._count)
        return readers[turn % len(readers)] == group.rank


class EvaluationStream(WholeBatches):
    """A stream that is read to its end for every evaluation."""

    total: int

    def __init__(self, stream: Stream, dealing: Dealing) -> None:
        super().__init__(dealing)
        self._stream = stream
        sizes = [sum(map(rows_in, unit)) for unit in units(stream, dealing.seed, 0)]
        self.total, self.unit = sum(sizes), max(sizes, default=1)
        if not any(itertools.islice(units(stream, dealing.seed, 0), 1)):
            raise InputError("The test stream is empty, or can be read only once. Pass a list of its rows.")

    def head(self) -> Batch:
        return next(_numbered(self, 0, next(units(self._stream, self.dealing.seed, 0))))

    def everything(self, limit: int) -> Iterator[Batch]:
        for number, unit in enumerate(units(self._stream, self.dealing.seed, 0)):
            if self._is_mine(number):
                yield from _numbered(self, number, unit)


def _numbered(rows: WholeBatches, number: int, unit: Unit) -> Iterator[Batch]:
    start = number * rows.unit
    for made in unit:
        yield rows.placed(start + np.arange(count := rows_in(made)), made)
        start += count
