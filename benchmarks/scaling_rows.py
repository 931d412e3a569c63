"""Time and memory of two workers as the data grows tenfold. Peaks are read from Linux's /proc."""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import dist_strme
from benchmarks.scaling_workers import Table, rows

BLOCK = 10_000
FEATURES = 32
SPARSE_WIDTH, SPARSE_VALUES = 140, 14
MB = 2**20


@dataclass(frozen=True)
class Cost:
    load_seconds: float
    pass_seconds: float
    worker_bytes: int
    driver_bytes: int


def write_dense(folder: Path, count: int) -> tuple[Path, int]:
    """The path of ``count`` rows, and the bytes that they take in memory."""
    features, labels = rows(BLOCK, FEATURES, 2)
    for name, block in (("X", features.astype(np.float64)), ("y", labels)):
        with (folder / f"{name}.npy").open("wb") as file:
            header = np.lib.format.header_data_from_array_1_0(block) | {"shape": (count, *block.shape[1:])}
            np.lib.format.write_array_header_1_0(file, header)
            for _ in range(count // BLOCK):
                block.tofile(file)
    return folder / "X.npy", count * 8 * (FEATURES + 1)


def write_sparse(folder: Path, count: int) -> tuple[Path, int]:
    generator, step = np.random.default_rng(0), SPARSE_WIDTH // SPARSE_VALUES
    columns = generator.integers(step, size=(BLOCK, SPARSE_VALUES)) + step * np.arange(SPARSE_VALUES)
    labels = generator.normal(size=SPARSE_WIDTH)[columns].sum(1) + generator.logistic(size=BLOCK) > 0
    lines = (
        f"{int(y)} {' '.join(f'{c + 1}:1' for c in row)}\n" for y, row in zip(labels, columns, strict=True)
    )
    block = "".join(lines)
    with (folder / "rows.svm").open("w") as file:
        file.writelines(block for _ in range(count // BLOCK))
    return folder / "rows.svm", count * (12 * SPARSE_VALUES + 4 + 8)


def table(quick: bool, device: str) -> Table:
    counts = (20_000, 200_000) if quick else (500_000, 5_000_000)
    sampled = {"method": "strme-lsr1", "b0": 10_000, "max_batch": 10_000, "passes": 4}
    cases = [
        ("`.npy`, default method", write_dense, {}),
        ("`.npy`, strme-lsr1", write_dense, sampled),
        ("LIBSVM, default method", write_sparse, {}),
    ]
    body: list[list[object]] = []
    with tempfile.TemporaryDirectory() as name:
        for part, values in zip("Xy", rows(100, FEATURES, 2), strict=True):
            np.save(Path(name, part), values)
        idle = _cost(Path(name, "X.npy"), {"max_iterations": 2}, device).worker_bytes
        for title, write, settings in cases:
            costs = []
            for count in counts:
                path, size = write(Path(name), count)
                costs.append(cost := _cost(path, settings, device))
                used, shard = cost.worker_bytes - idle, size / 2
                times = f"{cost.load_seconds:.1f} s", f"{cost.pass_seconds * 1e3:.0f} ms"
                sizes = (f"{value / MB:,.0f} MB" for value in (shard, used, cost.driver_bytes))
                body.append([title, f"{count:,}", *times, *sizes, f"{used / shard:.2f}"])
            few, many = costs
            growth = (
                many.pass_seconds / few.pass_seconds,
                (many.worker_bytes - idle) / (few.worker_bytes - idle),
            )
            body.append(["", "growth", "", f"×{growth[0]:.1f}", "×10", f"×{growth[1]:.1f}", "", ""])
    caption = (
        f"Logistic regression on two workers with one thread each: {FEATURES} dense float64 features, or "
        f"{SPARSE_VALUES} values a row among {SPARSE_WIDTH}. Worker is the larger resident peak, less "
        f"the {idle / MB:.0f} MB of a worker with almost no data. Driver is its whole peak."
    )
    return caption, [["Data", "Rows", "Load", "A pass", "Shard", "Worker", "Driver", "Worker / shard"], *body]


@contextmanager
def worker_peaks(count: int) -> Iterator[dict[int, int]]:
    """Those of the first so many workers that start within the block, in bytes."""
    earlier, done = _workers(), threading.Event()
    peaks: dict[int, int] = {}

    def watch() -> None:
        # A peak only rises, so a look now and then is enough; more would take time from the workers.
        workers: set[int] = set()
        while not done.wait(0.05):
            workers = workers if len(workers) >= count else _workers() - earlier
            for pid in workers:
                with suppress(OSError, IndexError):
                    peaks[pid] = peak(pid)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def forget_peak() -> int:
    """Of this process. Returns its present size."""
    Path("/proc/self/clear_refs").write_text("5")
    return peak(os.getpid())


def _cost(path: Path, settings: dict[str, Any], device: str) -> Cost:
    forget_peak()
    with worker_peaks(2) as peaks:
        result = dist_strme.fit(
            "linear", path, workers=2, threads=1, device=device, monitor_every=0, **settings
        )
    return Cost(
        result.load_seconds, result.train_seconds / result.passes, max(peaks.values()), peak(os.getpid())
    )


def _workers() -> set[int]:
    found = set()
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if process.name().startswith("ray::Worker"):
                found.add(process.pid)
    return found


def peak(pid: int) -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0])
