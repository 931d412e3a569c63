"""Tunes a peer's step, batch and weight decay at the full budget, and stores what it finds."""

import json
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.race.peers import ADAMW, MUON, PRODIGY, SCHEDULE_FREE, SOAP, Peer

TRIALS = Path(__file__).with_name("trials.json")
"""For each task and peer, every setting that was tried on seed 0: step, batch, decay and test loss."""
TUNED = (ADAMW, MUON, SOAP)
# The step and batch at which the search begins on a new task.
_FIRST = 0.004, 32
_STOCK_STEPS = {SCHEDULE_FREE: 0.0025, PRODIGY: 1.0}
# A smaller batch is slower, which would flatter us. So each halving must lower the loss by this factor.
_HALVING_GAIN = 1.005
_DIVERGED = 99.0
_DECAYS = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0)


def tried(task: str, name: str) -> dict[Peer, float]:
    rows = json.loads(TRIALS.read_text()).get(f"{task} {name}", [])
    return {Peer(name, *settings): loss for *settings, loss in rows}


def best(task: str, name: str) -> Peer:
    """A peer that runs untuned has its library's step, and AdamW's batch."""
    if name not in TUNED:
        return Peer(name, _STOCK_STEPS[name], best(task, ADAMW).batch)
    if losses := tried(task, name):
        return min(losses, key=lambda peer: losses[peer] * _HALVING_GAIN ** -math.log2(peer.batch))
    plain, _, batch = task.partition("@")
    if batch:
        return replace(best(plain, name), batch=int(batch))
    return Peer(name, *_FIRST) if name == ADAMW else replace(best(task, ADAMW), name=name)


def untried(task: str, name: str) -> list[Peer]:
    """Of the best setting and its neighbours. With none left, the peer is tuned."""
    leader, losses = best(task, name), tried(task, name)
    allowed = (
        peer for peer in (leader, *_neighbours(leader)) if "@" not in task or peer.batch == leader.batch
    )
    return [peer for peer in allowed if peer not in losses]


def described(task: str, name: str) -> str:
    state = "stock" if name not in TUNED else "search unfinished" if untried(task, name) else "tuned"
    return f"{best(task, name)}; {state}"


def tune(title: str, name: str, loss_of: Callable[[Peer], float]) -> None:
    """Goes on from the stored trials."""
    while waiting := untried(title, name):
        peer = waiting[0]
        loss = loss_of(peer)
        print(f"{title}, {name}, {peer}: {loss:.5g}", file=sys.stderr, flush=True)
        _store(f"{title} {name}", [peer.step, peer.batch, peer.decay, float(f"{min(_DIVERGED, loss):.5g}")])


def _neighbours(peer: Peer) -> Iterator[Peer]:
    at = _DECAYS.index(peer.decay)
    yield from (replace(peer, step=peer.step * factor) for factor in (2, 0.5))
    yield from (replace(peer, batch=batch) for batch in (peer.batch // 2, peer.batch * 2) if batch > 1)
    yield from (replace(peer, decay=decay) for decay in _DECAYS[at + 1 : at + 2] + _DECAYS[:at][-1:])


def _store(key: str, row: list[float]) -> None:
    trials = json.loads(TRIALS.read_text())
    trials.setdefault(key, []).append(row)
    lines = (f" {json.dumps(key)}: {json.dumps(rows)}" for key, rows in sorted(trials.items()))
    TRIALS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
