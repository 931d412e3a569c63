"""Tells loaders, streams and other data that comes in batches from the rest, and describes them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, default_collate

from dist_strme.data.loaders import (
    Batched,
    Collate,
    Columns,
    Loader,
    Stream,
    inputs_and_targets,
    shapes_of,
    with_tensors,
)
from dist_strme.data.seeding import seeded_items
from dist_strme.errors import InputError
from dist_strme.frameworks import is_from

_PROBES = 6
_WORKER_OPTIONS = ("worker_init_fn", "multiprocessing_context", "prefetch_factor", "timeout")


def is_batched(data: Any) -> bool:
    """Whether it can be nothing but a loader or a stream."""
    wraps_loader = hasattr(data, "dataset") and hasattr(data, "__iter__") and not hasattr(data, "__getitem__")
    return wraps_loader or _is_stream(data) or is_from(data, "datasets", "Dataset")


def lacks_labels(data: Any) -> bool:
    """Whether it is a tensor, or a map-style ``Dataset`` whose items are inputs alone."""
    if not isinstance(data, torch_data.Dataset) or _is_stream(data) or not len(data):  # type: ignore[arg-type]
        return isinstance(data, Tensor)
    return inputs_and_targets(seeded_items(data, [0], [0])[0])[1] is None


def open_batches(
    data: Any, collate: Collate | None, prepare: Collate | None = None, always: bool = False
) -> Batched | None:
    """Describe the data as a loader or stream, or return None if ``open_source`` should read it.

    With ``always``, arrays and data sets are read in batches too; files, data frames and sparse matrices are
    not.
    """
    if isinstance(data, Batched):
        return data
    if is_from(data, "datasets", "DatasetDict") or is_from(data, "datasets", "IterableDatasetDict"):
        raise InputError(f"The data has the splits {', '.join(map(str, data))}. Pass one of them.")
    if _is_stream(data):
        return Stream(RayRows(data) if _is_ray_data(data) else data, collate, prepare=prepare)
    if is_batched(data) and not hasattr(data, "__getitem__"):
        return _of_loader(data, collate)
    dataset = _rows_of(data, always or collate is not None or is_batched(data))
    return None if dataset is None else _not_empty(Loader(dataset, collate, prepare=prepare))


def _is_stream(data: Any) -> bool:
    streams = torch_data.IterableDataset | Iterator
    if isinstance(data, streams) or is_from(data, "datasets", "IterableDataset") or _is_ray_data(data):
        return True
    indexed = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    # These mark a loader, an array, a sparse matrix and a function that draws rows.
    other = any(hasattr(data, name) for name in ("dataset", "__array__", "nnz", "__call__"))
    return isinstance(data, Iterable) and not indexed and not other


def _is_ray_data(data: Any) -> bool:
    return is_from(data, "ray", "Dataset") or is_from(data, "ray", "DataIterator")


class RayRows:
    """Iterates over the rows of a Ray Data set, or of one of its iterators."""

    def __init__(self, data: Any) -> None:
        if is_from(data, "ray", "Dataset"):
            # Every rank and a resumed run must see one order, and by default blocks come as they are ready.
            data = type(data).copy(data, _deep_copy=True)
            data.context.execution_options.preserve_order = True
        self._data = data

    def __iter__(self) -> Iterator[Any]:
        return iter(self._data.iter_rows())


def _of_loader(loader: Any, collate: Collate | None) -> Batched:
    if collate is not None and getattr(loader, "collate_fn", None) in (default_collate, None):
        raise InputError("collate does not apply to a DataLoader. Pass it to the loader, as collate_fn.")
    batches = getattr(loader, "batch_sampler", None)
    sampler: Any = getattr(batches, "sampler", getattr(loader, "sampler", None))
    ranks = torch.distributed.get_world_size() if torch.distributed.is_initialized() else None
    # A DistributedSampler over the script's own ranks covers all the rows. It can be ignored, since the
    # batches are divided between the ranks here.
    dealt = type(sampler) is torch_data.DistributedSampler and sampler.num_replicas == ranks
    if isinstance(sampler, torch_data.DistributedSampler) and not (dealt and _is_plain(loader)):
        raise InputError(
            f"The loader's {type(sampler).__name__} would keep only a part of the rows. "
            "Leave it out: the batches are divided between the workers for you."
        )
    whole = Stream(loader, batch_size=getattr(loader, "batch_size", None), of_batches=True)
    if batches is None or not _is_plain(loader):
        return whole
    workers = {"num_workers": loader.num_workers, "pin_memory": loader.pin_memory}
    workers |= {name: getattr(loader, name) for name in _WORKER_OPTIONS if loader.num_workers}
    found = Loader(
        loader.dataset, loader.collate_fn, batches.batch_size, drop_last=batches.drop_last, workers=workers
    )
    if dealt:
        return _not_empty(found)
    kind = type(sampler)
    shuffles = kind is torch_data.RandomSampler and not sampler.replacement
    if kind is torch_data.SequentialSampler or (shuffles and len(sampler) == len(sampler.data_source)):
        found.indices = None if len(sampler) == len(loader.dataset) else np.arange(len(sampler))
    elif kind in (torch_data.RandomSampler, torch_data.WeightedRandomSampler):
        found.sampler = sampler
    elif kind in (torch_data.SubsetRandomSampler, list, range, np.ndarray, Tensor):
        found.indices = np.asarray(sampler.indices if kind is torch_data.SubsetRandomSampler else sampler)
        if found.indices.dtype.kind not in "iu" or found.indices.ndim != 1:
            return whole
        found.indices = found.indices.astype(np.int64)
    else:
        # Only the loader itself knows what its sampler does.
        return whole
    return _not_empty(found)


def _is_plain(loader: Any) -> bool:
    """Whether it makes its batches as torch's own ``DataLoader`` does."""
    batches = getattr(loader, "batch_sampler", None)
    return type(loader).__iter__ is DataLoader.__iter__ and type(batches) is torch_data.BatchSampler


