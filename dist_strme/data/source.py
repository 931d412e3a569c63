"""What every reader is to the rest of the layer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from dist_strme.data.blocks import Block
from dist_strme.data.encoding import Encoding
from dist_strme.data.ranks import Ranks
from dist_strme.data.shard import DataOptions
from dist_strme.errors import InputError

_STREAMED_VALUES = 2**21


@dataclass
class Reading:
    """One pass of the ranks over a source.

    Attributes:
        encoding: What the rows must fit; None while it is still to be fitted.
        predicting: Labels may be absent, and blocks are small, since each is dropped once it is used.
    """

    options: DataOptions
    ranks: Ranks = field(default_factory=Ranks)
    encoding: Encoding | None = None
    predicting: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def spans(self, start: int, stop: int, width: int) -> list[tuple[int, int]]:
        """Rows ``start`` to ``stop``, of ``width`` values each, cut into at least one block."""
        if not self.predicting or start == stop:
            return [(start, stop)]
        step = max(_STREAMED_VALUES // max(width, 1), 1)
        return [(first, min(first + step, stop)) for first in range(start, stop, step)]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


class Source(ABC):
    """A data set that has been found but not read. It can be pickled.

    Attributes:
        location: The absolute path, URL or name that opens it again; None for data in memory.
        test: The set's own test part.
        nbytes: Its rough size.
    """

    location: str | None = None
    test: "Source | None" = None
    nbytes: int = 0

    def part(self, rank: int, size: int) -> "Source":
        """What one of ``size`` ranks is sent: its rows of data in memory, else only this description."""
        return self

    @abstractmethod
    def blocks(self, reading: Reading) -> Iterator[Block]:
        """This rank's rows, in order, as at least one block. All ranks must call it, as it may gather."""

    @property
    def name(self) -> str:
        """For messages."""
        return self.location or "The data"


def column_index(number: int, count: int, flag: str) -> int:
    """The index of the column that a flag gives by number."""
    if not 1 <= abs(number) <= count:
        raise InputError(f"{flag} {number}: the columns are numbered from 1 to {count}, and -1 is the last.")
    return number - 1 if number > 0 else count + number
