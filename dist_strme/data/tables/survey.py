"""Deciding what each column of a table is, from the flags, its declared type and its first values."""

import re
from collections import Counter
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from dist_strme.data import limits
from dist_strme.data.encoding import Column, Role, Schema
from dist_strme.data.source import Reading
from dist_strme.data.tables import dates, lists, prose
from dist_strme.data.tables.columns import IDENTIFIER, listed
from dist_strme.data.tables.heading import Chunks, Heading
from dist_strme.data.tables.numerals import (
    as_floats,
    is_missing,
    is_number,
    is_numeric_type,
    is_text_type,
    plain_numbers,
)
from dist_strme.errors import InputError

Content: TypeAlias = str | int
"""What cells hold: "number", "text", "prose", "date", "doubtful date", "image", or their lists' length."""

# A column's type is that of most of its first values. In a column of numbers, dates or lists, a later cell of
# another type is an error.
_SURVEYED = 100
# Prose needs this many different sentences among them, and at least a third of them.
_FEWEST_SENTENCES = 10
_NAME_OF_A_DATE = re.compile(r"(?i)date|datum|day|(^|_)dt($|_)")
_IMAGE = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8|RIFF....WEBP|II\*\0|MM\0\*|BM....\0\0", re.DOTALL)


def decide(heading: Heading, chunks: Chunks, reading: Reading, holds_labels: bool) -> tuple[Schema, bool]:
    """The schema without its statistics, and whether the labels are text."""
    options, everything = reading.options, range(len(heading.names))
    verbatim = {heading.find(column, "--categorical") for column in options.categorical}
    roles = _flagged_roles(heading, reading, holds_labels)
    written = [at for at, role in roles.items() if role == "text"]
    if verbatim.intersection(written):
        raise InputError(f"--categorical names {heading.describe(written[0])}, which --text names.")
    if index := [at for at in heading.index if at not in roles and at not in verbatim]:
        roles |= dict.fromkeys(index, "dropped")
        reading.note(f"A stored index is not used as a feature: {', '.join(map(heading.describe, index))}.")
    asked = [at for at in everything if roles.get(at, "target") == "target" and at not in verbatim]
    contents = survey(heading, chunks, asked, reading) | dict.fromkeys(verbatim, "text")

    target = _target(heading, roles, contents, reading) if holds_labels else None
    features = [at for at in everything if roles.get(at, "text") == "text" and at != target]
    if not features:
        raise InputError(
            f"{heading.subject} has no column left for features. Check --delimiter, --format and --drop."
        )
    used = set(_beside_images(heading, features, contents, reading))
    columns = []
    for at, name in enumerate(heading.names):
        declared = name in heading.categorical and contents.get(at) != "image"
        if at == target:
            kind = "classes" if declared and at not in verbatim else "plain"
            columns.append(Column(name, "target", verbatim=at in verbatim, kind=kind))
        elif at in used and at in written:
            columns.append(Column(name, "text", verbatim=True))
        elif at in used and at in contents:
            columns += _feature(name, "text" if declared else contents[at], at in verbatim, heading)
        else:
            columns.append(Column(name, roles.get(at, "dropped"), verbatim=at in verbatim))
            if at in used:
                reading.warn(f"{heading.subject}: {heading.describe(at)} is empty, and is left out.")
    if len(columns) > limits.COLUMNS:
        raise _too_wide(heading)
    layout = Schema(tuple(columns), heading.named, heading.decimal)
    doubtful = {heading.names[at]: at for at in sorted(used) if contents.get(at) == "doubtful date"}
    doubtful = {name: at for name, at in doubtful.items() if name not in heading.categorical}
    return _with_orders(layout, doubtful, heading, chunks, reading), contents.get(target or 0) != "number"


def with_date_orders(layout: Schema, heading: Heading, chunks: Chunks, reading: Reading) -> Schema:
    """A stored schema, with day and month in the order of this table where that can be told."""
    if not any(column.kind == "date" for column in layout.columns):
        return layout
    places = zip(layout.fields(), heading.match(layout, reading), strict=True)
    dated = {field[0].name: at for field, at in places if field[0].kind == "date" and at is not None}
    contents = survey(heading, chunks, list(dated.values()), reading)
    doubtful = {name: at for name, at in dated.items() if contents.get(at) == "doubtful date"}
    return _with_orders(layout, doubtful, heading, chunks, reading)


