"""Prints the tables of docs/networks.md and draws its figure."""

import argparse
import os
from pathlib import Path
from statistics import median

import torch

from benchmarks import devices
from benchmarks.networks.overhead import lsr1_and_bare_seconds
from benchmarks.networks.race import race
from benchmarks.networks.results import draw, table
from benchmarks.networks.solvers import GRIDS, run_ours, run_peer
from benchmarks.networks.tasks import TASKS, problem_of

ROOT = Path(__file__).parents[2]
KEPT = ROOT / "runs" / "benchmark" / "networks"


def main() -> None:
    parser = argparse.ArgumentParser(description="Time strme-kron to the objectives that its peers reach.")
    parser.add_argument("tasks", nargs="*", help=f"Default: all of {', '.join(TASKS)}.")
    parser.add_argument(
        "--quick", action="store_true", help="Few rows and one seed: it only shows that all runs."
    )
    parser.add_argument(
        "--search", type=float, default=0.2, help="Share of the passes for a point of a grid."
    )
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument(
        "--fresh", action="store_true", help=f"Neither use nor add to the runs kept in {KEPT}."
    )
    devices.add_option(parser)
    arguments = parser.parse_args()
    names, quick = arguments.tasks or list(TASKS), arguments.quick
    if unknown := set(names) - set(TASKS):
        parser.error(f"unknown task {min(unknown)}")
    if {"letter", "wine"} & set(names) and "DIST_STRME_DATA" not in os.environ:
        parser.error("set DIST_STRME_DATA to the folder of the real data sets, or leave out letter and wine")
    torch.set_num_threads(arguments.threads)
    seeds = 1 if quick else 3

    print(f"{seeds} seeds, {arguments.threads} threads, on {devices.described(arguments.device)}.\n")
    races = []
    for name in names:
        _warm_up(name, arguments.device)
        problem = problem_of(TASKS[name], quick, arguments.device)
        races.append(race(problem, seeds, arguments.search, None if quick or arguments.fresh else KEPT))
        print(table(races[-1]), end="\n\n", flush=True)
        if name == "sigmoid":
            times = [lsr1_and_bare_seconds(problem, seed) for seed in range(seeds)]
            ours, bare = (median(side) for side in zip(*times, strict=True))
            print(
                f"On this network {problem.task.passes} passes of `strme-lsr1` take {ours:.2f} s after the "
                f"warm-up, {ours / bare:.2f} times the {bare:.2f} s of a bare loop with the same gradients.\n"
            )
    if shown := [each for each in races if each.problem.task.all_peers]:
        path = KEPT / "curves.png"
        draw(shown, path)
        print(f"The curves are in {path.relative_to(ROOT)}.")


def _warm_up(name: str, device: str) -> None:
    """Keep imports and the first use of each kernel off every solver's clock."""
    problem = problem_of(TASKS[name], quick=True, device=device)
    run_ours(problem, 0)
    for grid in GRIDS.values():
        run_peer(problem, grid[0], 0, passes=1)


if __name__ == "__main__":
    main()
