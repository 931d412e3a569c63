"""Keeps what the figures need of each finished run, under a name that follows from its settings."""

import hashlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import dist_strme
from benchmarks.paper.plan import Run

Values = NDArray[np.float64]

# Below this, a run's distance from the optimum is rounding error, of either sign.
LEAST_GAP = 1e-12


@dataclass(frozen=True)
class Trace:
    """The first three have a value for each evaluation on all rows, the next three for each iteration."""

    passes: Values
    objective: Values
    test_accuracy: Values
    step_passes: Values
    radius: Values
    accepted: NDArray[np.bool_]
    stop_reason: str
    seconds: float

    @classmethod
    def of(cls, result: dist_strme.Result) -> "Trace":
        history = result.history
        scored: list[Any] = [
            *(record for record in history[:-1] if record.objective is not None),
            result.summary,
        ]
        return cls(
            passes=np.array([row["passes"] for row in scored], float),
            objective=np.array([row["objective"] for row in scored], float),
            test_accuracy=np.array([row["test_accuracy"] for row in scored], float),
            step_passes=np.array([record.passes for record in history], float),
            radius=np.array([record.radius for record in history], float),
            accepted=np.array([record.accepted for record in history], bool),
            stop_reason=result.stop_reason,
            seconds=result.train_seconds,
        )

    def success_ratio(self) -> Values:
        """The paper's ς after each iteration: accepted over rejected steps so far. NaN before a rejection."""
        rejected = np.cumsum(~self.accepted)
        return np.cumsum(self.accepted) / np.where(rejected > 0, rejected, np.nan)


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, run: Run) -> Path:
        settings = dict(run.settings)
        digest = hashlib.sha256(repr((run, dist_strme.__version__)).encode()).hexdigest()[:10]
        return self._folder / f"{run.data}-{settings['method']}-seed{settings.get('seed', 0)}-{digest}.npz"

    def has(self, run: Run) -> bool:
        return self.path(run).exists()

    def put(self, run: Run, trace: Trace) -> None:
        """The file appears whole or not at all."""
        self._folder.mkdir(parents=True, exist_ok=True)
        partial = self.path(run).with_suffix(".partial")
        with partial.open("wb") as file:
            np.savez_compressed(file, **asdict(trace))
        partial.replace(self.path(run))

    def get(self, runs: list[Run]) -> list[Trace]:
        return [self._read(run) for run in runs]

    def _read(self, run: Run) -> Trace:
        with np.load(self.path(run)) as arrays:
            return Trace(**{name: array if array.ndim else array.item() for name, array in arrays.items()})
