"""What a run is asked to do."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeGuard

import torch
from torch import nn

from dist_strme.data import DataOptions, Encoding, Loaded, Shard, Source
from dist_strme.group import Group
from dist_strme.loaders.lazy import DatasetRows
from dist_strme.loaders.online import Drawing, OnlineRows
from dist_strme.loaders.rows import Layout, Rows
from dist_strme.loaders.stored import StoredRows
from dist_strme.loaders.whole_batches import WholeBatches
from dist_strme.models import casting
from dist_strme.models.blueprint import Blueprint
from dist_strme.models.builtin import Linear
from dist_strme.runs.checkpoint import StoredShard, content_of
from dist_strme.runs.shard_files import ShardFile
from dist_strme.settings import READING, Settings
from dist_strme.training import methods

_TASKS = {
    "auto": "auto",
    "logistic": "classification",
    "cross-entropy": "classification",
    "squared": "regression",
    "poisson": "counts",
    "model": "raw",
    "gamma": "regression",
    "tweedie": "regression",
    "negative-binomial": "regression",
}
# A network takes its batches dense, and its first layer has a row of weights for each word.
_WORDS_OF_A_NETWORK = 2**12


@dataclass(frozen=True)
class Job:
    """
    Attributes:
        drawing: Draws fresh rows in the online setting; ``source`` then holds the rows drawn for evaluation.
        durable: Whether checkpoints are made: for a run folder, or to restart lost workers.
        synchronous: Whether each iteration waits for the driver's callbacks.
        watched: Whether anything reads the scores during the run, such as a callback or the display.
        encoding, fingerprint, outputs: Those of the run that is being resumed, if any.
        shards: The checkpoint's shards. The rank that is given them empties the list as it restores them.
        shared_folder: The run folder, if every rank can read and write it.
        stratified: Whether ``strme-kron`` gives every shard an equal part of each sample. A run whose
            checkpoint lacks this flag keeps the uniformly random order that it began with.
        driver_has_weights: Whether the driver has the module, so frozen weights need not be sent to it.
        notes, warnings: About the data, from before the ranks read it.
        frozen: A safetensors file with the frozen parameters, which the checkpoint lacks.
    """

    model: Blueprint
    source: Source
    test: Source | None
    options: DataOptions
    settings: Settings
    drawing: Drawing | None = None
    durable: bool = False
    synchronous: bool = False
    watched: bool = True
    encoding: Encoding | None = None
    fingerprint: str | None = None
    outputs: int | None = None
    checkpoint: bytes | None = None
    shards: list[StoredShard] = field(default_factory=list)
    shared_folder: Path | None = None
    stratified: bool = True
    driver_has_weights: bool = False
    frozen: bytes | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def remote(self) -> bool:
        """Whether the ranks are Ray's workers."""
        return self.settings.workers is not None or self.settings.address is not None

    @property
    def trains_copy(self) -> bool:
        """Whether the run trains a copy of the weights, rather than the user's module in place."""
        return self.remote or self.model.is_linear(self.settings)

    def is_shared(self, shard: StoredShard) -> TypeGuard[ShardFile]:
        """Whether every rank can read it from the run folder."""
        return self.shared_folder is not None and isinstance(shard, ShardFile)

    def part(self, rank: int, size: int) -> "Job":
        """What one rank is sent."""
        shards = self.shards
        if self.remote:
            shards = [shard if self.is_shared(shard) else content_of(shard) for shard in shards[rank::size]]
        if size == 1:
            return replace(self, shards=shards)
        return replace(
            self,
            model=self.model.for_worker(rank) if self.remote else self.model,
            source=self.source if self.source.own else self.source.part(rank, size),
            test=self.test if self.test is None or self.test.own else self.test.part(rank, size),
            checkpoint=self.checkpoint if rank == 0 else None,
            shards=shards,
            frozen=self.frozen if rank == 0 else None,
        )


def dtype_name(model: Blueprint, settings: Settings) -> Any:
    """The type that the run computes in."""
    if settings.dtype != "auto":
        return settings.dtype
    if model.is_linear(settings):
        return "float64"
    parameters = [] if model.module is None else model.module.parameters()
    return "float64" if any(parameter.dtype == torch.float64 for parameter in parameters) else "float32"


def with_precision(model: Blueprint, settings: Settings) -> Settings:
    """A frozen bfloat16 base would double in size in float32, so by default it computes in its own type."""
    if settings.precision != "auto":
        return settings
    narrow = settings.dtype == "auto" and casting.has_bfloat16_base(model.module)
    return settings.changed(
        precision="bf16" if narrow and dtype_name(model, settings) == "float32" else "float32"
    )


def build_module(
    model: Blueprint,
    settings: Settings,
    encoding: Encoding,
    outputs: int,
    cast: bool,
    keep_base: bool = False,
) -> nn.Module:
    """Build the module, and convert it to the run's dtype if ``cast`` is set.

    A network that is built here, rather than passed as a module, is always converted. ``keep_base`` leaves
    frozen bfloat16 layers in bfloat16.
    """
    module = model.build(settings, encoding, outputs)
    if cast or (model.module is None and not model.is_linear(settings)):
        casting.cast(module, getattr(torch, dtype_name(model, settings)), keep_base)
    return module


def data_options(model: Blueprint, settings: Settings) -> DataOptions:
    module, loss = model.module, settings.loss
    task: Any = ("raw" if model.is_users else "auto") if callable(loss) else _TASKS[loss]
    binary = loss == "logistic" or (isinstance(module, nn.Linear) and module.out_features == 1)
    own_network = model.is_users and model.name != "linear"
    return DataOptions(
        **{
            name: getattr(settings, name)
            for name in (*READING, "target", "categorical", "text", "weight", "offset")
        },
        drop=settings.drop if settings.group_column is None else (*settings.drop, settings.group_column),
        most_words=DataOptions.most_words if model.is_linear(settings) else _WORDS_OF_A_NETWORK,
        task=task,
        holdout=settings.holdout,
        seed=settings.seed,
        dtype=dtype_name(model, settings),
        keep_class_indices=module is not None and not binary and not isinstance(module, Linear),
        keep_integer_features=own_network and _looks_up_rows(module),
        several_labels=(own_network and loss == "cross-entropy")
        or (model.name != "linear" and loss == "logistic"),
    )


def _looks_up_rows(module: nn.Module | None) -> bool:
    """Whether integer features may be indices. Only a plain layer stack without embeddings rules it out."""
    if not isinstance(module, nn.Sequential | nn.Linear):
        return True
    return any(isinstance(layer, nn.Embedding | nn.EmbeddingBag) for layer in module.modules())


def train_and_test(job: Job, loaded: Loaded, layout: Layout, group: Group) -> tuple[Rows, Rows | None]:
    seed = job.settings.seed
    if isinstance(loaded.train.features, WholeBatches):
        test: Any = None if loaded.test is None else loaded.test.features
        return loaded.train.features, test

    def rows_of(shard: Shard, shuffle: bool) -> Rows:
        if shard.targets is None:
            return DatasetRows(shard, layout, seed)
        return StoredRows(shard, layout, seed, shuffle)

    method = methods.METHODS[methods.choose(job.settings, layout.linear)]
    train = rows_of(loaded.train, method.slices and job.drawing is None)
    if job.drawing is not None:
        block = partial(job.drawing.block, loaded.encoding, job.options)
        train = OnlineRows(block, train, layout, group.rank, group.size)
    return train, None if loaded.test is None else rows_of(loaded.test, False)
