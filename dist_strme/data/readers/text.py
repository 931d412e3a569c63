"""Text files as blocks of whole lines in UTF-8, and their division between ranks by byte ranges."""

import codecs
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dist_strme.data import limits
from dist_strme.data.readers.files import File
from dist_strme.data.source import Ranks
from dist_strme.errors import InputError

BLOCK_BYTES = 2**19

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_WESTERN = "dist-strme-cp1252"


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WESTERN, _as_western)


def after_last_line(data: bytes) -> int:
    return data.rfind(b"\n") + 1


@dataclass(frozen=True)
class Position:
    """A line of a file, ``lines`` after the one that begins at byte ``offset``."""

    text: "TextFile"
    offset: int
    lines: int

    def where(self, line: int = 0) -> str:
        """Names the line that is ``line`` further on. Only now are the lines before ``offset`` counted."""
        before, left = 0, self.offset
        for chunk in self.text.chunks(0) if left else ():
            before += chunk.count(b"\n", 0, left)
            left -= len(chunk)
            if left <= 0:
                break
        return f"{self.text.file.path}, line {before + self.lines + line + 1}"


@dataclass(frozen=True)
class Lines:
    """Whole lines in UTF-8, each ended by a line feed.

    Attributes:
        guessed: Some bytes were not UTF-8, and were taken to be Windows-1252.
        last: These are what was left at the end, beyond the last place where a block could be cut.
    """

    data: bytes
    position: Position
    guessed: bool
    last: bool = False


@dataclass(frozen=True)
class TextFile:
    """A file and how its text is stored. Offsets count bytes after decompression and any transcoding.

    Attributes:
        codec: None if it was neither given nor detected from the first bytes.
        carriage: Lines end in a bare carriage return.
    """

    file: File
    codec: str | None
    carriage: bool

    @classmethod
    def inspect(cls, file: File, encoding: str | None) -> "TextFile":
        head = file.head(2**16)
        codec = next((codec for mark, codec in _MARKS if head.startswith(mark)), None)
        codec = codec or _known(encoding) or _unmarked_utf16(head)
        text = head.decode(codec or "utf-8", "ignore")
        return cls(file, codec, carriage=text.count("\r") > 2 * text.count("\n"))

    @property
    def wide(self) -> bool:
        """Whether a line feed cannot be found without decoding all that comes before it."""
        return self.codec is not None and self.codec.startswith(("utf-16", "utf-32", "utf-7", "iso2022"))

    def length(self) -> int:
        with self.file.open() as stream:
            if not stream.compressed and not self.wide and self.file.size:
                return self.file.size
        return sum(len(chunk) for chunk in self.chunks(0))

    def chunks(self, start: int) -> Iterator[bytes]:
        """The bytes from ``start`` on, in pieces that may end anywhere."""
        for chunk in self._transcoded(start) if self.wide else self._stored(start):
            yield chunk.replace(b"\r", b"\n") if self.carriage else chunk

    def line_start(self, line: int) -> int:
        """The offset of the line that has this many before it."""
        offset = 0
        for chunk in self.chunks(0) if line else ():
            *passed, rest = chunk.split(b"\n", line)
            line -= len(passed)
            if not line:
                return offset + len(chunk) - len(rest)
            offset += len(chunk)
        return offset

    def lines(
        self, start: int = 0, stop: int | None = None, cut: Callable[[bytes], int] = after_last_line
    ) -> Iterator[Lines]:
        """The lines whose first byte is in the range. ``cut`` says where in some bytes a block may end."""
        offset, count, pending, tried = -1, 0, b"", 0
        for at, chunk in self._covering(start, stop):
            offset = at if offset < 0 else offset
            pending += chunk
            # Searching a long record again after each chunk would take quadratic time.
            if len(pending) < min(2 * tried, limits.LINE_BYTES):
                continue
            end = cut(pending)
            tried = 0 if end else len(pending)
            if max(len(pending) - end, pending.find(b"\n", 0, end)) > limits.LINE_BYTES:
                where = Position(self, offset, count).where()
                raise InputError(
                    f"{where} is longer than {limits.LINE_BYTES >> 20} MiB, which is the limit. "
                    "Check for missing line ends, or a quote that is never closed."
                )
            if end:
                data, pending = pending[:end], pending[end:]
                yield self._decoded(data, Position(self, offset, count))
                count += data.count(b"\n")
        # DOS programs end a file with Ctrl-Z.
        if pending := pending.rstrip(b"\x1a"):
            data = pending.removesuffix(b"\n") + b"\n"
            yield replace(self._decoded(data, Position(self, offset, count)), last=True)

    def _covering(self, start: int, stop: int | None) -> Iterator[tuple[int, bytes]]:
        """Chunks and their offsets, from the first line start at or after ``start`` to that for ``stop``."""
        if stop is not None and stop <= start:
            return
        at, begun = max(start - 1, 0), start == 0
        for chunk in self.chunks(at):
            begin = 0 if begun else chunk.find(b"\n") + 1
            begun = begun or begin > 0
            end = 0 if stop is None else chunk.find(b"\n", max(stop - 1 - at, 0)) + 1
            if begun:
                yield at + begin, chunk[begin : end or None]
            if end:
                return
            at += len(chunk)

    def _stored(self, start: int) -> Iterator[bytes]:
        with self.file.open() as stream:
            stream.advance(start)
            while chunk := stream.read(BLOCK_BYTES):
                yield chunk

    def _transcoded(self, start: int) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(self._stored(0), str(self.codec)):
                chunk = text.encode()
                if start < len(chunk):
                    yield chunk[start:]
                start = max(start - len(chunk), 0)
        except UnicodeError as error:
            raise InputError(
                f"{self.file.path} is not valid {self.codec} ({error}). It is truncated, or needs --encoding."
            ) from None

    def _decoded(self, data: bytes, position: Position) -> Lines:
        if data.isascii():
            return Lines(data, position, False)
        codec, guessed = "utf-8" if self.wide else self.codec or "utf-8", False
        try:
            text = data.decode(codec)
        except UnicodeDecodeError as error:
            if self.codec is not None:
                where = position.where(data.count(b"\n", 0, error.start))
                raise InputError(
                    f"{where}: byte {data[error.start]:#x} is not valid {codec}. Set --encoding."
                ) from None
            text, guessed = data.decode(codec, _WESTERN), True
        # Files that were joined have a byte-order mark at each seam.
        return Lines(text.replace("\ufeff", "").encode(), position, guessed)


def byte_ranges(
    files: Sequence[File], encoding: str | None, ranks: Ranks
) -> list[tuple[TextFile, int, int | None]]:
    """This rank's even share of the files' bytes, laid end to end."""
    if ranks.size == 1:
        return [(TextFile.inspect(file, encoding), 0, None) for file in files]
    # An archive has to be read through to be measured, so each file is measured by one rank only.
    mine = files[slice(*ranks.share(len(files)))]
    measured = ranks.gather([TextFile.inspect(file, encoding).length() for file in mine])
    lengths = [length for part in measured for length in part]
    return [
        (TextFile.inspect(files[at], encoding), start, None if stop == lengths[at] else stop)
        for at, start, stop in ranks.shares(lengths)
    ]


def _known(encoding: str | None) -> str | None:
    if encoding is None:
        return None
    try:
        "a".encode(encoding)
    except (LookupError, UnicodeError):
        raise InputError(f"Unknown --encoding {encoding!r}. Examples are utf-8, utf-16 and cp1252.") from None
    return codecs.lookup(encoding).name


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and delimiters in UTF-16 have a zero in every other byte."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4 or min(even, odd) > len(head) // 32:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
