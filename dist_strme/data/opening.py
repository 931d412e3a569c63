"""From whatever the user passes as data to the reader for it."""

import os
from typing import Any

import scipy.sparse

from dist_strme.data.memory import in_memory, is_frame
from dist_strme.data.readers.formats import open_path
from dist_strme.data.shard import DataOptions
from dist_strme.data.source import Source
from dist_strme.errors import InputError


def open_source(data: Any, options: DataOptions) -> Source:
    """Find the data and tell its format, without reading its rows.

    Args:
        data: ``(X, y)``, ``(X, y, weights)``, a data frame that holds its labels, a map-style ``Dataset``,
            a path, glob, folder or URL, or one of ``NAMES``. For prediction also a bare ``X``.
    """
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        return open_path(os.fspath(data), options)
    if isinstance(data, tuple):
        if len(data) not in (2, 3, 4):
            raise InputError(
                "The data must be (X, y), (X, y, weights) or (X, y, weights, offsets), not a tuple of "
                f"{len(data)}."
            )
        return in_memory(*data)
    if isinstance(data, list) and len(data) in (2, 3) and _is_x_and_y(data[0], data[1]):
        return in_memory(*data)
    pairs = isinstance(data, list) and data and isinstance(data[0], tuple) and hasattr(data[0][0], "shape")
    array = isinstance(data, list) or hasattr(data, "__array__") or scipy.sparse.issparse(data)
    if is_frame(data) or (array and not (pairs and data[0][0].shape)):
        return in_memory(data)
    if not hasattr(data, "__getitem__") or not hasattr(data, "__len__") or isinstance(data, dict | bytes):
        hint = " Pass its .dataset." if hasattr(data, "dataset") else ""
        raise InputError(
            "The data must be (X, y), a map-style Dataset, a path or a name, "
            f"not {type(data).__name__}.{hint}"
        )
    from dist_strme.data.datasets import open_dataset

    return open_dataset(data)


def _is_x_and_y(first: Any, second: Any) -> bool:
    shapes = getattr(first, "shape", ()), getattr(second, "shape", ())
    return len(shapes[0]) >= 2 and shapes[0] != shapes[1] and shapes[0][:1] == shapes[1][:1]
