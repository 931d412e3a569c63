"""Refuses the modes of DDP and accelerate in which a closure cannot be called as the method needs."""

import inspect
import sys

from torch.nn.parallel import DistributedDataParallel

from dist_strme.errors import InputError

UNEVEN_INPUTS = (
    "STRME cannot train within join(), since a rank that has run out of batches could not test the steps. "
    "Give every rank as many batches, as DistributedSampler does, or pass throw_on_early_termination=True."
)


def refuse_join(ddp: DistributedDataParallel | None) -> None:
    """All ranks refuse in their first step within the block, and so none is left waiting."""
    if ddp is None or ddp.process_group.size() == 1:
        return
    if ddp._join_config.enable and not ddp._join_config.throw_on_early_termination:
        raise InputError(UNEVEN_INPUTS)


def refuse_dropped_batches(backward_passes: int) -> None:
    """For a step whose closure made so many passes. accelerate's wrapper shows only among the callers."""
    frame = inspect.currentframe() if "accelerate.optimizer" in sys.modules else None
    while frame is not None and frame.f_globals.get("__name__") != "accelerate.optimizer":
        frame = frame.f_back
    if frame is not None and backward_passes < (batches := frame.f_locals["self"].gradient_state.num_steps):
        raise InputError(
            f"With gradient_accumulation_steps={batches}, accelerate passes on only one closure in "
            f"{batches}, so the others would be lost. Leave out accelerator.accumulate, and give step one "
            f"closure that loops over {batches} batches and returns the mean of their losses."
        )
