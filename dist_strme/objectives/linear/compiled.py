"""The sums of ``linear.kernels``, compiled."""

import ctypes
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dist_strme.objectives.linear.kernels import Kernels, Piece
from dist_strme.objectives.matrices import select
from dist_strme.objectives.native.library import ModelStruct, library
from dist_strme.objectives.native.view import View
from dist_strme.objectives.rows import Batch
from dist_strme.optimize.problem import LinearShape
from dist_strme.permutation import mix

_LOSSES = ("logistic", "cross-entropy", "squared", "poisson")
_WORK_FOR_A_THREAD = 20_000
_GRAM_SPEED_OF_BLAS = 8
_GRAM_OVERHEAD_OF_BLAS = 3000


class NativeKernels(Kernels):
    """Rows that are no ``View`` are left to torch. Softmax's ``fitted`` lies in rows padded to quads."""

    def __init__(self, shape: LinearShape, seed: int) -> None:
        super().__init__(shape, seed)
        self._model = ModelStruct(_LOSSES.index(shape.loss), shape.outputs, shape.intercept)
        self._padding = -shape.outputs % 4 if self.loss.coupled else 0
        self._mixed_seed = mix(seed)

    def sweep(self, batch: Batch, x: Tensor, gradient: Tensor | None) -> tuple[Tensor, Tensor]:
        if not isinstance(batch.inputs, View):
            return super().sweep(batch, x, gradient)
        outputs = self.shape.outputs
        losses, fitted = x.new_empty(len(batch)), x.new_empty(len(batch), outputs + self._padding)
        table = self._padded(x)
        total = gradient if gradient is None or not self._padding else torch.zeros_like(table)
        arrays = table, batch.targets.contiguous(), batch.weights, losses, fitted, total
        self._call("sweep", batch.inputs, outputs, table.numel(), *arrays)
        if not self._padding:
            return losses, fitted
        if gradient is not None and total is not None:
            gradient.view(-1, outputs).add_(total[:, :outputs])
        return losses, fitted[:, :outputs]

    def thin(self, batch: Batch, fitted: Tensor, rate: float | None, dtype: torch.dtype) -> tuple[Piece, Any]:
        if not isinstance(batch.inputs, View):
            return super().thin(batch, fitted, rate, dtype)
        count, bend = len(batch), ctypes.c_double()
        places, kept = np.empty(count + 1, np.int64), torch.empty(2, count, dtype=torch.float64)
        inputs = fitted.data_ptr(), _address(batch.weights), batch.numbers.ctypes.data
        outputs = places.ctypes.data, kept.data_ptr(), kept.data_ptr() + 8 * count, ctypes.addressof(bend)
        size = library().thin(
            self._model, count, *inputs, self._mixed_seed, -1 if rate is None else rate, *outputs
        )
        matrix = batch.inputs if size == count else batch.inputs.take(places[:size])
        weights, bends = kept[:, :size, None].unbind()
        if not self.loss.coupled:
            return Piece(matrix, bends), bend.value
        padded = fitted.as_strided((count, self.shape.outputs + self._padding), fitted.stride())
        padded = padded if size == count else select(padded, places[:size])
        return Piece(matrix, bends, padded[:, : self.shape.outputs], weights), bend.value

    def add_gram(self, total: Tensor, piece: Piece) -> None:
        values = piece.matrix.size / piece.matrix.rows
        sparse_enough = _GRAM_SPEED_OF_BLAS * values**2 <= self.shape.width**2 + _GRAM_OVERHEAD_OF_BLAS
        if not (isinstance(piece.matrix, View) and sparse_enough):
            super().add_gram(total, piece)
            return
        gram = torch.zeros_like(total, dtype=torch.float64)
        self._call("gram", piece.matrix, values / 2, gram.numel(), piece.bends, gram)
        total += gram

    def add_moments(self, total: Tensor, piece: Piece) -> None:
        if isinstance(piece.matrix, View):
            self._call("moments", piece.matrix, 1, total.numel(), piece.bends, total)
        else:
            super().add_moments(total, piece)

    def add_magnitudes(self, total: Tensor, piece: Piece) -> None:
        if isinstance(piece.matrix, View):
            self._call("moments", piece.matrix, 1, total.numel(), None, total)
        else:
            super().add_magnitudes(total, piece)

    def product(self, pieces: list[Piece], vector: Tensor) -> Tensor:
        if not (pieces and isinstance(pieces[0].matrix, View)):
            return super().product(pieces, vector)
        table = self._padded(vector)
        total = torch.zeros_like(table)
        for piece in pieces:
            scales = piece.bends if piece.weights is None else piece.weights
            arrays = scales, piece.probabilities, table, total
            self._call("product", piece.matrix, self.shape.outputs, table.numel(), *arrays)
        return total[:, : self.shape.outputs].reshape(-1) if self._padding else total

    def _padded(self, x: Tensor) -> Tensor:
        return F.pad(x.view(-1, self.shape.outputs), (0, self._padding)) if self._padding else x.contiguous()

    def _call(self, name: str, view: Any, work_per_value: float, sums: int, *arrays: Tensor | None) -> None:
        # Every thread has sums of its own, so it has to have more work than it takes to clear and add them.
        threads = min(
            torch.get_num_threads(), int(view.size * work_per_value / max(sums, _WORK_FOR_A_THREAD))
        )
        if not getattr(library(), name)(view.struct, self._model, threads, *map(_address, arrays)):
            raise MemoryError(f"There is no memory for {sums:,} sums on each of {threads} threads.")


def _address(values: Tensor | None) -> int | None:
    return None if values is None else values.data_ptr()
