"""Hands a network a shard's rows in batches that fit its memory and suit its BatchNorm layers."""

from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import Any

from dist_strme.data import Gather
from dist_strme.loaders.rows import Batch, Rows
from dist_strme.loaders.whole_batches import WholeBatches
from dist_strme.networks import batch_norm
from dist_strme.networks.micro_batches import Halving
from dist_strme.trust_region.requests import Sample


class Feed:
    """
    Args:
        normalises: Whether the network has layers that normalise by the batch.

    Attributes:
        abandoned: Whether it yields no rows any more, since the user's code has raised on them.
    """

    def __init__(self, train: Rows, micro_batch: int, halving: Halving, normalises: bool) -> None:
        self.micro_batch, self.abandoned = micro_batch, False
        self._train, self._halving, self._normalises = train, halving, normalises
        self._gather: Gather | None = None
        self._within_step = False

    def keep_in_step(self, gather: Gather) -> None:
        """From now on refuse a sample of which the ranks have different numbers of batches."""
        self._gather = gather
        self._halving.obstacle = "SyncBatchNorm needs the same number of batches on every rank"

    def abandon(self) -> bool:
        """Yield no more rows, unless the other ranks may be waiting for this one inside SyncBatchNorm."""
        self.abandoned = not self._within_step
        return self.abandoned

    def training(self, sample: Sample | None) -> Iterator[Batch]:
        """The batches of a sample, or of all rows, for a network in training mode."""
        if self.abandoned:
            return iter(())
        batches = self._uncut(self._train, sample)
        if self._normalises and not isinstance(self._train, WholeBatches):
            batches = batch_norm.without_stragglers(batches, self.micro_batch)
        if self._gather is not None:
            self._within_step = False
            batches = batch_norm.in_step(batches, self._gather)
            self._within_step = True
        return self.in_pieces(batches)

    def with_last(self, sample: Sample) -> Iterator[tuple[Batch, bool]]:
        """Each of the ``training`` batches, and whether it is known to be the last."""
        pairs: Any = pairwise(chain(self.training(sample), [None]))
        return ((batch, following is None) for batch, following in pairs)

    def scoring(self, rows: Rows, sample: Sample | None) -> Iterator[Batch]:
        """Likewise in evaluation mode, where a batch may be of any size."""
        return self._halving.cut(self._uncut(rows, sample))

    def in_pieces(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        pieces = self._halving.cut(batches)
        return map(batch_norm.at_least_two, pieces) if self._normalises else pieces

    def held(self, sample: Sample) -> int:
        """The number of the sample's rows that this shard has."""
        return sum(map(len, self._uncut(self._train, sample)))

    def _uncut(self, rows: Rows, sample: Sample | None) -> Iterator[Batch]:
        if self.abandoned:
            return iter(())
        return rows.everything(self.micro_batch) if sample is None else rows.batches(sample, self.micro_batch)
