"""The folds of a cross-validation that keeps the rows of each group together."""

import heapq
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from dist_strme.data import Loaded
from dist_strme.data.encoding import Column
from dist_strme.data.memory import group_numbers
from dist_strme.data.source import Cells, Ranks, Reading, Texts
from dist_strme.data.tables.heading import Heading
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.settings import RowGroups
from dist_strme.training.job import Job


def grouped_folds(job: Job, loaded: Loaded, group: Group) -> NDArray[Any] | None:
    """Each training row's fold, on rank 0. Groups are assigned largest first, each to the smallest fold."""
    given, count = job.settings.groups, job.settings.cv
    if given is None or not isinstance(count, int):
        return None
    if job.settings.holdout:
        raise InputError("holdout takes random rows, which would split the groups. Give test data instead.")
    if isinstance(given, RowGroups):
        numbers = group_numbers(given.labels, loaded.train.total)
    else:
        numbers = _read_groups(job, loaded, group)
    sizes = np.bincount(numbers)
    if len(sizes) < count:
        raise InputError(
            f"cv is {count}, but there are only {len(sizes)} groups, and no group may be in two folds."
        )
    if group.rank:
        return None
    folds, filled = np.empty(len(sizes), np.int32), [(0, fold) for fold in range(count)]
    for number in np.argsort(-sizes, kind="stable").tolist():
        rows, folds[number] = filled[0]
        heapq.heapreplace(filled, (rows + int(sizes[number]), filled[0][1]))
    return folds[numbers]


def _read_groups(job: Job, loaded: Loaded, group: Group) -> NDArray[np.int64]:
    """Read the table again with the group column as text, since the model's encoding drops that column."""
    layout = loaded.encoding.layout
    if layout is None:
        raise InputError("groups names a column, but the data is not a table.")
    fields = layout.fields()
    names = [field[0].within or field[0].name for field in fields]
    heading = Heading.of(job.source.name, names if layout.named else None, len(names))
    own = fields[heading.find(job.settings.groups, "--groups")][0]
    columns = tuple(Column(c.name, "category", verbatim=True) if c is own else c for c in layout.columns)
    place = sum(column.role == "category" for column in columns[: layout.columns.index(own)])
    encoding = replace(loaded.encoding, layout=replace(layout, columns=columns))
    parts: list[Texts] = []
    with Ranks(group.rank, group.size, group.gather) as ranks:
        for block in job.source.blocks(Reading(job.options, ranks, encoding)):
            parts.append(cast(Cells, block.inputs).texts[place])
            if (missing := parts[-1].codes < 0).any():
                raise InputError(
                    f"{block.where(int(missing.argmax()))}: the group in {own.name!r} is missing."
                )
    parts = [part for reply in group.gather(parts) for part in reply]
    index = {name: at for at, name in enumerate(sorted({name for part in parts for name in part.counts()}))}
    numbers = [np.array([index.get(name, 0) for name in part.names], np.int64)[part.codes] for part in parts]
    return group_numbers(np.concatenate(numbers), loaded.train.total)
