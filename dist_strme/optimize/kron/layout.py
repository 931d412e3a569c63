"""Where a network's weight matrices lie in x."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Layer:
    """A row-major outputs × inputs matrix that starts at ``weight``, and its bias if it trains one."""

    weight: int
    bias: int | None
    outputs: int
    inputs: int

    @property
    def width(self) -> int:
        """Of the matrix with the bias as its last column."""
        return self.inputs + (self.bias is not None)


@dataclass(frozen=True)
class Span:
    """A parameter that is no layer's matrix or bias. ``fan_in`` is 1 for a vector."""

    start: int
    size: int
    fan_in: int


@dataclass(frozen=True)
class NetworkShape:
    """The layers and the spans together cover x once."""

    layers: tuple[Layer, ...]
    spans: tuple[Span, ...]
