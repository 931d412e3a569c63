"""Builds one rank's objective for a module that goes through autograd."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dist_strme.data import Loaded
from dist_strme.data.shard import Shard
from dist_strme.errors import InputError
from dist_strme.frameworks import is_causal
from dist_strme.group import Group
from dist_strme.loaders.rows import Layout, Rows
from dist_strme.loaders.whole_batches import WholeBatches
from dist_strme.models import casting
from dist_strme.networks import NetworkObjective
from dist_strme.networks.losses import CrossEntropy
from dist_strme.networks.own_loss import OwnLoss, repeats, tokens_of
from dist_strme.networks.parameters import penalised_ranges
from dist_strme.networks.precision import bfloat16_tensors
from dist_strme.networks.sharded import ShardedObjective
from dist_strme.pretrained.hub import PREFIX
from dist_strme.sharded import is_sharded, sharded_layers
from dist_strme.training import methods
from dist_strme.training.frozen import FrozenWeights, frozen_names
from dist_strme.training.job import Job, train_and_test

_INSPECTED_VALUES = 100_000
_LARGEST_INPUT = 1000
_UNEVEN = 1.1


def network_objective(
    job: Job, module: nn.Module, loss: Any, loaded: Loaded, group: Group
) -> NetworkObjective:
    """Integer features are tried as they are, for embeddings, and as floating-point numbers if that fails."""
    settings, dtype = job.settings, getattr(torch, job.options.dtype)
    stratified = job.stratified and methods.choose(settings, linear=False) == methods.AUTO_NETWORK
    layout = Layout(group.device, dtype, linear=False, stratified=stratified)
    classes = None if loaded.encoding.classes is None else len(loaded.encoding.classes)

    if loss == "model" and loaded.train.weights is not None:
        raise InputError(
            'Row weights cannot be used with loss="model" or batch_loss, which give one loss for the whole '
            "batch. Leave out the weights, or pass a loss of the model's outputs."
        )

    def build() -> NetworkObjective:
        rows = train_and_test(job, loaded, layout, group)
        scorer = _scorer(job, module, loss, classes, rows[0], group)
        kind: Any = partial(ShardedObjective, group=group) if sharded_layers(module) else NetworkObjective
        return kind(
            module,
            scorer,
            *rows,
            classes=classes,
            seed=settings.seed,
            micro_batch=settings.micro_batch,
            precision=settings.precision,
            compile=settings.compile,
        )

    def with_any_base() -> NetworkObjective:
        """Retry in float32: some layers refuse bfloat16 weights with float32 inputs, even under autocast."""
        try:
            return build()
        except InputError as error:
            if sharded_layers(module) or not (
                bfloat16_tensors(module) and isinstance(error.__cause__, RuntimeError)
            ):
                raise
            casting.cast(module, dtype)
            objective = build()
            loaded.warnings.append(f"The frozen bfloat16 weights are held in float32 for this run. {error}")
            return objective

    try:
        objective = with_any_base()
    except InputError as error:
        features = loaded.train.features
        whole = isinstance(features, np.ndarray) and features.dtype.kind in "iu"
        if not (whole and isinstance(error.__cause__, RuntimeError)):
            raise
        for shard in (loaded.train, loaded.test):
            if shard is not None and isinstance(shard.features, np.ndarray):
                shard.features = shard.features.astype(job.options.dtype)
        try:
            objective = build()
        except InputError as second:
            raise InputError(f"{error} With floating-point features: {second}") from error
    try:
        objective.calibrate(group.gather)
    except BaseException:
        objective.close()
        raise
    intercept = job.model.name == "linear" and getattr(module, "bias", None) is not None
    objective.penalised = penalised_ranges(
        module, [*settings.no_decay, *["bias"] * intercept], loaded.warnings.append
    )
    loaded.warnings += _balance_warnings(loaded.train, group)
    loaded.warnings += [*objective.warnings, *_scale_warnings(job, loss, loaded.train)]
    return objective


def _scorer(job: Job, module: nn.Module, loss: Any, classes: int | None, rows: Rows, group: Group) -> Any:
    if loss == "model":
        own, settings = OwnLoss(module, job.settings.batch_loss, classes), job.settings
        # Metrics and a user's hooks expect all logits, and torch.compile wants few shapes.
        is_plain = job.model.name.startswith(PREFIX) and not (settings.metrics or settings.compile)
        own.skips_unlabelled = is_plain and is_causal(module)
        return own
    if loss != "cross-entropy" or not is_causal(module):
        return loss
    # Labels that repeat the input are in Hugging Face's convention, and are meant to be shifted.
    head = rows.head()
    tokens = None if head is None else tokens_of(head.inputs)
    unshifted = head is not None and tokens is not None and repeats(head.targets, tokens)
    return CrossEntropy(classes, shift=group.gather(unshifted)[0])


def _balance_warnings(shard: Shard, group: Group) -> list[str]:
    """Warn of uneven shards: a rank's part of every sample is proportional to the size of its shard."""
    counts = group.gather(0 if isinstance(shard.features, WholeBatches) else len(shard))
    if max(counts) <= _UNEVEN * sum(counts) / len(counts) + 1:
        return []
    return [
        f"The ranks hold from {min(counts):,} to {max(counts):,} rows, so some will wait for the others. "
        "Give them equal shards. A file is split by bytes, so shuffle it if its long lines are together."
    ]


