"""What a shard keeps of a point between requests."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dist_strme.objectives.base import scalar
from dist_strme.optimize.oracle import Sample


@dataclass
class Visit:
    """``point`` on ``sample``, batch by batch: a few numbers a row, and never the rows."""

    point: Tensor
    sample: Sample
    losses: list[Tensor] = field(default_factory=list)
    fitted: list[Tensor] = field(default_factory=list)


def total(parts: list[Tensor], device: torch.device) -> Tensor:
    """The float64 sum of all their values."""
    totals = [part.sum(dtype=torch.float64) for part in parts] or [scalar(0, device)]
    return totals[0] if len(totals) == 1 else torch.stack(totals).sum()
