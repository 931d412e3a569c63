"""Data that comes in the user's own batches: loaders, streams, dicts, and rows of different lengths.

It is neither encoded nor divided into shards. Every rank gets the whole description, and makes only the
batches that are assigned to it; see ``batches.loaders``.
"""

import copy
import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import TensorDataset, default_collate

from dist_strme import nested
from dist_strme.data.source import Block, Reading, Source
from dist_strme.errors import InputError
from dist_strme.permutation import Permutation

Collate: TypeAlias = Callable[[list[Any]], Any]
Indices: TypeAlias = NDArray[np.int64]

LABEL_KEYS = ("labels", "label", "label_ids", "target", "targets", "y")
STREAM_BATCH = 32


@dataclass
class Batched(Source):
    """
    Attributes:
        collate: Makes a batch from a list of rows. If None, rows of the same shape are stacked.
        batch_size: Of the user's ``DataLoader``; None without one.
        prepare: Is applied to a batch's rows before ``collate``.
    """

    dataset: Any
    collate: Collate | None = None
    batch_size: int | None = None
    prepare: Collate | None = None

    @property
    def own_collate(self) -> Collate | None:
        """The user's function, unless it is torch's default."""
        collate = self.collate or getattr(self.dataset, "collate_fn", None)
        return None if collate in (default_collate, torch_data.default_convert) else collate

    def blocks(self, reading: Reading) -> Iterator[Block]:
        raise NotImplementedError("Batches are not read as blocks.")

    def in_order(self) -> Iterator[Any]:
        """The batches of one pass, with the rows in the order of the data set."""
        raise NotImplementedError

    def collated(self, rows: list[Any], keep_order: bool = False) -> list[tuple[Indices, Any]]:
        """Batches, each with its rows' positions in ``rows``. Without ``collate``, one for each shape."""
        rows = rows if self.prepare is None else self.prepare(rows)
        if self.collate is not None:
            return [(np.arange(len(rows)), self.collate(rows))]
        rows = [with_tensors(row) for row in rows]
        groups: dict[Any, list[int]] = {}
        run, last = 0, None
        for at, shapes in enumerate(map(shapes_of, rows)):
            run, last = run + (keep_order and shapes != last), shapes
            groups.setdefault((run, shapes), []).append(at)
        try:
            return [
                (np.array(group), default_collate([rows[at] for at in group])) for group in groups.values()
            ]
        except (RuntimeError, TypeError, KeyError) as error:
            raise InputError(f"The rows cannot be stacked: {error}. Pass collate=function(rows).") from error

    def as_arrays(self) -> Any:
        """``(X, y)`` or a ``Dataset``, for a model or a run that takes no batches."""
        pairs = [inputs_and_targets(batch) for batch in self.in_order()]
        try:
            return tuple(torch.cat(column) for column in zip(*pairs, strict=True))
        except (RuntimeError, TypeError) as error:
            raise InputError(
                "This model or run needs the batches joined into arrays, so they must be (X, y) "
                f"with rows of one shape: {error}"
            ) from error


