"""Makes the runs that the store lacks, one thread each."""

import functools
import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from sklearn.model_selection import train_test_split

import dist_strme
from benchmarks.paper.plan import LOGISTIC_SETS, Run
from benchmarks.paper.store import Store, Trace
from dist_strme.data import DataOptions, load, open_source


def complete(runs: list[Run], store: Store, jobs: int) -> None:
    missing = [run for run in runs if not store.has(run)]
    print(f"{len(runs) - len(missing)} of {len(runs)} runs are finished already.", file=sys.stderr)
    for count, (run, trace) in enumerate(zip(missing, _traces(missing, jobs), strict=True), 1):
        store.put(run, trace)
        outcome = f"objective {trace.objective[-1]:.6f}, {trace.stop_reason}, {trace.seconds:.1f} s"
        print(f"{count}/{len(missing)} {store.path(run).stem}: {outcome}", file=sys.stderr)


def _traces(runs: list[Run], jobs: int) -> Iterator[Trace]:
    if jobs == 1:
        yield from map(_train, runs)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        yield from pool.map(_train, runs)
    finally:
        pool.shutdown(cancel_futures=True)


def _train(run: Run) -> Trace:
    train, test = _rows(run.data)
    return Trace.of(
        dist_strme.fit(run.model, train, test=test, threads=1, device="cpu", **dict(run.settings))
    )


@functools.lru_cache(maxsize=1)
def _rows(name: str) -> tuple[Any, Any]:
    """Training and test rows. One 95/5 split serves all seeds, so that their spread is the method's own."""
    split = name in LOGISTIC_SETS
    options = DataOptions(task="classification", dtype="float64" if split else "float32")
    source = open_source(name, options)
    loaded = load(source, None if split else source.test, options, fingerprint=False)
    train = loaded.train.features, loaded.train.targets
    if loaded.test is not None:
        return train, (loaded.test.features, loaded.test.targets)
    features, test_features, targets, test_targets = train_test_split(*train, test_size=0.05, random_state=0)
    return (features, targets), (test_features, test_targets)
