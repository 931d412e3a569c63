"""The metric P in which the region is measured. It has a block for each parameter, from gradients alone.

Each block is scaled so that its part of P⁻¹h has a set length beside the parameter's own size. So μ has no
units, and a layer whose gradient is tiny moves as far as the others.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from dist_strme.networks.roles import NARROWEST, Role
from dist_strme.optim.constants import Constants
from dist_strme.optim.factor import Factor
from dist_strme.optim.pace import Aim, Move

# The entries of a stack. A processor wants it in its cache, and a GPU wants few kernels.
STACK_ENTRIES = {"cpu": 1 << 18, "cuda": 1 << 24}
# Weights may start at zero. A matrix counts as having at least this variance, over its longer side.
_LEAST_VARIANCE = 0.1
# That of nn.Linear, over its inputs.
_STANDARD_VARIANCE = 1 / 3
# A wider matrix spreads its step over many directions. One row would swing round, and all gradients with it.
_ONE_ROW_REACH = 0.25


class Matrices:
    """Equal matrices, each with the block (L ⊗ R)^½, whose factors are those of Lin and others' KL-Shampoo.

    L averages G·R⁻¹·Gᵀ over the gradients G, and R averages Gᵀ·L⁻¹·G.

    Attributes:
        first: A pretrained matrix's size at the start. A new one gets a standard size for its shape, since
            how it was initialised says little about the step that suits it.
        reaches: The length of its step at μ = 1, a share of the geometric mean of that and its present size.
            Steps in proportion to the present size alone would let the weights grow exponentially.
        lengths: Of the longest whitened estimates on all rows.
    """

    def __init__(self, role: Role, weights: list[Tensor], constants: Constants) -> None:
        self._role, self._constants, self._count = role, constants, len(weights)
        stack = self._stacked(weights)
        self.left, self.right = (
            Factor(len(stack), side, widest_block(role, constants), stack) for side in role.shape[1:]
        )
        self._reach = constants.reach * (constants.trained_reach if role.trained else 1)
        self._reach *= _ONE_ROW_REACH if 1 in role.shape[1:] else 1
        sizes, standard = (
            _sizes(stack),
            math.sqrt((_STANDARD_VARIANCE + _LEAST_VARIANCE) * min(role.shape[1:])),
        )
        self.first = sizes if role.trained else torch.full_like(sizes, standard)
        self.reaches, self.lengths = self._reach * (self.first * sizes).sqrt_(), torch.zeros_like(sizes)

    def state(self) -> list[dict[str, Tensor]]:
        """Views, for each parameter."""
        tensors = {"first": self.first, "reaches": self.reaches, "lengths": self.lengths}
        for side, factor in (("left", self.left), ("right", self.right)):
            tensors |= {side: factor.moment, f"{side}_root": factor.root}
        parts = zip(*(tensor.chunk(self._count) for tensor in tensors.values()), strict=True)
        return [dict(zip(tensors, views, strict=True)) for views in parts]

    def solve(self, estimates: list[Tensor], gains: Tensor, aim: Aim) -> tuple[Sequence[Tensor], Tensor]:
        """P⁻¹h for the estimates h of the gradient, and hᵀP⁻¹h. It overwrites them, and no state.

        Each parameter's step is lengthened by its gain.
        """
        stack = self._stacked(estimates)
        steps = self.left.whiten(self.right.whiten(stack.mT).mT)
        products = (
            torch.dot(steps.flatten(), stack.flatten())[None]
            if len(stack) == 1
            else (steps * stack).sum((1, 2))
        )
        # An entry that has never had a gradient stays, as a mask or a parametrisation expects.
        steps.mul_(stack.ne_(0))
        self._lengths, self._is_full = torch.linalg.matrix_norm(steps), aim.full
        if aim.full:
            self._lengths = torch.maximum(self._lengths, self.lengths)
        least = max(aim.negligible * math.sqrt(stack[0].numel()), torch.finfo(stack.dtype).tiny ** 0.5)
        reaches, lengths = self.reaches.view(self._count, -1), (self._lengths + least).view(self._count, -1)
        scales = (reaches * gains[:, None]).div_(lengths).flatten()
        steps.mul_(scales[:, None, None])
        return steps.reshape(self._count, *estimates[0].shape).unbind(), torch.dot(products, scales)

    def learn(self, move: Move) -> None:
        """Take in the sample that was last solved for."""
        if self._is_full:
            torch.mul(self._lengths, move.clip, out=self.lengths)

    def absorb(self, gradients: list[Tensor], weight: float) -> None:
        stack = self._stacked(gradients)
        self.left.absorb(self.right.whiten(stack.mT).mT, weight)
        self.right.absorb(self.left.whiten(stack).mT, weight)

    def renew(self, weights: list[Tensor]) -> None:
        self.left.renew(self._constants.damping)
        self.right.renew(self._constants.damping)
        torch.sqrt(self.first * _sizes(self._stacked(weights)), out=self.reaches).mul_(self._reach)

    def _stacked(self, tensors: list[Tensor]) -> Tensor:
        return (torch.stack(tensors) if len(tensors) > 1 else tensors[0]).reshape(-1, *self._role.shape[1:])


class Rows:
    """A diagonal block: the root mean square of h, for each row of one table or each entry of some vectors.

    It looks as far back as the momentum does, so a row that the samples no longer use comes to rest.
    """

    def __init__(self, role: Role, weights: list[Tensor], constants: Constants) -> None:
        self._width = role.shape[2]
        self._counts = [weight.numel() // self._width for weight in weights]
        reach = constants.table_reach if role.kind == "table" else constants.vector_reach
        reach *= constants.trained_reach if role.trained else 1
        sizes = ((1 + weight.norm().square() / weight.numel()).sqrt() for weight in weights)
        self.reaches = reach * torch.cat(
            [size.expand(n) for size, n in zip(sizes, self._counts, strict=True)]
        )
        self.squares = torch.zeros_like(self.reaches)
        counts = self._counts if len(weights) > 1 else [1]
        self._owners = torch.cat([torch.full((n,), i) for i, n in enumerate(counts)]).to(self.squares.device)

    def state(self) -> list[dict[str, Tensor]]:
        parts = zip(self.reaches.split(self._counts), self.squares.split(self._counts), strict=True)
        return [{"reaches": reaches, "squares": squares} for reaches, squares in parts]

    def solve(self, estimates: list[Tensor], gains: Tensor, aim: Aim) -> tuple[Sequence[Tensor], Tensor]:
        """As for matrices."""
        joined = torch.cat([each.flatten() for each in estimates]) if len(estimates) > 1 else estimates[0]
        rows = joined.reshape(-1, self._width)
        self._aim, self._newest = aim, torch.linalg.vector_norm(rows, dim=1).square_().div_(self._width)
        least = max(aim.negligible, torch.finfo(rows.dtype).tiny ** 0.5)
        scales = self.reaches * gains[self._owners] / self._with(self._newest).sqrt_().add_(least)
        steps = rows.mul_(scales[:, None]).split(self._counts)
        shaped = [step.reshape(each.shape) for step, each in zip(steps, estimates, strict=True)]
        return shaped, torch.dot(scales, self._newest) * self._width

    def learn(self, move: Move) -> None:
        self.squares.copy_(self._with(self._newest.mul_(move.clip * move.clip)))

    def _with(self, newest: Tensor) -> Tensor:
        if self._aim.full:
            return torch.maximum(self.squares, newest)
        return torch.lerp(self.squares, newest, self._aim.newest)


def widest_block(role: Role, constants: Constants) -> int:
    """A gradient's rank is at most the shorter side, so the longer side's blocks need not be much wider.

    A fine-tune is short and its model large, so it could not repay wide blocks.
    """
    return min(
        constants.block // 4 if role.trained else constants.block, 2 * max(min(role.shape[1:]), NARROWEST)
    )


def groups_of(roles: Sequence[Role], weights: Sequence[Tensor]) -> list[list[int]]:
    """The numbers of the parameters that are handled as one batch."""
    alike: dict[object, list[list[int]]] = defaultdict(list)
    for i, (role, weight) in enumerate(zip(roles, weights, strict=True)):
        key = {"matrix": (role, weight.shape[1:]), "table": (i,)}.get(role.kind, role.trained)
        groups = alike[key, weight.dtype, weight.device]
        most = STACK_ENTRIES.get(weight.device.type, STACK_ENTRIES["cuda"])
        if not groups or (role.kind == "matrix" and (len(groups[-1]) + 1) * role.size > most):
            groups.append([])
        groups[-1].append(i)
    return [group for groups in alike.values() for group in groups]


def _sizes(stack: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(stack).square_().add_(_LEAST_VARIANCE * min(stack.shape[1:])).sqrt_()
