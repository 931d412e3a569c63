"""What every method offers to the run that drives it."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from dist_strme.trust_region.oracle import Oracle


class Stateful:
    """Checkpoints the attributes named in ``saved``.

    They may be tensors, NumPy arrays, JSON scalars, lists and dicts of those, or other stateful parts.
    ``saved_as`` gives the key of an attribute that has another name in checkpoints.
    """

    saved: ClassVar[tuple[str, ...]] = ()
    saved_as: ClassVar[dict[str, str]] = {}

    def state(self) -> dict[str, Any]:
        values = {self.saved_as.get(name, name): getattr(self, name) for name in self.saved}
        return {name: v.state() if isinstance(v, Stateful) else v for name, v in values.items()}

    def restore(self, state: dict[str, Any]) -> None:
        names = {key: name for name, key in self.saved_as.items()}
        for key, value in state.items():
            name = names.get(key, key)
            part = getattr(self, name, None)
            if isinstance(part, Stateful):
                part.restore(value)
            else:
                setattr(self, name, value)


@dataclass(frozen=True)
class Stop:
    """Why a run ended: a fixed word, and a sentence with the measured value and its threshold."""

    reason: str
    message: str


@dataclass(frozen=True)
class Notice:
    """Preparation that went otherwise than the user would expect."""

    message: str


@dataclass(frozen=True)
class Iteration:
    """What one iteration saw and did. A method without a trust region leaves out its figures."""

    sample_size: int
    loss: float
    gradient_norm: float
    accepted: bool = True
    radius: float | None = None
    mu: float | None = None
    ratio: float | None = None


class Optimizer(Stateful):
    """Improves ``x`` one iteration at a time. Only ``strme-kron`` changes the tensor in place."""

    saved: ClassVar[tuple[str, ...]] = ("x",)

    def __init__(self, oracle: Oracle, x: Tensor) -> None:
        self.oracle = oracle
        self.x = x

    def step(self) -> Iteration | Stop | Notice | None:
        """Make one iteration, or say why no more can help. None is preparation, which is not recorded."""
        raise NotImplementedError

    def move_to(self, x: Tensor) -> None:
        """Go on from another point."""
        self.x = x

    def retreat(self) -> None:
        """Undo the last step that passed, if the method can, since the samples after it are not finite."""

    def solution(self) -> Tensor:
        """The parameters to return if the run ended now."""
        return self.x
