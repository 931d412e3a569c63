"""What a method may know of a problem before it starts."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LinearShape:
    """A linear model's x is a row-major (features + intercept) × outputs matrix, the intercepts last.

    Attributes:
        loss: The name of the loss.
        row_values: The mean number of values that are not zero in a row of the data.
    """

    features: int
    outputs: int
    intercept: bool
    loss: str
    row_values: float

    @property
    def width(self) -> int:
        return self.features + self.intercept


@dataclass(frozen=True)
class Problem:
    """
    Attributes:
        rows: N, or None in the online setting.
        structure: What the objective tells of its parameters: a ``LinearShape`` for a linear model.
    """

    rows: int | None
    features: int
    parameters: int
    structure: Any

    @property
    def linear(self) -> bool:
        return isinstance(self.structure, LinearShape)
