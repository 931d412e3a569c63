"""What a setting or a constant of ``strme-kron`` buys: the test loss with another value in its place."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from statistics import mean
from unittest import mock

import torch

import dist_strme
from benchmarks.devices import now
from benchmarks.race.task import Task
from dist_strme.optim import constants
from dist_strme.record import Record

HEADING = (
    "| Task | Change | Test loss | Each seed | Seconds | Steps | Last sample |\n|---|---|--:|---|--:|--:|--:|"
)


def change(text: str) -> dict[str, float]:
    """From ``NAME=VALUE,NAME=VALUE``. A name in capitals is a constant's, and any other a setting's."""
    pairs = (part.split("=") for part in text.split(",") if part)
    values = {name: int(value) if value.isdigit() else float(value) for name, value in pairs}
    if any(name.isupper() and name.lower() not in asdict(constants.VALUES) for name in values):
        raise ValueError(text)
    return values


def rows(title: str, task: Task, changes: list[dict[str, float]], seeds: int) -> Iterator[str]:
    """Means over the seeds, at the peers' passes."""
    for values in changes:
        losses, seconds, ends = zip(*(_run(task, seed, values) for seed in range(seeds)), strict=True)
        name = ", ".join(f"{name}={value:g}" for name, value in values.items()) or "none"
        cells = title, name, f"{mean(losses):.4g}", ", ".join(f"{loss:.4g}" for loss in losses)
        yield f"| {' | '.join(cells)} | {mean(seconds):.1f} | {ends[0].iteration} | {ends[0].sample_size} |"


def _run(task: Task, seed: int, values: dict[str, float]) -> tuple[float, float, Record]:
    model, settings = task.start(seed), {"passes": task.passes, "threads": torch.get_num_threads()}
    settings |= {"b0": task.batch, "t0": 0} if task.batch else {}
    settings |= {name: value for name, value in values.items() if not name.isupper()}
    varied = replace(
        constants.VALUES, **{name.lower(): value for name, value in values.items() if name.isupper()}
    )
    with mock.patch.object(constants, "VALUES", varied):
        started = now()
        result = dist_strme.fit(
            model, task.train, loss=task.fit_loss, seed=seed, device=task.device, **settings
        )
        seconds = now() - started
    return task.score(model), seconds, result.history[-1]
