"""Time and peak memory of reading generated files, beside scikit-learn's LIBSVM reader.

Memory is measured in a new process for each file, since a process keeps much of what it has freed.
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse

from dist_strme.data import DataOptions, load, open_source

_TILE = 10_000


def write_libsvm(path: Path, rows: int) -> None:
    """20 values a row, among 100,000 features."""
    rng = np.random.default_rng(0)
    indices = rng.integers(1, 5000, (_TILE, 20)).cumsum(axis=1).tolist()
    values = rng.normal(size=(_TILE, 20)).tolist()
    pairs = (" ".join(map("{}:{:.6g}".format, *row)) for row in zip(indices, values, strict=True))
    _repeat(path, "", "".join(f"{at % 2} {row}\n" for at, row in enumerate(pairs)), rows)


def write_csv(path: Path, rows: int) -> None:
    """20 numbers, a text column with 8 values, and a text label."""
    values = np.random.default_rng(0).normal(size=(_TILE, 20)).tolist()
    cells = (",".join(map("{:.6g}".format, row)) for row in values)
    header = ",".join([*(f"x{at}" for at in range(20)), "kind", "label\n"])
    _repeat(path, header, "".join(f"{row},k{at % 8},c{at % 3}\n" for at, row in enumerate(cells)), rows)


def write_parquet(path: Path, rows: int) -> None:
    """The same table, in row groups of 100,000."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    write_csv(path, _TILE)
    tiles = pa.concat_tables([csv.read_csv(path)] * (rows // _TILE))
    parquet.write_table(tiles, path, row_group_size=100_000, use_dictionary=["kind", "label"])


def write_npy(path: Path, rows: int) -> None:
    """30 features and a label, as float64."""
    tile = np.random.default_rng(0).normal(size=(_TILE, 31))
    tile[:, -1] = tile[:, 0] > 0
    np.save(path, np.tile(tile, (rows // _TILE, 1)))


def _repeat(path: Path, header: str, tile: str, rows: int) -> None:
    with path.open("w") as file:
        file.writelines([header, *[tile] * (rows // _TILE)])


WRITERS: dict[str, tuple[str, Callable[[Path, int], None]]] = {
    "LIBSVM": (".svm", write_libsvm),
    "CSV": (".csv", write_csv),
    "Parquet": (".parquet", write_parquet),
    "NumPy": (".npy", write_npy),
}


def ours(path: Path, dtype: str = "float32") -> int:
    """Reads, encodes and fingerprints the file as a run does. Returns the bytes of the shard."""
    options = DataOptions(dtype=dtype)
    shard = load(open_source(path, options), None, options).train
    features = shard.features
    sparse = scipy.sparse.issparse(features)
    arrays = [features.data, features.indices, features.indptr] if sparse else [features]
    return sum(array.nbytes for array in [*arrays, shard.targets])


def _measure(path: Path, warm_up: Path) -> tuple[float, int, int]:
    """The seconds, the bytes of the shard, and the peak memory above that of the idle process."""
    ours(warm_up)
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        began = time.perf_counter()
        size = ours(path)
        seconds = time.perf_counter() - began
    finally:
        done.set()
        watcher.join()
    return seconds, size, max(samples) - samples[0]


def growth_table(folder: Path, sizes: tuple[int, int]) -> None:
    print("| Format | Rows | File, MB | Seconds | MB/s | Shard, MB | Peak memory / shard |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, (suffix, write) in WRITERS.items():
        warm_up, path = folder / f"warm-up{suffix}", folder / f"rows{suffix}"
        write(warm_up, _TILE)
        for rows in sizes:
            write(path, rows)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, size, peak = pool.submit(_measure, path, warm_up).result()
            stored = path.stat().st_size / 1e6
            print(
                f"| {name} | {rows:,} | {stored:.0f} | {seconds:.2f} | {stored / seconds:.0f} "
                f"| {size / 1e6:.0f} | {peak / size:.2f} |",
                flush=True,
            )
        path.unlink()


def peer_table(paths: list[Path], repeats: int) -> None:
    from sklearn.datasets import load_svmlight_file

    print("| LIBSVM file | MB | dist-strme, s | scikit-learn, s | Times as fast |")
    print("|---|--:|--:|--:|--:|")
    for path in paths:
        readers = [lambda path: ours(path, "float64"), load_svmlight_file]
        times: list[list[float]] = [[], []]
        for _ in range(repeats):
            for reader, seconds in zip(readers, times, strict=True):
                began = time.perf_counter()
                reader(path)
                seconds.append(time.perf_counter() - began)
        own, peer = map(statistics.median, times)
        print(
            f"| {path.name} | {path.stat().st_size / 1e6:.1f} | {own:.3f} | {peer:.3f} | {peer / own:.1f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller files and fewer repeats")
    quick = parser.parse_args().quick
    sizes = (20_000, 200_000) if quick else (200_000, 2_000_000)
    real = os.environ.get("DIST_STRME_DATA")
    known = [Path(real, name) for name in ("a9a", "ijcnn1", "letter.scale")] if real else []
    with tempfile.TemporaryDirectory() as scratch:
        generated = Path(scratch, "generated")
        write_libsvm(generated, sizes[0] // 2)
        peer_table([*(path for path in known if path.exists()), generated], repeats=3 if quick else 5)
        print()
        growth_table(Path(scratch), sizes)


if __name__ == "__main__":
    main()
