"""The softmax Hessian by pairs of features and pairs of classes, in a quarter of the multiplications."""

import torch
from torch import Tensor


def pays(width: int, outputs: int) -> bool:
    """With few classes, forming the pairs of features costs more than it saves."""
    return outputs >= 5 and width <= 128


class PairSums:
    """H[i, a, j, b] = −Σ weight·xᵢxⱼ·pₐp_b for a ≠ b, which is symmetric in i, j and in a, b."""

    def __init__(self, width: int, outputs: int, like: Tensor) -> None:
        self._width, self._outputs = width, outputs
        self._features = torch.triu_indices(width, width, device=like.device)
        self._classes = torch.triu_indices(outputs, outputs, 1, device=like.device)
        self._sums = like.new_zeros(self._features.shape[1], self._classes.shape[1])
        self.row_values = sum(self._sums.shape)

    def add(self, rows: Tensor, probabilities: Tensor) -> None:
        """``rows`` are scaled by the root of their weights."""
        self._sums.addmm_(
            _products(rows, self._features), _products(probabilities, self._classes).T, alpha=-1
        )

    def add_to(self, hessian: Tensor) -> None:
        (i, j), (a, b), width, outputs = self._features, self._classes, self._width, self._outputs
        blocks = self._sums.new_zeros(len(i), outputs * outputs).index_copy_(1, a * outputs + b, self._sums)
        blocks = blocks.view(-1, outputs, outputs)
        blocks = blocks + blocks.transpose(1, 2)
        # Each row of diag(p) − p·pᵀ sums to zero.
        blocks.diagonal(dim1=1, dim2=2).copy_(-blocks.sum(2))
        places = i.new_empty(width, width)
        places[i, j] = places[j, i] = torch.arange(len(i), device=i.device)
        whole = blocks.index_select(0, places.view(-1)).view(width, width, outputs, outputs)
        hessian.view(width, outputs, width, outputs).add_(whole.permute(0, 2, 1, 3))


def _products(values: Tensor, pairs: Tensor) -> Tensor:
    columns = values.T.contiguous()
    return columns.index_select(0, pairs[0]).mul_(columns.index_select(0, pairs[1]))
