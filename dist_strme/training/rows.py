"""Chooses how a rank's shards are handed to its objective."""

from functools import partial

from dist_strme.data import Loaded, Shard
from dist_strme.group import Group
from dist_strme.objectives.lazy import DatasetRows
from dist_strme.objectives.online import OnlineRows
from dist_strme.objectives.rows import Layout, Rows
from dist_strme.objectives.stored import StoredRows
from dist_strme.optimize import methods
from dist_strme.training.job import Job


def train_and_test(job: Job, loaded: Loaded, layout: Layout, group: Group) -> tuple[Rows, Rows | None]:
    seed = job.settings.seed

    def rows_of(shard: Shard, shuffle: bool) -> Rows:
        if shard.targets is None:
            return DatasetRows(shard, layout, seed)
        return StoredRows(shard, layout, seed, shuffle)

    method = methods.METHODS[methods.choose(job.settings, layout.linear)]
    train = rows_of(loaded.train, method.slices and job.drawing is None)
    if job.drawing is not None:
        block = partial(job.drawing.block, loaded.encoding, job.options)
        train = OnlineRows(block, train, layout, group.rank, group.size)
    return train, None if loaded.test is None else rows_of(loaded.test, False)
