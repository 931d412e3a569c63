"""Checks that a set of machines can train together, before a real run is trusted to them."""

import logging
import os
import socket
import statistics
import time
import warnings
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dist_strme.api import fit
from dist_strme.errors import RunError
from dist_strme.group import Group
from dist_strme.launch import machine, torchrun
from dist_strme.launch.contract import Channel, Driver, Program, Resources
from dist_strme.launch.launcher import launch, uses_ray, world_size
from dist_strme.launch.ray import connection
from dist_strme.launch.signals import stop_on_signals

log = logging.getLogger(__name__)

# The float32 values of a loss, of a small model's gradient and of a large one's.
REDUCED_VALUES = (2, 40_000, 4_000_000)
REPEATS = 9
# Sums in another order differ by rounding, which ten float64 iterations leave far below this.
TOLERANCE = 1e-8


def doctor(address: str | None = None, workers: int | None = None, device: str = "auto") -> dict[str, Any]:
    """Start the workers and test them. With nothing given: one for each local GPU, or two on the CPU.

    Returns:
        ``ok``, ``ranks``, ``all_reduce``, ``fit`` and ``problems``, as JSON values.

    Raises:
        InputError: The workers asked for cannot be had.
    """
    if address is None and workers is None and world_size(Resources()) is None:
        workers = machine.gpus_for(1, device) or 2
    resources = Resources(workers, address, device, max_restarts=0)
    findings: dict[str, Any] = {"ranks": [], "all_reduce": [], "fit": None, "problems": []}
    try:
        with connection.connected(resources) if uses_ray(resources) else nullcontext():
            findings |= _Survey().of(resources)
            findings["fit"] = _compare_fits(resources)
    except RunError as error:
        findings["problems"].append(str(error))
    if not all(timing["correct"] for timing in findings["all_reduce"]):
        findings["problems"].append("An all-reduce returned a wrong sum.")
    if findings["fit"] is not None and not findings["fit"]["agrees"]:
        findings["problems"].append("The workers' fit is not the one that a single process finds.")
    return {"ok": not findings["problems"], **findings}


def describe(findings: dict[str, Any]) -> str:
    """The findings as text for a terminal."""
    paragraphs = []
    if findings["ranks"]:
        columns = list(findings["ranks"][0])
        paragraphs.append(_table([columns, *([rank[key] for key in columns] for rank in findings["ranks"])]))
    if findings["all_reduce"]:
        timings = [
            [
                f"{t['bytes']:,} bytes",
                f"{t['seconds'] * 1e3:.2f} ms",
                f"{t['bytes'] / t['seconds'] / 1e6:,.1f} MB/s",
            ]
            for t in findings["all_reduce"]
        ]
        paragraphs.append(_table([["all-reduce", "time", "rate"], *timings]))
    if check := findings["fit"]:
        paragraphs.append(
            f"After {check['iterations']} iterations the workers' weights differ from one process's by "
            f"{check['difference']:.1e} (allowed: {TOLERANCE:.0e})."
        )
    problems = [f"Problem: {problem}" for problem in findings["problems"]]
    return "\n\n".join([*paragraphs, "\n".join(problems) or "All checks passed."])


def _table(rows: list[list[Any]]) -> str:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    lines = ("  ".join(f"{cell!s:{width}}" for cell, width in zip(row, widths, strict=True)) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


class _Survey(Driver):
    """The driver of ``_survey``."""

    def of(self, resources: Resources) -> dict[str, Any]:
        self._findings: dict[str, Any] = {"problems": []}
        with stop_on_signals() as self._stop:
            launch(self, resources)
        if self._stop.name is not None:
            raise KeyboardInterrupt
        return self._findings

    def program(self, rank: int, size: int) -> Program:
        return _survey

    def receive(self, event: Any) -> bool:
        self._findings |= event
        return False

    def stop_request(self) -> str | None:
        return self._stop.name

    def restarting(self, cause: str) -> None:
        raise RunError(cause)

    def warn(self, message: str) -> None:
        if message.startswith(machine.ON_CPU):
            self._findings["problems"].append(message)
        else:
            log.warning(message)


def _survey(group: Group, channel: Channel) -> None:
    device = group.device
    place = {
        "rank": group.rank,
        "node": socket.gethostname(),
        "interface": os.environ.get("GLOO_SOCKET_IFNAME", "default"),
        "device": f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else "cpu",
        "threads": torch.get_num_threads(),
        "torch": str(torch.__version__),
    }
    findings = {"ranks": group.gather(place), "all_reduce": [_time(group, size) for size in REDUCED_VALUES]}
    if group.rank == 0:
        channel.send(findings)


def _time(group: Group, size: int) -> dict[str, Any]:
    values, seconds = torch.empty(size, dtype=torch.float32, device=group.device), []
    for _ in range(REPEATS):
        # Reading a value waits for the device.
        values.fill_(group.rank + 1)[0].item()
        started = time.perf_counter()
        group.all_reduce(values)
        values[0].item()
        seconds.append(time.perf_counter() - started)
    correct = bool((values == group.size * (group.size + 1) // 2).all())
    return {
        "bytes": values.nbytes,
        "seconds": statistics.median(seconds),
        "correct": all(group.gather(correct)),
    }


def _compare_fits(resources: Resources) -> dict[str, Any]:
    features = np.random.default_rng(0).normal(size=(4096, 16))
    labels = (features[:, 0] * features[:, 1] > 0).astype(np.int64)

    def weights(**machines: Any) -> tuple[Tensor, int]:
        result = fit(
            "mlp",
            (features, labels),
            hidden=(16,),
            activation="tanh",
            b0=256,
            dtype="float64",
            max_iterations=10,
            **machines,
        )
        return torch.nn.utils.parameters_to_vector(result.model.parameters()).detach(), result.iterations

    with warnings.catch_warnings():
        # The survey has reported this.
        warnings.filterwarnings("ignore", machine.ON_CPU)
        together, iterations = weights(**vars(resources))
    with torchrun.alone():
        alone, _ = weights(device="cpu")
    difference = float((together.cpu() - alone).abs().max())
    return {"iterations": iterations, "difference": difference, "agrees": difference <= TOLERANCE}