def survey(heading: Heading, chunks: Chunks, asked: list[int], reading: Reading) -> dict[int, Content]:
    """What each non-empty column holds, judged by the source's first values on any number of ranks."""
    votes: dict[int, list[Content]] = {at: [] for at in asked}
    for chunk in chunks() if asked else ():
        for at, place in zip(asked, chunk.heading.places_of(heading, asked, reading), strict=True):
            votes[at] += _votes(chunk.columns[place], heading.names[at], _SURVEYED - len(votes[at]))
        if not (asked := [at for at in asked if len(votes[at]) < _SURVEYED]):
            break
    replies = reading.ranks.gather(votes)
    first = {at: [vote for reply in replies for vote in reply[at]][:_SURVEYED] for at in votes}
    return {at: _verdict(Counter(cast)) for at, cast in first.items() if cast}


def _flagged_roles(heading: Heading, reading: Reading, holds_labels: bool) -> dict[int, Role]:
    options = reading.options
    roles: dict[int, Role] = {heading.find(column, "--drop"): "dropped" for column in options.drop}
    flags: dict[Role, str | int | None] = {"weight": options.weight, "offset": options.offset}
    flags["text"] = options.text
    flags["target"] = options.target if holds_labels else None
    for role, column in flags.items():
        if column is not None and roles.setdefault(at := heading.find(column, f"--{role}"), role) != role:
            other = "--drop leaves out" if roles[at] == "dropped" else f"--{roles[at]} names"
            raise InputError(f"{other} {heading.describe(at)}, which --{role} names.")
    return roles


def _target(
    heading: Heading, roles: dict[int, Role], contents: dict[int, Content], reading: Reading
) -> int | None:
    """The column that was named, else the last one in the files that holds single values.

    Of just two columns, one of which is prose, it is the other.
    """
    bulky = {at for at, content in contents.items() if content == "image" or isinstance(content, int)}
    free = [at for at in range(len(heading.names)) if at not in roles and at not in bulky]
    free = [at for at in free if at < len(heading.names) - heading.partitions] or free
    if len(free) == 2 and contents.get(free[1]) == "prose" != contents.get(free[0]):
        free.pop()
    target = next((at for at, role in roles.items() if role == "target"), free[-1] if free else None)
    if target in bulky or (target is None and bulky):
        raise InputError(
            f"{heading.subject}: {heading.describe(min(bulky) if target is None else target)} holds lists or "
            "images, but a label is one number or name. Choose the column of labels with --target."
        )
    if target is not None:
        reading.note(f"The labels are {heading.describe(target)}; --target chooses another.")
    return target


def _beside_images(
    heading: Heading, features: list[int], contents: dict[int, Content], reading: Reading
) -> list[int]:
    """The feature columns to use: the column of images alone if there is one, else all of them."""
    images = [at for at in features if contents.get(at) == "image"]
    if len(images) > 1:
        raise InputError(
            f"{heading.subject} has images in {listed(heading.names[at] for at in images)}. "
            "Leave out all but one with --drop."
        )
    if images and (others := [heading.names[at] for at in features if at not in images]):
        reading.warn(f"The features are the images in {heading.describe(images[0])}, not {listed(others)}.")
    return images or features


def _feature(name: str, content: Content, verbatim: bool, heading: Heading) -> list[Column]:
    if isinstance(content, int):
        if content > limits.COLUMNS:
            raise _too_wide(heading)
        return [Column(f"{name}[{at}]", "number", within=name) for at in range(content)]
    if content == "prose" and not IDENTIFIER.fullmatch(name):
        return [Column(name, "text")]
    if content in ("text", "prose"):
        return [Column(name, "category", verbatim=verbatim)]
    return [Column(name, "number", kind={"number": "plain", "image": "image"}.get(content, "date"))]


def _too_wide(heading: Heading) -> InputError:
    return InputError(
        f"{heading.subject} has more than {limits.COLUMNS:,} columns, counting each number of a list. "
        "That is the limit for a table: pass the data as a matrix, or save it as LIBSVM."
    )


def _votes(values: pa.Array, name: str, most: int) -> list[Content]:
    kind, dated = values.type, bool(_NAME_OF_A_DATE.search(name))
    if is_numeric_type(kind) and not dated:
        return ["number"] * min(int(np.count_nonzero(~np.isnan(as_floats(values)))), most)
    numbers = plain_numbers(values[:most]) if is_text_type(kind) and not dated else None
    if numbers is not None and np.isfinite(numbers).all():
        return ["number"] * len(numbers)
    if is_numeric_type(kind) or is_text_type(kind):
        votes: list[Content] = []
        for start in range(0, len(values), 2 * _SURVEYED):
            cells = values[start : start + 2 * _SURVEYED].cast(pa.string()).to_pylist()
            verdicts = {cell: _vote(cell, dated) for cell in set(cells) if cell and not is_missing(cell)}
            votes += filter(None, map(verdicts.get, cells))
            if len(votes) >= most:
                break
        return votes[:most]
    if lists.holds_numbers(kind):
        cells = values.drop_null()[:most]
        try:
            return [length for length in lists.lengths(cells).tolist() if length > 0]
        except lists.BadList:
            return [1] * len(cells)  # The parser meets the same fault, and names its row.
    content = "date" if dates.is_date_type(kind) else "number" if pa.types.is_duration(kind) else "text"
    return ["image" if _holds_images(values) else content] * min(len(values) - values.null_count, most)


