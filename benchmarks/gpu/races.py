"""The default method beside fused AdamW and torch's Muon, all in bfloat16 and on equal batches."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import torch
from torch.profiler import DeviceType, ProfilerActivity, profile

from benchmarks.gpu import tasks
from benchmarks.race.ours import run_ours
from benchmarks.race.peers import ADAMW, MUON, Peer, Point, run_peer
from benchmarks.race.results import OURS, lead

RACES = {"GPT": (tasks.gpt, 1e-3), "ResNet": (tasks.resnet, 3e-3)}
"""Each task, and the learning rate at which the search for its peers' best one begins."""
_SCORES, _PROFILED_STEPS, _KERNELS = 4, 8, 12


class Profile:
    """Is called after each step that follows a race, and returns True once it has seen enough of them."""

    def __init__(self, device: str) -> None:
        self._on_gpu, self._steps = device == "cuda", 0
        self._profiler = profile(activities=[ProfilerActivity.CPU, *[ProfilerActivity.CUDA] * self._on_gpu])

    def __call__(self) -> bool:
        self._steps += 1
        if self._steps == 1:
            self._profiler.start()
        elif self._steps > _PROFILED_STEPS:
            self._profiler.stop()
        return self._steps > _PROFILED_STEPS

    def figures(self) -> dict[str, Any]:
        """A host read makes the host wait for the GPU. On a processor, each read of a number counts."""
        events = self._profiler.key_averages()
        read = "cudaStreamSynchronize" if self._on_gpu else "aten::_local_scalar_dense"
        if self._on_gpu:
            kernels = (e for e in events if e.device_type == DeviceType.CUDA and not e.is_user_annotation)
            times = {e.key: e.self_device_time_total for e in kernels}
        else:
            times = {e.key: e.self_cpu_time_total for e in events}
        costliest = sorted(times, key=times.__getitem__, reverse=True)[:_KERNELS]
        return {
            "host_reads": sum(e.count for e in events if e.key == read) / _PROFILED_STEPS,
            "kernel_milliseconds": {name: times[name] / _PROFILED_STEPS / 1000 for name in costliest},
        }


def race(name: str, quick: bool, device: str) -> Iterator[dict[str, Any]]:
    """Yield all the contestants so far after each of them, so that a failure loses only one."""
    build, middle = RACES[name]
    task, batch = build(quick)
    task, found = replace(task, device=device, precision="bf16"), {}
    steps = task.passes * len(task.train[1]) / batch

    def measured(run: Callable[..., list[Point]]) -> dict[str, Any]:
        if device == "cuda":
            torch.cuda.reset_peak_memory_stats()
        curve = run(then=(profiled := Profile(device)))
        before, end = curve[len(curve) // 2 - 1], curve[-1]
        return {
            "step_seconds": (end.seconds - before.seconds)
            / ((end.passes - before.passes) / task.passes * steps),
            "peak_bytes": torch.cuda.max_memory_allocated() if device == "cuda" else None,
            "curve": [asdict(point) for point in curve],
        } | profiled.figures()

    def peer(title: str, rate: float) -> Generator[dict[str, Any], None, bool]:
        entry = Peer(title, rate, batch, 0.1)
        run = measured(partial(run_peer, task, entry, 0, _SCORES, torch_muon=True)) | {"settings": str(entry)}
        if better := title not in found or _last(run) < _last(found[title]):
            found[title] = run
        yield _with_leads(found)
        return better

    def search(title: str) -> Iterator[dict[str, Any]]:
        """Multiply the rate by three while that helps, or else divide it."""
        for factor in (3, 1 / 3):
            rate = middle
            while (yield from peer(title, rate * factor)):
                rate *= factor
            if rate != middle:
                break
        found[title]["settings"] += "; tuned"
        yield _with_leads(found)

    # This keeps the first use of each kernel off every contestant's clock, and all run after a profile.
    brief = replace(task, train=tuple(part[: 2 * batch] for part in task.train))
    run_peer(brief, Peer(MUON, middle, batch), 0, then=Profile(device), torch_muon=True)
    yield from peer(ADAMW, middle)
    ours = partial(run_ours, b0=batch, max_batch=batch)
    ours(brief, 0, 1)
    # Ours runs to its limit, since the peers' tuning comes later: it is the first to go if time runs out.
    found[OURS] = measured(partial(ours, task, 0, 2 * _SCORES, -math.inf)) | {"settings": f"batch {batch}"}
    yield _with_leads(found)
    yield from peer(MUON, middle)
    for title in () if quick else (ADAMW, MUON):
        yield from search(title)


def _last(run: dict[str, Any]) -> float:
    return loss if math.isfinite(loss := run["curve"][-1]["loss"]) else math.inf


def _with_leads(found: dict[str, Any]) -> dict[str, Any]:
    """A lead is the peer's time to its last loss over ours, or 0 if we do not reach that loss."""
    ours = [Point(**point) for point in found.get(OURS, {}).get("curve", ())]
    return {
        name: run | {"lead": lead(ours, Point(**run["curve"][-1])) if ours and name != OURS else None}
        for name, run in found.items()
    }
