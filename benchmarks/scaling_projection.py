"""What a larger sample buys, and what that would make of the time to a loss on many GPUs."""

import math
import os
from collections import Counter
from dataclasses import dataclass, replace
from unittest import mock

from torch import Tensor, nn

import dist_strme
from benchmarks.race.tasks import TASKS
from benchmarks.scaling_workers import Table
from dist_strme.optim import constants
from dist_strme.training.events import Scores
from dist_strme.training.rank.monitor import Monitor

GPUS = (8, 64, 512)
LOSS = 2.0
# Assumed: the tokens that fill a GPU, its useful speed, and the time to launch a kernel.
TOKENS, FLOPS, LAUNCH = 4096, 200e12, 5e-6
# Assumed: the parameters and matrices of a replicated transformer, and those of a sharded one with its units.
SMALL, SMALL_MATRICES = 124e6, 50
LARGE, LARGE_MATRICES, LARGE_UNITS = 7e9, 226, 33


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

    def work(parameters: float, matrices: int) -> float:
        return (
            6 * parameters * TOKENS * (1 + tested / 3) / FLOPS + launches * LAUNCH * matrices / SMALL_MATRICES
        )

    def replicated(link: Link, gpus: int) -> float:
        traffic = link.seconds(4 + 2 * min(gpus, SMALL_MATRICES), 4 * SMALL * vectors, gpus)
        return work(SMALL, SMALL_MATRICES) + traffic

    def sharded(link: Link, gpus: int) -> float:
        """FSDP2 gathers each unit twice and scatters its gradient, and a test gathers it once more.

        A matrix's gradient goes to one rank for the step, which comes back, and again for the factors.
        """
        rounds = 3 * math.ceil(LARGE_MATRICES / gpus)
        rings = link.seconds(4 + (3 + tested) * LARGE_UNITS, (3 + tested) * 4 * LARGE * (1 - 1 / gpus), gpus)
        exchanges = rounds * link.seconds(1, 4 * LARGE / LARGE_MATRICES, 2)
        return work(LARGE, LARGE_MATRICES) + rings + exchanges

    body: list[list[object]] = []
    for name, seconds in (("124 million, replicated", replicated), ("7 billion, sharded", sharded)):
        for gpus in GPUS:
            body.append([name, gpus, f"×{gpus // GPUS[0]}", iterations[gpus]])
            for link in LINKS:
                time, first = (iterations[each] * seconds(link, each) for each in (gpus, GPUS[0]))
                body[-1].append(f"{seconds(link, gpus) * 1e3:,.0f} ms; {time / first:.2f}")
    caption = (
        "**A projection, not a measurement.** An iteration, and the time to the loss beside that on 8 GPUs."
    )
    heading = ["Parameters", "GPUs", "Sample", "Iterations (measured)", *(link.name for link in LINKS)]
    return caption, [heading, *body]
