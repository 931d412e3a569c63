"""Time and peak memory of reading generated files, beside scikit-learn's LIBSVM reader.

Memory is measured in a new process for each file, since a process keeps much of what it has freed.
"""

import argparse
import json
import multiprocessing
import os
import statistics
import tempfile
import threading
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import openpyxl
import psutil
import pyarrow as pa
import scipy.sparse
from pyarrow import csv, parquet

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


def _table(path: Path, rows: int) -> pa.Table:
    """The CSV file's table."""
    write_csv(path, _TILE)
    return pa.concat_tables([csv.read_csv(pa.BufferReader(path.read_bytes()))] * max(rows // _TILE, 1))[:rows]


def write_parquet(path: Path, rows: int) -> None:
    parquet.write_table(_table(path, rows), path, row_group_size=100_000, use_dictionary=["kind", "label"])


def write_arrow(path: Path, rows: int) -> None:
    table = _table(path, rows)
    with pa.ipc.new_file(path, table.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
        writer.write_table(table)


def write_jsonl(path: Path, rows: int) -> None:
    _repeat(path, "", "".join(f"{json.dumps(row)}\n" for row in _table(path, _TILE).to_pylist()), rows)


def write_zip(path: Path, rows: int) -> None:
    write_csv(plain := path.with_suffix(".plain"), rows)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(plain, "rows.csv")
    plain.unlink()


def write_zstd(path: Path, rows: int) -> None:
    """A frame for each tile, or the repeats would compress to nothing."""
    write_csv(path, _TILE)
    header, tile = (
        pa.compress(part + b"\n", "zstd", True) for part in path.read_bytes()[:-1].split(b"\n", 1)
    )
    path.write_bytes(header + tile * (rows // _TILE))


def write_xlsx(path: Path, rows: int) -> None:
    table, book = _table(path, rows), openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [table.column_names, *zip(*table.to_pydict().values(), strict=True)]:
        sheet.append(row)
    book.save(path)


def write_embeddings(path: Path, rows: int) -> None:
    """Parquet with lists of 32 numbers."""
    tile = np.random.default_rng(0).normal(size=(_TILE, 32)).astype(np.float32)
    table = pa.table({"embedding": list(tile), "label": tile[:, 0] > 0})
    parquet.write_table(
        pa.concat_tables([table] * (rows // _TILE)), path, row_group_size=100_000, use_dictionary=False
    )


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
    "Parquet, lists": (".parquet", write_embeddings),
    "Arrow": (".arrow", write_arrow),
    "JSON Lines": (".jsonl", write_jsonl),
    "CSV in zip": (".zip", write_zip),
    "CSV in zstd": (".csv.zst", write_zstd),
    "Excel": (".xlsx", write_xlsx),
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
        # A sheet holds a million rows at most, and is slow to write.
        fewer = 40 if name == "Excel" else 1
        write(warm_up, _TILE // fewer)
        for rows in (size // fewer for size in sizes):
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
