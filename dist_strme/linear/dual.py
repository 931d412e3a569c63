"""A start for L2 logistic regression on small, wide, sparse data, by coordinate descent on its dual.

A pass costs little more than a Hessian-vector product, and makes far more progress when the penalty is strong
relative to the rows' squared norms. The variables are those of Yu, Huang and Lin's method (LIBLINEAR's
``-s 7``).
"""

import math

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data.shard import Gather, Shard
from dist_strme.linear.views import View
from dist_strme.loaders.matrices import HostSparse
from dist_strme.native import find, library
from dist_strme.trust_region.problem import LinearShape

# The passes run on one thread and on every rank, so beyond this many values Newton's method is faster.
_MOST_VALUES = 1 << 21
# The limit on (mean squared row norm) / (l2·rows). The number of passes needed grows with this ratio.
_STIFFEST = 200.0
# The square of the intercept's constant feature, as a fraction of the mean squared row norm.
_LEVER = 0.1
_EPOCHS, _SLOW = 60, 0.85
# Aim for this fraction of the duality gap that the tolerance allows: a few more passes cost less than one
# Newton step.
_MARGIN = 0.01
# The dual variables begin at 0, and the sigmoid of this logit is practically 0.
_LOWEST_LOGIT = -50.0


def suits(shape: LinearShape, shard: Shard) -> bool:
    """Whether ``dual_start`` applies to this problem. All ranks get the same answer."""
    small = shard.total * shape.row_values <= _MOST_VALUES and shard.total <= 2 * shape.features
    sparse = isinstance(shard.features, scipy.sparse.csr_array) and shard.features.dtype == np.float64
    return shape.loss == "logistic" and shape.terms is None and small and sparse and find() is not None


def dual_start(
    shape: LinearShape, shard: Shard, gather: Gather, l2: float, tol: float, seed: int
) -> NDArray[np.float64]:
    """Return an x near the minimum, or 0 if descent would be slow. Any number of ranks gives the same x.

    The intercept has no penalty, so Σ weight·sign·(dual variable) must be 0. The method of multipliers
    enforces this: within a pass the intercept is one more feature, and after each pass it moves in proportion
    to what is left of that sum.
    """
    assert shard.targets is not None
    weights = np.ones(len(shard)) if shard.weights is None else shard.weights
    offsets = np.zeros(len(shard)) if shard.offsets is None else shard.offsets
    reaches = np.where(shard.targets, weights, -weights) / (l2 * shard.total)
    matrices, *others = zip(*gather((shard.features, reaches, offsets)), strict=True)
    matrix = matrices[0] if len(matrices) == 1 else scipy.sparse.vstack(matrices, "csr")
    x, length = np.zeros(shape.features + 1), float(np.einsum("i,i", matrix.data, matrix.data)) / shard.total
    if not 0 < length <= _STIFFEST * l2 * shard.total:
        return x[: shape.width]
    # The fields of Dual in dual.h.
    duals = np.tile([0, 0, math.nan, _LOWEST_LOGIT, 0], (shard.total, 1))
    duals[:, 0], duals[:, 1] = map(np.concatenate, others)
    whole, rng, sums = View(HostSparse(matrix)), np.random.default_rng(seed), np.zeros(2)
    lever, last = _LEVER * length * shape.intercept, math.inf
    for epoch in range(_EPOCHS):
        rows = whole.take(rng.permutation(shard.total))
        library().dual_epoch(rows.struct, duals.ctypes.data, lever, x.ctypes.data, sums.ctypes.data)
        # Both are divided by l2. A row's dual variable stands in for its loss, which is a little larger.
        objective, gap = sums[0] + 0.5 * np.einsum("i,i", x[:-1], x[:-1]), sums[1]
        if epoch > 1 and (gap * gap / last <= _MARGIN * tol * tol * objective or not gap < _SLOW * last):
            break
        last = gap
        x[-1] += lever * np.einsum("i,i", duals[:, 0], duals[:, 4])
    return x[: shape.width] if np.isfinite(x).all() else np.zeros(shape.width)
