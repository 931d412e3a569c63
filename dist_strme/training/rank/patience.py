"""Early stopping on the test loss."""

import math
from dataclasses import asdict
from typing import Any

from torch import Tensor

from dist_strme.errors import InputError
from dist_strme.settings import Settings
from dist_strme.training.events import Scores
from dist_strme.trust_region.optimizer import Stateful, Stop


def check_monitoring(settings: Settings, test_rows: int) -> None:
    for name in ("patience", "metrics"):
        if getattr(settings, name) and not test_rows:
            raise InputError(f"{name} needs test data: pass test or holdout.")
    if settings.patience is not None and settings.monitor_every == 0:
        raise InputError(
            "patience counts monitored scores, and monitor_every=0 leaves none. Raise it or leave it out."
        )


def passes_between_scores(settings: Settings) -> float | None:
    """Patience counts evaluations, so with it they are spaced by passes and not by time."""
    return settings.monitor_every if settings.patience is None else settings.monitor_every or 1.0


class Best(Stateful):
    """The weights with the lowest test loss so far.

    Attributes:
        objective: The objective's ``state`` at the time, which has the model's buffers.
        waited: The number of evaluations since then.
    """

    saved = ("x", "objective", "scores", "iteration", "waited")

    def __init__(self) -> None:
        self.x: Tensor | None = None
        self.objective: dict[str, Any] = {}
        self.scores: dict[str, Any] = {}
        self.iteration = self.waited = 0

    def see(self, scores: Scores, x: Tensor, objective: dict[str, Any], iteration: int) -> None:
        if scores.test_loss is not None and scores.test_loss < self.scores.get("test_loss", math.inf):
            self.x, self.objective, self.scores = x.clone(), objective, asdict(scores)
            self.iteration, self.waited = iteration, 0
        else:
            self.waited += 1

    def verdict(self, patience: int | None) -> Stop | None:
        if patience is None or self.x is None or self.waited < patience:
            return None
        return Stop(
            "no-improvement",
            f"{self.waited} evaluations had no test loss below the {self.scores['test_loss']:.6g} "
            f"of iteration {self.iteration}, whose weights are returned",
        )
