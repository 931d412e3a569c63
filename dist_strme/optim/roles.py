"""How the method treats each parameter, judged from the module alone, so that every rank finds the same."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from dist_strme.permutation import uniform

_TABLES = (nn.Embedding, nn.EmbeddingBag)
# A side that is narrower than this says too little, and is more likely a kernel's than a matrix's.
_NARROWEST = 16
# Random matrices stay below this multiple of their expected norm. Those of published models reach 1.3 to 10.
_TRAINED_NORM = 1.25
_POWER_ITERATIONS = 8
_JUDGED_FROZEN = 8


@dataclass(frozen=True)
class Role:
    """
    Attributes:
        kind: A table is an embedding that no other layer shares. Each sample uses few of its rows.
        shape: The parameter as so many matrices, with so many rows and columns. Experts are several.
        trained: Whether it comes with weights that are worth keeping.
    """

    kind: Literal["matrix", "table", "vector"]
    shape: tuple[int, int, int]
    trained: bool = False


@dataclass(frozen=True)
class Roles:
    """
    Attributes:
        each: For the trainable parameters, in order.
        pretrained: Whether most of the model comes trained, as under an adapter or a new head.
    """

    each: tuple[Role, ...]
    pretrained: bool


def find_roles(
    module: nn.Module, parameters: Sequence[Tensor], whole: Callable[[Tensor], Tensor] = Tensor.detach
) -> Roles:
    """``whole`` gives all of a parameter's values, also where it is sharded."""
    holders: dict[int, list[nn.Module]] = {}
    for layer in module.modules():
        for parameter in layer.parameters(recurse=False):
            holders.setdefault(id(parameter), []).append(layer)

    def judged(parameter: Tensor) -> Role:
        role = _role(parameter, holders[id(parameter)])
        is_trained = role.kind == "matrix" and looks_trained(whole(parameter).reshape(role.shape)[0])
        return replace(role, trained=is_trained)

    roles = [judged(parameter) for parameter in parameters]
    frozen = [p for p in module.parameters() if not p.requires_grad and p.ndim > 1 and p.is_floating_point()]
    stride = math.ceil(len(frozen) / _JUDGED_FROZEN) or 1
    votes = [(role, 1) for role in roles] + [(judged(parameter), stride) for parameter in frozen[::stride]]
    balance = sum(
        math.prod(role.shape) * (count if role.trained else -count)
        for role, count in votes
        if role.kind == "matrix"
    )
    if balance <= 0:
        return Roles(tuple(replace(role, trained=False) for role in roles), False)
    # Not every trained matrix shows it. Only those after the last one that does are a new head.
    last = max((i for i, role in enumerate(roles) if role.trained), default=-1)
    head = next((i for i, role in enumerate(roles) if i > last and role.kind == "matrix"), len(roles))
    return Roles(tuple(replace(role, trained=i < head) for i, role in enumerate(roles)), True)


def _role(parameter: Tensor, holders: list[nn.Module]) -> Role:
    shape, size = parameter.shape, parameter.numel()
    if size == max(shape, default=1) and parameter.ndim != 2:
        return Role("vector", (1, size, 1))
    if all(isinstance(layer, _TABLES) for layer in holders):
        return Role("table", (1, shape[0], size // shape[0]))
    convolves = any(isinstance(layer, nn.Conv1d | nn.ConvTranspose1d) for layer in holders)
    if parameter.ndim == 3 and min(shape[1:]) >= _NARROWEST and not convolves:
        return Role("matrix", (shape[0], shape[1], shape[2]))
    rows = next((side for side in shape if side > 1), 1) if parameter.ndim > 2 else shape[0]
    return Role("matrix", (1, rows, size // rows))


def looks_trained(matrix: Tensor) -> bool:
    """Whether a weight matrix has structure that no usual initialisation gives.

    An m × n matrix of independent entries with deviation σ has a spectral norm of about σ(√m + √n), and an
    orthogonal one has less (Bai and Yin). Training adds directions that stand well above that.
    """
    rows, columns = matrix.shape
    if min(rows, columns) < _NARROWEST:
        return False
    matrix = matrix.float() - matrix.float().mean()
    vector = torch.from_numpy(uniform(np.arange(columns), 0) - 0.5).to(matrix)
    for _ in range(_POWER_ITERATIONS):
        vector = torch.nn.functional.normalize(matrix @ vector @ matrix, dim=0, eps=1e-30)
    expected = matrix.norm() * (1 / math.sqrt(rows) + 1 / math.sqrt(columns))
    return bool((matrix @ vector).norm() > _TRAINED_NORM * expected)
