"""Rows from an iterable that can only be read from its beginning.

Every rank reads the whole stream and keeps the batches that are dealt to it. Batch t stands at the
positions from t·unit, however many rows it has.
"""

import bisect
import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from dist_strme import nested
from dist_strme.batches.loaders import Dealing, WholeBatches
from dist_strme.batches.online import EVALUATION_ROWS
from dist_strme.batches.rows import Batch
from dist_strme.data.loaders import STREAM_BATCH, Stream, inputs_and_targets
from dist_strme.data.seeding import generators_restored, seed_generators
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.optimize.requests import Sample
from dist_strme.permutation import mix

_HEAD_BYTES = 256 << 20
# The samples of g, f0 and fd.
_KEPT_SAMPLES = 3


class StreamRows(WholeBatches):
    """Goes through the stream again and again. Its first rows are kept, to evaluate the model on.

    Attributes:
        used_up: Whether the stream has ended and gave nothing when it was opened again.
    """

    total = None

    def __init__(self, stream: Stream, dealing: Dealing) -> None:
        super().__init__(dealing)
        self.used_up = False
        self._stream, self._rank, self._shards = stream, 0, 1
        self._starts = [0]
        self._open(0)
        self._kept: dict[int, list[Any]] = {}
        self._recent: deque[int] = deque(maxlen=_KEPT_SAMPLES)
        self._head: list[list[Any]] = []
        self.head_rows, nbytes = 0, 0
        for unit in self._reader:
            self._head.append(unit)
            self.head_rows += sum(map(_rows_in, unit))
            nbytes += sum(tensor.nbytes for tensor in nested.tensors(unit))
            if self.head_rows >= EVALUATION_ROWS or nbytes >= _HEAD_BYTES:
                break
        else:
            self._starts.append(len(self._head))
            self._open(1)
        if not self._head:
            raise InputError("The stream is empty: it has no rows.")
        self._next = len(self._head)
        self.unit = stream.batch_size or (_rows_in(self._head[0][0]) if stream.of_batches else STREAM_BATCH)

    @property
    def length(self) -> int | None:
        """The positions of the first pass; None until its end has been seen."""
        return self._starts[1] * self.unit * self._shards if len(self._starts) > 1 else None

    @property
    def expected_rows(self) -> int | None:
        """``length``, or before that is known, what the stream's ``len`` says."""
        try:
            rows = self._shards * (self.unit if self._stream.of_batches else 1)
            return self.length or len(self._stream.dataset) * rows
        except (TypeError, NotImplementedError):
            return None

    def head(self) -> Batch:
        return next(_numbered(self, 0, self._head[0]))

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        first, stop = (-(-position // self.unit) for position in (sample.start, sample.start + sample.size))
        first, stop = (-((self._rank - number) // self._shards) for number in (first, stop))
        if first not in self._recent:
            self._recent.append(first)
            self._kept = {number: unit for number, unit in self._kept.items() if number >= min(self._recent)}
        for number in range(first, stop):
            if self._is_mine(number):
                yield from _numbered(self, number * self._shards + self._rank, self._unit(number))
        # Reading one batch ahead shows the end of a pass in time for the budget.
        self.used_up = not self._unit(stop)

    def everything(self, limit: int) -> Iterator[Batch]:
        for number, unit in enumerate(self._head):
            if self._is_mine(number):
                yield from _numbered(self, number, unit)

    def keep_to_itself(self, group: Group) -> None:
        """This rank's stream is a shard of its own, so it uses every batch of it.

        Batch t of the run is then the next one of rank t mod P, and a pass is P times as long as rank 0's.
        """
        self._rank, self._shards = group.rank, group.size
        self.dealing = replace(self.dealing, group=Group(device=group.device))

    def state(self) -> list[int]:
        """The number of the first batch of each pass so far."""
        return list(self._starts)

    def restore(self, state: list[int]) -> None:
        # The state is rank 0's. A rank with a stream of its own finds its place by reading up to it.
        if len(state) > len(self._starts) and self._rank == 0:
            self._starts = list(state)

    def close(self) -> None:
        self._reader: Iterator[list[Any]] = iter(())

    def _unit(self, number: int) -> list[Any]:
        if number < len(self._head):
            return self._head[number]
        if number in self._kept:
            return self._kept[number]
        passes = bisect.bisect(self._starts, number) - 1
        if passes != self._pass or self._next > number:
            self._open(passes)
        while (unit := self._read()) and self._next <= number:
            pass
        self._kept[number] = unit
        return unit

    def _open(self, passes: int) -> None:
        self._reader = _units(self._stream, self.dealing.seed, passes)
        self._pass, self._next = passes, self._starts[passes]

    def _read(self) -> list[Any]:
        """The next batch, from the next pass if this one has ended. Nothing if a pass has no batch."""
        if (unit := next(self._reader, None)) is None and self._next > self._starts[-1]:
            self._starts.append(self._next)
            self._open(len(self._starts) - 1)
            unit = next(self._reader, None)
        self._next += unit is not None
        return unit or []


class EvaluationStream(WholeBatches):
    """A stream that is read to its end for every evaluation."""

    total: int

    def __init__(self, stream: Stream, dealing: Dealing) -> None:
        super().__init__(dealing)
        self._stream = stream
        sizes = [sum(map(_rows_in, unit)) for unit in _units(stream, dealing.seed, 0)]
        self.total, self.unit = sum(sizes), max(sizes, default=1)
        if not any(itertools.islice(_units(stream, dealing.seed, 0), 1)):
            raise InputError("The test stream is empty, or can be read only once. Pass a list of its rows.")

    def head(self) -> Batch:
        return next(_numbered(self, 0, next(_units(self._stream, self.dealing.seed, 0))))

    def everything(self, limit: int) -> Iterator[Batch]:
        for number, unit in enumerate(_units(self._stream, self.dealing.seed, 0)):
            if self._is_mine(number):
                yield from _numbered(self, number, unit)


def _units(stream: Stream, seed: int, passes: int) -> Iterator[list[Any]]:
    """One pass, with the global generators seeded afresh for each batch."""
    stream.begin(passes, mix(seed, 5, passes))
    units = stream.units()
    for number in itertools.count():
        with generators_restored():
            seed_generators(mix(seed, 5, passes, number))
            unit = next(units, None)
        if unit is None:
            return
        yield unit


def _numbered(rows: WholeBatches, number: int, unit: list[Any]) -> Iterator[Batch]:
    start = number * rows.unit
    for made in unit:
        yield rows.placed(start + np.arange(count := _rows_in(made)), made)
        start += count


def _rows_in(batch: Any) -> int:
    targets = inputs_and_targets(batch)[1]
    found = [targets] if isinstance(targets, Tensor) else nested.tensors(batch)
    return next((len(tensor) for tensor in found if tensor.ndim and len(tensor)), 1)
