"""The time of an iteration on one and on two workers, beside DDP on the same model and batch."""

import statistics
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import nn

import dist_strme
from dist_strme.group import Group
from dist_strme.launch import machine
from dist_strme.launch.contract import Channel, Program, Resources
from dist_strme.launch.launcher import launch
from dist_strme.optimize.methods import AUTO_NETWORK

WIDTHS = (256, 512, 256, 10)
BATCH = 8192
WARM_UP = 3
DDP = "PyTorch DDP with SGD"

Table = tuple[str, list[list[object]]]


@dataclass(frozen=True)
class Timing:
    """Of one iteration: seconds on one and on two workers."""

    batch: int
    one: float
    two: float
    ratios: tuple[float, float] = (0.0, 0.0)


def network() -> nn.Module:
    torch.manual_seed(0)
    layers = [layer for sizes in pairwise(WIDTHS) for layer in (nn.Linear(*sizes), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def rows(count: int, features: int = WIDTHS[0], classes: int = WIDTHS[-1]) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    inputs = generator.standard_normal((count, features), dtype=np.float32)
    return inputs, (inputs[:, :classes] + generator.gumbel(size=(count, classes))).argmax(1)


def on_workers(workers: int, work: Callable[[Group], Any]) -> Any:
    """What ``work`` returns on rank 0 of a group of one-thread actors."""
    answers = []

    def program(group: Group, channel: Channel) -> None:
        answer = work(group)
        if group.rank == 0:
            channel.send(answer)

    class Collector:
        def program(self, rank: int, size: int) -> Program:
            return program

        def receive(self, event: Any) -> bool:
            answers.append(event)
            return False

        def stop_request(self) -> None:
            return None

        def warn(self, message: str) -> None:
            print(message, file=sys.stderr)

        def restarting(self, cause: str) -> None:
            raise RuntimeError(cause)

    launch(Collector(), Resources(workers, device="cpu", threads=1))
    return answers[0]


def as_under_torchrun(group: Group) -> AbstractContextManager[None]:
    """Within the block ``fit`` takes up the group that is there, which saves starting one."""
    place = {"RANK": group.rank, "WORLD_SIZE": group.size, "MASTER_ADDR": machine.LOOPBACK, "MASTER_PORT": 0}
    return machine.environment({name: str(value) for name, value in place.items()})


def measure(quick: bool) -> dict[str, Timing]:
    """Each method's round with the median ratio, since a shared machine's speed drifts between runs."""
    batch, iterations, count = (BATCH // 8, 6, 1) if quick else (BATCH, 14, 3)
    rounds = [_round(batch, iterations) for _ in range(count)]
    ranked = {
        name: sorted((each[name] for each in rounds), key=lambda t: t.one / t.two) for name in rounds[0]
    }
    return {
        name: replace(
            timings[count // 2], ratios=(timings[0].one / timings[0].two, timings[-1].one / timings[-1].two)
        )
        for name, timings in ranked.items()
    }


def _round(batch: int, iterations: int) -> dict[str, Timing]:
    timings = {method: _ours(method, batch, iterations) for method in (AUTO_NETWORK, "strme-lsr1")}
    ddp = (on_workers(workers, lambda group: _ddp(group, batch, iterations)) for workers in (1, 2))
    return timings | {DDP: Timing(batch, *ddp)}


def table(timings: dict[str, Timing]) -> Table:
    parameters = sum(parameter.numel() for parameter in network().parameters())
    caption = (
        f"A {'-'.join(map(str, WIDTHS))} network ({parameters:,} parameters), {timings[DDP].batch:,} rows an "
        "iteration, one thread a worker; the median iteration of the median round."
    )
    body: list[list[object]] = [
        [
            name,
            f"{t.one * 1e3:.0f} ms",
            f"{t.two * 1e3:.0f} ms",
            f"{t.one / t.two:.2f}",
            "{:.2f} to {:.2f}".format(*t.ratios),
        ]
        for name, t in timings.items()
    ]
    return caption, [["Method", "1 worker", "2 workers", "Ratio", "Over the rounds"], *body]


def _ours(method: str, batch: int, iterations: int) -> Timing:
    data, sizes = (
        rows(4 * batch),
        {"b0": batch, "max_batch": batch, "max_iterations": iterations, "warmup": 0},
    )
    one, two = (
        dist_strme.fit(
            network(), data, method=method, workers=n, threads=1, device="cpu", monitor_every=0, **sizes
        )
        for n in (1, 2)
    )
    medians = (float(np.median(np.diff([r.seconds for r in run.history])[WARM_UP:])) for run in (one, two))
    return Timing(batch, *medians)


def _ddp(group: Group, batch: int, iterations: int) -> float:
    model = nn.parallel.DistributedDataParallel(network())
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    inputs, labels = map(torch.from_numpy, rows(batch // group.size))
    seconds = []
    for _ in range(iterations):
        started = time.perf_counter()
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[WARM_UP:])
