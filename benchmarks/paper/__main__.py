"""The command behind scripts/reproduce-paper."""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.paper import figures, measurements, running
from benchmarks.paper.plan import FULL, QUICK
from benchmarks.paper.store import Store
from dist_strme.errors import InputError

_ROOT = Path(__file__).parents[2]


def main() -> int:
    parser = argparse.ArgumentParser(
        "reproduce-paper",
        description="Run section 4 of the STRME paper, draw its figures and print the tables.",
    )
    parser.add_argument("--quick", action="store_true", help="one seed and short budgets")
    parser.add_argument(
        "--jobs", type=int, default=min(os.cpu_count() or 1, 4), help="runs at once, a thread each"
    )
    parser.add_argument(
        "--runs", type=Path, default=_ROOT / "runs/paper", help="where finished runs are kept"
    )
    parser.add_argument("--figures", type=Path, help="default: docs/figures, or RUNS/quick with --quick")
    options = parser.parse_args()
    if options.jobs < 1:
        parser.error(f"--jobs must be at least 1, not {options.jobs}")

    plan, store = QUICK if options.quick else FULL, Store(options.runs)
    try:
        running.complete(plan.runs(), store, options.jobs)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the finished runs.", file=sys.stderr)
        return 130
    folder = options.figures or (options.runs / "quick" if options.quick else _ROOT / "docs/figures")
    for path in figures.draw_all(plan, store, folder):
        print(f"Drew {path}", file=sys.stderr)
    print(measurements.tables(plan, store))
    return 0


if __name__ == "__main__":
    sys.exit(main())
