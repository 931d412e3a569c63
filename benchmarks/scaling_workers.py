"""The time to a test loss on one and on two workers, beside DDP on the same model and batch."""

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import dist_strme
from dist_strme.group import Group
from dist_strme.launch import machine
from dist_strme.launch.contract import Channel, Program, Resources
from dist_strme.launch.launcher import launch
from dist_strme.optimize.methods import AUTO_NETWORK

WIDTHS = (256, 512, 256, 10)
BATCH = 8192
DDP = "PyTorch DDP with AdamW"

Table = tuple[str, list[list[object]]]


@dataclass(frozen=True)
class Run:
    seconds: float
    test_loss: float


@dataclass(frozen=True)
class Timings:
    """For each method and round, the runs on one and on two workers."""

    batch: int
    iterations: int
    rounds: dict[str, list[tuple[Run, Run]]]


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


def measure(quick: bool) -> Timings:
    """In rounds, since a shared machine's speed drifts between runs."""
    batch, iterations, count = (BATCH // 8, 6, 1) if quick else (BATCH, 30, 5)
    trainers = {AUTO_NETWORK: _ours, DDP: _ddp}
    rounds: dict[str, list[tuple[Run, Run]]] = {name: [] for name in trainers}
    for _ in range(count):
        for name, train in trainers.items():
            one, two = (on_workers(n, partial(_warm, train, batch, iterations)) for n in (1, 2))
            rounds[name].append((one, two))
    return Timings(batch, iterations, rounds)


def table(timings: Timings) -> Table:
    parameters = sum(parameter.numel() for parameter in network().parameters())
    caption = (
        f"A {'-'.join(map(str, WIDTHS))} network ({parameters:,} parameters), {timings.iterations} "
        f"iterations of {timings.batch:,} rows, one thread a worker. The seconds of training and the test "
        "loss that they reach, in the median round."
    )
    body: list[list[object]] = []
    for name, rounds in timings.rounds.items():
        ranked = sorted(rounds, key=_gain)
        middle, spread = ranked[len(ranked) // 2], f"{_gain(ranked[0]):.2f} to {_gain(ranked[-1]):.2f}"
        runs = (f"{run.seconds:.1f} s to {run.test_loss:.4f}" for run in middle)
        body.append([name, *runs, f"{_gain(middle):.2f}", spread])
    return caption, [["Method", "1 worker", "2 workers", "Ratio", "Over the rounds"], *body]


def _gain(runs: tuple[Run, Run]) -> float:
    return runs[0].seconds / runs[1].seconds


Trainer = Callable[[nn.Module, tuple[Tensor, Tensor], int, int, Group], float]


def _warm(train: Trainer, batch: int, iterations: int, group: Group) -> Run:
    """After a short run that loads the code."""
    inputs, labels = map(torch.from_numpy, rows(9 * batch))
    for steps in (2, iterations):
        seconds = train(model := network(), (inputs[batch:], labels[batch:]), batch, steps, group)
    with torch.no_grad():
        return Run(seconds, float(nn.functional.cross_entropy(model(inputs[:batch]), labels[:batch])))


def _ours(model: nn.Module, data: tuple[Tensor, Tensor], batch: int, steps: int, group: Group) -> float:
    sizes = {"b0": batch, "max_batch": batch, "max_iterations": steps}
    with as_under_torchrun(group) if group.size > 1 else nullcontext():
        return dist_strme.fit(model, data, threads=1, device="cpu", monitor_every=0, **sizes).train_seconds


def _ddp(model: nn.Module, data: tuple[Tensor, Tensor], batch: int, steps: int, group: Group) -> float:
    model = nn.parallel.DistributedDataParallel(model) if group.size > 1 else model
    optimizer, (inputs, labels) = torch.optim.AdamW(model.parameters(), fused=True), data
    started = time.perf_counter()
    for k in range(steps):
        own = torch.arange(k * batch, (k + 1) * batch)[group.rank :: group.size] % len(labels)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs[own]), labels[own]).backward()
        optimizer.step()
    return time.perf_counter() - started
