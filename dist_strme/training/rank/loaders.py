"""Sets a rank up for data that comes in batches: its rows, the loss and the classes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme import frameworks, nested
from dist_strme.data import Encoding, Loaded, Shard
from dist_strme.data.loaders import LABEL_KEYS, Batched, Loader, Stream
from dist_strme.data.seeding import generators_restored
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.loaders.own_shards import OwnBatches, alone
from dist_strme.loaders.rows import Batch
from dist_strme.loaders.stream_parts import digest, units
from dist_strme.loaders.streams import EvaluationStream, StreamRows
from dist_strme.loaders.whole_batches import Dealing, LoaderRows, WholeBatches
from dist_strme.networks.forward import modes_kept
from dist_strme.networks.losses import Loss, make_loss
from dist_strme.networks.own_loss import OwnLoss
from dist_strme.networks.precision import Arithmetic
from dist_strme.permutation import mix
from dist_strme.training.job import Job


def load_batches(job: Job, group: Group) -> tuple[Loaded, Any]:
    """The data and the loss. Each shard covers all ranks' rows, with the batches as its ``features``."""
    settings, source, test, notes, warnings = job.settings, job.source, job.test, [], []
    if settings.holdout:
        if not isinstance(source, Loader):
            raise InputError("holdout needs rows that can be read by index. Pass test=... instead.")
        source, test = source.held_out(settings.holdout, mix(settings.seed, 6))
        notes.append(f"{len(test):,} rows are held out for testing.")
    dtype, integers = getattr(torch, job.options.dtype), job.options.keep_integer_features
    dealing = Dealing(group, dtype, settings.seed, settings.loss == "model", integers)
    own = job.source.own
    parts = _checked_parts(job, group)
    train = _rows(source, alone(dealing) if own else dealing, settings.micro_batch, parts)
    if parts > 1:
        # A loader without a batch size may begin each part with another number of rows.
        train.unit = group.gather(train.unit)[0]
    head = train.head()
    # Ranks with their own shards could infer different losses, so all use rank 0's.
    loss = group.gather(None if callable(found := _loss(job, head)) else found)[0] or found
    train.dealing, dealing = (replace(each, whole=loss == "model") for each in (train.dealing, dealing))
    fingerprint = _fingerprint(train) if job.durable else None

    if own:
        train, fingerprint = OwnBatches(train, group), " ".join(map(str, group.gather(fingerprint)))
    elif parts > 1:
        notes.append(
            f"The stream is read in {parts} parts, and a pass ends with the first. "
            "The result depends on their number, and not on that of the workers."
        )
    elif _differ(head, group) and isinstance(train, StreamRows) and not job.remote:
        train.keep_to_itself()
        notes.append(f"Each of the {group.size} ranks has a stream of its own, and trains on all of it.")
    elif _differ(head, group):
        warnings.append(
            "The workers got different first batches from the data, so the result depends on their number. "
            "Every worker must be given all the rows, and randomness must come from the global generators."
        )
    elif isinstance(train, StreamRows) and group.size > 1:
        notes.append("Every worker reads the whole stream. If it has shards, stream_parts divides them.")
    shard = _shard(train)
    if isinstance(train, StreamRows):
        notes.append(f"The training objective is that of the stream's first {shard.total:,} rows.")
    held: Any = None
    if test is not None:
        own = test.own or (own and bool(settings.holdout))
        held = _rows(test, alone(dealing) if own else dealing, settings.micro_batch, None)
        if isinstance(test, Stream) and group.size > 1 and not job.remote and _differ(held.head(), group):
            own, held.dealing = True, replace(dealing, group=Group(device=group.device))
        held = _shard(OwnBatches(held, group) if own else held)
    encoding = job.encoding or _encoding(job, train, head, loss, group)
    return Loaded(shard, held, encoding, fingerprint, notes, warnings), loss


def _checked_parts(job: Job, group: Group) -> int:
    parts, source = job.settings.stream_parts or 1, job.source
    if parts > 1 and isinstance(source, Stream) and group.size > 1 and not job.remote:
        first = next(units(source, job.settings.seed, 0), None)
        if len(set(group.gather(digest(first)))) > 1:
            raise InputError("With stream_parts every rank must pass the whole stream, and theirs differ.")
    return parts


def _differ(head: Batch, group: Group) -> bool:
    return len(set(group.gather(_digest([head])))) > 1


def _rows(source: Any, dealing: Dealing, micro_batch: int | None, parts: int | None) -> Any:
    """``parts`` is None for test data."""
    assert isinstance(source, Batched)
    if isinstance(source, Loader):
        return LoaderRows(source, dealing, micro_batch)
    assert isinstance(source, Stream)
    source = source if source.of_batches else replace(source, batch_size=micro_batch)
    return StreamRows(source, dealing, parts) if parts else EvaluationStream(source, dealing)


