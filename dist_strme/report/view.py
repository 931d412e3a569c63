"""What a report knows of one run."""

from dataclasses import dataclass
from typing import Any

from dist_strme.record import Record

# Okabe and Ito's colours, which stay apart with colour blindness.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8c6bb1", "#7f7f7f")


@dataclass(frozen=True)
class RunView:
    """``summary`` is None for a run that has not finished."""

    name: str
    history: list[Record]
    settings: dict[str, Any]
    summary: dict[str, Any] | None


def colour(index: int) -> str:
    """Of the run or phase in this place."""
    return _COLOURS[index % len(_COLOURS)]


def printable(text: object) -> str:
    """Without the control characters and undecodable bytes that a file name may hold."""
    return "".join(letter if letter.isprintable() else "\ufffd" for letter in str(text))
