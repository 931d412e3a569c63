"""What a larger sample buys, and what that would make of the time to a loss on many GPUs."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from unittest import mock

from torch import Tensor, nn

import dist_strme
from benchmarks.race.tasks import TASKS
from benchmarks.scaling_workers import Table
from dist_strme.optimize.kron import constants
from dist_strme.training.events import Scores
from dist_strme.training.rank.monitor import Monitor

GPUS = (8, 64, 512)
LOSS = 2.0
# Assumed: a transformer, the tokens that fill a GPU, its useful speed, and the time to launch a kernel.
PARAMETERS, TOKENS, FLOPS, LAUNCH = 124e6, 4096, 200e12, 5e-6
BLOCKS = 50


@dataclass(frozen=True)
class Link:
    """An assumed interconnect: seconds a hop, and bytes a second for each worker."""

    name: str
    latency: float
    bandwidth: float

    def seconds(self, collectives: float, size: float, workers: int) -> float:
        """NCCL reduces and broadcasts along a ring, so the latency grows with the number of ranks."""
        return collectives * (workers - 1) * self.latency + size / self.bandwidth


LINKS = (Link("25 Gb/s, 30 µs", 30e-6, 3.125e9), Link("400 Gb/s, 5 µs", 5e-6, 50e9))


def iterations_to_loss(quick: bool, device: str) -> dict[int, int]:
    """Of the race's GPT, with a first sample of two rows for each GPU."""
    if "DIST_STRME_DATA" not in os.environ:
        raise SystemExit("Set DIST_STRME_DATA to the folder of the real data sets.")
    task, loss = TASKS["gpt"](), 3.5 if quick else LOSS
    # The race's scorer on a few rows stands in for the monitor, which would go over all training rows.
    task, found = replace(task, device=device, test=(task.test[0][:125], task.test[1][:125])), {}
    for gpus in GPUS:
        model = task.start(0)

        def score(monitor: Monitor, x: Tensor, *_: object, model: nn.Module = model) -> Scores:
            return Scores(None, task.score(model), None, None)

        with mock.patch.object(Monitor, "scores", score):
            found[gpus] = dist_strme.fit(
                model,
                task.train,
                loss="cross-entropy",
                b0=2 * gpus,
                passes=20,
                device=device,
                monitor_every=0.02,
                callbacks=lambda record: record.test_loss is not None and record.test_loss <= loss,
            ).iterations
    return found


def operations_table(counts: dict[str, Counter[str]]) -> Table:
    caption = "Kernels of an iteration of a ResNet-18, with the stacks and buckets of a GPU."
    body: list[list[object]] = [[kind, n["operations"]] for kind, n in counts.items()]
    return caption, [["Iteration", "Operations"], *body]


def table(iterations: dict[int, int], counts: dict[str, Counter[str]], vectors: float) -> Table:
    """``vectors`` is an iteration's traffic, in the size of the parameters."""
    tested, renewing = 1 / constants.VALUES.test_every, 1 / constants.VALUES.renewal
    shares = {"untested": 1 - tested - renewing, "tested": tested, "renewing": renewing}
    launches = sum(share * counts[kind]["operations"] for kind, share in shares.items())
    work = 6 * PARAMETERS * TOKENS * (1 + tested / 3) / FLOPS + launches * LAUNCH

    def seconds(link: Link, gpus: int) -> float:
        return work + link.seconds(4 + 2 * min(gpus, BLOCKS), 4 * PARAMETERS * vectors, gpus)

    body: list[list[object]] = [[gpus, f"×{gpus // GPUS[0]}", iterations[gpus]] for gpus in GPUS]
    for link in LINKS:
        times = [iterations[gpus] * seconds(link, gpus) for gpus in GPUS]
        for row, gpus, time in zip(body, GPUS, times, strict=True):
            row.append(f"{seconds(link, gpus) * 1e3:.0f} ms; {time / times[0]:.2f}")
    caption = (
        "**A projection, not a measurement.** An iteration, and the time to the loss beside that on 8 GPUs."
    )
    return caption, [["GPUs", "Sample", "Iterations (measured)", *(link.name for link in LINKS)], *body]
