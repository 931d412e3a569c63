"""Reports that a model does not fit in memory, before the system kills the process."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dist_strme.errors import InputError
from dist_strme.objectives.network.micro_batches import is_out_of_memory

# Every method holds at least the weights, their gradient and a step.
_FEWEST_COPIES = 3
_CURE = "Use a smaller model or fewer features, or a machine with more memory."


def require_room(parameters: int, itemsize: int) -> None:
    """Refuse a model that cannot fit. Linux would overcommit memory, and later kill the process silently."""
    if (needed := _FEWEST_COPIES * parameters * itemsize) < 2**28:
        return
    memory = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        memory = min(memory, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if needed > (memory := memory + psutil.swap_memory().total):
        raise InputError(
            f"The model has {parameters:,} trainable parameters, so training needs over "
            f"{needed / 2**30:,.1f} GB of memory, and there are {memory / 2**30:,.1f} GB. {_CURE}"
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
