"""Rows of a file that are not data: a header repeated where files were joined, and totals at the end."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dist_strme.data.source import Block, Cells, Reading, Texts
from dist_strme.data.tables.columns import TOTAL
from dist_strme.data.tables.heading import Chunk
from dist_strme.data.tables.numerals import as_floats, is_text_type
from dist_strme.errors import InputError

_SUMMARY = re.compile(rf"{TOTAL.pattern}|all|overall|(average|mean|avg)\W*", re.IGNORECASE)
# A sheet shows its totals rounded, and so are the numbers above them.
_TOLERANCE = 2e-3


def without_headers(chunk: Chunk, reading: Reading) -> Chunk:
    heading = chunk.heading
    if not heading.distinctive:
        return chunk
    header = [name.strip().lower() for name in heading.written]
    names, alike = _strings([*header, f"#{header[0]}", f"# {header[0]}"]), np.ones(len(chunk), bool)
    for column in chunk.columns:
        alike &= as_floats(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(column)), names)) == 1
        if not alike.any():
            return chunk
    for row in np.flatnonzero(alike).tolist():
        cells = [column[row].as_py().strip().lower() for column in chunk.columns]
        cells[0] = cells[0].removeprefix("#").strip()
        if cells != header and len(header) > 2 and sorted(cells) == sorted(header):
            raise InputError(
                f"{chunk.where(row)} repeats the header with its columns in another order. "
                "Keep the parts as separate files in one folder, where columns are matched by name."
            )
        alike[row] = cells == header
    if not alike.any():
        return chunk
    _tell(f"{heading.subject}: rows that repeat the header are skipped.", reading)
    return chunk.take(np.flatnonzero(~alike))


def _strings(texts: list[str]) -> pa.Array:
    """An Arrow array of strings, built from buffers because ``pa.array`` imports pandas."""
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


@dataclass
class _Tally:
    """Totals for some rows of a file: their count, each numeric column's sum, and words like "Total"."""

    rows: int = 0
    sums: Any = 0.0
    words: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, block: Block) -> "_Tally":
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.concatenate([_sums(part) for part in _quantities(block)])
        names = (name.strip() for texts in _texts(block) for name in texts.names)
        return cls(len(block), sums, set(filter(_SUMMARY.fullmatch, names)))

    def __add__(self, other: "_Tally") -> "_Tally":
        with np.errstate(over="ignore", invalid="ignore"):
            return _Tally(self.rows + other.rows, self.sums + other.sums, self.words | other.words)


@dataclass
class _Ending:
    """The last row that this rank has of a file.

    Attributes:
        block: The parsed rows, ending with that row. None if the row cannot be parsed.
        word: The row's cell that says it is a total, if it has one.
        above: The tally of this rank's other rows of the file.
    """

    chunk: Chunk
    block: Block | None
    word: str | None
    above: _Tally


def without_totals(
    chunks: Iterator[Chunk], parse: Callable[[Chunk], Block], reading: Reading
) -> Iterator[Block]:
    """The parsed chunks, less each file's last row if it sums up the others. All ranks must call it."""
    tallies: dict[str, _Tally] = defaultdict(_Tally)
    parts: Any = _parts(chunks, parse, tallies)
    ranks, earlier, later = reading.ranks, [], []
    if ranks.size > 1:
        parts = list(parts)
        replies = ranks.gather(dict(tallies))
        earlier, later = replies[: ranks.rank], replies[ranks.rank + 1 :]
    for part in parts:
        if isinstance(part, Block):
            yield part
            continue
        file, rows = part.chunk.heading.subject, len(part.chunk)
        above = sum((other[file] for other in earlier if file in other), part.above)
        if any(file in other for other in later) or not _is_total(part, above):
            yield parse(part.chunk) if part.block is None else part.block
            continue
        _tell(f"{part.chunk.where(rows - 1)} is a row of totals, and is skipped.", reading)
        if rows > 1:
            yield part.block.select(np.arange(rows) < rows - 1)


