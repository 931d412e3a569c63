"""Runs every solver on a task, keeping each finished run so that an interrupted benchmark goes on."""

import hashlib
import json
import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path

import torch

import dist_strme
from benchmarks.networks.solvers import GRIDS, LBFGS, SCHEDULE_FREE, STOCK, Peer, run_ours, run_peer
from benchmarks.networks.tasks import Point, Problem

Curve = list[Point]


@dataclass(frozen=True)
class Entry:
    peer: Peer
    tuned: bool
    curves: list[Curve]


@dataclass(frozen=True)
class Race:
    """Curves are by seed."""

    problem: Problem
    ours: list[Curve]
    entries: list[Entry]


def race(problem: Problem, seeds: int, search: float, folder: Path | None) -> Race:
    """``search`` is the share of the passes for which each point of a grid runs, on seed 0."""
    task, benchmark = problem.task, _digest(Path(__file__).with_name(n) for n in ("solvers.py", "tasks.py"))

    def kept(name: str, run: Callable[[], Curve]) -> Curve:
        key = f"{task.title} | {name} | {torch.get_num_threads()} threads | {problem.device}"
        file = None if folder is None else folder / f"{_hashed(key + benchmark + torch.__version__)}.json"
        if file is not None and file.exists():
            return [Point(*point) for point in json.loads(file.read_text())]
        print(key, file=sys.stderr, flush=True)
        curve = run()
        if file is not None:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.with_suffix(".partial").write_text(json.dumps([astuple(point) for point in curve]))
            file.with_suffix(".partial").replace(file)
        return curve

    def searched(peer: Peer) -> float:
        # L-BFGS has hardly begun after a few passes, and the small tasks can afford a whole run.
        least = 1 if not task.all_peers else 0.5 if peer.name == LBFGS else 0
        passes = math.ceil(task.passes * max(search, least))
        curve = kept(f"{peer.name}, {peer}, search {passes}", partial(run_peer, problem, peer, 0, passes, 1))
        return curve[-1].objective if math.isfinite(curve[-1].objective) else math.inf

    def entry(peer: Peer, tuned: bool) -> Entry:
        runs = {
            f"{peer.name}, {peer}, seed {s}": partial(run_peer, problem, peer, s, task.passes)
            for s in range(seeds)
        }
        return Entry(peer, tuned, [kept(*run) for run in runs.items()])

    entries = []
    for name in STOCK if task.all_peers else [SCHEDULE_FREE]:
        entries += [entry(STOCK[name], False), entry(min(GRIDS[name], key=searched), True)]
        if name == SCHEDULE_FREE:
            # Next to the main peer in time, so that both meet the machine in the same state.
            version = _digest(Path(dist_strme.__file__).parent.rglob("*.py"))
            ours = [
                kept(f"strme-kron {version}, seed {s}", partial(run_ours, problem, s)) for s in range(seeds)
            ]
    return Race(problem, ours, entries)


def _digest(files: Iterable[Path]) -> str:
    """Of the source that a run depends on."""
    return _hashed("".join(file.read_text() for file in sorted(files)))[:8]


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:20]
