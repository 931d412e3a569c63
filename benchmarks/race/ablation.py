"""What a setting or a constant of ``strme-kron`` buys: the test loss with another value in its place."""

from collections.abc import Iterator
from contextlib import ExitStack
from statistics import mean
from unittest import mock

import torch

import dist_strme
from benchmarks.devices import now
from benchmarks.race.tasks import Task
from dist_strme.optimize.kron import blocks, layout, loop, metric, step

HEADING = "| Task | Change | Test loss | Each seed | Seconds |\n|---|---|--:|---|--:|"


def change(text: str) -> dict[str, float]:
    """From ``NAME=VALUE,NAME=VALUE``. A name in capitals is a constant's, and any other a setting's."""
    pairs = (part.split("=") for part in text.split(",") if part)
    return {name: int(value) if value.isdigit() else float(value) for name, value in pairs}


def rows(title: str, task: Task, changes: list[dict[str, float]], seeds: int) -> Iterator[str]:
    """Means over the seeds, at the peers' passes."""
    for values in changes:
        losses, seconds = zip(*(_run(task, seed, values) for seed in range(seeds)), strict=True)
        name = ", ".join(f"{name}={value:g}" for name, value in values.items()) or "none"
        each = ", ".join(f"{loss:.3f}" for loss in losses)
        yield f"| {title} | {name} | {mean(losses):.3f} | {each} | {mean(seconds):.1f} |"


def _run(task: Task, seed: int, values: dict[str, float]) -> tuple[float, float]:
    model, settings = task.start(seed), {"passes": task.passes, "threads": torch.get_num_threads()}
    with ExitStack() as patches:
        for name, value in values.items():
            if holders := [module for module in (blocks, layout, loop, metric, step) if name in vars(module)]:
                for module in holders:
                    patches.enter_context(mock.patch.object(module, name, value))
            else:
                settings[name] = value
        started = now()
        dist_strme.fit(model, task.train, loss="cross-entropy", seed=seed, device=task.device, **settings)
        seconds = now() - started
    return task.score(model), seconds
