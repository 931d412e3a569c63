"""LIBSVM text: ``label index:value index:value …``, one row a line.

A block is split into tokens with NumPy and they are converted by Arrow, so no Python runs for each value.
Only a block that fails is walked line by line, to say where and why.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from dist_strme.data import limits
from dist_strme.data.readers.files import File
from dist_strme.data.readers.text import Lines, byte_ranges
from dist_strme.data.source import Block, Pairs, Reading, Source, numbered
from dist_strme.errors import InputError

_COMMENT = re.compile(rb"#[^\n]*")
_QUERY = re.compile(rb"[ \t]qid:\d+(?=\s)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COLON, _NEWLINE, _SPACE = b":\n "


class _Malformed(Exception):
    """A block breaks a rule of the format, somewhere."""


class LibsvmSource(Source):
    def __init__(self, files: Sequence[File]) -> None:
        self.files = files
        self.nbytes = sum(file.size for file in files)

    def blocks(self, reading: Reading) -> Iterator[Block]:
        dtype = np.dtype(reading.options.dtype)
        yield Block(Pairs(scipy.sparse.csr_array((0, 0), dtype=dtype)), np.empty(0), numbered(self.name, 0))
        for text, start, stop in byte_ranges(self.files, reading.options.encoding, reading.ranks):
            for lines in text.lines(start, stop):
                try:
                    yield _parse(lines, dtype, reading)
                except _Malformed:
                    raise _first_fault(lines, dtype, reading.predicting) from None


def _parse(lines: Lines, dtype: np.dtype[Any], reading: Reading) -> Block:
    data = lines.data if lines.data.isascii() else _plain(lines.data.decode()).encode()
    if b"#" in data:
        data = _COMMENT.sub(b"", data)
    if b"q" in data:
        data = _QUERY.sub(b"", data)
        reading.note("Query ids (qid:) are not used.")

    text = np.frombuffer(data, np.uint8)
    colons = text == _COLON
    edges = np.flatnonzero(np.diff(colons | (text <= _SPACE), prepend=True))
    starts, ends = edges[::2], edges[1::2]
    numbers = _numbers(data.translate(None, b": \t\r\n\v\f"), ends - starts)

    # Each colon joins two tokens, and no token has a colon on both sides.
    is_index = colons.take(ends)
    at = np.flatnonzero(is_index)
    _require(len(at) == np.count_nonzero(colons) and not is_index[-1:].any())
    _require(not (is_index[:-1] & (is_index[1:] | (starts[1:] != ends[:-1] + 1))).any())

    # What is left are the labels: one at the start of each line, or none at all.
    tokens = np.diff(starts.searchsorted(np.flatnonzero(text == _NEWLINE)), prepend=0)
    used = np.flatnonzero(tokens).astype(np.int32)
    tokens = tokens[used]
    firsts = np.cumsum(tokens) - tokens
    loose = len(numbers) - 2 * len(at)
    labelled = loose == len(used) and not is_index[firsts].any()
    _require(labelled or (reading.predicting and loose == 0))

    matrix = _matrix(numbers.take(at), numbers.take(at + 1), tokens // 2, dtype)
    position = lines.position
    return Block(Pairs(matrix), numbers[firsts] if labelled else None, lambda row: position.where(used[row]))


def _numbers(joined: bytes, lengths: NDArray[np.int64]) -> NDArray[np.float64]:
    import pyarrow as pa

    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    _require(offsets[-1] == len(joined))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(joined)]
    try:
        parsed = pa.Array.from_buffers(pa.string(), len(lengths), buffers).cast(pa.float64())
    except pa.ArrowInvalid:
        raise _Malformed from None
    numbers = np.frombuffer(parsed.buffers()[1] or b"", np.float64, len(lengths))
    _require(np.isfinite(numbers).all())
    return numbers


def _matrix(
    written: NDArray[np.float64], values: NDArray[np.float64], counts: NDArray[np.int64], dtype: np.dtype[Any]
) -> scipy.sparse.csr_array:
    highest = written.max(initial=-1)
    _require(written.min(initial=0) >= 0 and highest <= limits.FEATURE_INDEX)
    _require(np.abs(values).max(initial=0) <= np.finfo(dtype).max)
    indices = written.astype(np.int32)
    _require((indices == written).all())
    pointers = np.zeros(len(counts) + 1, np.int32)
    np.cumsum(counts, out=pointers[1:])
    shape = len(counts), int(highest) + 1
    matrix = scipy.sparse.csr_array((values.astype(dtype, copy=False), indices, pointers), shape=shape)
    matrix.sum_duplicates()  # It sorts too.
    _require(matrix.nnz == len(values))
    return matrix


def _require(holds: object) -> None:
    if not holds:
        raise _Malformed


def _plain(text: str) -> str:
    """Replace the no-break space and the Unicode minus that word processors and web pages write."""
    return text.replace("\xa0", " ").replace("\u2212", "-")


def _first_fault(lines: Lines, dtype: np.dtype[Any], predicting: bool) -> InputError:
    rows = [line.partition("#")[0] for line in _plain(lines.data.decode()).split("\n")]
    labelled = not predicting or any(":" not in row.split()[0] for row in rows if row.split())
    for line, row in enumerate(rows):
        seen: set[float] = set()
        for place, token in enumerate(re.finditer(r"\S+", row, re.ASCII)):
            is_label = labelled and place == 0
            fault = _label_fault(token[0]) if is_label else _pair_fault(token[0], seen, dtype)
            if fault:
                where = f"{lines.position.where(line)}, column {token.start() + 1}"
                return InputError(f"{where}: {token[0][:40]!r} {fault}")
    return InputError(f"{lines.position.where()} or one soon after it is not LIBSVM. Check --format.")


def _label_fault(token: str) -> str | None:
    if _is_number(token):
        return None
    if ":" in token:
        return "comes where the row's label should be."
    if re.fullmatch(r"[+-]?\d+(,\d+)+", token):
        return "is several labels, or has a decimal comma. A row must have exactly one label."
    return "is not a finite number, as a LIBSVM label must be. If this is a table, pass --format csv."


def _pair_fault(token: str, seen: set[float], dtype: np.dtype[Any]) -> str | None:
    index, colon, value = token.partition(":")
    if index == "qid" and value.isdecimal():
        return None
    if not colon:
        return "is not index:value."
    if not _is_number(index) or float(index) < 0 or not float(index).is_integer():
        return "has an index that is not a whole number of at least 0."
    if float(index) > limits.FEATURE_INDEX:
        return f"has an index above {limits.FEATURE_INDEX:,}, which is the limit. Renumber the features."
    if float(index) in seen:
        return "repeats an index of its row."
    seen.add(float(index))
    if not _is_number(value):
        return "has a value that is not a finite number."
    if abs(float(value)) > float(np.finfo(dtype).max):
        return f"has a value too large for {dtype}. Pass --dtype float64."
    return None


def _is_number(token: str) -> bool:
    return bool(_NUMBER.fullmatch(token)) and math.isfinite(float(token))