@dataclass
class Loader(Batched):
    """A data set whose rows can be read by index.

    Attributes:
        indices: The rows in use; None for all.
        sampler: Draws the rows of a pass; None for a shuffle.
        workers: The keywords of the user's ``DataLoader`` that say how batches are loaded.
    """

    indices: Indices | None = None
    sampler: Any = None
    drop_last: bool = False
    workers: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        """The number of rows in one pass."""
        rows = len(next(each for each in (self.sampler, self.indices, self.dataset) if each is not None))
        return rows - rows % self.batch_size if self.drop_last and self.batch_size else rows

    @property
    def is_tensors(self) -> bool:
        """Whether a batch is just some rows of tensors, so that none of the user's code has to run."""
        return self.collate in (None, default_collate) and type(self.dataset) in (Columns, TensorDataset)

    def order(self, seed: int | None) -> Indices:
        """The indices of a pass. Without a seed they are not shuffled."""
        if self.sampler is not None:
            sampler = copy.copy(self.sampler)
            sampler.generator = torch.Generator().manual_seed(seed or 0)
            return np.fromiter(sampler, np.int64)[: len(self)]
        rows = np.arange(len(self.dataset)) if self.indices is None else self.indices
        if seed is not None:
            rows = rows[Permutation(len(rows), seed).rows(np.arange(len(rows)))]
        return rows[: len(self)]

    def read(self, indices: Indices, keep_order: bool = False) -> list[tuple[Indices, Any]]:
        """Read these rows, and return them as ``collated`` does."""
        dataset = self.dataset
        if self.is_tensors:
            rows = torch.from_numpy(indices)
            columns = list(dataset.tensors) if type(dataset) is TensorDataset else dataset.columns
            return [
                (
                    np.arange(len(rows)),
                    nested.mapped(lambda column: column.index_select(0, rows.to(column.device)), columns),
                )
            ]
        if getattr(dataset, "__getitems__", None):
            return self.collated(dataset.__getitems__(indices.tolist()), keep_order)
        return self.collated([dataset[index] for index in indices.tolist()], keep_order)

    def in_order(self) -> Iterator[Any]:
        order, size = replace(self, drop_last=False).order(None), self.batch_size or STREAM_BATCH
        for start in range(0, len(order), size):
            yield from (batch for _, batch in self.read(order[start : start + size], keep_order=True))

    def as_arrays(self) -> Any:
        if self.sampler is not None:
            raise InputError(
                f"A {type(self.sampler).__name__} is honoured only where a network trains on a loader. "
                "Pass the loader's dataset, or (X, y) with sample_weight."
            )
        plain = self.collate is default_collate and self.indices is None
        return self.dataset if plain else super().as_arrays()

    def held_out(self, share: float, seed: int) -> tuple["Loader", "Loader"]:
        """The training and the test part."""
        if self.sampler is not None:
            raise InputError(f"holdout cannot divide a {type(self.sampler).__name__}. Pass test=... instead.")
        rows = replace(self, drop_last=False).order(seed)
        if (count := max(round(share * len(rows)), 1)) >= len(rows):
            raise InputError(f"holdout {share:g} leaves none of the {len(rows)} rows to train on.")
        test = replace(self, indices=np.sort(rows[:count]), drop_last=False)
        return replace(self, indices=np.sort(rows[count:])), test


@dataclass
class Stream(Batched):
    """An iterable that can only be read from its beginning.

    Attributes:
        of_batches: Whether it yields batches, as a ``DataLoader`` does, and not rows.
    """

    of_batches: bool = False

    def __post_init__(self) -> None:
        # Claim to be too large for a trial run on the driver, which would use up a stream that can be read
        # only once.
        self.nbytes = np.iinfo(np.int64).max

    def units(self) -> Iterator[list[Any]]:
        """One pass. Each unit is a batch, or several where rows of different shapes have no ``collate``."""
        if self.of_batches:
            yield from ([batch] for batch in self.dataset)
            return
        rows = []
        for row in self.dataset:
            rows.append(row)
            if len(rows) == (self.batch_size or STREAM_BATCH):
                yield [batch for _, batch in self.collated(rows, keep_order=True)]
                rows = []
        if rows:
            yield [batch for _, batch in self.collated(rows, keep_order=True)]

    def in_order(self) -> Iterator[Any]:
        return (batch for unit in self.units() for batch in unit)

    def divided(self, number: int, count: int) -> "Stream":
        """One of so many parts, as the ``shard`` method of a Hugging Face stream makes them."""
        found = replace(self, dataset=_twin(self.dataset))
        source = found._source_with("shard")
        # A loader's own sampler would go on drawing from all rows of an indexed data set.
        if source is None or (hasattr(source, "__len__") and hasattr(source, "__getitem__")):
            raise InputError(
                f"stream_parts needs a stream with a method shard(num_shards, index), such as a Hugging Face "
                f"IterableDataset, and this {type(self.dataset).__name__} is none."
            )
        if (shards := getattr(source, "num_shards", count)) % count:
            raise InputError(f"stream_parts={count} does not divide the stream's {shards} shards.")
        part = source.shard(num_shards=count, index=number)
        if source is found.dataset:
            return replace(self, dataset=part)
        # A DataLoader refuses a new data set as an attribute.
        vars(found.dataset)["dataset"] = part
        return found

    def position(self) -> NDArray[np.uint8] | None:
        """The bytes of the stream's ``state_dict``; None if it has none that can be stored."""
        if (source := self._source_with("load_state_dict")) is not None:
            with suppress(Exception):
                torch.save(source.state_dict(), content := io.BytesIO())
                return np.frombuffer(content.getvalue(), np.uint8)
        return None

    def at(self, position: NDArray[np.uint8]) -> "Stream":
        """A copy that goes on from there. No code is run from the bytes."""
        found = replace(self, dataset=_twin(self.dataset))
        state = torch.load(io.BytesIO(position.tobytes()), weights_only=True)
        found._source_with("load_state_dict").load_state_dict(state)
        return found

    def _source_with(self, method: str) -> Any:
        """The stream itself or a loader's data set, whichever has the method; else None."""
        sources = self.dataset, getattr(self.dataset, "dataset", None) if self.of_batches else None
        return next((source for source in sources if callable(getattr(source, method, None))), None)

    def begin(self, number: int, seed: int) -> None:
        """Tell a data set and a sampler which pass this is, and seed the generators that they hold."""
        parts = [self.dataset]
        if self.of_batches:
            parts += [getattr(self.dataset, name, None) for name in ("dataset", "sampler", "batch_sampler")]
            parts.append(getattr(parts[-1], "sampler", None))
        for part in parts:
            if callable(getattr(part, "set_epoch", None)):
                part.set_epoch(number)
            if isinstance(getattr(part, "generator", None), torch.Generator):
                part.generator.manual_seed(seed)