def _vote(cell: str, dated: bool) -> Content | None:
    if is_number(cell):
        return "compact date" if dated and dates.compact(cell) is not None else "number"
    if found := dates.readings(cell):
        return "date" if "" in found else "doubtful date"
    if (length := lists.written_length(cell.strip())) > 2:  # Two numbers in brackets are an interval.
        return f"list of {length}"
    if prose.is_sentence(cell):
        return f"sentence {prose.checksum(cell)}"
    return None if cell == "NaT" else "text"


def _verdict(votes: Counter[Content]) -> Content:
    commonest, total = votes.most_common(1)[0][0], votes.total()
    if isinstance(commonest, int) or commonest == "image":
        return commonest
    if commonest.startswith("list of") and 10 * votes[commonest] >= 9 * total:
        return int(commonest.split()[-1])
    if votes["compact date"] == total or 2 * (votes["date"] + votes["doubtful date"]) > total:
        return "doubtful date" if votes["doubtful date"] else "date"
    if 2 * (votes["number"] + votes["compact date"]) > total:
        return "number"
    sentences = sum(str(vote).startswith("sentence") for vote in votes)
    return "prose" if sentences >= max(total / 3, _FEWEST_SENTENCES) else "text"


def _holds_images(values: pa.Array) -> bool:
    """Hugging Face stores an image file's bytes beside its path. Others store only the bytes."""
    first = values.drop_null()[:1].to_pylist()
    if first and isinstance(first[0], dict) and first[0].keys() == {"bytes", "path"}:
        return True
    return bool(first and isinstance(first[0], bytes) and _IMAGE.match(first[0]))


def _with_orders(
    layout: Schema, doubtful: dict[str, int], heading: Heading, chunks: Chunks, reading: Reading
) -> Schema:
    """The layout with the order of day and month set for its date columns.

    ``doubtful`` has the position of each column whose dates begin with neither a year nor a month's name.
    """
    columns = []
    for column in layout.columns:
        if column.kind == "date":
            order = reading.options.date_order
            if order is None and column.name in doubtful:
                order = _date_order(heading, doubtful[column.name], column.order, chunks, reading)
            column = replace(column, order=order or column.order)
            if column.name in doubtful and column.order:
                reading.note(f"Dates in column {column.name!r} are read as {dates.ORDERS[column.order]}.")
        columns.append(column)
    return replace(layout, columns=tuple(columns))


def _date_order(heading: Heading, at: int, known: str | None, chunks: Chunks, reading: Reading) -> str | None:
    """The date order, found by reading until a date such as 31/01/2024 settles it.

    Failing that, dates with dots are day first, and others follow ``known``, the training table's order.
    """
    possible, example = set(dates.ORDERS), None
    for chunk in chunks():
        values = chunk.columns[chunk.heading.places_of(heading, [at], reading)[0]]
        for cell in values.unique().drop_null().to_pylist() if is_text_type(values.type) else ():
            found = dates.readings(cell)
            possible = possible & found.keys() or possible
            if example is None and len(set(found.values())) > 1:
                example = cell.strip(), chunk.where(values.index(cell).as_py())
        if len(possible) == 1:
            break
    replies, possible = reading.ranks.gather((possible, example)), set(dates.ORDERS)
    for other, _ in replies:
        possible = possible & other or possible
    if len(possible) == 1:
        return possible.pop()
    if (example := next((example for _, example in replies if example), None)) is None:
        return None
    cell, where = example
    if re.match(r"\d+\.", cell):
        return "dmy"  # No country that writes dots puts the month first.
    if known in possible:
        return known
    doubt = (
        f"{where}, {heading.describe(at)}: day and month are ambiguous in the date {cell!r}, and no other "
        f"date settles it. Pass {' or '.join(f'--date-order {order}' for order in sorted(possible))}."
    )
    if reading.encoding is not None:
        raise InputError(doubt)
    # Training goes on, since a table that an earlier release trained on must still train.
    order = "mdy" if "mdy" in possible else min(possible)
    reading.warn(f"{doubt} It is read as {dates.ORDERS[order]}.")
    return order
