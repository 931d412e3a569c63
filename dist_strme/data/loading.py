"""From a source to this rank's shards: read, hold out, agree on the encoding, encode, fingerprint."""

import hashlib
import json
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data.encoding import Encoding
from dist_strme.data.inputs import drained, encode_inputs, fit_inputs, joined
from dist_strme.data.labels import check_labels, encode_labels, fit_labels
from dist_strme.data.shard import DataOptions, Features, Gather, Shard
from dist_strme.data.source import Block, Cells, Items, Ranks, Reading, Source
from dist_strme.errors import InputError
from dist_strme.permutation import Permutation, mix

_HOLDOUT_STREAM = 0x686F6C64
if TYPE_CHECKING:
    from dist_strme.data.lazy import LazyItems

_HASHED_VALUES = 2**17


@dataclass
class Loaded:
    """What one rank holds. All but the shards is the same on every rank.

    Attributes:
        fingerprint: Of the training rows, if it was asked for.
        notes: What was decided on the user's behalf.
    """

    train: Shard
    test: Shard | None
    encoding: Encoding
    fingerprint: str | None
    notes: list[str]
    warnings: list[str]


def load(
    source: Source,
    test: Source | None,
    options: DataOptions,
    rank: int = 0,
    size: int = 1,
    gather: Gather | None = None,
    encoding: Encoding | None = None,
    fingerprint: bool = True,
) -> Loaded:
    """Read this rank's rows. Every rank calls it, with its ``part`` of each source.

    Pass ``test`` or a holdout, not both. A given ``encoding`` is used as it is. An ``InputError`` on any
    rank is raised on all.
    """
    with Ranks(rank, size, gather) as ranks:
        reading = Reading(options, ranks, encoding)
        train, held = _hold_out(_read(source, reading), reading)
        encoding = reading.encoding = encoding or _fit(train, held, source, reading)

        shard = _shard(train, encoding, reading, training=True)
        digest = fingerprint_of(shard, encoding, ranks) if fingerprint else None
        if test is not None:
            # The test rows follow the training rows' layout, so nothing is decided about them.
            held = _read(test, replace(reading, notes=[]))
        test_shard = _shard(held, encoding, reading, training=False) if held else None
        for each in (shard, test_shard):
            if each is not None and each.weights is not None:
                each.weights = _with_mean_one(each.weights, each.total, ranks)

        said = ranks.gather((reading.notes, reading.warnings))
        notes, warnings = (
            [*dict.fromkeys(text for part in side for text in part)] for side in zip(*said, strict=True)
        )
        return Loaded(shard, test_shard, encoding, digest, notes, warnings)


def _read(source: Source, reading: Reading) -> list[Block]:
    blocks = list(source.blocks(reading))
    for block in blocks:
        if block.labels is None:
            raise InputError(f"{source.name} has no labels. Pass (X, y), or a file that holds both.")
        check_labels(
            block.labels, block.where, block.inputs.layout if isinstance(block.inputs, Cells) else None
        )
        block.check_weights_and_offsets()
    if reading.ranks.place(sum(map(len, blocks)))[1] == 0:
        raise InputError(f"{source.name} is empty: it has no rows.")
    return [block for block in blocks if len(block)] or blocks[:1]


def _hold_out(blocks: list[Block], reading: Reading) -> tuple[list[Block], list[Block]]:
    options = reading.options
    if not options.holdout:
        return blocks, []
    first, total = reading.ranks.place(sum(map(len, blocks)))
    count = max(round(options.holdout * total), 1)
    if count >= total:
        raise InputError(f"--holdout {options.holdout:g} leaves none of the {total} rows to train on.")
    order = Permutation(total, mix(options.seed, _HOLDOUT_STREAM))
    train, held = [], []
    blocks.reverse()
    for block in drained(blocks):
        chosen = order.positions(np.arange(first, first + len(block))) < count
        train.append(block.select(~chosen))
        held.append(block.select(chosen))
        first += len(block)
    reading.note(f"{count:,} of {total:,} rows are held out for testing.")
    return train, held


def _fit(train: list[Block], held: list[Block], source: Source, reading: Reading) -> Encoding:
    inputs = fit_inputs(train, held, reading)
    task, classes, outputs = fit_labels(train, reading, inputs.layout, keep_floats=source.location is None)
    return Encoding(
        task,
        classes,
        inputs.input_shape,
        outputs,
        inputs.names,
        inputs.index_base,
        inputs.layout,
        train[0].label_column,
        train[0].image_table,
    )


def _shard(blocks: list[Block], encoding: Encoding, reading: Reading, training: bool) -> Shard:
    """Empties ``blocks``, so that the rows are not held twice."""
    options = reading.options
    targets = [_targets(block, encoding, options) for block in blocks]
    if encoding.classes is not None:
        _leave_out_strangers(blocks, targets, encoding.classes, reading, training)
    first, total = reading.ranks.place(sum(map(len, blocks)))
    weights = _concatenated([block.weights for block in blocks])
    offsets = _concatenated([block.offsets for block in blocks])

    features: Features
    unseen, inputs = 0, blocks[0].inputs
    if isinstance(inputs, Items):
        from dist_strme.data.lazy import LazyItems

        classes = None if encoding.classes is None else targets[0]
        features, labels = LazyItems(inputs, encoding, options, classes), None
    else:
        del inputs
        parts = []
        blocks.reverse()
        while blocks:
            part, count = encode_inputs(blocks.pop(), encoding, options)
            parts.append(part)
            unseen += count
        features, labels = joined(parts), joined(targets)

    if unseen := sum(reading.ranks.gather(unseen)):
        part_name = "training" if training else "test"
        kind = "categories" if encoding.layout else "feature indices"
        reading.warn(f"Values in the {part_name} rows that are ignored, as their {kind} are new: {unseen:,}.")
    return Shard(features, labels, first, total, weights, offsets)


