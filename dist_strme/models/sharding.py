"""Shards a module with FSDP2, and builds one of which no process can hold a whole copy."""

import copy
import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_parameter_registration_hook
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from dist_strme import nested
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.models import casting
from dist_strme.native.buffers import return_freed_memory
from dist_strme.sharded import is_sharded

# A smaller tensor is not worth a file.
LEAST_FILE_BYTES = 1 << 20
# A layer with less than this share of the parameters is not worth collectives of its own.
_LEAST_SHARE = 1 / 1000
# Without this variable transformers converts weights on other threads, where a dispatch mode has no effect.
_ONE_THREAD = "HF_DEACTIVATE_ASYNC_LOAD"


@contextmanager
def meta_beyond(most_bytes: int) -> Iterator[list[nn.Parameter]]:
    """New parameters go to the meta device once they come to this size. Yields the list of those that did."""
    known, moved, used = WeakIdKeyDictionary(), [], 0

    def place(module: nn.Module, name: str, parameter: nn.Parameter) -> Any:
        nonlocal used
        if type(parameter) is not nn.Parameter or parameter.is_meta:
            return None
        # A tied parameter comes more than once.
        if parameter not in known:
            known[parameter], used = None, used + parameter.nbytes
            if used > most_bytes:
                known[parameter] = nn.Parameter(parameter.to("meta"), parameter.requires_grad)
                moved.append(known[parameter])
        return known[parameter]

    with register_module_parameter_registration_hook(place):
        yield moved


def outline_of(module: nn.Module) -> nn.Module:
    """A copy whose parameters have only shapes."""
    shapes = {id(each): nn.Parameter(each.to("meta"), each.requires_grad) for each in module.parameters()}
    return copy.deepcopy(module, shapes)


@contextmanager
def in_files() -> Iterator[None]:
    """Large new tensors lie in temporary files, whose pages the system drops when it needs the memory.

    So a model's own initialisation runs as it is written, with the random numbers that it would have anyway.
    """
    with ExitStack() as undo, _InFiles():
        if _ONE_THREAD not in os.environ:
            os.environ[_ONE_THREAD] = "1"
            undo.callback(os.environ.pop, _ONE_THREAD)
        yield


class _InFiles(TorchDispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        made = func(*args, **(kwargs or {}))
        is_new = type(made) is Tensor and func._schema.returns[0].alias_info is None
        if not (is_new and made.is_cpu and made.layout == torch.strided and made.nbytes >= LEAST_FILE_BYTES):
            return made
        with tempfile.NamedTemporaryFile() as file:
            try:
                # A write to a mapped page for which the disk has no room would kill the process.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, made.nbytes)
            except OSError as error:
                raise InputError(
                    f"A sharded model is built in {tempfile.gettempdir()}, which failed: {error.strerror}. "
                    "Set TMPDIR to a folder with room for the whole model."
                ) from error
            mapped = torch.from_file(file.name, shared=True, size=made.numel(), dtype=made.dtype)
        return mapped.view(made.shape).copy_(made) if made.is_contiguous() else made


def shard(module: nn.Module, group: Group, dtype: torch.dtype, keep_base: bool) -> None:
    """On all ranks: shard the module in place, with rank 0's values. The others' may be on the meta device.

    Only one of its ``units`` is whole on a device at a time.
    """
    from torch.distributed.fsdp import fully_shard

    if scalars := [name for name, parameter in module.named_parameters() if not parameter.ndim]:
        raise InputError(f"FSDP2 cannot shard the scalar {scalars[0]}. Give it the shape (1,).")
    return_freed_memory(group.device.type == "cpu")
    mesh = dist.init_device_mesh(group.device.type, (group.size,))
    for unit in (*units(module), module):
        casting.cast(unit, dtype, keep_base)
        _receive(unit, group)
        unit.register_forward_hook(_without_views)
        fully_shard(unit, mesh=mesh)
    # A model on the meta device has drawn other random numbers for its buffers.
    for buffer in module.buffers():
        group.broadcast(values := buffer.contiguous())
        buffer.copy_(values)


def units(module: nn.Module) -> list[nn.Module]:
    """The members of its outermost lists and sequences, such as a transformer's blocks, that share nothing.

    What lies within one is not a unit, since a rank may skip it, as it does an expert.
    """
    uses = Counter(id(parameter) for _, parameter in module.named_parameters(remove_duplicate=False))
    least = _LEAST_SHARE * sum(parameter.numel() for parameter in module.parameters())

    def stands_alone(layer: nn.Module) -> bool:
        own = Counter(id(parameter) for _, parameter in layer.named_parameters(remove_duplicate=False))
        is_large = sum(parameter.numel() for parameter in layer.parameters()) >= least
        return is_large and all(uses[key] == count for key, count in own.items())

    def within(parent: nn.Module) -> Iterator[nn.Module]:
        for child in parent.children():
            is_called = type(child).forward not in (nn.Module.forward, nn.Sequential.forward)
            if not (isinstance(parent, nn.ModuleList | nn.Sequential) and is_called):
                yield from within(child)
            elif stands_alone(child):
                yield child

    return list(within(module))


def _receive(unit: nn.Module, group: Group) -> None:
    """Replace the parameters that are not sharded yet by rank 0's, on the device."""
    new: dict[nn.Parameter, nn.Parameter] = {}
    for parameter in (each for each in unit.parameters() if not is_sharded(each)):
        values = torch.empty(parameter.shape, dtype=parameter.dtype, device=group.device)
        group.broadcast(values if group.rank else values.copy_(parameter.detach()))
        new[parameter] = nn.Parameter(values, parameter.requires_grad)
    for layer in unit.modules():
        for name, parameter in list(layer.named_parameters(recurse=False, remove_duplicate=False)):
            setattr(layer, name, new.get(parameter, parameter))


def _without_views(layer: nn.Module, inputs: Any, outputs: Any) -> Any:
    """If the next layer changed a view in place, FSDP2 would lose the hook that gathers the weights."""
    if not any(tensor._is_view() and tensor.requires_grad for tensor in nested.tensors(outputs)):
        return None
    return nested.mapped(lambda tensor: tensor.clone() if tensor._is_view() else tensor, outputs)
