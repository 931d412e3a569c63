"""The online setting, which has no N: a function draws fresh rows for every sample."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from dist_strme.data import DataOptions, Encoding, stream
from dist_strme.data.seeding import generators_restored, seed_generators
from dist_strme.data.shard import Shard
from dist_strme.errors import InputError
from dist_strme.loaders.rows import Batch, Layout, Rows, share_of
from dist_strme.loaders.stored import StoredRows
from dist_strme.permutation import mix
from dist_strme.trust_region.requests import Sample

BLOCK_ROWS = 256
Block: TypeAlias = Callable[[int], tuple[Any, Any]]
"""The encoded features and targets of the block with this number."""

# The samples of g, f0 and fd. They are kept because a function need not give the same rows twice.
_KEPT_SAMPLES = 3


class OnlineRows:
    """An endless sequence of blocks. A linear model's are dealt to the ranks in turn.

    A network's sample is often smaller than a block, and costs far more to evaluate than to draw. So each
    rank draws the blocks that hold its equal share of the sample.

    Args:
        fixed: This rank's share of the rows on which the model is evaluated.
    """

    total: int | None = None

    def __init__(self, block: Block, fixed: Rows, layout: Layout, rank: int, size: int) -> None:
        self.device = layout.device
        self._draw, self._fixed, self._layout, self._rank, self._size = block, fixed, layout, rank, size
        self._last: tuple[int, Any] = (-1, None)
        self._kept: dict[Sample, tuple[StoredRows, Any] | None] = {}

    def batches(self, sample: Sample, limit: int) -> Iterator[Batch]:
        if sample not in self._kept:
            if len(self._kept) == _KEPT_SAMPLES:
                del self._kept[next(iter(self._kept))]
            self._kept[sample] = self._collect(sample)
        if (found := self._kept[sample]) is not None:
            rows, numbers = found
            for batch in rows.everything(limit):
                yield replace(batch, numbers=numbers[batch.numbers])

    def everything(self, limit: int) -> Iterator[Batch]:
        return self._fixed.everything(limit)

    def head(self) -> Batch | None:
        return self._fixed.head()

    def _collect(self, sample: Sample) -> tuple[StoredRows, Any] | None:
        share = slice(sample.start, sample.start + sample.size)
        if not self._layout.linear:
            share = share_of(share.start, share.stop, self._rank, self._size)
        start, end, parts = share.start, share.stop, []
        for index in range(start // BLOCK_ROWS, (end - 1) // BLOCK_ROWS + 1) if start < end else ():
            if self._layout.linear and index % self._size != self._rank:
                continue
            if self._last[0] != index:
                self._last = (index, self._draw(index))
            first = index * BLOCK_ROWS
            low, high = max(start - first, 0), min(end - first, BLOCK_ROWS)
            features, targets = self._last[1]
            parts.append((features[low:high], targets[low:high], np.arange(first + low, first + high)))
        if not parts:
            return None
        features, targets, numbers = (_joined(column) for column in zip(*parts, strict=True))
        return StoredRows(Shard(features, targets, 0, len(numbers)), self._layout, seed=0), numbers


def _joined(blocks: Any) -> Any:
    return scipy.sparse.vstack(blocks, "csr") if scipy.sparse.issparse(blocks[0]) else np.concatenate(blocks)


EVALUATION_ROWS = 4096


@dataclass(frozen=True)
class Drawing:
    """Calls ``draw(b)`` or ``draw(b, rng)``, with ``rng`` and the global generators seeded by the block."""

    draw: Callable[..., Any]
    seed: int

    def evaluation_rows(self) -> tuple[Any, Any]:
        """The rows that settle the encoding, and on which the objective is reported."""
        return self._rows(EVALUATION_ROWS, mix(self.seed, 2))

    def block(self, encoding: Encoding, options: DataOptions, index: int) -> tuple[Any, Any]:
        batches = list(stream(self._rows(BLOCK_ROWS, mix(self.seed, 3, index)), encoding, options))
        blocks = [batch.features for batch in batches]
        features = (
            scipy.sparse.vstack(blocks, "csr") if scipy.sparse.issparse(blocks[0]) else np.vstack(blocks)
        )
        if any(batch.targets is None or not np.isfinite(batch.targets).all() for batch in batches):
            raise InputError("The function drew a label that is missing (NaN) or infinite.")
        targets = np.concatenate([batch.targets for batch in batches])
        if encoding.task == "classification" and targets.min() < 0:
            raise InputError(
                f"The function drew a label that was not among its first {EVALUATION_ROWS} rows, "
                f"which had {encoding.classes}."
            )
        return features, targets

    def _rows(self, count: int, seed: int) -> tuple[Any, Any]:
        with generators_restored():
            seed_generators(seed)
            rows = self._call(count, np.random.default_rng(seed))
        if not isinstance(rows, tuple | list) or len(rows) != 2:
            raise InputError(f"A function that draws rows must return (X, y), not a {type(rows).__name__}.")
        if len(rows[1]) != count:
            raise InputError(f"The function was asked for {count} rows and drew {len(rows[1])}.")
        return rows[0], rows[1]

    def _call(self, count: int, rng: np.random.Generator) -> Any:
        for other in list(inspect.signature(self.draw).parameters.values())[1:2]:
            wanted = other.default is other.empty or (other.name, other.default) == ("rng", None)
            if wanted and other.kind <= other.POSITIONAL_OR_KEYWORD:
                return self.draw(count, rng)
            if wanted and other.kind == other.KEYWORD_ONLY:
                return self.draw(count, **{other.name: rng})
        return self.draw(count)
