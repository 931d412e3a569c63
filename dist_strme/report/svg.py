"""Draws a panel as inline SVG, in milliseconds: every run writes a page, and matplotlib takes seconds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from dist_strme.report.panels import FAINT, Column, Line, Panel, colour

_WIDTH, _HEIGHT = 520, 250
_RIGHT, _TOP, _BOTTOM = 510, 8, 208
_LETTER_WIDTH = 7
_MOST_MARKERS = 30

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


def chart(panel: Panel, names: Sequence[str]) -> str:
    """A ``<figure>``. Its classes are styled by the page, and a line shows its run's name on hover."""
    x = Axis.around([line.x for line in panel.lines], from_zero=panel.from_zero)
    y = Axis.around([line.y for line in panel.lines], log=panel.log)
    left = 10 + _LETTER_WIDTH * max([6, *(len(label) for _, label in y.ticks())])
    lines = "".join(_line(line, line.name or names[line.run], x, y, left) for line in panel.lines)
    key = "".join(
        f'<span><svg viewBox="0 0 22 8"><path class="line {style}" d="M0 4h22"/></svg>{label}</span>'
        for label, style in panel.key().items()
    )
    key += "".join(
        f'<span><i class="swatch" style="background:{colour(line.run)}"></i>{escape(line.name)}</span>'
        for line in panel.lines
        if line.name
    )
    title = escape(panel.title)
    return (
        f"<figure><figcaption><b>{title}</b>{key}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{title} by {panel.x_label}">'
        f"{_frame(x, y, left, panel.x_label)}{lines}</svg></figure>"
    )


def _frame(x: Axis, y: Axis, left: int, x_label: str) -> str:
    parts = []
    for value, label in y.ticks():
        down = _BOTTOM - y.fraction(value) * (_BOTTOM - _TOP)
        parts.append(f'<path class="grid" d="M{left} {down:.1f}H{_RIGHT}"/>')
        parts.append(f'<text x="{left - 6}" y="{down + 4:.1f}" text-anchor="end">{label}</text>')
    for value, label in x.ticks():
        across = left + x.fraction(value) * (_RIGHT - left)
        parts.append(f'<path class="grid" d="M{across:.1f} {_TOP}V{_BOTTOM}"/>')
        parts.append(f'<text x="{across:.1f}" y="{_BOTTOM + 16}" text-anchor="middle">{label}</text>')
    parts.append(f'<path class="spine" d="M{left} {_TOP}V{_BOTTOM}H{_RIGHT}"/>')
    parts.append(f'<text x="{(left + _RIGHT) / 2}" y="{_HEIGHT - 6}" text-anchor="middle">{x_label}</text>')
    return "".join(parts)


def _line(line: Line, name: str, x: Axis, y: Axis, left: int) -> str:
    across = left + x.fraction(line.x) * (_RIGHT - left)
    down = _BOTTOM - y.fraction(line.y) * (_BOTTOM - _TOP)
    points = [(f"{a:.1f}", f"{d:.1f}") for a, d in zip(across.tolist(), down.tolist(), strict=True)]
    marked = len(points) <= (1 if line.style == FAINT else _MOST_MARKERS)
    markers = "".join(f'<circle cx="{a}" cy="{d}" r="2.2"/>' for a, d in points) if marked else ""
    title = escape(f"{name}, {line.label}" if line.label else name)
    dense = " dense" if len(points) > 200 else ""
    path = " ".join(map(",".join, points))
    return (
        f'<g color="{colour(line.run)}"><title>{title}</title>'
        f'<polyline class="line {line.style}{dense}" points="{path}"/>{markers}</g>'
    )
