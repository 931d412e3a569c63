"""Memory, traffic and time of strme-kron on a large network, beside AdamW with DDP and FSDP2. Needs Linux.

python -m benchmarks.sharding [--tables replicated overhead sharded sharded-steps] [--quick] [--device D]

On GPUs it needs four. It then measures their memory, and leaves out the traffic and the Ray workers' memory.
"""

import argparse
import os
import statistics
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from unittest import mock

import psutil
import torch
from torch import Tensor, nn

import dist_strme
from benchmarks import devices
from benchmarks.actors import on_workers
from benchmarks.scaling import show
from benchmarks.scaling_rows import forget_peak, peak, worker_peaks
from dist_strme.group import Group
from dist_strme.launch.ray import connection
from dist_strme.models.sharding import in_files, shard
from dist_strme.optim import STRME
from dist_strme.training.network.owners import Owners, Plan
from dist_strme.trust_region.optimizer import Iteration

RANKS, LARGE_BATCH, ROUNDS = 4, 4096, 5


@dataclass(frozen=True)
class Size:
    width: int = 1024
    depth: int = 18
    steps: int = 40
    batch: int = 128

    def network(self) -> nn.Module:
        torch.manual_seed(0)
        layers = [nn.Linear(self.width, self.width) for _ in range(self.depth)]
        # Torch's own start lets the gradient vanish in so many layers, and subnormal numbers are slow.
        for layer in layers:
            nn.init.normal_(layer.weight, std=self.width**-0.5)
        return nn.Sequential(
            *(part for layer in layers for part in (layer, nn.Tanh())), nn.Linear(self.width, 10)
        )

    def rows(self) -> tuple[Tensor, Tensor]:
        inputs = torch.randn(
            max(1024, 2 * self.batch), self.width, generator=torch.Generator().manual_seed(0)
        )
        return inputs, inputs[:, :10].argmax(1)

    @property
    def bytes(self) -> int:
        return 4 * (self.depth * self.width + 10) * (self.width + 1)


@dataclass(frozen=True)
class Cost:
    """Memory is the worst rank's, and traffic that of all ranks in a step. The unit is the size of x."""

    memory: float
    traffic: float
    seconds: float
    summary: dict | None


Train = Callable[[Size, Group], tuple[float, dict | None]]


def plain_step(size: Size, group: Group, strme: bool = False, sharded: bool = False) -> Callable[[int], None]:
    """Step k of a bare loop. Its model is built and sharded in the same way as our own."""
    inputs, labels = (part.to(group.device) for part in size.rows())
    if sharded:
        with in_files():
            model = size.network()
        shard(model, group, torch.float32, keep_base=False)
    else:
        model = size.network().to(group.device)
        model = nn.parallel.DistributedDataParallel(model) if group.size > 1 else model
    optimizer = STRME(model) if strme else torch.optim.AdamW(model.parameters(), 1e-4, fused=True)

    def step(k: int) -> None:
        rows = torch.arange(k * size.batch, (k + 1) * size.batch)[group.rank :: group.size] % len(labels)

        def closure() -> Tensor:
            optimizer.zero_grad()
            (loss := nn.functional.cross_entropy(model(inputs[rows]), labels[rows])).backward()
            return loss

        optimizer.step(closure)

    return step


def in_a_loop(size: Size, group: Group, **options: bool) -> tuple[float, None]:
    step, started = plain_step(size, group, **options), devices.now()
    for k in range(size.steps):
        step(k)
    return devices.now() - started, None


def ours(size: Size, group: Group, folder: bool = False, **machines: int) -> tuple[float, dict]:
    settings = {"b0": size.batch, "max_batch": size.batch, "max_iterations": size.steps, "monitor_every": 0}
    with tempfile.TemporaryDirectory() as name:
        writing = {"out": name, "checkpoint_every": 5} if folder else {}
        result = dist_strme.fit(
            size.network if "shard_weights" in machines else size.network(),
            size.rows(),
            threads=1,
            device=group.device.type,
            **settings,
            **writing,
            **machines,
        )
        saves = 1 + max(
            (int(file[11:17]) for file in os.listdir(name) if file.startswith("checkpoint")), default=0
        )
    blocked = {"blocked": result.checkpoint_seconds / saves}
    return result.train_seconds, result.phase_seconds | blocked


def cost(train: Train, size: Size, ranks: int, device: str) -> Cost:
    """In new processes, after a small run that loads the code."""

    def work(group: Group) -> Cost:
        train(replace(size, width=200, depth=2, steps=2), group)
        idle, first = forget_peak(), _sent(group)
        seconds, summary = train(size, group)
        used = torch.cuda.max_memory_allocated() if device == "cuda" else peak(os.getpid()) - idle
        memory, second = max(group.gather(used)), _sent(group)
        # What a run sends once, at its start and its end, drops out of the difference.
        train(replace(size, steps=1), group)
        traffic = (second - first) - (_sent(group) - second)
        return Cost(memory / size.bytes, traffic / (size.steps - 1) / size.bytes, seconds, summary)

    return on_workers(ranks, work, device)


def _sent(group: Group) -> int:
    group.gather(None)
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def memory_on_ray(size: Size) -> float:
    """Ray's workers also hand their checkpoints and the weights to the driver."""
    peaks = []
    for each in (replace(size, width=200, depth=2), size):
        with worker_peaks(RANKS) as found:
            ours(each, Group(), workers=RANKS, max_restarts=0)
        peaks.append(max(found.values()))
    return (peaks[1] - peaks[0]) / size.bytes


