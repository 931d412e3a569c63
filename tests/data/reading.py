"""Loading on several ranks, which are threads here, and comparing what was loaded."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from dist_strme.data import DataOptions, load, open_source, stream
from dist_strme.errors import InputError


def read(data, test=None, stored=None, **settings):
    options = DataOptions(**{"dtype": "float64", **settings})
    source = open_source(data, options)
    test = source.test if test is None else open_source(test, options)
    return load(source, test, options, encoding=stored)


def read_on(size, data, test=None, **settings):
    """What each rank loaded, or the ``InputError`` that it raised. A rank left waiting fails the test."""
    options = DataOptions(**{"dtype": "float64", **settings})
    source = open_source(data, options)
    test = source.test if test is None else open_source(test, options)
    barrier, slots = threading.Barrier(size, timeout=60), [b""] * size

    def run(rank):
        def gather(value):
            slots[rank] = pickle.dumps(value)
            barrier.wait()
            values = [pickle.loads(slot) for slot in slots]
            barrier.wait()
            return values

        parts = pickle.loads(pickle.dumps([each and each.part(rank, size) for each in (source, test)]))
        try:
            return load(*parts, options, rank, size, gather)
        except InputError as error:
            return error
        except threading.BrokenBarrierError:
            return None
        except BaseException:
            barrier.abort()
            raise

    with ThreadPoolExecutor(size) as pool:
        results = list(pool.map(run, range(size)))
    assert None not in results
    return results


def predicted(data, stored, **settings):
    """The features, the targets or None, and the count of unseen values."""
    batches = list(stream(data, stored, DataOptions(**{"dtype": "float64", **settings})))
    features = np.concatenate([dense(batch.features) for batch in batches])
    targets = None if batches[0].targets is None else np.concatenate([batch.targets for batch in batches])
    return features, targets, sum(batch.unseen for batch in batches)


def dense(features):
    return features.toarray() if scipy.sparse.issparse(features) else np.asarray(features)


def contents(shard):
    if shard.targets is None:
        return tuple(map(np.asarray, shard.features.take(np.arange(len(shard)))))
    return dense(shard.features), shard.targets


def assert_same_rows(actual, expected):
    for ours, theirs in zip(contents(actual), contents(expected), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def assert_same_on_any_ranks(data, sizes=(2, 3, 5), **settings):
    alone = read(data, **settings)
    for size in sizes:
        ranks = read_on(size, data, **settings)
        for loaded in ranks:
            assert not isinstance(loaded, InputError), loaded
            assert (loaded.encoding, loaded.fingerprint) == (alone.encoding, alone.fingerprint)
            assert (set(loaded.notes), set(loaded.warnings)) == (set(alone.notes), set(alone.warnings))
        for name in ("train", "test") if alone.test is not None else ("train",):
            whole, shards = getattr(alone, name), [getattr(loaded, name) for loaded in ranks]
            assert [shard.first for shard in shards] == [sum(map(len, shards[:at])) for at in range(size)]
            assert {shard.total for shard in shards} == {len(whole)}
            for parts, expected in zip(
                zip(*map(contents, shards), strict=True), contents(whole), strict=True
            ):
                np.testing.assert_array_equal(np.concatenate(parts), expected, strict=True)
    return alone