def _twin(source: Any) -> Any:
    """A copy with attributes of its own, which ``copy.copy`` does not give a Hugging Face stream."""
    if not hasattr(source, "__dict__"):
        return copy.copy(source) if isinstance(source, dict | list) else source
    twin = object.__new__(type(source))
    for name, value in vars(source).items():
        vars(twin)[name] = _twin(value) if name == "dataset" or type(value) in (dict, list) else value
    return twin


class Columns:
    """Tensors with a row for each example, alone or in a tuple or dict, as a data set."""

    def __init__(self, columns: Any) -> None:
        self.columns = columns

    def __len__(self) -> int:
        return len(nested.tensors(self.columns)[0])

    def __getitem__(self, index: int) -> Any:
        return nested.mapped(lambda column: column[index], self.columns)


def inputs_and_targets(batch: Any) -> tuple[Any, Any]:
    """The targets are the last part of a tuple, or a dict's entry under one of ``LABEL_KEYS``; else None."""
    if isinstance(batch, Mapping):
        key = next((key for key in LABEL_KEYS if key in batch), None)
        return (batch, None) if key is None else ({k: v for k, v in batch.items() if k != key}, batch[key])
    if not isinstance(batch, tuple | list) or not batch or isinstance(batch[0], str):
        return batch, None
    return batch[0] if len(batch) <= 2 else tuple(batch[:-1]), batch[-1] if len(batch) > 1 else None


def with_tensors(value: Any) -> Any:
    """Turn arrays, images and lists of numbers into tensors. Torch's collation would transpose a list."""
    if isinstance(value, Tensor | str):
        return value
    if isinstance(value, Mapping):
        return {key: with_tensors(item) for key, item in value.items()}
    if isinstance(value, tuple):
        items = [with_tensors(item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    if hasattr(value, "getbands"):
        from torchvision.transforms.functional import to_tensor

        return to_tensor(value)
    if isinstance(value, list) and value and not isinstance(value[0], int | float | list | np.generic):
        return [with_tensors(item) for item in value]
    if isinstance(value, list) or getattr(value, "ndim", 0) > 0:
        try:
            return torch.tensor(np.asarray(value))
        except (TypeError, ValueError):
            return [with_tensors(item) for item in value] if isinstance(value, list) else np.asarray(value)
    return value


def shapes_of(row: Any) -> tuple[torch.Size, ...]:
    return tuple(tensor.shape for tensor in nested.tensors(row))
