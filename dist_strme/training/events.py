"""Events that the ranks send to the driver, besides a ``Record`` for each iteration.

Any rank may send a ``StateShard``. All other events come from rank 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from dist_strme.data import Encoding
from dist_strme.linear.newton.path import CrossValidation
from dist_strme.runs.shard_files import ShardFile
from dist_strme.settings import Settings
from dist_strme.trust_region.optimizer import Stop
from dist_strme.trust_region.oracle import Work

CALLBACK = "callback"
"""The stop request, and the stop reason, when a callback ends the run."""
ERROR = "error"
"""The stop reason when the user's model, loss or data raised."""


@dataclass(frozen=True)
class Started:
    """The data is loaded and all automatic settings are chosen.

    Attributes:
        settings: The settings in use, without the user's functions and objects.
        iteration: The iterations already made, if the run resumes from a checkpoint; otherwise 0.
        labels: The mean number of labels per row that count in the loss, such as a language model's tokens.
        sharded: Whether FSDP2 has divided the weights. The sharded ones come as ``Weights``.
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
    sharded: bool = False


@dataclass(frozen=True)
class Checkpoint:
    """The coordinator's state.

    Attributes:
        shards: The files that the ranks have written, or else how many shards they send with this ``serial``.
    """

    content: bytes
    serial: int
    shards: list[ShardFile] | int


@dataclass(frozen=True)
class StateShard:
    """A part of the optimizer state that one rank owns. It may arrive before or after its ``Checkpoint``."""

    content: bytes
    serial: int


@dataclass(frozen=True)
class Weights:
    """A part of a large model's final weights, sent ahead of ``Finished`` and left out of it."""

    weights: dict[str, Tensor]


@dataclass(frozen=True)
class Scored:
    """The weights scored in the next record, so that callbacks see them when a copy of the module trains."""

    weights: dict[str, Tensor]


@dataclass(frozen=True)
class Frozen:
    """The model's frozen parameters as a safetensors file. It comes before the first checkpoint.

    ``content`` is None if the driver's own module already has these parameters.
    """

    content: bytes | None


@dataclass(frozen=True)
class Scores:
    """The model's scores on all rows. The objective is None while the training rows have not been scored.

    A large training set is scored in full only on request. The estimates come from a sample of it instead.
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
        seconds: The training time; ``work`` has the part spent in each operation.
        other_seconds: The time spent on monitoring and on checkpoints, which ``seconds`` leaves out.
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
