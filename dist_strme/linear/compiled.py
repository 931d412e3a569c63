"""The sums of ``linear.kernels``, compiled."""

import ctypes
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.linear.kernels import HessianRows, Kernels
from dist_strme.linear.losses import BothDerivatives
from dist_strme.linear.rows import LinearBatch
from dist_strme.linear.views import View
from dist_strme.loaders.matrices import Dense, HostSparse, Matrix
from dist_strme.native import LARGEST_TILED, ModelStruct, library
from dist_strme.native.buffers import empty, zeros_like
from dist_strme.permutation import mix
from dist_strme.trust_region.problem import LinearShape

_LOSSES = {
    "logistic": 0,
    "cross-entropy": 1,
    "squared": 2,
    "poisson": 3,
    "gamma": 4,
    "tweedie": 4,
    "negative-binomial": 5,
}
_WORK_FOR_A_THREAD = 20_000
# The forms of ``hessian`` in hessians.h.
_TILED, _SPARSE, _PAIRED = range(3)
# How many multiplications the tiled kernel does in the time that the sparse kernel takes for one.
_TILE_SPEED = 16
# These must match points.h, whose buffers hold no more points, and tiles.h.
_MOST_POINTS, _OCTET = 48, 8


class NativeKernels(Kernels):
    """Runs the C kernels on a ``View``, and falls back to torch for any other matrix.

    For softmax, each row of ``fitted`` is padded in memory to a multiple of four values.
    """

    def __init__(self, shape: LinearShape, seed: int, threads: int = 1) -> None:
        super().__init__(shape, seed, threads)
        self._fitted = 2 if isinstance(self.loss, BothDerivatives) else shape.outputs
        self._model = ModelStruct(
            _LOSSES[shape.loss], shape.outputs, shape.intercept, shape.power, shape.theta
        )
        self._padding = -shape.outputs % 4 if self.loss.coupled else 0
        self._mixed_seed = mix(seed)

    def sweep(self, batch: LinearBatch, x: Tensor, gradient: Tensor | None) -> tuple[Tensor, Tensor]:
        if not isinstance(batch.inputs, View):
            return super().sweep(batch, x, gradient)
        outputs = self.shape.outputs
        losses = empty((len(batch),), x.dtype, x.device)
        fitted = empty((len(batch), self._fitted + self._padding), x.dtype, x.device)
        table = self._padded(x)
        total = gradient if gradient is None or not self._padding else zeros_like(table)
        arrays = table, batch.targets.contiguous(), batch.weights, batch.offsets, losses, fitted, total
        self._call("sweep", batch.inputs, batch.inputs.size * outputs, table.numel(), *arrays)
        if not self._padding:
            return losses, fitted
        if gradient is not None and total is not None:
            gradient.view(-1, outputs).add_(total[:, :outputs])
        return losses, fitted[:, :outputs]

    def thin(
        self, batch: LinearBatch, fitted: Tensor, rate: float | None, dtype: torch.dtype
    ) -> tuple[HessianRows, Any]:
        if not isinstance(batch.inputs, View):
            return super().thin(batch, fitted, rate, dtype)
        count, trace = len(batch), ctypes.c_double()
        places, kept = np.empty(count + 1, np.int64), np.empty((2, count, 1))
        inputs = fitted.data_ptr(), _address(batch.weights), batch.numbers.ctypes.data
        outputs = places.ctypes.data, (first := kept.ctypes.data), first + 8 * count, ctypes.addressof(trace)
        size = library().thin(
            self._model, count, *inputs, self._mixed_seed, -1 if rate is None else rate, *outputs
        )
        matrix = batch.inputs if size == count else batch.inputs.take(places[:size])
        curvatures = torch.from_numpy(kept[1, :size])
        if not self.loss.coupled:
            return HessianRows(matrix, curvatures), trace.value
        padded = fitted.as_strided((count, self.shape.outputs + self._padding), fitted.stride())
        padded = padded if size == count else torch.from_numpy(padded.numpy().take(places[:size], 0))
        weights = torch.from_numpy(kept[0, :size])
        return HessianRows(matrix, curvatures, padded[:, : self.shape.outputs], weights), trace.value

    def add_hessian(
        self, total: Tensor, piece: HessianRows, features: NDArray[np.int32] | None = None
    ) -> None:
        if not self._add_matrix(total, piece, features, self.shape.outputs):
            super().add_hessian(total, piece, features)

    def add_gram(self, total: Tensor, piece: HessianRows) -> None:
        if not self._add_matrix(total, piece, None, 1):
            super().add_gram(total, piece)

    def _add_matrix(
        self, total: Tensor, piece: HessianRows, features: NDArray[np.int32] | None, outputs: int
    ) -> bool:
        """Add the Hessian or Gram matrix in C. Return False, adding nothing, if torch should do it."""
        view, order = piece.matrix, len(total)
        if not isinstance(view, View):
            return False
        kept = view.width if features is None else len(features)
        values = view.size / view.rows if features is None else self.shape.narrowed(kept).row_values
        # The cost of one row in each form, counted in multiplications of the sparse kernel.
        tiled, sparse = order * (order / min(2 * outputs, 4) + 16) / _TILE_SPEED, values * (values / 2 + 8)
        if outputs > 1:
            form, work, scales = _PAIRED, tiled, piece.weights
        else:
            form, work = (_SPARSE, sparse) if view.sparse and sparse < tiled else (_TILED, tiled)
            scales = piece.curvatures
        if form != _SPARSE and order > LARGEST_TILED:
            return False
        arguments = form, scales, piece.probabilities, kept, features, total, total.dtype == torch.float32
        self._call("hessian", view, work * view.rows, total.numel() // min(outputs, 3), *arguments)
        return True

    def at_points(
        self, batch: LinearBatch, weights: Tensor | None, points: NDArray[Any], with_gradients: bool
    ) -> NDArray[np.float64]:
        """Return one row per point: its loss, then its gradient. Needs a ``View`` and a single output."""
        view, shape, features = batch.inputs, self.shape, None
        if not view.sparse:
            used = np.flatnonzero(points[:, : shape.features].any(0))
            if 2 * len(used) < shape.features:
                features = used.astype(np.int32)
                points = points[:, np.append(used, shape.features) if shape.intercept else used]
        sums = np.empty((len(points), 1 + shape.width * with_gradients))
        for first in range(0, len(points), _MOST_POINTS):
            part = points[first : first + _MOST_POINTS]
            count = len(part) + -len(part) % _OCTET
            table, total = np.zeros((part.shape[1], count)), np.zeros((sums.shape[1], count))
            table[:, : len(part)] = part.T
            model = count, table, len(table) - shape.intercept, features
            rows = batch.targets.contiguous(), weights, batch.offsets
            work = (view.size / 8 + 2 * view.rows) * count
            self._call("points", view, work, total.size, *model, *rows, with_gradients, total)
            sums[first : first + len(part)] = total.T[: len(part)]
        return sums

    def add_moments(self, total: Tensor, piece: HessianRows) -> None:
        if isinstance(piece.matrix, View):
            self._call("moments", piece.matrix, piece.matrix.size, total.numel(), piece.curvatures, total)
        else:
            super().add_moments(total, piece)

    def add_magnitudes(self, total: Tensor, piece: HessianRows) -> None:
        if isinstance(piece.matrix, View):
            self._call("moments", piece.matrix, piece.matrix.size, total.numel(), None, total)
        else:
            super().add_magnitudes(total, piece)

    def product(self, pieces: list[HessianRows], vector: Tensor) -> Tensor:
        if not (pieces and isinstance(pieces[0].matrix, View)):
            return super().product(pieces, vector)
        table = self._padded(vector)
        total = zeros_like(table)
        for piece in pieces:
            scales = piece.curvatures if piece.weights is None else piece.weights
            arrays = scales, piece.probabilities, table, total
            self._call(
                "product", piece.matrix, piece.matrix.size * self.shape.outputs, table.numel(), *arrays
            )
        return total[:, : self.shape.outputs].reshape(-1) if self._padding else total

    def restricted(self, matrix: Matrix, features: NDArray[np.int32] | None) -> Dense | HostSparse:
        if not isinstance(matrix, View):
            return super().restricted(matrix, features)
        return matrix.restricted(features)

    def close(self) -> None:
        library().release_scratch()

    def _padded(self, x: Tensor) -> Tensor:
        return F.pad(x.view(-1, self.shape.outputs), (0, self._padding)) if self._padding else x.contiguous()

    def _call(self, name: str, view: Any, work: float, sums: int, *arguments: Any) -> None:
        # Every thread has sums of its own, so it has to have more work than it takes to clear and add them.
        threads = min(self.threads, int(work / max(sums, _WORK_FOR_A_THREAD)))
        if not getattr(library(), name)(view.struct, self._model, threads, *map(_address, arguments)):
            raise MemoryError(f"There is no memory for {sums:,} sums on {max(threads, 1)} thread(s).")


def _address(values: Any) -> int | None:
    """Return the data pointer of an array or tensor. An int or None is returned unchanged."""
    if values is None or isinstance(values, int):
        return values
    return values.ctypes.data if type(values) is np.ndarray else values.data_ptr()
