"""Rows that come in the user's own batches.

A batch is made whole by one rank, under a seed of its own. So padding, augmentation, dropout, BatchNorm and
a loss between rows are the same on any number of workers. Rows that bring no batch size are shared equally
among the ranks, and each cuts its share into micro-batches.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import psutil
import torch
from torch import Tensor
from torch.utils.data import DataLoader, get_worker_info

from dist_strme import nested
from dist_strme.data.loaders import Indices, Loader, inputs_and_targets
from dist_strme.data.seeding import generators_restored, seed_generators
from dist_strme.group import Group
from dist_strme.loaders.rows import HEAD_ROWS, Batch, pieces, share_of
from dist_strme.permutation import mix
from dist_strme.trust_region.requests import Sample

# Of the free memory, for the batches of the last sample, which an iteration goes over more than once.
_KEPT_SHARE = 0.25

Span: TypeAlias = tuple[int, int]
Made: TypeAlias = list[tuple[Indices, Any]]
"""Batches on the host, each with the positions of its rows."""


@dataclass(frozen=True)
class Dealing:
    """Where batches go, and in which form.

    Attributes:
        whole: Whether the loss takes a batch as it is, and not its targets apart.
        integers: Whether whole-number inputs stay so, for an embedding.
    """

    group: Group
    dtype: torch.dtype
    seed: int
    whole: bool = False
    integers: bool = True


class WholeBatches:
    """The ``Rows`` of a loader or a stream.

    Attributes:
        unit: The rows of one batch, of which a sample has a whole number; 1 without a batch size.
    """

    total: int | None
    unit: int

    def __init__(self, dealing: Dealing) -> None:
        self.dealing, self.device = dealing, dealing.group.device

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        raise NotImplementedError

    def everything(self, limit: int) -> Iterator[Batch]:
        raise NotImplementedError

    def head(self) -> Batch:
        """The first rows, which are the same on every rank unless each has its own shard."""
        raise NotImplementedError

    def close(self) -> None:
        """End the processes that load batches."""

    def _is_mine(self, number: int) -> bool:
        return number % self.dealing.group.size == self.dealing.group.rank

    def placed(self, positions: Indices, made: Any) -> Batch:
        dtype, device = self.dealing.dtype, self.device

        def moved(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value.to(device)
            return value.to(device, dtype if value.is_floating_point() else None, non_blocking=value.is_cpu)

        collated = nested.mapped(moved, made, movable=True)
        inputs, targets = inputs_and_targets(collated)
        if not self.dealing.integers and isinstance(inputs, Tensor):
            inputs = inputs.to(dtype)
        # A collate function may leave rows out or add some, and the loss goes by the labels that it gets.
        if not self.dealing.whole and isinstance(targets, Tensor) and targets.ndim:
            positions = (
                positions if len(targets) == len(positions) else positions[0] + np.arange(len(targets))
            )
        return Batch(inputs, targets, None, positions, collated)


class LoaderRows(WholeBatches):
    """Position p is row p % N of pass p // N. Every pass has its own order, and begins a new batch.

    Args:
        split: The most rows that are collated together, if the user's batches are to be divided.
    """

    total: int

    def __init__(self, loader: Loader, dealing: Dealing, split: int | None = None) -> None:
        super().__init__(dealing)
        self.total, self.unit = len(loader), loader.batch_size or 1
        self._loader, self._maker = loader, _Maker(loader, dealing.seed, split)
        self._orders: dict[int | None, Indices] = {}
        self._kept: tuple[Any, list[Any]] = (None, [])
        self._room = _KEPT_SHARE * psutil.virtual_memory().available / dealing.group.size
        self._ahead: Iterator[Made] | None = None
        self._upcoming: Span | None = None
        self._end, self._in_sequence = -1, 0

    def head(self) -> Batch:
        rows = min(self._loader.batch_size or HEAD_ROWS, self.total)
        made = self._maker[self._task((0, rows), shuffled=False)]
        return self.placed(*max(made, key=lambda part: len(part[0])))

    def specimen(self) -> list[Batch]:
        """A batch of rows from all over the data set, by which a resumed run knows it."""
        places = np.linspace(0, self.total - 1, min(self._loader.batch_size or HEAD_ROWS, self.total))
        made = replace(self._maker, split=None)[0, self._order(None)[places.astype(np.int64)]]
        return [self.placed(*part) for part in made]

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        if self._kept[0] == (sample, limit):
            yield from (each if isinstance(each, Batch) else self.placed(*each) for each in self._kept[1])
            return
        self._kept = (None, [])
        # A window over the end of a pass would have some rows twice, so all rows are those of one pass.
        start = sample.start - sample.start % self.total if sample.size == self.total else sample.start
        kept: list[Any] = []
        nbytes = 0
        for made in self._sampled(start, start + sample.size, limit):
            nbytes += sum(tensor.nbytes for tensor in nested.tensors(made) if not tensor.is_sparse)
            batches = [self.placed(*part) for part in made]
            if nbytes <= self._room:
                # A GPU's memory is too small to hold a sample, so there the host's copies are kept.
                kept += batches if self.device.type == "cpu" else made
            yield from batches
        if nbytes <= self._room:
            self._kept = ((sample, limit), kept)

    def everything(self, limit: int) -> Iterator[Batch]:
        tasks = [self._task(span, shuffled=False) for span in self._spans(0, self.total, limit)]
        return (self.placed(*part) for made in self._made(tasks) for part in made)

    def close(self) -> None:
        self._ahead = self._upcoming = None

    def _sampled(self, start: int, stop: int, limit: int) -> Iterator[Made]:
        """Consecutive samples come from processes that work ahead, if the loader has any."""
        spans = list(self._spans(start, stop, limit))
        self._in_sequence = self._in_sequence + 1 if start == self._end else 0
        self._end = stop
        if spans and self._loader.workers.get("num_workers") and spans[0] != self._upcoming:
            # A sample from elsewhere, such as BatchNorm's, is no reason to give up what has been loaded.
            whole = spans[0][0] % self.total % self.unit == 0
            if whole and (self._ahead is None or self._in_sequence > 2):
                self._upcoming = spans[0]
                self._ahead = self._in_processes(map(self._task, self._spans(spans[0][0], None, limit)))
        for at, span in enumerate(spans):
            if self._ahead is None or span != self._upcoming:
                yield from self._made([self._task(span) for span in spans[at:]])
                return
            self._upcoming = next(self._spans(span[1], None, limit))
            yield next(self._ahead)

    def _spans(self, start: int, stop: int | None, limit: int) -> Iterator[Span]:
        """The positions of this rank's batches."""
        if self._loader.batch_size is None:
            assert stop is not None
            share = share_of(start, stop, self.dealing.group.rank, self.dealing.group.size)
            yield from ((rows.start, rows.stop) for rows in pieces(share, limit) if isinstance(rows, slice))
            return
        while stop is None or start < stop:
            passes, row = divmod(start, self.total)
            end = passes * self.total + min(row - row % self.unit + self.unit, self.total)
            if self._is_mine(passes * -(-self.total // self.unit) + row // self.unit):
                yield start, end if stop is None else min(end, stop)
            start = end

    def _task(self, span: Span, shuffled: bool = True) -> tuple[int, Indices]:
        start, stop = span
        parts = []
        for number in range(start // self.total, (stop - 1) // self.total + 1):
            first = number * self.total
            parts.append(self._order(number if shuffled else None)[max(start - first, 0) : stop - first])
        return start, np.concatenate(parts)

    def _order(self, number: int | None) -> Indices:
        if number not in self._orders:
            self._orders = dict(list(self._orders.items())[-2:])
            self._orders[number] = self._loader.order(
                None if number is None else mix(self.dealing.seed, number)
            )
        return self._orders[number]

    def _made(self, tasks: list[tuple[int, Indices]]) -> Iterator[Made]:
        # Starting processes takes longer than loading a few batches here.
        if 0 < 2 * self._loader.workers.get("num_workers", 0) < len(tasks):
            return self._in_processes(tasks)
        return map(self._maker.__getitem__, tasks)

    def _in_processes(self, tasks: Iterable[tuple[int, Indices]]) -> Iterator[Made]:
        options: dict[str, Any] = self._loader.workers | {
            "worker_init_fn": partial(_start_worker, self._loader.workers["worker_init_fn"]),
            "pin_memory": self._loader.workers["pin_memory"] and self.device.type == "cuda",
        }
        maker: Any = self._maker
        return iter(
            DataLoader(maker, None, sampler=tasks, collate_fn=list, generator=torch.Generator(), **options)
        )


@dataclass(frozen=True)
class _Maker:
    """A data set whose items are batches, so that torch's ``DataLoader`` can make them in its processes."""

    loader: Loader
    seed: int
    split: int | None

    def __getitem__(self, task: tuple[int, Indices]) -> Made:
        start, indices = task
        made = []
        with ExitStack() as stack:
            if not self.loader.is_tensors:
                stack.enter_context(generators_restored())
                seed_generators(mix(self.seed, 4, start))
            for rows in pieces(np.arange(len(indices)), self.split or len(indices)):
                assert isinstance(rows, np.ndarray)
                made += [(start + rows[places], batch) for places, batch in self.loader.read(indices[rows])]
        return made


def _start_worker(own: Callable[[int], None] | None, number: int) -> None:
    """Show the user's code its own data set in ``get_worker_info``."""
    info: Any = get_worker_info()
    object.__setattr__(info, "dataset", info.dataset.loader.dataset)
    if own is not None:
        own(number)
