"""Which of a module's tensors a run casts to its own type, and how they get theirs back."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from dist_strme.sharded import is_sharded


def has_bfloat16_base(module: nn.Module | None) -> bool:
    """Whether most of the weights are frozen and in bfloat16, as under a LoRA adapter."""
    weights = [] if module is None else [p for p in module.parameters() if not nn.parameter.is_lazy(p)]
    base = sum(p.numel() for p in weights if p.dtype == torch.bfloat16 and not p.requires_grad)
    return 2 * base > sum(p.numel() for p in weights)


def cast(module: nn.Module, dtype: torch.dtype, keep_base: bool = False) -> None:
    """Give the floating-point tensors this type. Unlike ``Module.to`` it leaves complex ones as they are.

    Args:
        keep_base: Layers that train nothing keep their bfloat16 tensors, which autocast computes with.
    """
    for part in module.modules():
        own = list(part.parameters(recurse=False))
        frozen = keep_base and not any(p.requires_grad for p in own)
        for tensor in (*own, *part.buffers(recurse=False)):
            kept = tensor.dtype == dtype or (frozen and tensor.dtype == torch.bfloat16)
            if tensor.is_floating_point() and not kept:
                tensor.data, tensor.grad = tensor.data.to(dtype), None


@contextmanager
def types_kept(module: nn.Module | None) -> Iterator[None]:
    """Give each parameter and buffer its own type back afterwards: a bfloat16 model trains in float32.

    Parameters that have been sharded in the meantime keep the run's type.
    """
    parts = [] if module is None else module.modules()
    holders: list[Any] = [holder for part in parts for holder in (part._parameters, part._buffers)]
    found = [(holder, name, t.dtype) for holder in holders for name, t in holder.items() if t is not None]
    try:
        yield
    finally:
        for holder, name, dtype in found:
            if (
                name in holder
                and (tensor := holder[name]) is not None
                and tensor.dtype != dtype
                and not is_sharded(tensor)
            ):
                tensor.data = tensor.data.to(dtype)
                tensor.grad = None
