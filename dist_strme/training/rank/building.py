"""Builds one rank's module, and decides whether its weights are sharded."""

import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from dist_strme.data import Encoding
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.models import casting
from dist_strme.models.sharding import in_files, meta_beyond, shard
from dist_strme.networks.micro_batches import is_out_of_memory, memory_of
from dist_strme.networks.parameters import trainable
from dist_strme.sharded import is_sharded, local, reshard, sharded_layers
from dist_strme.training import methods
from dist_strme.training.job import Job, build_module
from dist_strme.training.memory import FEWEST_COPIES, own_memory, require_room

# With whole weights a rank holds so many copies at first, and later one and its share of so many more.
_FIRST_COPIES, _DIVIDED_COPIES = 3, 6
# The rest of the memory is left to the activations.
_USABLE_SHARE = 0.9


def rank_module(job: Job, group: Group, encoding: Encoding, outputs: int, notes: list[str]) -> nn.Module:
    """On all ranks. A network has the run's type."""
    settings, dtype = job.settings, getattr(torch, job.options.dtype)
    may_shard = _is_shardable(job, group, required=bool(settings.shard_weights))
    if job.model.is_linear(settings):
        count = encoding.features * outputs
        require_room(count, FEWEST_COPIES * count * dtype.itemsize, torch.device("cpu"))
        return build_module(job.model, settings, encoding, outputs, cast=False)

    neighbours = group.gather(host := socket.gethostname()).count(host)
    asked, memory = may_shard and settings.shard_weights, own_memory(neighbours)
    build = partial(job.model.build, settings, encoding, outputs)
    module, is_outline = _outline(build, 0 if asked else memory // _FIRST_COPIES)
    if sharded_layers(module) or any(map(is_sharded, module.parameters())):
        return _checked(build() if is_outline else module, job, group)
    if not _shards(module, job, group, neighbours, memory, notes):
        casting.cast(module := build() if is_outline else module, dtype, settings.precision == "bf16")
        return _with_values(module)
    if is_outline and group.rank == 0:
        with in_files():
            module = build()
    trainable(module if group.rank and (is_outline or job.model.load) else _with_values(module))
    shard(module, group, dtype, settings.precision == "bf16")
    group.outlives_run = True
    return module


def _shards(
    module: nn.Module, job: Job, group: Group, neighbours: int, memory: int, notes: list[str]
) -> bool:
    """Whether to shard a module of these shapes. One that does not fit even so is refused.

    Args:
        neighbours, memory: The ranks on this machine, and the bytes that this one has there.
    """
    sized = [parameter for parameter in module.parameters() if not nn.parameter.is_lazy(parameter)]
    count = sum(parameter.numel() for parameter in sized if parameter.requires_grad)
    nbytes, on_host = count * np.dtype(job.options.dtype).itemsize, group.device.type == "cpu"
    shards = _is_shardable(job, group) and job.settings.shard_weights
    if shards is None:
        needed = nbytes * max(_FIRST_COPIES, 1 + _DIVIDED_COPIES / group.size)
        needed += sum(parameter.nbytes for parameter in sized if not parameter.requires_grad)
        room = min(group.gather(memory if on_host else memory_of(group.device)[1]))
        if shards := needed > _USABLE_SHARE * room:
            notes.append(
                f"The weights are sharded over the {group.size} ranks. Otherwise each would need "
                f"{needed / 2**30:,.1f} GB before any activations, and it has {room / 2**30:,.1f} GB."
            )
    copies = FEWEST_COPIES / group.size if shards else 1 + (FEWEST_COPIES - 1) / group.size
    require_room(count, copies * nbytes * (neighbours if on_host else 1), group.device)
    return bool(shards)


def _outline(build: Callable[[], nn.Module], most_bytes: int) -> tuple[nn.Module, bool]:
    """The module, and whether it is so large that some of its parameters have only shapes."""
    with meta_beyond(most_bytes) as moved:
        try:
            return build(), bool(moved)
        except Exception as error:
            if is_out_of_memory(error):
                # One tensor alone is too large. Its shape lets the refusal say what the model needs.
                with suppress(Exception), torch.device("meta"):
                    return build(), True
            if not moved:
                raise
    # It may read its own weights while it is built.
    with in_files():
        return build(), False


def _with_values(module: nn.Module) -> nn.Module:
    if name := next((name for name, parameter in module.named_parameters() if parameter.is_meta), None):
        raise InputError(
            f"The model's {name} is on the meta device, and has no values to start from. Pass a function "
            "that builds the model as usual. With shard_weights, no process then holds all of it."
        )
    return module


def _is_shardable(job: Job, group: Group, required: bool = False) -> bool:
    settings = job.settings
    able = not job.model.is_linear(settings) and methods.has_owners(settings) and not settings.warmup
    if required and not able:
        raise InputError(
            "Sharded weights need a network and the method strme-kron, with no warmup and no curvature of "
            "your own."
        )
    return able and group.size > 1


def _checked(module: nn.Module, job: Job, group: Group) -> nn.Module:
    """A module that the user has sharded is trained as it is."""
    _is_shardable(job, group, required=True)
    reshard(module)
    if job.settings.shard_weights is False:
        raise InputError("shard_weights is off, but the model is sharded already.")
    parameters: list[Any] = trainable(_with_values(module))
    if module not in sharded_layers(module) or not all(map(is_sharded, parameters)):
        raise InputError("Call fully_shard on the whole model too, with no ignored parameters that train.")
    for parameter in parameters:
        *copies, rows = parameter.placements
        by_rows = rows.is_shard(0) and all(each.is_replicate() for each in copies)
        if not by_rows or parameter.device_mesh.size() != group.size:
            raise InputError(
                "fit needs every parameter sharded by rows over a mesh of all ranks, as fully_shard does by "
                "default. For other layouts, use dist_strme.optim.STRME in a loop of your own."
            )
        if (device := local(parameter).device).type != group.device.type:
            raise InputError(
                f"The sharded weights are on {device}, and the run is on {group.device}. Give the run their "
                "device, and do not offload them."
            )
        if parameter.dtype != getattr(torch, job.options.dtype):
            raise InputError(
                f"The sharded weights are {parameter.dtype}, and the run is in {job.options.dtype}. Convert "
                'the model before fully_shard. To compute in bfloat16, pass precision="bf16".'
            )
    return module
