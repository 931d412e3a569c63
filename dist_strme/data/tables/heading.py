"""A table's columns by name: choosing them with flags, and matching them with a model's."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dist_strme.data import limits
from dist_strme.data.encoding import Schema
from dist_strme.data.source import Reading, column_index
from dist_strme.data.tables.spelling import folded
from dist_strme.errors import InputError, unknown_name


@dataclass(frozen=True)
class Heading:
    """The columns of one file or frame.

    Attributes:
        subject: Names the file in messages.
        names: All different. A column without a name has its number, counted from 1.
        named: Whether there is a header.
    """

    subject: str
    names: tuple[str, ...]
    named: bool
    decimal: str = "."

    @classmethod
    def of(
        cls, subject: str, given: Sequence[str] | None, count: int, decimal: str | None = None
    ) -> "Heading":
        if count > limits.COLUMNS:
            raise InputError(f"{subject} has {count:,} columns, and the limit is {limits.COLUMNS:,}.")
        names, seen = [], Counter[str]()
        for at in range(count):
            name = (given[at].strip() if given and at < len(given) else "") or str(at + 1)
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        return cls(subject, tuple(names), given is not None, decimal or ".")

    def find(self, column: str | int, flag: str) -> int:
        """The index of a column given by name, or by number from 1, or from -1 for the last."""
        if isinstance(column, str):
            if (at := self._index().get(column, self._index().get(folded(column)))) is not None:
                return at
            if not column.strip().removeprefix("-").isdecimal():
                if not self.named:
                    raise InputError(
                        f"{flag} {column}: {self.subject} has no header. "
                        "Give the column's number, or --header."
                    )
                raise unknown_name(f"{flag} column", column, self.names)
        return column_index(int(column), len(self.names), flag)

    def describe(self, at: int) -> str:
        name = self.names[at]
        return f"column {at + 1}" + ("" if name == str(at + 1) else f" ({name!r})")

    def match(self, layout: Schema, reading: Reading) -> list[int | None]:
        """For each of the layout's columns its index here. None for one that is absent and not needed."""
        if not (self.named and layout.named):
            return self._by_position(layout, reading)
        index = self._index()
        places = [index.get(column.name, index.get(folded(column.name))) for column in layout.columns]
        optional = ("target", "dropped", "weight") if reading.predicting else ("target", "dropped")
        for column, at in zip(layout.columns, places, strict=True):
            if at is None and column.role not in optional:
                raise InputError(
                    f"{self.subject} has no column {column.name!r}, which the model needs. "
                    f"Its columns are: {', '.join(self.names[:20])}{', …' * (len(self.names) > 20)}."
                )
        if extra := sorted(set(range(len(self.names))) - set(places)):
            names = ", ".join(repr(self.names[at]) for at in extra[:10])
            reading.warn(f"{self.subject}: columns that the model does not know are ignored: {names}.")
        return places

    def _by_position(self, layout: Schema, reading: Reading) -> list[int | None]:
        roles = [column.role for column in layout.columns]
        choices: list[tuple[str, ...]] = [(), ("target",), ("dropped",), ("target", "dropped")]
        if reading.predicting:
            choices += [("target", "weight"), ("target", "weight", "dropped")]
        absent = next((c for c in choices if sum(role not in c for role in roles) == len(self.names)), None)
        if absent is None:
            labelled = f", or {len(roles) - 1} without the label" if "target" in roles else ""
            raise InputError(
                f"{self.subject} has {len(self.names)} columns, but the model takes {len(roles)}{labelled}. "
                "Without a header on both sides, columns are matched by position."
            )
        if absent == ("target",) and (roles.count("dropped") == 1 or "weight" in roles):
            reading.warn(f"{self.subject} is one column short, which is taken to be the label.")
        numbers = iter(range(len(self.names)))
        return [None if role in absent else next(numbers) for role in roles]

    def _index(self) -> dict[str, int]:
        """A name as it is written wins over one that differs in case or spacing."""
        places = list(enumerate(self.names))
        return {folded(name): at for at, name in reversed(places)} | {name: at for at, name in places}