def beside_fsdp(size: Size, device: str) -> None:
    trains = partial(in_a_loop, sharded=True), partial(ours, shard_weights=True)
    peer, own = (cost(train, size, RANKS, device) for train in trains)
    figures = {"The worst rank's peak memory": (peer.memory, own.memory)}
    if device == "cpu":
        figures[f"Sent in a step by all {RANKS} ranks"] = peer.traffic, own.traffic
    show(
        "Sharded weights",
        f"The same network on {RANKS} ranks, for {size.steps} steps of {size.batch} rows.",
        [["", "FSDP2 with AdamW", "`strme-kron`", "Ratio"]]
        + [[name, f"{a:.1f}", f"{b:.1f}", f"{b / a:.2f}"] for name, (a, b) in figures.items()],
    )


def steps_beside_fsdp(size: Size, device: str) -> None:
    """The machine's speed drifts over a whole run, so one step of the peer follows each of ours."""

    def seconds(size: Size, group: Group) -> list[tuple[float, float]]:
        peer_step, own_step, found = plain_step(size, group, sharded=True), Owners.step, []

        def ended() -> float:
            group.gather(devices.now())
            return devices.now()

        def both(owners: Owners, plan: Plan) -> Iteration:
            started = devices.now()
            iteration, between = own_step(owners, plan), ended()
            peer_step(len(found))
            found.append((ended() - between, between - started))
            return iteration

        with mock.patch.object(Owners, "step", both):
            ours(size, group, shard_weights=True)
        return found

    steps = on_workers(RANKS, lambda group: [seconds(s, group) for s in (Size(200, 2, 2), size)][1], device)
    peer, own = map(statistics.mean, zip(*steps, strict=True))
    ratios = [own / peer for peer, own in steps]
    print(
        f"A sharded step of {size.batch} rows takes {own:.1f} s, and {peer:.1f} s with AdamW: "
        f"{own / peer:.2f} times as long over {size.steps} steps. "
        f"Single steps range from {min(ratios):.2f} to {max(ratios):.2f}.\n"
    )


def beside_a_bare_loop(size: Size, device: str) -> None:
    """The two take turns in one process, after a round that loads the code."""

    def work(group: Group) -> list[float]:
        trains = ours, partial(in_a_loop, strme=True)
        rounds = [[train(each, group)[0] for train in trains] for each in [Size(200, 2, 2), *[size] * ROUNDS]]
        return sorted(own / bare for own, bare in rounds[1:])

    ratios = on_workers(1, work, device)
    print(
        f"In one process `fit` takes {statistics.median(ratios):.2f} times as long as `optim.STRME` in a "
        f"bare loop, in the median of {ROUNDS} rounds that range from {ratios[0]:.2f} to {ratios[-1]:.2f}.\n"
    )


def beside_ddp(size: Size, device: str) -> None:
    peer, alone, writing = (
        cost(train, size, 1, device) for train in (in_a_loop, ours, partial(ours, folder=True))
    )
    ddp, sharded = (cost(train, size, RANKS, device) for train in (in_a_loop, ours))
    on_ray = memory_on_ray(size) if device == "cpu" else None
    assert writing.summary is not None and sharded.summary is not None
    figures = {
        "Peak memory, one process": (peer.memory, alone.memory),
        "The same, writing a run folder": (peer.memory, writing.memory),
        f"The worst of {RANKS} ranks, as under torchrun": (ddp.memory, sharded.memory),
        f"The worst of {RANKS} Ray workers": (ddp.memory, on_ray),
        f"Sent in a step by all {RANKS} ranks": (ddp.traffic, sharded.traffic if device == "cpu" else None),
        "Seconds, one process": (peer.seconds, alone.seconds),
        f"Seconds, {RANKS} ranks": (ddp.seconds, sharded.seconds),
    }
    show(
        "A large network",
        f"{size.depth} layers of {size.width} × {size.width}, {size.steps} steps of {size.batch} rows, "
        "one thread a rank. "
        f"Memory and traffic count in the parameters' size, {size.bytes / 1e6:.0f} MB. "
        f"A checkpoint holds one process up for {writing.summary['blocked']:.2f} s. On {RANKS} ranks, "
        f"{sharded.summary['coordinator'] / sharded.seconds:.2%} of the time is the coordinator's alone.",
        [["", "AdamW", "`strme-kron`", "Ratio"]]
        + [
            [name, f"{a:.1f}", f"{b:.1f}", f"{b / a:.2f}"]
            for name, (a, b) in figures.items()
            if b is not None
        ],
    )


def main() -> None:
    tables = {"replicated": beside_ddp, "overhead": beside_a_bare_loop, "sharded": beside_fsdp}
    tables["sharded-steps"] = steps_beside_fsdp
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    devices.add_option(parser)
    arguments = parser.parse_args()
    for name in arguments.tables:
        size = Size(steps=24, batch=LARGE_BATCH) if name.startswith("sharded") else Size()
        with connection.private(workers=RANKS):
            tables[name](Size(256, 4, 4) if arguments.quick else size, arguments.device)


if __name__ == "__main__":
    main()
