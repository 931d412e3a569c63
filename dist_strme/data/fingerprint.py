"""A digest of the training data that does not depend on how its rows are divided between ranks.

Each row is hashed together with its number and the hashes are added. It detects accidents, not forgery.
"""

import hashlib
import json
import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data.encoding import Encoding
from dist_strme.data.ranks import Ranks
from dist_strme.data.shard import Shard

if TYPE_CHECKING:
    from dist_strme.data.lazy import DatasetRows

_STEP = 2**17


def fingerprint_of(shard: Shard, encoding: Encoding, ranks: Ranks) -> str:
    """The shard's weights must be as they were given, since their scaling rounds."""
    features, arrays = shard.features, [shard.targets, shard.weights]
    if isinstance(features, np.ndarray):
        hashes = _dense(features)
    elif isinstance(features, scipy.sparse.csr_array):
        hashes = _sparse(features)
    else:
        hashes = cast("DatasetRows", features).hashes(shard.first, shard.total)
    for array in arrays:
        if array is not None:
            hashes = _mixed(hashes) + _dense(array)
    numbers = np.arange(shard.first, shard.first + len(hashes))
    total = sum(ranks.gather(int(_mixed(hashes + _keys(numbers)).sum()))) % 2**64
    fitted = [encoding.classes, encoding.input_shape, encoding.feature_names]
    scales = [(c.mean, c.scale) for c in encoding.layout.columns] if encoding.layout else None
    return hashlib.sha256(json.dumps([total, shard.total, fitted, scales]).encode()).hexdigest()[:32]


def _mixed(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 finaliser."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def _keys(numbers: NDArray[Any]) -> NDArray[np.uint64]:
    """Odd, so that a product with one changes whenever the other factor does."""
    return _mixed(numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)) | np.uint64(1)


def _dense(array: NDArray[Any]) -> NDArray[np.uint64]:
    # Words of 64 bits would let two changes of sign cancel.
    words = array.reshape(len(array), math.prod(array.shape[1:])).view(f"u{min(array.itemsize, 4)}")
    return np.einsum("ij,j->i", words, _keys(np.arange(words.shape[1])), dtype=np.uint64)


def _sparse(matrix: scipy.sparse.csr_array) -> NDArray[np.uint64]:
    sums = np.zeros(matrix.shape[0] + 1, np.uint64)
    carried = np.zeros(1, np.uint64)
    for start in range(0, matrix.nnz, _STEP):
        span = slice(start, start + _STEP)
        words = matrix.data[span].view(f"u{matrix.data.itemsize}")
        running = np.cumsum(_mixed(words + _keys(matrix.indices[span]))) + carried
        ending = slice(
            *matrix.indptr.searchsorted(np.array([start, start + len(words)], matrix.indptr.dtype), "right")
        )
        sums[ending] = running[matrix.indptr[ending] - start - 1]
        carried = running[-1:]
    return np.diff(sums)