def _concatenated(parts: list[NDArray[np.float64] | None]) -> NDArray[np.float64] | None:
    given = [part for part in parts if part is not None]
    return np.concatenate(given) if given else None


def _leave_out_strangers(
    blocks: list[Block], targets: list[NDArray[Any]], classes: list[Any], reading: Reading, training: bool
) -> None:
    """Drop test rows whose label is not a training class, since they have no loss.

    A few are taken for rare classes and get a warning. It is an error if any training row has such a label,
    if all test rows do, or if over a fifth of a separate test set does.
    """
    count, example = 0, ""
    for at, part in enumerate(targets):
        if part.min(initial=0) < 0:
            count, example = count + int((part < 0).sum()), example or blocks[at].where(int(part.argmin()))
            blocks[at], targets[at] = blocks[at].select(part >= 0), part[part >= 0]
    replies = reading.ranks.gather((count, sum(map(len, blocks)), example))
    strangers, others = sum(reply[0] for reply in replies), sum(reply[1] for reply in replies)
    if not strangers:
        return
    example = next(reply[2] for reply in replies if reply[2])
    known = f"the training classes ({', '.join(map(str, classes[:10]))}{', …' * (len(classes) > 10)})"
    if training:
        raise InputError(
            f"{example}: the label is none of {known}, so the data has changed since the run began."
        )
    if not others or (strangers > others / 4 and not reading.options.holdout):
        raise InputError(
            f"{example}: the label is none of {known}, as in {strangers:,} of {strangers + others:,} "
            "test rows. Write the labels the same way in both."
        )
    reading.warn(
        f"Test rows that are left out of the scores, as no training row has their label: {strangers:,}. "
        f"The first: {example}."
    )


def _targets(block: Block, encoding: Encoding, options: DataOptions) -> NDArray[Any]:
    assert block.labels is not None
    if not len(block) and encoding.task != "raw":
        shape = (0, encoding.outputs) if encoding.classes is None and encoding.outputs > 1 else (0,)
        return np.empty(shape, options.dtype if encoding.classes is None else np.int64)
    return encode_labels(block.labels, encoding, options.dtype, block.where)


def _with_mean_one(weights: NDArray[np.float64], rows: int, ranks: Ranks) -> NDArray[np.float64]:
    largest = max(ranks.gather(float(weights.max(initial=0))))
    if largest == 0:
        raise InputError("All weights are zero; at least one must be positive.")
    weights = weights / largest
    return weights * (rows / math.fsum(ranks.gather(float(weights.sum()))))


def fingerprint_of(shard: Shard, encoding: Encoding, ranks: Ranks) -> str:
    """A digest of the training data that does not depend on how its rows are divided between ranks.

    Each row is hashed together with its number and the hashes are added. It detects accidents, not forgery.
    Call it before the weights are scaled, since that rounds differently on different numbers of ranks.
    """
    features, arrays = shard.features, [shard.targets, shard.weights, shard.offsets]
    if isinstance(features, np.ndarray):
        hashes = _dense(features)
    elif isinstance(features, scipy.sparse.csr_array):
        hashes = _sparse(features)
    else:
        hashes = cast("LazyItems", features).hashes(shard.first, shard.total)
    for array in arrays:
        if array is not None:
            hashes = _mixed(hashes) + _dense(array)
    numbers = np.arange(shard.first, shard.first + len(hashes))
    total = sum(ranks.gather(int(_mixed(hashes + _keys(numbers)).sum()))) % 2**64
    fitted = [encoding.classes, encoding.input_shape, encoding.feature_names]
    scales = [(c.mean, c.scale) for c in encoding.layout.columns] if encoding.layout else None
    return hashlib.sha256(json.dumps([total, shard.total, fitted, scales]).encode()).hexdigest()[:32]


def _mixed(state: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The SplitMix64 finaliser."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def _keys(numbers: NDArray[Any]) -> NDArray[np.uint64]:
    """Odd hash keys: a product with an odd number, modulo 2**64, changes whenever the other factor does."""
    return _mixed(numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)) | np.uint64(1)


def _dense(array: NDArray[Any]) -> NDArray[np.uint64]:
    # Words of 64 bits would let two changes of sign cancel.
    words = array.reshape(len(array), math.prod(array.shape[1:])).view(f"u{min(array.itemsize, 4)}")
    return np.einsum("ij,j->i", words, _keys(np.arange(words.shape[1])), dtype=np.uint64)


def _sparse(matrix: scipy.sparse.csr_array) -> NDArray[np.uint64]:
    sums = np.zeros(matrix.shape[0] + 1, np.uint64)
    carried = np.zeros(1, np.uint64)
    for start in range(0, matrix.nnz, _HASHED_VALUES):
        span = slice(start, start + _HASHED_VALUES)
        words = matrix.data[span].view(f"u{matrix.data.itemsize}")
        running = np.cumsum(_mixed(words + _keys(matrix.indices[span]))) + carried
        ending = slice(
            *matrix.indptr.searchsorted(np.array([start, start + len(words)], matrix.indptr.dtype), "right")
        )
        sums[ending] = running[matrix.indptr[ending] - start - 1]
        carried = running[-1:]
    return np.diff(sums)
