"""Map-style data sets: their shape and labels, found with as few items read as can be."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import ConcatDataset, IterableDataset, Subset, TensorDataset

from dist_strme.data.labels import as_labels
from dist_strme.data.lazy import input_and_label
from dist_strme.data.memory import in_memory
from dist_strme.data.seeding import generators_restored, seeded_items
from dist_strme.data.source import Block, Items, Labels, Reading, Source, numbered
from dist_strme.errors import InputError

_PROBES = 4


def open_dataset(dataset: Any) -> Source:
    if isinstance(dataset, IterableDataset):
        raise InputError("An IterableDataset cannot be sampled by row. Pass a map-style Dataset.")
    if type(dataset) is TensorDataset and len(dataset.tensors) <= 2:
        return in_memory(*dataset.tensors)
    if len(dataset) == 0:
        raise InputError("The Dataset is empty: it has no rows.")
    return DatasetSource(dataset)


class DatasetSource(Source):
    """Every rank is sent the whole object, and reads only its own items."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        probes = np.unique(np.linspace(0, len(dataset) - 1, _PROBES).astype(int)).tolist()
        pairs = [input_and_label(item) for item in seeded_items(dataset, probes, probes)]
        self._probed = {index: label for index, (_, label) in zip(probes, pairs, strict=True)}
        self._shape = tuple(getattr(pairs[0][0], "shape", ()))
        self.nbytes = len(dataset) * getattr(pairs[0][0], "nbytes", 0)

    def blocks(self, reading: Reading) -> Iterator[Block]:
        start, stop = (0, len(self.dataset)) if self.own else reading.ranks.share(len(self.dataset))
        labels = None if reading.predicting else self._labels(start, stop, reading)
        yield Block(
            Items(self.dataset, np.arange(start, stop), self._shape), labels, numbered(self.name, start)
        )

    def _labels(self, start: int, stop: int, reading: Reading) -> Labels | None:
        """This rank's labels if they may be classes. Otherwise an empty array that shows their shape."""
        example = self._probed[0]
        if example is None:
            return None
        shape = tuple(getattr(example, "shape", ()))
        if reading.options.task == "raw":
            return np.empty((0, *shape))
        example = np.asarray(_plain(example))
        if example.size != 1 or (
            reading.options.task in ("regression", "counts") and example.dtype.kind != "U"
        ):
            if example.dtype.kind not in "biuf":
                raise InputError("The Dataset's labels are not arrays of numbers: pass a loss of your own.")
            return np.empty((0, *example.shape))
        listed = _listed_labels(self.dataset)
        if listed is not None and all(listed[at] == _plain(label) for at, label in self._probed.items()):
            labels = listed[start:stop]
        else:
            with generators_restored():
                labels = [_plain(input_and_label(self.dataset[at])[1]) for at in range(start, stop)]
        return as_labels(np.array(labels, dtype=object), numbered(self.name, start))


def _plain(label: Any) -> Any:
    return label.tolist() if isinstance(label, torch.Tensor | np.ndarray | np.generic) else label


def _listed_labels(dataset: Any) -> list[Any] | None:
    """The labels that a data set lists apart from its items, as those of torchvision do."""
    if isinstance(dataset, Subset):
        inner = _listed_labels(dataset.dataset)
        return None if inner is None else [inner[at] for at in _plain(dataset.indices)]
    if isinstance(dataset, ConcatDataset):
        parts = [_listed_labels(part) for part in dataset.datasets]
        return None if None in parts else [label for part in parts for label in part or ()]
    if getattr(dataset, "target_transform", None) is not None:
        return None
    listed = _plain(
        dataset.tensors[-1] if isinstance(dataset, TensorDataset) else getattr(dataset, "targets", None)
    )
    return (
        [_plain(label) for label in listed]
        if isinstance(listed, list) and len(listed) == len(dataset)
        else None
    )
