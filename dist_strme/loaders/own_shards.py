"""Batches of a script whose ranks each pass a loader of their own."""

from collections.abc import Iterator
from dataclasses import replace

from dist_strme.group import Group
from dist_strme.loaders.rows import Batch
from dist_strme.loaders.streams import EvaluationStream
from dist_strme.loaders.whole_batches import Dealing, LoaderRows, WholeBatches
from dist_strme.permutation import mix
from dist_strme.trust_region.requests import Sample


def alone(dealing: Dealing) -> Dealing:
    """For rows that this rank reads by itself, in an order of its own."""
    group = dealing.group
    return replace(dealing, group=Group(device=group.device), seed=mix(dealing.seed, 7, group.rank))


class OwnBatches(WholeBatches):
    """Every rank goes through its own rows at the same pace, so that a pass uses all rows of all ranks once.

    Args:
        rows: This rank's, with the dealing that ``alone`` gives. All ranks make this object at once.
    """

    total: int

    def __init__(self, rows: LoaderRows | EvaluationStream, group: Group) -> None:
        totals, units = zip(*group.gather((rows.total, rows.unit)), strict=True)
        self.rows, self.device, self._group = rows, group.device, group
        self.total, self.unit, self._first = sum(totals), max(units), sum(totals[: group.rank])

    def head(self) -> Batch:
        return self.rows.head()

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        start = sample.start - sample.start % self.total if sample.size == self.total else sample.start
        low, high = self._own_position(start), self._own_position(start + sample.size)
        return map(self._renumbered, self.rows.batches(Sample(low, high - low), limit) if low < high else ())

    def everything(self, limit: int) -> Iterator[Batch]:
        return map(self._renumbered, self.rows.everything(limit))

    def close(self) -> None:
        self.rows.close()

    def _own_position(self, position: int) -> int:
        """It begins a batch. The ranks round it in turn, so that a sample of one batch is not empty."""
        (passes, row), rows, size = divmod(position, self.total), self.rows, self._group.size
        lead = rows.unit * (size - 1 - self._group.rank) * self.total
        batches = (row * rows.total * size + lead) // (self.total * size * rows.unit)
        return passes * rows.total + min(batches * rows.unit, rows.total)

    def _renumbered(self, batch: Batch) -> Batch:
        """The numbers seed dropout and order the rows for metrics, so the ranks' must differ."""
        return replace(batch, numbers=batch.numbers + self._first)
