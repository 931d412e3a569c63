"""What BatchNorm needs: enough rows in a batch, and running statistics for the weights that are returned."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from dist_strme import nested
from dist_strme.data import Gather
from dist_strme.errors import InputError
from dist_strme.loaders.rows import Batch
from dist_strme.networks.forward import Forward
from dist_strme.trust_region.requests import NormalisationSums

# A batch of this many rows has usable statistics.
_ENOUGH_ROWS = 32


def tracked(forward: Forward) -> dict[str, Tensor]:
    """The running mean of each layer that needs one, by the layer's name."""
    means = {name: layer.running_mean for name, layer in forward.batch_norms.items()}
    return {name: mean for name, mean in means.items() if mean is not None}


def synchronises(forward: Forward, device: torch.device) -> bool:
    """Whether any of the layers averages its statistics over the ranks."""
    layers = [layer for layer in forward.batch_norms.values() if isinstance(layer, nn.SyncBatchNorm)]
    if device.type == "cpu" and any(type(layer).forward is nn.SyncBatchNorm.forward for layer in layers):
        raise InputError(
            "On several ranks SyncBatchNorm needs GPUs. Use BatchNorm or GroupNorm on processors."
        )
    return bool(layers)


def in_step(batches: Iterable[Batch], gather: Gather) -> Iterator[Batch]:
    """On all ranks. SyncBatchNorm communicates in every call, so a rank with more batches would hang."""
    counts = gather(len(listed := list(batches)))
    if len(set(counts)) > 1:
        raise InputError(
            f"SyncBatchNorm needs the same number of batches on every rank, but they have {counts}. "
            "Make b0 a multiple of the workers times the batch size, or use BatchNorm or GroupNorm."
        )
    return iter(listed)


def moments(forward: Forward, batches: Iterable[Batch]) -> NormalisationSums:
    """For each layer (3, channels): the count, sum and sum of squares of its inputs, with dropout off."""
    sums = {
        name: mean.new_zeros((3, len(mean)), dtype=torch.float64) for name, mean in tracked(forward).items()
    }

    def measure(total: Tensor, layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if forward.idle:
            return
        values = inputs[0]
        count = values.numel() // values.shape[1]
        if values.is_cpu:
            # The layer's own kernel, which is three times as fast there.
            mean, variance = torch.batch_norm_update_stats(values, None, None, 0.0)
        else:
            variance, mean = torch.var_mean(values, [0, *range(2, values.ndim)], correction=0)
        mean = mean.double()
        total += count * torch.stack([torch.ones_like(mean), mean, variance + mean * mean])

    with ExitStack() as hooks, forward.evaluating():
        for name, total in sums.items():
            layer = forward.batch_norms[name]
            layer.training = True
            hooks.enter_context(layer.register_forward_pre_hook(partial(measure, total)))
        for batch in batches:
            forward(batch, 0)
    return NormalisationSums(sums)


def adopt(forward: Forward, sums: NormalisationSums) -> None:
    """Make the moments over all ranks the running statistics. A layer that was never called keeps its own."""
    for name, like in tracked(forward).items():
        count, total, squares = sums.layers[name]
        mean = total / count
        variance = (squares / count - mean * mean).clamp_min(0)
        for kind, value in (("running_mean", mean), ("running_var", variance)):
            kept = torch.where(count > 0, value.to(like.dtype), getattr(forward.batch_norms[name], kind))
            forward.buffers.commit({f"{name}.{kind}".lstrip("."): kept})


def without_stragglers(batches: Iterable[Batch], limit: int) -> Iterator[Batch]:
    """Join a batch of a few rows to its neighbour, since the statistics of so few are too noisy."""
    few = max(2, min(limit // 2, _ENOUGH_ROWS))
    held: Batch | None = None
    for batch in batches:
        if held is not None and min(len(held), len(batch)) < few and _alike(held, batch):
            batch = _joined(held, batch)
        elif held is not None:
            yield held
        held = batch
    if held is not None:
        yield held


def _alike(first: Batch, second: Batch) -> bool:
    left, right = ([t.shape[1:] for t in nested.tensors((b.inputs, b.targets))] for b in (first, second))
    return left == right


def _joined(first: Batch, second: Batch) -> Batch:
    parts = ((b.inputs, b.targets, b.weights, b.collated) for b in (first, second))
    inputs, targets, weights, collated = nested.joined(*parts)
    return Batch(inputs, targets, weights, np.concatenate([first.numbers, second.numbers]), collated)


def at_least_two(batch: Batch) -> Batch:
    """A single row is given twice at half weight, since BatchNorm refuses one row."""
    if len(batch) > 1:
        return batch
    whole = torch.ones(1, device=nested.tensors(batch.inputs)[0].device)
    half = replace(batch, weights=(whole if batch.weights is None else batch.weights) / 2)
    return _joined(half, half)
