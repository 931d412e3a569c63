"""What a second worker gains, beside DDP on the same model with batches of the same mean size."""

import os
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice, pairwise, repeat
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler

import dist_strme
from benchmarks.actors import on_workers
from benchmarks.devices import now
from benchmarks.networks import tasks
from dist_strme.group import Group
from dist_strme.launch import torchrun
from dist_strme.training.events import Scores
from dist_strme.training.rank.monitor import Monitor

WIDTHS = (256, 512, 256, 10)
Table = tuple[str, list[list[object]]]


def network() -> nn.Module:
    torch.manual_seed(0)
    layers = [layer for sizes in pairwise(WIDTHS) for layer in (nn.Linear(*sizes), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def rows(count: int, features: int = WIDTHS[0], classes: int = WIDTHS[-1]) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    inputs = generator.standard_normal((count, features), dtype=np.float32)
    return inputs, (inputs[:, :classes] + generator.gumbel(size=(count, classes))).argmax(1)


def _generated() -> tuple[Tensor, ...]:
    return tuple(map(torch.from_numpy, rows(65_536)))


def _gpt2() -> nn.Module:
    from transformers import GPT2Config, GPT2LMHeadModel

    sizes = {"n_positions": 128, "n_embd": 128, "n_layer": 4, "n_head": 4}
    return GPT2LMHeadModel(GPT2Config(vocab_size=128, bos_token_id=0, eos_token_id=0, **sizes))


def _shakespeare() -> Any:
    import datasets

    text = np.frombuffer(Path(os.environ["DIST_STRME_DATA"], "shakespeare.txt").read_bytes(), np.uint8)
    windows = text[: len(text) // 128 * 128].reshape(-1, 128).astype(np.int64)
    return datasets.Dataset.from_dict({"input_ids": windows}).with_format("torch")


def _mnist() -> tuple[Tensor, Tensor]:
    return tasks.problem_of(tasks.TASKS["conv"], quick=False).train


@dataclass(frozen=True)
class Case:
    model: Callable[[], nn.Module]
    data: Callable[[], Any]
    iterations: int
    settings: dict[str, Any] = field(default_factory=dict)


CASES = {
    "`mlp`, 8,192 rows a step": Case(network, _generated, 20, {"b0": 8192, "max_batch": 8192}),
    "GPT-2 on a Hugging Face data set": Case(_gpt2, _shakespeare, 16),
    "`cnn` on MNIST": Case(tasks.TASKS["conv"].network, _mnist, 200),
    "`cnn` on MNIST, `strme-1st`": Case(tasks.TASKS["conv"].network, _mnist, 8, {"method": "strme-1st"}),
}


def table(quick: bool, device: str, only: str = "") -> Table:
    """In rounds, since a shared machine's speed drifts. Each has new processes, and so cold caches."""
    body: list[list[object]] = []
    for title, case in ((title, case) for title, case in CASES.items() if title.endswith(only)):
        work = partial(_round, case, 3 if quick else case.iterations)
        (batches, *_), ours, ddp = zip(
            *(on_workers(2, work, device) for _ in range(1 if quick else 3)), strict=True
        )
        body.append(
            [
                title,
                ", ".join(f"{count} × {size:,}" for size, count in Counter(batches).items()),
                *_cells(ours),
                *_cells(ddp),
            ]
        )
    caption = (
        "Seconds of training on one worker and on two, with one thread each. A gain is the median of the "
        "rounds, with their range. DDP runs fused AdamW for as many steps, on batches of our mean size."
    )
    return caption, [["Task", "Steps × rows", "Ours, s", "Our gain", "DDP, s", "Its gain"], *body]


def _round(
    case: Case, steps: int, group: Group
) -> tuple[list[int], tuple[float, float], tuple[float, float]]:
    """Rank 0 trains alone while rank 1 sleeps, and then both train together."""
    data, single = case.data(), Group(device=group.device)
    # Both ranks import the model's code now, and not while the other is timed.
    case.model()

    def alone(train: Callable[[Group], Any]) -> Any:
        group.gather(None)
        with torchrun.alone():
            return group.gather(train(single) if group.rank == 0 else None)[0]

    ours = partial(_ours, case, data, steps)
    (one, batches), (two, _) = alone(ours), ours(group)
    ddp = partial(_ddp, case, data, batches)
    return batches, (one, two), (alone(ddp), ddp(group))


def _cells(rounds: Sequence[tuple[float, ...]]) -> list[str]:
    gains = [one / two for one, two in rounds]
    one, two = (statistics.median(seconds) for seconds in zip(*rounds, strict=True))
    return [f"{one:.1f}; {two:.1f}", f"{statistics.median(gains):.2f} ({min(gains):.2f} to {max(gains):.2f})"]


def _ours(case: Case, data: Any, steps: int, group: Group) -> tuple[float, list[int]]:
    """The seconds and DDP's batches: those of any warm-up, and then the mean sample for each iteration."""
    settings = case.settings | {"threads": 1, "device": group.device.type}
    # The first run loads the code.
    for budget in ({"max_iterations": 2, "warmup": 0}, {"max_iterations": steps}):
        torch.manual_seed(0)
        # The run's last scores are off the clock, but would take longer than the run.
        with mock.patch.object(Monitor, "scores", lambda *_: Scores(None, None, None, None)):
            result = dist_strme.fit(case.model(), data, monitor_every=0, **budget, **settings)
    sampled, batch = sum(record.sample_size for record in result.history), result.settings["warmup_batch"]
    warm_up = [batch] * round(result.settings["warmup"] * result.rows / batch)
    return result.train_seconds, warm_up + [2 * round(sampled / steps / 2)] * steps


def _ddp(case: Case, data: Any, sizes: list[int], group: Group) -> float:
    for shares in ([size // group.size for size in each] for each in (sizes[:2], sizes)):
        torch.manual_seed(0)
        model = case.model().to(group.device)
        model = nn.parallel.DistributedDataParallel(model) if group.size > 1 else model
        optimizer = torch.optim.AdamW(model.parameters(), fused=True)
        if isinstance(data, tuple):
            own = torch.arange(sum(shares) * group.size)[group.rank :: group.size] % len(data[1])
            batches: Any = ((data[0][part], data[1][part]) for part in own.split(shares))
        else:
            loader = DataLoader(data, shares[0], sampler=DistributedSampler(data, group.size, group.rank))
            batches = islice(chain.from_iterable(repeat(loader)), len(shares))
        started = now()
        for each in batches:
            optimizer.zero_grad()
            _loss(model, each, group.device).backward()
            optimizer.step()
    return now() - started


def _loss(model: nn.Module, batch: Any, device: torch.device) -> Tensor:
    if isinstance(batch, tuple):
        return nn.functional.cross_entropy(model(batch[0].to(device)), batch[1].to(device))
    return model(tokens := batch["input_ids"].to(device), labels=tokens).loss