def _shard(rows: Any) -> Shard:
    return Shard(rows, None, 0, rows.head_rows() if isinstance(rows, StreamRows) else rows.total)


def _fingerprint(rows: WholeBatches) -> str:
    """Values are hashed only if reproducible: not for a stream, or randomness that the seed does not fix."""
    if not isinstance(rows, LoaderRows):
        return f"a stream in batches of {rows.unit}"
    digests = {_digest(rows.specimen()) for _ in range(2)}
    return f"{rows.total}-{rows.unit}-{digests.pop() if len(digests) == 1 else 'random'}"


def _digest(batches: list[Batch]) -> str:
    return digest([batch.collated for batch in batches])


def _loss(job: Job, head: Batch) -> Any:
    loss, module, targets = job.settings.loss, job.model.module, head.targets
    if loss == "auto" and module is not None:
        named = isinstance(head.collated, Mapping)
        takes_labels = named and frameworks.argument_names(module) & head.collated.keys() & set(LABEL_KEYS)
        if takes_labels or (frameworks.hugging_face_model(module) and (named or targets is None)):
            return "model"
    if callable(loss) or loss == "model":
        return loss
    if targets is None:
        raise InputError(
            "The rows have no labels: a batch is neither (inputs, labels) nor a dict with 'labels'. "
            'To train without any, pass loss="model" or batch_loss=function(model, batch).'
        )
    if not isinstance(targets, Tensor):
        raise InputError(
            f"A batch's labels must be one tensor, not a {type(targets).__name__}. "
            "Number the classes from 0, or pass a loss of your own."
        )
    if loss != "auto":
        return loss
    return "cross-entropy" if not targets.is_floating_point() or _are_classes(head) else "squared"


def _are_classes(batch: Batch) -> bool:
    """Whether there is one label a row, and it is a class index or 0.0 or 1.0."""
    labels = batch.targets
    if not isinstance(labels, Tensor) or labels.numel() != len(batch):
        return False
    return not labels.is_floating_point() or labels.unique().tolist() == [0, 1]


def _encoding(job: Job, rows: WholeBatches, head: Batch, loss: Any, group: Group) -> Encoding:
    """For a module of the user's own, the classes are found later; see ``with_classes``."""
    source: Any = job.source
    stacked = source.collate is torch.utils.data.default_collate or job.model.module is None
    shape = tuple(head.inputs.shape[1:]) if stacked and isinstance(head.inputs, Tensor) else ()
    outputs = head.targets[0].numel() if isinstance(head.targets, Tensor) and head.targets.ndim else 1
    if job.model.module is not None:
        return Encoding("raw", None, shape, outputs)
    if not shape and not job.model.is_users:
        raise InputError(f"The model {job.model.name} takes one tensor of inputs. Pass a module of your own.")
    if loss in ("squared", "poisson") or not _are_classes(head):
        return Encoding("raw", None, shape, outputs)
    largest = max((int(batch.targets.max()) for batch in rows.everything(len(head))), default=0)
    classes = max(1, *group.gather(largest)) + 1
    return Encoding("classification", list(range(classes)), shape, classes)


def with_classes(job: Job, module: nn.Module, loss: Any, loaded: Loaded) -> Encoding:
    """The encoding, with a class for each of the module's outputs if the module is a classifier."""
    rows: Any = loaded.train.features
    encoding, head = loaded.encoding, rows.head()
    if job.encoding or encoding.classes or loss not in ("cross-entropy", "logistic", "model"):
        return encoding
    single = isinstance(head.targets, Tensor) and head.targets.numel() == len(head)
    if not (_are_classes(head) or (single and loss != "model")):
        return encoding
    scorer: Loss = (
        OwnLoss(module, job.settings.batch_loss, None) if loss == "model" else make_loss(loss, None)
    )
    try:
        with modes_kept(module), generators_restored(), torch.no_grad():
            given = nested.mapped(torch.clone, scorer.given(head))
            arithmetic = Arithmetic(module, scorer.call, rows.device, job.settings.precision)
            with arithmetic.products():
                scores = scorer.scores(arithmetic.call(module.eval(), given), head)
    except Exception:  # The checks of the objective meet the same error, and explain it.
        return encoding
    if not isinstance(scores, Tensor) or not scores.ndim or len(scores) != len(head):
        return encoding
    width = scores[0].numel()
    if loss == "model" and width < 2:
        return encoding
    classes = max(width, 2)
    return replace(encoding, task="classification", classes=list(range(classes)), outputs=classes)
