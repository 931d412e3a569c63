"""The range and the ticks of an axis of the page."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dist_strme.report.panels import Column

_TICKS = 6
_TINY = 1e-100
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Axis:
    """``low`` < ``high`` are decimal logarithms on a ``log`` axis."""

    low: float
    high: float
    log: bool

    @classmethod
    def around(cls, columns: Sequence[Column], log: bool = False, from_zero: bool = False) -> "Axis":
        low, high = min(float(c.min()) for c in columns), max(float(c.max()) for c in columns)
        if log:
            low, high = math.log10(low), math.log10(high)
        low = min(low, 0.0) if from_zero else low
        span = high - low
        if span <= 1e-9 * max(abs(low), abs(high), 1.0 if log else _TINY):
            span = 5.0 if log else abs(high) if abs(high) > _TINY else 10.0
        return cls(low if from_zero else low - 0.05 * span, high + 0.05 * span, log)

    def fraction(self, values: Any) -> Any:
        """How far along the axis each value lies, from 0 to 1."""
        return ((np.log10(values) if self.log else values) - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        """A few round values, with their labels."""
        if not self.log:
            return _even_ticks(self.low, self.high)
        if self.high - self.low < 1:
            return _even_ticks(10**self.low, 10**self.high)
        if self.high - self.low < 2.5:
            powers = range(math.floor(self.low), math.ceil(self.high))
            values = [digit * 10.0**power for power in powers for digit in (1, 2, 5)]
            return [(value, f"{value:,g}") for value in values if 0 <= self.fraction(value) <= 1]
        stride = math.ceil((self.high - self.low) / _TICKS)
        powers = range(math.ceil(self.low / stride) * stride, math.floor(self.high) + 1, stride)
        return [(10.0**power, "10" + str(power).translate(_SUPERSCRIPTS)) for power in powers]


def _even_ticks(low: float, high: float) -> list[tuple[float, str]]:
    unit = 10.0 ** math.floor(math.log10((high - low) / _TICKS))
    step = next(unit * digit for digit in (1, 2, 5, 10, 20) if unit * digit * _TICKS >= high - low)
    values = [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    scale, suffix = (1e6, "M") if 5e5 <= step < 1e9 else (1e3, "k") if 1e3 <= step < 5e5 else (1.0, "")
    return [(value, f"{value / scale:.10g}{suffix}" if value else "0") for value in values]
