"""Draws a panel as inline SVG, in milliseconds: every run writes a page, and matplotlib takes seconds."""

from collections.abc import Sequence
from html import escape

from dist_strme.report.axis import Axis
from dist_strme.report.panels import FAINT, Line, Panel
from dist_strme.report.view import colour

_WIDTH, _HEIGHT = 520, 250
_RIGHT, _TOP, _BOTTOM = 510, 8, 208
_LETTER_WIDTH = 7
_MOST_MARKERS = 30


def chart(panel: Panel, names: Sequence[str]) -> str:
    """A ``<figure>``. Its classes are styled by the page, and a line shows its run's name on hover."""
    x = Axis.around([line.x for line in panel.lines], from_zero=True)
    y = Axis.around([line.y for line in panel.lines], log=panel.log)
    left = 10 + _LETTER_WIDTH * max([6, *(len(label) for _, label in y.ticks())])
    lines = "".join(_line(line, names[line.run], x, y, left) for line in panel.lines)
    key = "".join(
        f'<span><svg viewBox="0 0 22 8"><path class="line {style}" d="M0 4h22"/></svg>{label}</span>'
        for label, style in panel.key().items()
    )
    return (
        f"<figure><figcaption><b>{panel.title}</b>{key}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{panel.title} by {panel.x_label}">'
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