def _not_empty(loader: Loader) -> Loader:
    if not len(loader):
        dropped = (
            " Its only batch is dropped by drop_last." if len(loader.dataset) and loader.drop_last else ""
        )
        raise InputError(f"The data is empty: it has no rows.{dropped}")
    return loader


def _rows_of(data: Any, always: bool) -> Any:
    """The data as a map-style data set, if it is to be read in batches."""
    pair = isinstance(data, list) and len(data) == 2 and _are_x_and_y(*data)
    if isinstance(data, tuple) or pair:
        if not data or not (always or isinstance(data[0], Mapping) or _is_ragged(data[0])):
            return None
        if len(data) > 2:
            raise InputError(
                "Row weights need X as one array, and a loss of the model's outputs. "
                "Put several inputs in a dict or a TensorDataset."
            )
        return _columns(tuple(data))
    if isinstance(data, Mapping):
        return _columns(dict(data))
    if isinstance(data, Tensor | np.ndarray):
        return _columns(data) if always else None
    is_table = hasattr(type(data), "columns") or hasattr(data, "nnz") or isinstance(data, str | bytes)
    if is_table or not hasattr(data, "__getitem__") or not hasattr(data, "__len__"):
        return None
    if always:
        return data
    if not len(data):
        return None
    probes = np.unique(np.linspace(0, len(data) - 1, _PROBES).astype(int)).tolist()
    rows = data if isinstance(data, list) else seeded_items(data, probes, probes)
    listed = isinstance(data, list) and isinstance(rows[0], tuple) and len(rows[0]) == 2
    composite = isinstance(rows[0], Mapping) or (listed and isinstance(rows[0][0], Mapping | tuple | list))
    several = isinstance(rows[0], tuple) and len(rows[0]) > 2 and bool(getattr(rows[0][0], "shape", ()))
    return data if composite or several or _is_ragged(rows) else None


def _are_x_and_y(first: Any, second: Any) -> bool:
    shapes = getattr(first, "shape", ()), getattr(second, "shape", ())
    return len(shapes[0]) >= 2 and shapes[0] != shapes[1] and shapes[0][:1] == shapes[1][:1]


def _is_ragged(rows: Any) -> bool:
    if not isinstance(rows, list) or not rows:
        return False
    if isinstance(rows[0], list) and all(isinstance(value, int | float) for value in rows[0]):
        return len({len(row) for row in rows if isinstance(row, list)}) > 1
    return bool(shapes_of(with_tensors(rows[0]))) and len({shapes_of(with_tensors(row)) for row in rows}) > 1


def _columns(columns: Any) -> Any:
    """``Columns`` where each is an array, and otherwise a list of rows."""
    if not isinstance(columns, Mapping | tuple):
        columns = with_tensors(columns)
        return Columns(columns) if isinstance(columns, Tensor) and columns.ndim else columns
    named = isinstance(columns, Mapping)
    parts = {
        key: _columns(part)
        for key, part in (columns.items() if isinstance(columns, Mapping) else enumerate(columns))
    }
    try:
        lengths = {key: len(part) for key, part in parts.items()}
    except TypeError as error:
        raise InputError(f"Every part of the data must have one entry a row: {error}.") from error
    if len(set(lengths.values())) != 1:
        raise InputError(f"The parts of the data must have one number of rows, not {lengths}.")

    def joined(values: Any) -> Any:
        return dict(zip(parts, values, strict=True)) if named else tuple(values)

    if all(isinstance(part, Columns) for part in parts.values()):
        return Columns(joined(part.columns for part in parts.values()))
    return [joined(part[at] for part in parts.values()) for at in range(max(lengths.values()))]
