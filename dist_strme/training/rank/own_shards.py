"""Tells whether the ranks of a script have all passed the same data, or each a shard of its own."""

import hashlib
import os
from typing import Any

import numpy as np
import scipy.sparse
import torch

from dist_strme import nested
from dist_strme.data import Source
from dist_strme.data.datasets import DatasetSource
from dist_strme.data.loaders import Loader, Stream, inputs_and_targets, with_tensors
from dist_strme.data.memory import MemorySource
from dist_strme.data.seeding import generators_restored, seed_generators
from dist_strme.data.source import Texts
from dist_strme.errors import InputError
from dist_strme.group import Group

_ROWS_IN_MEMORY, _ROWS_READ, _FILE_BYTES = 256, 8, 1 << 16


def marked(source: Any, group: Group) -> Any:
    """The source, with ``own`` set if the ranks' sources differ. All ranks must call this together.

    A stream may be readable only once, so streams are compared later, by their first batches.
    """
    if source is None or isinstance(source, Stream):
        return source
    identities = group.gather((source.location, _identity(source)))
    if all(identity == identities[0][1] for _, identity in identities):
        return source
    if not isinstance(source, MemorySource | DatasetSource | Loader):
        other = next(place for place, identity in identities if identity != identities[0][1])
        raise InputError(
            f"The ranks were given different files, such as {identities[0][0]} and {other}. Give every rank "
            "the folder or a glob with all the rows: each reads only its own part."
        )
    return source.as_own()


def _identity(source: Source) -> object:
    if isinstance(source, MemorySource):
        rows = _spread(source.inputs.shape[0], _ROWS_IN_MEMORY)
        inputs = source.inputs.take(rows) if hasattr(source.inputs, "schema") else source.inputs[rows]
        return source.inputs.shape, _digest(inputs), _digest(source.labels)
    if isinstance(source, DatasetSource | Loader):
        indices = source.order(None) if isinstance(source, Loader) else np.arange(len(source.dataset))
        first, second = (_read(source.dataset, indices[_spread(len(indices), _ROWS_READ)]) for _ in range(2))
        # Unseeded augmentation differs between ranks anyway, so compare only what two reads agree on.
        return len(indices), [once for once, again in zip(first, second, strict=True) if once == again]
    if source.location is None or not os.path.isfile(source.location):
        return source.nbytes
    with open(source.location, "rb") as file:
        return source.nbytes, _digest(np.frombuffer(file.read(_FILE_BYTES), np.uint8))


def _spread(total: int, count: int) -> Any:
    return np.linspace(0, total - 1, min(count, total)).astype(np.int64)


def _read(dataset: Any, indices: Any) -> tuple[str, str]:
    """Digests of the inputs and of the labels of these rows."""
    with generators_restored():
        seed_generators(0)
        rows = [inputs_and_targets(with_tensors(dataset[index])) for index in indices.tolist()]
    inputs, labels = zip(*rows, strict=True)
    return _digest(inputs), _digest(labels)


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, tuple | list):
            pending += item
        elif isinstance(item, dict):
            pending += item.values()
        elif isinstance(item, Texts):
            pending += item.codes, item.names
        elif scipy.sparse.issparse(item):
            pending += item.indices, item.data
        elif hasattr(item, "to_pydict"):
            pending.append(repr(item.to_pydict()))
        elif isinstance(item, np.ndarray):
            digest.update(repr(item.tolist()).encode() if item.dtype == object else item.tobytes())
        elif isinstance(item, str | bytes | int | float | np.generic):
            digest.update(repr(item).encode())
        else:
            pending += (t.to_dense().to(torch.complex128).numpy(force=True) for t in nested.tensors(item))
    return digest.hexdigest()
