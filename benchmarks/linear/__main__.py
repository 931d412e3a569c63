"""Prints the tables of docs/benchmarks/linear.md."""

import argparse
import math
import os
import statistics
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import replace

from benchmarks.linear import claims, parquet, problems
from benchmarks.linear.problems import Key
from benchmarks.linear.race import Standings, race
from benchmarks.linear.runner import Runner
from benchmarks.linear.solvers import FRAMES, OURS, PATHS, RIDGE, SPARSE

SETS = {
    "l2": (
        "a9a",
        "ijcnn1",
        "mushrooms",
        "reuters",
        "letter.scale",
        "mnist",
        "dense",
        "sparse",
        "zipf",
        "rare",
    ),
    "tiny": ("heart_scale", "german.numer"),
    "l1": ("a9a", "ijcnn1", "mushrooms", "reuters", "rare", "lasso-wide", "lasso-tall"),
    "text": ("sst2-counts", "sst2-tfidf"),
    "weak-l1": ("reuters",),
    "frames": tuple(claims.LEVELS),
    "parquet": tuple(parquet.MODELS),
    "path": ("german.numer", "mushrooms", "lasso-wide", "lasso-tall"),
    "busy": ("a9a", "reuters", "letter.scale", "dense"),
    "collectives": ("a9a", "reuters"),
}
# Under L2 a set with few zeros is timed in both forms, and counts in the one that is worse for us.
_DENSE_TOO = ("ijcnn1", "letter.scale", "german.numer", "heart_scale")
_CONTESTANTS = {
    "l2": RIDGE,
    "tiny": RIDGE,
    "text": RIDGE,
    "l1": SPARSE,
    "weak-l1": SPARSE,
    "frames": FRAMES,
    "path": PATHS,
}
_L1_SHARES = dict.fromkeys(("l1", "path", "collectives"), problems.L1_SHARE) | {"weak-l1": 0.001}
_GENERATED = (*problems.GENERATED, *claims.LEVELS, *parquet.MODELS)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time linear fits to a relative gap of 1e-6.")
    parser.add_argument("sets", nargs="*", help="Default: all of each table.")
    parser.add_argument("--tables", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--shrink", type=int, default=1, help="Divides the rows of the large sets.")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--device", default="cpu", help="Of dist-strme. The peers stay on the CPU.")
    parser.add_argument("--quick", action="store_true", help="--shrink 10 --rounds 1.")
    arguments = parser.parse_args()
    shrink, rounds = (10, 1) if arguments.quick else (arguments.shrink, arguments.rounds)
    chosen = {t: [name for name in SETS[t] if name in (arguments.sets or SETS[t])] for t in arguments.tables}
    names = {name for table in chosen.values() for name in table}
    if unknown := set(arguments.sets) - names:
        parser.error(f"unknown data set {min(unknown)}")
    if names - set(_GENERATED) and "DIST_STRME_DATA" not in os.environ:
        parser.error(f"set DIST_STRME_DATA to the folder of the real data sets, or name only {_GENERATED}")
    # These pin OpenBLAS to an old kernel or put OpenMP's threads to sleep, which would slow the peers.
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OMP_WAIT_POLICY"):
        os.environ.pop(variable, None)

    results: dict[Key, Standings] = {}
    for table, sets in chosen.items():
        forms = (False, True) if table in ("l2", "tiny") else (False,)
        keys = [
            Key(name, form, _L1_SHARES.get(table, 0.0), shrink, arguments.device)
            for name in sets
            for form in forms
            if not form or name in _DENSE_TOO
        ]
        if keys:
            print(f"\n## {table}\n")
        if keys and table in _CONTESTANTS:
            found = _times(table, keys, rounds)
            results |= {} if table == "path" else found
        elif keys and table == "parquet":
            _parquet(keys, rounds)
        elif keys:
            (_busy if table == "busy" else _collectives)(keys)
    if results:
        _memory(results)


def _load(key: Key) -> problems.Problem:
    problem = claims.generated(key.name, key.shrink) if key.name in claims.LEVELS else problems.load(key)
    return replace(problem, device=key.device)


