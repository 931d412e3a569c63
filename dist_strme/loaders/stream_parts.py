"""Reads a stream, or one part of it, again and again, and finds a batch in it by its number."""

import bisect
import hashlib
import itertools
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeAlias

import torch
from torch import Tensor

from dist_strme import nested
from dist_strme.data.loaders import Stream, inputs_and_targets
from dist_strme.data.seeding import generators_restored, seed_generators
from dist_strme.errors import InputError
from dist_strme.permutation import mix

Unit: TypeAlias = list[Any]
"""One batch of the stream. Rows of different shapes that have no ``collate`` make it a list of several."""

# The stream is asked for its position every so many batches, and a resume reads on from there.
_MARK_EVERY = 32
# An iteration goes back to the samples of g, f0 and fd, so their batches are kept.
_KEPT_SAMPLES = 3


class Part:
    """The batches are numbered on through all passes.

    Attributes:
        head: The first batches, which have ``head_rows`` rows. They are kept, to evaluate the model on.
        starts: The number of the first batch of each pass so far.
    """

    def __init__(self, stream: Stream, seed: int, most_rows: float, most_bytes: float) -> None:
        self.stream, self._seed, self.starts = stream, seed, [0]
        self._kept: dict[int, Unit] = {}
        self._recent: deque[int] = deque(maxlen=_KEPT_SAMPLES)
        # Each has a batch's number, the stream's position before it, and its digest.
        self._marks: deque[tuple[int, Any, str]] = deque(maxlen=2)
        self._open(0, 0)
        self.head: list[Unit] = []
        self.head_rows, nbytes = 0, 0
        for unit in self._reader:
            self.head.append(unit)
            self.head_rows += sum(map(rows_in, unit))
            nbytes += sum(tensor.nbytes for tensor in nested.tensors(unit))
            if self.head_rows >= most_rows or nbytes >= most_bytes:
                break
        else:
            self.starts.append(len(self.head))
            self._open(1, 0)
        if not self.head:
            raise InputError("The stream is empty: it has no rows.")
        self._next = len(self.head)

    def begin_sample(self, first: int) -> None:
        """Let go of the batches that come before the latest samples."""
        if first not in self._recent:
            self._recent.append(first)
            self._kept = {number: unit for number, unit in self._kept.items() if number >= min(self._recent)}

    def unit(self, number: int) -> Unit:
        """It is empty if the stream has ended and gave nothing when it was opened again."""
        if number < len(self.head):
            return self.head[number]
        if number in self._kept:
            return self._kept[number]
        passes = bisect.bisect(self.starts, number) - 1
        is_marked = any(self._next < mark[0] <= number for mark in self._marks)
        if passes != self._pass or self._next > number or is_marked:
            self._open(passes, number)
        while (unit := self._read()) and self._next <= number:
            pass
        self._kept[number] = unit
        return unit

    def state(self) -> dict[str, Any]:
        return {"starts": list(self.starts), "marks": list(self._marks)}

    def restore(self, state: dict[str, Any]) -> None:
        self.starts = max(self.starts, list(state["starts"]), key=len)
        self._marks.extend(state["marks"])

    def close(self) -> None:
        self._reader: Iterator[Unit] = iter(())

    def _open(self, passes: int, wanted: int) -> None:
        """Go to the last mark before the ``wanted`` batch, or else to the start of the pass."""
        self._pass, start = passes, self.starts[passes]
        for number, position, expected in [mark for mark in self._marks if start < mark[0] <= wanted][-1:]:
            # A stream may not come back to the same rows, as one with a shuffle buffer does not.
            with suppress(Exception):
                self._source = self.stream.at(position)
                reader = units(self._source, self._seed, passes, number - start)
                if digest(first := next(reader)) == expected:
                    self._reader, self._next = itertools.chain([first], reader), number
                    return
            self._marks.clear()
        self._source, self._reader, self._next = self.stream, units(self.stream, self._seed, passes), start

    def _read(self) -> Unit:
        """The next batch, from the next pass if this one has ended."""
        number, start = self._next, self.starts[self._pass]
        is_new = not self._marks or number > self._marks[-1][0]
        is_due = is_new and number > start and (number - start) % _MARK_EVERY == 0
        position = self._source.position() if is_due else None
        if (unit := next(self._reader, None)) is None and number > self.starts[-1]:
            self.starts.append(number)
            self._open(len(self.starts) - 1, number)
            unit = next(self._reader, None)
        elif unit is not None and position is not None:
            self._marks.append((number, position, digest(unit)))
        self._next += unit is not None
        return unit or []


def units(stream: Stream, seed: int, passes: int, first: int = 0) -> Iterator[Unit]:
    """One pass, with the global generators seeded afresh for each batch. The stream stands at ``first``."""
    stream.begin(passes, mix(seed, 5, passes))
    reader = stream.units()
    for number in itertools.count(first):
        with generators_restored():
            seed_generators(mix(seed, 5, passes, number))
            unit = next(reader, None)
        if unit is None:
            return
        yield unit


def rows_in(batch: Any) -> int:
    targets = inputs_and_targets(batch)[1]
    found = [targets] if isinstance(targets, Tensor) else nested.tensors(batch)
    return next((len(tensor) for tensor in found if tensor.ndim and len(tensor)), 1)


def digest(batches: Any) -> str:
    """Of the values of all tensors in them."""
    found = hashlib.sha256()
    for tensor in nested.tensors(batches):
        # NumPy has no bfloat16.
        values = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
        found.update(values.to_dense().numpy(force=True).tobytes())
    return found.hexdigest()[:16]
