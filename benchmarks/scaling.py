"""How training scales with workers and with rows. Prints the tables of docs/benchmarks/scaling.md.

python -m benchmarks.scaling [--quick]
"""

import argparse
import platform
from collections.abc import Iterable, Sequence

import torch

from benchmarks import scaling_rows, scaling_traffic, scaling_workers
from dist_strme.launch import machine
from dist_strme.launch.ray import connection


def show(title: str, caption: str, rows: Iterable[Sequence[object]]) -> None:
    head, *body = rows
    lines = (f"| {' | '.join(map(str, row))} |" for row in (head, ["---"] * len(head), *body))
    print(f"## {title}\n\n{caption}\n", *lines, "", sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    quick = parser.parse_args().quick
    print(
        f"Measured on {machine.cores()} {platform.machine()} cores with torch {torch.__version__} and gloo.\n"
    )
    with connection.private(workers=2):
        timings = scaling_workers.measure(quick)
        show("Two workers against one", *scaling_workers.table(timings))
        show("Ten times the rows", *scaling_rows.table(quick))
        traffic = scaling_traffic.measure(quick)
    show("Traffic of an iteration", *scaling_traffic.table(traffic))
    show("Projected time in collectives", *scaling_traffic.projected_seconds(traffic))


if __name__ == "__main__":
    main()
