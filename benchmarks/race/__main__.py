"""Prints the table of docs/benchmarks/race.md and draws its figure."""

import argparse
import math
import os
import sys
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks import devices
from benchmarks.race import ablation, results, tuning
from benchmarks.race.ours import run_ours
from benchmarks.race.peers import PEERS, run_peer
from benchmarks.race.set_aside import SET_ASIDE
from benchmarks.race.task import Task
from benchmarks.race.tasks import TASKS

KEPT = Path(__file__).parents[2] / "runs" / "benchmark" / "race"
_QUICK_ROWS = 32
_ALL = TASKS | SET_ASIDE


def main() -> None:
    parser = argparse.ArgumentParser(description="Time strme-kron to the test losses that its peers end at.")
    parser.add_argument(
        "tasks",
        nargs="*",
        default=list(_ALL),
        help=f"Default: all of {', '.join(_ALL)}. NAME@ROWS fixes every contestant's batch.",
    )
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    devices.add_option(parser)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument(
        "--tune", action="store_true", help="First tune the peers until no neighbour is better."
    )
    parser.add_argument("--bf16", action="store_true", help="No race: our loss in float32 and in bfloat16.")
    parser.add_argument(
        "--vary",
        nargs="+",
        type=ablation.change,
        metavar="NAME=VALUE,...",
        help="No race: our loss with other settings or constants. An empty one gives the defaults.",
    )
    parser.add_argument("--show", action="store_true", help=f"Run nothing, and show the runs kept in {KEPT}.")
    parser.add_argument(
        "--quick", action="store_true", help="Few rows and one seed: it only shows that all runs."
    )
    arguments = parser.parse_args()
    if unknown := {title.partition("@")[0] for title in arguments.tasks} - set(_ALL):
        parser.error(f"unknown task {min(unknown)}")
    if "DIST_STRME_DATA" not in os.environ:
        parser.error("set DIST_STRME_DATA to the folder of the real data sets")
    torch.set_num_threads(arguments.threads)
    folder = KEPT / "quick" if arguments.quick else KEPT if arguments.device == "cpu" else KEPT / "cuda"
    if arguments.vary:
        print(ablation.HEADING)
        for title in arguments.tasks:
            task = task_named(title, arguments.device)
            task = _shortened(task) if arguments.quick else task
            for row in ablation.rows(title, task, arguments.vary, arguments.seeds):
                print(row, flush=True)
        return

    if arguments.bf16:
        print("| Task | float32 | bf16 | Change |\n|---|--:|--:|--:|")
        for title in arguments.tasks:
            task = task_named(title, arguments.device)
            task = _shortened(task) if arguments.quick else task
            exact, rounded = (
                run_ours(replace(task, precision=p), 0, 1)[-1].loss for p in ("float32", "bf16")
            )
            print(f"| `{title}` | {exact:#.4g} | {rounded:#.4g} | {rounded / exact - 1:+.1%} |", flush=True)
        return

    for title in [] if arguments.show else arguments.tasks:
        task = task_named(title, arguments.device)
        for name in tuning.TUNED if arguments.tune else ():
            if name in arguments.peers:
                tuning.tune(title, name, lambda peer, task=task: run_peer(task, peer, seed=0)[-1].loss)
        # Keeps imports and the first use of each kernel off every contestant's clock.
        _race(title, _shortened(task), arguments.peers, 1, KEPT / "quick")
        if not arguments.quick:
            _race(title, task, arguments.peers, arguments.seeds, folder)

    kept = {title: results.kept(folder, title) for title in arguments.tasks}
    races = {title: curves for title, curves in kept.items() if results.OURS in curves}
    print(results.table(races, {(t, name): tuning.described(t, name) for t in races for name in PEERS}))
    if races:
        results.draw(races, folder / "race.png")
        print(f"\nThe curves are in {folder / 'race.png'}.")


def task_named(title: str, device: str = "cpu") -> Task:
    name, _, batch = title.partition("@")
    return replace(_ALL[name](), device=device, batch=int(batch) if batch else None)


def _race(title: str, task: Task, peers: list[str], seeds: int, folder: Path) -> None:
    """The contestants take turns within each seed, since the machine's speed drifts."""
    scores = 32 if task.passes * len(task.train[1]) >= 16 * len(task.test[1]) else 16
    tuned = [name for name in peers if name in tuning.TUNED]
    for seed in range(seeds):
        goal = math.inf
        for name in (*tuned, results.OURS, *(name for name in peers if name not in tuned)):
            if name == results.OURS:
                curve = run_ours(task, seed, scores, goal)
            else:
                curve = run_peer(task, tuning.best(title, name), seed, scores // 8)
                goal = min(goal, curve[-1].loss)
            print(f"{title}, {name}, seed {seed}: {curve[-1]}", file=sys.stderr, flush=True)
            results.keep(folder, title, name, seed, curve)


def _shortened(task: Task) -> Task:
    (X, y), (test_X, test_y) = task.train, task.test
    rows = slice(_QUICK_ROWS)
    return replace(task, train=(X[rows], y[rows]), test=(test_X[rows], test_y[rows]), passes=1)


if __name__ == "__main__":
    main()
