"""The ranks that read one data set together, and fail together."""

from types import TracebackType
from typing import Any, TypeVar

from dist_strme.data.shard import Gather
from dist_strme.errors import InputError

T = TypeVar("T")


class Ranks:
    """A context in which an ``InputError`` on one rank is raised on all.

    A failing rank sends its message in place of the value that the others expect next. Leaving the
    context is one last exchange, so there always is a next one.
    """

    def __init__(self, rank: int = 0, size: int = 1, gather: Gather | None = None) -> None:
        if size > 1 and gather is None:
            raise TypeError("Several ranks need a gather function.")
        self.rank = rank
        self.size = size
        self._gather = gather if size > 1 else None
        self._failed = False

    def gather(self, value: T) -> list[T]:
        """Every rank's value, in rank order."""
        return self._exchange(value, None)

    def share(self, count: int) -> tuple[int, int]:
        """The start and stop of this rank's part of ``count`` things."""
        return count * self.rank // self.size, count * (self.rank + 1) // self.size

    def shares(self, lengths: list[int]) -> list[tuple[int, int, int]]:
        """This rank's part of several runs laid end to end: a run's index, and a start and stop in it."""
        start, stop = self.share(sum(lengths))
        shares = []
        for at, length in enumerate(lengths):
            if max(start, 0) < min(stop, length):
                shares.append((at, max(start, 0), min(stop, length)))
            start, stop = start - length, stop - length
        return shares

    def place(self, rows: int) -> tuple[int, int]:
        """The number of this rank's first row, and the total, given how many rows it holds."""
        counts = self.gather(rows)
        return sum(counts[: self.rank]), sum(counts)

    def __enter__(self) -> "Ranks":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self.gather(None)
        elif isinstance(error, InputError) and not self._failed:
            self._exchange(None, str(error))

    def _exchange(self, value: Any, failure: str | None) -> list[Any]:
        if self._gather is None:
            return [value]
        replies = self._gather((value, failure))
        for _, message in replies:
            if message is not None:
                self._failed = True
                raise InputError(message) from None
        return [value for value, _ in replies]
