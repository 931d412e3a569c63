"""Real gloo groups of many ranks, forked from one process that has made the imports."""

import multiprocessing
import os
import pickle
import tempfile
import traceback
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed as dist

from dist_strme.launch import machine
from tests.launch.scripted import PATIENCE

SHARDING = ("torch.distributed.fsdp", "torch.distributed.tensor", "torch._dynamo")


def _rank(work, rank, size, folder):
    """As under torchrun, in a script that has made a process group of its own."""
    place = {"RANK": rank, "WORLD_SIZE": size, "MASTER_ADDR": machine.LOOPBACK, "MASTER_PORT": 0}
    os.environ.update({name: str(value) for name, value in place.items()}, LOCAL_WORLD_SIZE=str(size))
    os.environ.update(machine.interface_settings(machine.LOOPBACK))
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store=dist.FileStore(f"{folder}/store", size), rank=rank, world_size=size)
    try:
        result = work()
    except Exception:
        result = RuntimeError(traceback.format_exc())
    Path(folder, str(rank)).write_bytes(pickle.dumps(result))


@contextmanager
def started(work, size, folder):
    context = multiprocessing.get_context("forkserver")
    # None of these computes anything, for OpenMP's threads do not survive a fork.
    context.set_forkserver_preload(["pytest", "dist_strme.api", "sklearn.datasets", *SHARDING])
    processes = [context.Process(target=_rank, args=(work, rank, size, folder)) for rank in range(size)]
    try:
        for process in processes:
            process.start()
        yield processes
    finally:
        for process in processes:
            process.kill()


def on_ranks(work, size):
    """What ``work()`` returns on each rank, an error if it raised, and None if the rank died."""
    with tempfile.TemporaryDirectory() as folder, started(work, size, folder) as processes:
        for process in processes:
            process.join(PATIENCE)
        files = [Path(folder, str(rank)) for rank in range(size)]
        return [pickle.loads(file.read_bytes()) if file.exists() else None for file in files]
