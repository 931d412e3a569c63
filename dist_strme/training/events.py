"""What the ranks tell the driver, besides a ``Record`` for each iteration. All but shards are rank 0's."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from dist_strme.data import Encoding
from dist_strme.optimize.newton.path import CrossValidation
from dist_strme.optimize.optimizer import Stop
from dist_strme.optimize.oracle import Work
from dist_strme.settings import Settings

CALLBACK = "callback"
"""The stop request, and the stop reason, when a callback ends the run."""
ERROR = "error"
"""The stop reason when the user's model, loss or data raised."""


@dataclass(frozen=True)
class Started:
    """The data is loaded and every choice is made.

    Attributes:
        settings: As used. They hold no code.
        iteration: Already made, by the checkpoint that the run goes on from.
        labels: The mean number that count in a row, such as a language model's tokens.
    """

    settings: Settings
    encoding: Encoding
    outputs: int
    fingerprint: str | None
    rows: int | None
    test_rows: int
    parameters: int
    workers: int
    device: str
    iteration: int
    load_seconds: float
    micro_batch: int | None
    notes: list[str]
    warnings: list[str]
    labels: float = 1.0


@dataclass(frozen=True)
class Checkpoint:
    """The coordinator's state. The checkpoint is whole once so many shards with its ``serial`` have come."""

    content: bytes
    serial: int
    shards: int


@dataclass(frozen=True)
class StateShard:
    """A part of an owner's state. It may come before or after its ``Checkpoint``."""

    content: bytes
    serial: int


@dataclass(frozen=True)
class Weights:
    """A part of a large model's final weights, which ``Finished`` then lacks."""

    weights: dict[str, Tensor]


@dataclass(frozen=True)
class Scored:
    """What the next record's scores are of, for a user's module that is not the one being trained."""

    weights: dict[str, Tensor]


@dataclass(frozen=True)
class Frozen:
    """The model's frozen parameters as a safetensors file. It comes before the first checkpoint.

    There is no ``content`` if the driver's own module has them.
    """

    content: bytes | None


@dataclass(frozen=True)
class Scores:
    """Of the model on all rows. The objective is None while the training rows have not been scored.

    Large data is not scored unasked, and has estimates from a sample of its training rows instead.
    """

    objective: float | None
    test_loss: float | None
    train_accuracy: float | None
    test_accuracy: float | None
    metrics: dict[str, float] | None = None
    objective_estimate: float | None = None
    train_accuracy_estimate: float | None = None


@dataclass(frozen=True)
class Finished:
    """
    Attributes:
        seconds: Of training; ``work`` has the part spent in each operation.
        other_seconds: Of what is off the training clock, by kind.
        pass_rows: The rows of one pass, if that is known by now.
        train_scores: Gives the objective and the training accuracy, if ``scores`` lacks them.
    """

    stop: Stop
    scores: Scores
    weights: dict[str, Tensor]
    iterations: int
    work: Work
    seconds: float
    other_seconds: dict[str, float]
    collectives: int
    bytes: int
    pass_rows: int | None
    train_scores: Callable[[], tuple[float, float | None]] | None = None
    path: CrossValidation | None = None
    estimated: dict[str, float] | None = None