def _parts(
    chunks: Iterator[Chunk], parse: Callable[[Chunk], Block], tallies: dict[str, _Tally]
) -> Iterator[Block | _Ending]:
    filled = (chunk for chunk in chunks if len(chunk))
    for chunk, following in itertools.pairwise(itertools.chain(filled, [None])):
        assert chunk is not None
        file = chunk.heading.subject
        ends = following is None or following.heading.subject != file
        word = _word_in_last_row(chunk) if ends else None
        # A row with such a word is parsed apart, since the word may stand where a number belongs.
        body = chunk if word is None else chunk.take(np.arange(len(chunk) - 1))
        block: Block | None = parse(body)
        assert block is not None
        above = tallies[file] = tallies[file] + _Tally.of(block)
        if ends and word is None:
            last = _Tally.of(block.select(np.arange(len(block)) == len(block) - 1))
            yield _Ending(chunk, block, None, above + _Tally(-1, -last.sums))
            continue
        yield block
        if word is not None:
            chunk = chunk.take(np.array([len(chunk) - 1]))
            try:
                block = parse(chunk)
                tallies[file] += _Tally.of(block)
            except InputError:
                block = None
            yield _Ending(chunk, block, word, above)


def _word_in_last_row(chunk: Chunk) -> str | None:
    stored = chunk.columns[: len(chunk.columns) - chunk.heading.partitions]
    cells = ((column[-1].as_py() or "").strip() for column in stored if is_text_type(column.type))
    return next(filter(_SUMMARY.fullmatch, cells), None)


def _is_total(ending: _Ending, above: _Tally) -> bool:
    """Whether a file's last row is a row of totals.

    A firm may be called Total, so a word is not enough. Nor is one sum, which may agree by chance.
    """
    block, word = ending.block, None if ending.word in above.words else ending.word
    if block is None or above.rows < 2:
        return block is None and word is not None
    values = np.concatenate([part[-1] for part in _quantities(block)])
    given = ~np.isnan(values) & (values != 0)
    with np.errstate(over="ignore", invalid="ignore"):
        # Small whole numbers equal their column's sum all the time.
        telling = given & ((values % 1 != 0) | (np.abs(values) > 5))
        sums, means = (
            int(np.count_nonzero(telling & (np.abs(values - expected) <= _TOLERANCE * np.abs(values))))
            for expected in (above.sums, above.sums / above.rows)
        )
    blank = [texts.codes[-1] < 0 or texts.names[texts.codes[-1]].strip() == word for texts in _texts(block)]
    if word is not None:
        hollow = all(blank) and (len(blank) > 1 or np.isnan(values).all())
        return sums + means > 0 or (hollow and bool(TOTAL.fullmatch(word)))
    enough = 1 if blank and all(blank) else 2
    return above.rows >= 5 and sums >= max(enough, math.ceil(np.count_nonzero(given) / 2))


def _quantities(block: Block) -> list[NDArray[Any]]:
    """The numeric features, labels and weights as matrices, with the same columns for every block."""
    nothing = np.broadcast_to(np.nan, len(block))
    singles = [each if isinstance(each, np.ndarray) else nothing for each in (block.labels, block.weights)]
    return [cast(Cells, block.inputs).numbers, *(single[:, np.newaxis] for single in singles)]


def _sums(matrix: NDArray[Any]) -> NDArray[np.float64]:
    sums = np.einsum("ij->j", matrix, dtype=np.float64)
    return np.nansum(matrix, axis=0) if np.isnan(sums).any() else sums


def _texts(block: Block) -> list[Texts]:
    return [each for each in (*cast(Cells, block.inputs).texts, block.labels) if isinstance(each, Texts)]


def _tell(text: str, reading: Reading) -> None:
    """Report skipped rows: as a note while fitting, and otherwise as a warning.

    Notes are shown only for the training rows, and the user must learn that a row gets no prediction.
    """
    (reading.note if reading.encoding is None else reading.warn)(text)
