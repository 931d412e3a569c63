"""A shard whose rows are read from a map-style data set each time that they are needed."""

import zlib
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import default_collate

from dist_strme import nested
from dist_strme.data.encoding import Encoding
from dist_strme.data.labels import as_labels, check_labels, encode_labels
from dist_strme.data.seeding import seeded_items
from dist_strme.data.shard import DataOptions
from dist_strme.data.source import Items, Where
from dist_strme.errors import InputError

_HASHED = 8


def input_and_label(item: Any) -> tuple[Any, Any]:
    """The label is None for an item that has none. A PIL image becomes pixels/255 of shape (C, H, W)."""
    if isinstance(item, tuple | list) and len(item) not in (1, 2):
        raise InputError(
            f"A Dataset's items must be (input, label), but one has {len(item)} parts. "
            "Put several inputs in one tuple or dict; for weights pass (X, y, weights)."
        )
    features, label = [*item, None][:2] if isinstance(item, tuple | list) else (item, None)
    if hasattr(features, "getbands"):
        from torchvision.transforms.functional import to_tensor

        features = to_tensor(features)
    elif isinstance(features, list) and features and isinstance(features[0], int | float):
        features = np.array(features)
    return features, label


class LazyItems:
    """The ``LazyRows`` of some items.

    Attributes:
        classes: Each row's class index, for classification; otherwise None.
    """

    def __init__(
        self, items: Items, encoding: Encoding, options: DataOptions, classes: NDArray[np.int64] | None = None
    ) -> None:
        self._items, self._encoding, self._options = items, encoding, options
        self._dtype = getattr(torch, options.dtype)
        self.classes = classes

    def __len__(self) -> int:
        return len(self._items)

    def take(self, rows: NDArray[np.int64], seeds: NDArray[np.int64] | None = None) -> tuple[Any, Any]:
        dataset, indices = self._items.dataset, self._items.indices[rows].tolist()
        if not indices:
            kind = self._dtype if self._encoding.classes is None else torch.int64
            return torch.empty(0, *self._encoding.input_shape, dtype=self._dtype), torch.empty(0, dtype=kind)
        if seeds is None:
            items = [dataset[index] for index in indices]
        else:
            items = seeded_items(dataset, indices, map(int, seeds))
        inputs, labels = zip(*map(input_and_label, items), strict=True)

        def where(row: int) -> str:
            return f"The Dataset, item {indices[row]}"

        return self._inputs(_collated(inputs, where), where), self._targets(labels, where)

    def hashes(self, first: int, total: int) -> NDArray[np.uint64]:
        """A hash of each row's class. A few rows, spread over the whole set, are hashed by content."""
        hashes = np.zeros(len(self), np.uint64) if self.classes is None else self.classes.astype(np.uint64)
        for number in np.unique(np.linspace(0, total - 1, _HASHED).astype(np.int64)):
            if first <= number < first + len(self):
                tensors = nested.tensors(self.take(np.array([number - first]), np.array([number])))
                content = b"".join(tensor.numpy(force=True).tobytes() for tensor in tensors)
                hashes[number - first] = zlib.crc32(content)
        return hashes

    def _inputs(self, inputs: Any, where: Where) -> Any:
        if not isinstance(inputs, torch.Tensor):
            return nested.mapped(self._in_dtype, inputs)
        inputs = self._in_dtype(inputs) if self._options.keep_integer_features else inputs.to(self._dtype)
        if not inputs.sum().isfinite():
            finite = inputs.isfinite().reshape(len(inputs), -1).all(dim=1).tolist()
            if not all(finite):
                raise InputError(f"{where(finite.index(False))}: a value is NaN or infinite.")
        return inputs

    def _targets(self, labels: tuple[Any, ...], where: Where) -> Any:
        if labels[0] is None:
            return None
        if self._encoding.task == "raw":
            return nested.mapped(self._in_dtype, _collated(labels, where))
        if isinstance(labels[0], torch.Tensor):
            array = _collated(labels, where).numpy(force=True)
        else:
            array = np.array(labels)
        values = as_labels(array, where)
        check_labels(values, where)
        return torch.from_numpy(encode_labels(values, self._encoding, self._options.dtype, where))

    def _in_dtype(self, tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(self._dtype) if tensor.is_floating_point() else tensor


def _collated(values: tuple[Any, ...], where: Where) -> Any:
    try:
        return default_collate(list(values))
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"{where(0)} cannot be stacked with others: {error}. Resize or pad all items to one shape."
        ) from None
