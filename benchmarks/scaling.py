"""How training scales with workers and with rows. Prints the tables of docs/benchmarks/scaling.md.

python -m benchmarks.scaling [--quick] [--device D]
"""

import argparse
from collections.abc import Iterable, Sequence

from benchmarks import devices, operations, scaling_projection, scaling_rows, scaling_traffic, scaling_workers
from dist_strme.launch.ray import connection
from dist_strme.training.methods import AUTO_NETWORK

TABLES = ("workers", "rows", "projection")


def show(title: str, caption: str, rows: Iterable[Sequence[object]]) -> None:
    head, *body = rows
    lines = (f"| {' | '.join(map(str, row))} |" for row in (head, ["---"] * len(head), *body))
    print(f"## {title}\n\n{caption}\n", *lines, "", sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--only", default="", help="the task of the first table whose name ends so")
    devices.add_option(parser)
    arguments = parser.parse_args()
    quick, tables, device = arguments.quick, arguments.tables, arguments.device
    print(f"Measured on {devices.described(device)}.\n")
    with connection.private(workers=2):
        if "workers" in tables:
            show("Two workers against one", *scaling_workers.table(quick, device, arguments.only))
        if "rows" in tables:
            show("Ten times the rows", *scaling_rows.table(quick, device))
        if "projection" not in tables:
            return
        traffic = scaling_traffic.measure(quick, device)
    show("Traffic of an iteration", *scaling_traffic.table(traffic))
    counts, iterations = operations.count(), scaling_projection.iterations_to_loss(quick, device)
    show("Operations", *scaling_projection.operations_table(counts))
    ours = next(each for each in traffic if each.method == AUTO_NETWORK)
    show("Projected time to a loss", *scaling_projection.table(iterations, counts, ours.bytes / ours.vector))


if __name__ == "__main__":
    main()
