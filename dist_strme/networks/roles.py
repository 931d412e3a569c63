"""How the method treats each parameter, judged from the module alone, so that every rank finds the same."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from dist_strme.permutation import uniform
from dist_strme.sharded import whole

_TABLES = (nn.Embedding, nn.EmbeddingBag)
# A side that is narrower than this says too little, and is more likely a kernel's than a matrix's.
NARROWEST = 16
# Random matrices stay below this multiple of their expected norm. Those of published models reach 1.3 to 10.
_TRAINED_NORM = 1.25
_POWER_ITERATIONS = 8
_JUDGED_FROZEN = 8


@dataclass(frozen=True)
class Role:
    """
    Attributes:
        kind: A table is an embedding that no other layer shares. Each sample uses few of its rows.
            BatchNorm's vectors never count as trained, since they belong to the statistics of the old data.
        shape: The parameter as so many matrices, with so many rows and columns. Experts are several.
        trained: Whether it comes with weights that are worth keeping.
    """

    kind: Literal["matrix", "table", "vector", "batch-norm"]
    shape: tuple[int, int, int]
    trained: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Roles:
    """
    Attributes:
        each: For the trainable parameters, in order.
        pretrained: Whether most of the model comes trained, as under an adapter or a new head.
    """

    each: tuple[Role, ...] = ()
    pretrained: bool = False

    @property
    def starts(self) -> list[int]:
        """Of each parameter in x, and then the length of x."""
        return list(accumulate((role.size for role in self.each), initial=0))

    def state(self) -> dict[str, Any]:
        """For checkpoints, since the roles were judged on the weights that a run began with."""
        return {"trained": [role.trained for role in self.each], "pretrained": self.pretrained}

    def restored(self, state: dict[str, Any] | list[dict[str, Any]]) -> "Roles":
        if isinstance(state, list):
            # Format 2 lists the matrices by their places in x.
            sizes = (layer["outputs"] * layer["inputs"] * (2 * layer["trained"] - 1) for layer in state)
            trained = {layer["weight"] for layer in state if layer["trained"]}
            return _with_body(self.each, [start in trained for start in self.starts], sum(sizes) > 0)
        pairs = zip(self.each, state["trained"], strict=True)
        return Roles(tuple(replace(role, trained=trained) for role, trained in pairs), state["pretrained"])


def find_roles(module: nn.Module, parameters: Sequence[Tensor]) -> Roles:
    """For a sharded module, all its ranks call this together."""
    holders: dict[int, list[nn.Module]] = {}
    for layer in module.modules():
        for parameter in layer.parameters(recurse=False):
            holders.setdefault(id(parameter), []).append(layer)

    def judged(parameter: Tensor) -> Role:
        role = _role(parameter, holders.get(id(parameter), []))
        is_wide = role.kind == "matrix" and min(role.shape[1:]) >= NARROWEST and not parameter.is_meta
        is_trained = is_wide and looks_trained(whole(parameter.detach()).reshape(role.shape)[0])
        return replace(role, trained=is_trained)

    roles = [judged(parameter) for parameter in parameters]
    frozen = [p for p in module.parameters() if not (p.requires_grad or nn.parameter.is_lazy(p))]
    frozen = [p for p in frozen if p.ndim > 1 and p.numel() and p.is_floating_point()]
    stride = math.ceil(len(frozen) / _JUDGED_FROZEN) or 1
    votes = [(role, 1) for role in roles] + [(judged(parameter), stride) for parameter in frozen[::stride]]
    balance = sum(role.size * (n if role.trained else -n) for role, n in votes if role.kind == "matrix")
    return _with_body(roles, [role.trained for role in roles], balance > 0)


def _with_body(roles: Sequence[Role], trained: list[bool], pretrained: bool) -> Roles:
    """Not every trained matrix shows it, so only those after the last one that does are a new head."""
    last = max((i for i, is_trained in enumerate(trained) if is_trained), default=-1)
    head = next((i for i, role in enumerate(roles) if i > last and role.kind == "matrix"), len(roles))
    found = (
        replace(role, trained=pretrained and i < head and role.kind != "batch-norm")
        for i, role in enumerate(roles)
    )
    return Roles(tuple(found), pretrained)


def _role(parameter: Tensor, holders: list[nn.Module]) -> Role:
    shape, size = parameter.shape, parameter.numel()
    if parameter.ndim < 2:
        normalises = any(isinstance(layer, _BatchNorm) for layer in holders)
        return Role("batch-norm" if normalises else "vector", (1, size, 1))
    if holders and all(isinstance(layer, _TABLES) for layer in holders):
        return Role("table", (1, shape[0], size // shape[0]))
    convolves = any(isinstance(layer, nn.Conv1d | nn.ConvTranspose1d) for layer in holders)
    if parameter.ndim == 3 and min(shape[1:]) >= NARROWEST and not convolves:
        return Role("matrix", (shape[0], shape[1], shape[2]))
    rows = next((side for side in shape if side > 1), 1) if parameter.ndim > 2 else shape[0]
    return Role("matrix", (1, rows, size // rows))


def looks_trained(matrix: Tensor) -> bool:
    """Whether a weight matrix has structure that no usual initialisation gives.

    An m × n matrix of independent entries with deviation σ has a spectral norm of about σ(√m + √n), and an
    orthogonal one has less (Bai and Yin). Training adds directions that stand well above that.
    """
    rows, columns = matrix.shape
    matrix = matrix.float() - matrix.float().mean()
    vector = torch.from_numpy(uniform(np.arange(columns), 0) - 0.5).to(matrix)
    for _ in range(_POWER_ITERATIONS):
        vector = torch.nn.functional.normalize(matrix @ vector @ matrix, dim=0, eps=1e-30)
    expected = matrix.norm() * (1 / math.sqrt(rows) + 1 / math.sqrt(columns))
    return bool((matrix @ vector).norm() > _TRAINED_NORM * expected)
