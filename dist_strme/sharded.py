"""Tensors and modules that FSDP2 may have sharded. This does not import ``torch.distributed.tensor``."""

from typing import Any

from torch import Tensor, nn


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "placements")


def local(tensor: Any) -> Tensor:
    """This rank's values."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """All values. For a sharded tensor all its ranks must call this together."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def sharded_layers(module: nn.Module | None) -> list[Any]:
    """After a forward pass with no backward pass these may show gathered weights, until ``reshard``."""
    return [
        layer for layer in (module.modules() if module is not None else ()) if hasattr(type(layer), "reshard")
    ]


def reshard(module: nn.Module | None) -> None:
    for layer in sharded_layers(module):
        layer.reshard()
