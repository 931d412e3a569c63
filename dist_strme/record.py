"""The one account of an iteration that the display, the history, callbacks and plots all read."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Record(Mapping[str, Any]):
    """One iteration, by attribute or by key. Counts and seconds are totals since the run began.

    Attributes:
        iteration: The iteration's number, from 1.
        passes: ``gradient_rows`` / N; None in the online setting.
        seconds: The time spent on training, without loading, monitoring and callbacks.
        loss: The objective on the sample, before the step.
        ratio: Actual over predicted decrease; None if the step was not tested or its trial not finite.
        objective: The objective on all rows, after the step. It and the accuracies are None unless this
            iteration was monitored.
        objective_estimate, train_accuracy_estimate: Estimates from a sample, for a network on large data.
        bytes: The bytes that rank 0 passed to collectives.
        metrics: Your own metrics on the test rows, by name. None unless this iteration was monitored.
    """

    iteration: int
    passes: float | None
    gradient_rows: int
    loss_rows: int
    curvature_rows: int
    seconds: float
    sample_size: int
    loss: float
    gradient_norm: float
    accepted: bool
    radius: float | None = None
    mu: float | None = None
    ratio: float | None = None
    objective: float | None = None
    test_loss: float | None = None
    train_accuracy: float | None = None
    test_accuracy: float | None = None
    collectives: int = 0
    bytes: int = 0
    metrics: dict[str, float] | None = None
    objective_estimate: float | None = None
    train_accuracy_estimate: float | None = None

    def __getitem__(self, key: str) -> Any:
        if key not in _KEYS:
            raise KeyError(key)
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return iter(_KEYS)

    def __len__(self) -> int:
        return len(_KEYS)

    def to_json(self) -> dict[str, Any]:
        present = {key: v for key, v in vars(self).items() if key not in _OPTIONAL or v not in (None, {})}
        return finite_or_none(present)

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "Record":
        return cls(**{key: value for key, value in values.items() if key in _KEYS})


_OPTIONAL = ("metrics", "objective_estimate", "train_accuracy_estimate")
_KEYS = dict.fromkeys(field.name for field in fields(Record))


def finite_or_none(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: finite_or_none(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
