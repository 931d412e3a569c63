"""Joins a rank to the default process group, in the same way under Ray and torchrun."""

from datetime import timedelta

import torch
import torch.distributed as dist

from dist_strme.group import communicating
from dist_strme.launch import machine

# A collective also waits for a healthy peer that is still loading or computing, so its own limit is
# a last resort, far above the time after which a silent worker is lost.
LEAST_COLLECTIVE_SECONDS = 1800.0


def join(store: dist.Store, rank: int, size: int, device: torch.device, patience: float) -> None:
    """Return once all ranks have joined. A collective fails after ``patience`` seconds, or 30 minutes."""
    timeout = timedelta(seconds=max(patience, LEAST_COLLECTIVE_SECONDS))
    if device.type == "cpu":
        with communicating():
            dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timeout)
        return
    torch.cuda.set_device(device)
    # Without the variable a failed NCCL collective blocks for ever. Gloo carries the set-up's objects.
    with machine.environment({"TORCH_NCCL_ASYNC_ERROR_HANDLING": "1"}), communicating():
        dist.init_process_group(
            "cpu:gloo,cuda:nccl", store=store, rank=rank, world_size=size, timeout=timeout, device_id=device
        )
