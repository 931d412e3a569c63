"""Prints the tables of docs/linear.md."""

import argparse
import math
import os
import statistics

from benchmarks.linear.problems import DENSE_TOO, RANKED, TINY
from benchmarks.linear.race import Standings, race
from benchmarks.linear.solvers import OURS, SOLVERS


def main() -> None:
    parser = argparse.ArgumentParser(description="Time linear fits to a relative gap of 1e-6.")
    parser.add_argument("sets", nargs="*", help=f"Default: all of {', '.join((*RANKED, TINY))}.")
    parser.add_argument("--quick", action="store_true", help="Smaller large sets, and one round.")
    arguments = parser.parse_args()
    names = arguments.sets or [*RANKED, TINY]
    if unknown := set(names) - {*RANKED, TINY}:
        parser.error(f"unknown data set {min(unknown)}")
    if set(names) - {"dense", "sparse"} and "DIST_STRME_DATA" not in os.environ:
        parser.error("set DIST_STRME_DATA to the folder of the real data sets, or name only dense and sparse")
    # These pin OpenBLAS to an old kernel, which would slow the peers.
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)

    results: dict[tuple[str, bool], Standings] = {}
    print(f"| Data | {' | '.join(SOLVERS)} | Best peer / ours |\n|---{'|--:' * (len(SOLVERS) + 1)}|")
    for name in names:
        for as_array in (False, True) if name in DENSE_TOO else (False,):
            results[name, as_array] = found = race(
                (name, as_array, arguments.quick), 1 if arguments.quick else 5
            )
            cells = " | ".join(_milliseconds(found.seconds.get(solver)) for solver in SOLVERS)
            print(f"| {_label(name, as_array)} | {cells} | {found.ratio:.2f} |", flush=True)

    ratios = [
        min(found.ratio for key, found in results.items() if key[0] == name) for name in names if name != TINY
    ]
    if ratios:
        print(f"\nGeometric mean {statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}.")
    if lags := [found.seconds[OURS] - found.best_peer for key, found in results.items() if key[0] == TINY]:
        print(f"On {TINY} ours less the best peer is {1000 * max(lags):+.1f} ms.")

    print(
        "\n| Data | Shape | MB | ms at the default tolerance | Peak extra MB | Over the data |\n"
        "|---|---|--:|--:|--:|--:|"
    )
    for key, found in results.items():
        print(
            f"| {_label(*key)} | {found.shape[0]:,} × {found.shape[1]:,} | {found.data_bytes / 1e6:.1f} "
            f"| {_milliseconds(found.default_seconds)} | {found.peak_bytes / 1e6:.1f} "
            f"| {found.peak_bytes / found.data_bytes:.2f} |"
        )


def _label(name: str, as_array: bool) -> str:
    return f"{name}, as an array" if as_array else name


def _milliseconds(seconds: float | None) -> str:
    if seconds is None or math.isinf(seconds):
        return "–" if seconds is None else "cut off"
    return f"{1000 * seconds:,.{1 if seconds < 0.1 else 0}f}"


if __name__ == "__main__":
    main()