def _times(table: str, keys: list[Key], rounds: int) -> dict[Key, Standings]:
    solvers, results = _CONTESTANTS[table], {}
    _heading(["Data", *solvers, "Best peer / ours"])
    for key in keys:
        results[key] = found = race(_load(key), solvers, rounds, table == "path")
        ratio = f"{found.ratio:.2f}" if found.ratio < math.inf else "–"
        _row(
            [
                _label(key),
                *(
                    "failed" if name in found.failed else _milliseconds(found.seconds.get(name))
                    for name in solvers
                ),
                ratio,
            ]
        )
    worst = [
        min(found.ratio for key, found in results.items() if key.name == name)
        for name in {k.name for k in keys}
    ]
    if table == "tiny":
        lag = max(found.seconds[OURS] - found.best_peer for found in results.values())
        print(f"\nOurs less the best peer is at most {1000 * lag:+.1f} ms.")
    elif ratios := [ratio for ratio in worst if ratio < math.inf]:
        print(f"\nGeometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}.")
    return results


def _parquet(keys: list[Key], rounds: int) -> None:
    _heading(["Model", "dist-strme", "Spark MLlib", "Spark / ours", "Our peak MB", "Spark's peak MB"])
    for name, ours, spark in parquet.race([key.name for key in keys], keys[0].shrink, rounds, keys[0].device):
        times = [_milliseconds(found and found.seconds) for found in (ours, spark)]
        peaks = [f"{found.peak_bytes / 1e6:,.0f}" if found else "–" for found in (ours, spark)]
        _row([name, *times, f"{spark.seconds / ours.seconds:.2f}" if spark else "–", *peaks])


def _busy(keys: list[Key]) -> None:
    """Ours at its default tolerance, alone and beside a spinning process for each core."""
    _heading(["Data", "ms alone", "ms on busy cores", "Slower by"])
    for key in keys:
        runner, spinners, means = Runner(OURS, _load(key)), [], []
        try:
            for count in (0, len(os.sched_getaffinity(0))):
                spinners += [
                    subprocess.Popen([sys.executable, "-S", "-c", "while True: pass"]) for _ in range(count)
                ]
                answers = [runner.fit(1e-7, 600, burst=True) for _ in range(4)]
                means.append(
                    statistics.mean(seconds for answer in answers[1:] if answer for seconds in answer[0])
                )
        finally:
            runner.close()
            for spinner in spinners:
                spinner.kill()
                spinner.wait()
        _row([key.name, *map(_milliseconds, means), f"{means[1] / means[0]:.1f}"])


def _collectives(keys: list[Key]) -> None:
    import dist_strme

    _heading(["Data", "Coefficients that are not 0", "Iterations", "Collectives", "MB through rank 0"])
    for key in keys:
        problem = _load(key)
        result = dist_strme.fit(
            "linear",
            (problem.X, problem.y),
            l1=problem.l1,
            l2=0,
            intercept=False,
            workers=2,
            device=key.device,
        )
        counts = int(result.model.weight.count_nonzero()), result.iterations, result.collectives
        _row([key.name, *map(str, counts), f"{result.bytes / 1e6:.1f}"])


def _memory(results: dict[Key, Standings]) -> None:
    print("\n## memory\n")
    _heading(
        ["Data", "Penalty", "Shape", "MB", "ms at the default tolerance", "Peak extra MB", "Over the data"]
    )
    for key, found in results.items():
        sizes = f"{found.shape[0]:,} × {found.shape[1]:,}", f"{found.data_bytes / 1e6:.1f}"
        peak = f"{found.peak_bytes / 1e6:.1f}", f"{found.peak_bytes / found.data_bytes:.2f}"
        _row(
            [
                _label(key),
                "L1" if key.l1_share else "L2",
                *sizes,
                _milliseconds(found.default_seconds),
                *peak,
            ]
        )


def _heading(cells: list[str]) -> None:
    _row(cells)
    print(f"|---{'|--:' * (len(cells) - 1)}|")


def _row(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _label(key: Key) -> str:
    return f"{key.name}, as an array" if key.as_array else key.name


def _milliseconds(seconds: float | None) -> str:
    if seconds is None or math.isinf(seconds):
        return "–" if seconds is None else "cut off"
    return f"{1000 * seconds:,.{1 if seconds < 0.1 else 0}f}"


if __name__ == "__main__":
    main()
