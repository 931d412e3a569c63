"""Gives the user's module its tensors back when a run folder turns out not to fit it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from dist_strme.sharded import sharded_layers


@contextmanager
def restored_on_error(module: nn.Module | None, trainable: bool = False) -> Iterator[Callable[[], None]]:
    """If the block raises, the buffers and frozen parameters get back their values, types and devices.

    Yields a function that frees the copies, after which an error restores nothing. Nor does it in a sharded
    module, whose frozen parameters a run never overwrites.

    Args:
        trainable: Whether to cover the trainable parameters too.
    """
    parts = [] if module is None or sharded_layers(module) else module.modules()
    holders: list[Any] = [holder for part in parts for holder in (part._parameters, part._buffers)]
    found = [
        (holder, name, tensor, tensor.device, tensor.detach().to("cpu", copy=True))
        for holder in holders
        for name, tensor in holder.items()
        if tensor is not None and not nn.parameter.is_lazy(tensor) and not tensor.is_meta
        if trainable or not tensor.requires_grad
    ]
    try:
        yield found.clear
    except Exception:
        for holder, name, tensor, device, values in () if sharded_layers(module) else found:
            holder[name] = tensor
            if (tensor.dtype, tensor.device) != (values.dtype, device):
                tensor.data = values.to(device)
            elif not tensor.cpu().equal(values):
                tensor.data.copy_(values)
        raise