def _scale_warnings(job: Job, loss: Any, shard: Shard) -> Iterator[str]:
    """Judged on this rank's first rows. A module of the user's own may scale its inputs itself."""
    if not isinstance(shard.features, np.ndarray) or shard.targets is None or len(shard) < 2:
        return
    rows = shard.features[: max(_INSPECTED_VALUES // shard.features[0].size, 1)]
    if job.model.name != "linear" and not job.model.is_users and (most := abs(rows).max()) > _LARGEST_INPUT:
        yield f"Features reach {most:.3g}, and a network needs inputs of about unit size. Standardise them."
    spread = float(shard.targets[:_INSPECTED_VALUES].std()) if loss == "squared" else math.inf
    if 0 < spread**2 < 10 * (job.settings.l2 or 0):
        yield (
            f"The targets vary by only {spread:.2g}, so l2 = {job.settings.l2:g} outweighs the loss. "
            "Scale the targets up, or lower l2."
        )


def agree_on_fixed(
    job: Job, module: nn.Module, group: Group, saved: dict[str, Any] | None
) -> dict[str, Tensor]:
    """Give every rank the buffers and frozen parameters of rank 0; on resuming, those the run began with.

    Returns copies of the buffers, if the run makes checkpoints.
    """
    fixed = {
        name: value.detach()
        for name, value in module.state_dict(keep_vars=True).items()
        if isinstance(value, Tensor) and not nn.parameter.is_lazy(value) and not value.requires_grad
    }
    frozen = frozen_names(module)
    buffers = {name: value for name, value in fixed.items() if name not in frozen}
    if sharded_layers(module):
        fixed = {name: value for name, value in fixed.items() if not is_sharded(value)}
    if saved is not None:
        # A checkpoint holds either the frozen parameters' checksum or the parameters themselves.
        held = buffers if "frozen" in saved else fixed
        if _shapes(saved["fixed"]) != _shapes(held):
            raise InputError("The model's frozen parameters or buffers are not those of the run's model.")
        if "frozen" in saved and not sharded_layers(module):
            FrozenWeights(module, job.options.dtype).restore(saved["frozen"], job.frozen)
        for name, value in held.items():
            value.copy_(saved["fixed"][name])
    for value in fixed.values() if group.joined else ():
        group.broadcast(shared := value.contiguous())
        value.copy_(shared)
    return {name: value.to("cpu", copy=True) for name, value in buffers.items()} if job.durable else {}


def sharded_checksum(job: Job, module: nn.Module, group: Group, saved: dict[str, Any] | None) -> str | None:
    """On all ranks: the checksum of a sharded model's frozen weights, which its checkpoints do not hold."""
    if not (job.durable and sharded_layers(module)):
        return None
    own = (False, None) if saved is None else ("x" in saved["optimizer"], saved.get("frozen"))
    is_format_1, stored = group.gather(own)[0]
    if is_format_1:
        raise InputError("A run of format 1 cannot go on with sharded weights. Resume it once without.")
    checksum = FrozenWeights(module, job.options.dtype).checksum()
    if stored not in (None, checksum):
        raise InputError(
            "The model's frozen parameters are not those of the run's model, and a sharded run cannot load "
            "them. Pass the model with the frozen layers and weights that it had when the run began."
        )
    return checksum


def layers_of(module: nn.Module) -> list[str]:
    """The module's parameter shapes and activation types, which no renaming or wrapping changes."""
    activations = (
        type(part).__name__ for part in module.modules() if type(part).__module__ == nn.ReLU.__module__
    )
    shapes = (tuple(p.shape) for p in module.parameters() if not nn.parameter.is_lazy(p))
    return [*(f"a parameter of shape {shape}" for shape in shapes), *activations]


def check_layers(found: list[str] | None, saved: list[str] | None) -> None:
    if found is not None and saved is not None and found != saved:
        has, had = next(pair for pair in zip_longest(found, saved, fillvalue="nothing") if pair[0] != pair[1])
        raise InputError(
            f"The model differs from the one that the run began with: it has {has} where that had {had}. "
            "Pass the original model."
        )


def _shapes(tensors: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in tensors.items()}
