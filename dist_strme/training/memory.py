"""Reports that a model does not fit in memory, before the system kills the process."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from dist_strme.errors import InputError
from dist_strme.networks.micro_batches import is_out_of_memory, left_by_ulimit, memory_of

# Every method holds at least the weights, their gradient and a step.
FEWEST_COPIES = 3
_CURE = "Use a smaller model or fewer features, or a machine with more memory."


class TooLarge(InputError):
    """The model does not fit. It might on more ranks."""


def host_memory() -> int:
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return memory


def own_memory(ranks: int) -> int:
    """The bytes on the host for one of the machine's so many ranks."""
    return min(host_memory() // ranks, left_by_ulimit())


def require_room(parameters: int, needed: float, device: torch.device) -> None:
    """Refuse a model that cannot fit. Linux would overcommit memory, and later kill the process silently.

    Args:
        needed: The fewest bytes with which it might train, on this machine or this GPU.
    """
    if needed < 2**28:
        return
    on_host = device.type == "cpu"
    if needed > (memory := host_memory() + psutil.swap_memory().total if on_host else memory_of(device)[1]):
        raise TooLarge(
            f"The model has {parameters:,} trainable parameters, so training needs over "
            f"{needed / 2**30:,.1f} GB of memory{'' if on_host else ' on each GPU'}, and there are "
            f"{memory / 2**30:,.1f} GB. {_CURE} A network can also be sharded over more machines."
        )


@contextmanager
def shortage_explained() -> Iterator[None]:
    """Turn an out-of-memory error into an ``InputError``, keeping its notes, which say what was saved."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        detail = str(error).rpartition("DefaultCPUAllocator: ")[2].partition("\n")[0].partition(". ")[0]
        explained = InputError(
            f"The model and the data do not fit in memory ({detail or 'MemoryError'}). {_CURE}"
        )
        explained.__notes__ = getattr(error, "__notes__", [])
        raise explained from error
