"""Reads rows as they are written, with their text and nesting, for a model that has a tokenizer."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from dist_strme.data.readers import files
from dist_strme.data.readers.files import File
from dist_strme.data.readers.formats import files_at, open_files
from dist_strme.data.readers.jsonl import JsonSource, parsed_rows
from dist_strme.data.readers.tabular import TableSource
from dist_strme.data.readers.text import TextFile
from dist_strme.data.source import Reading
from dist_strme.errors import InputError, without_secrets

PLAIN_TEXT = (".txt", ".text")


@dataclass(frozen=True)
class Row:
    """
    Attributes:
        where: Names the row for a message, as in ``chats.jsonl, line 12``.
        continued: Whether it is a line of a plain text that goes on in the next row.
    """

    values: Mapping[str, Any]
    where: Callable[[], str]
    continued: bool = False

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.where()}: {problem}")


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def rows_of(data: Any, reading: Reading) -> Iterator[Row]:
    """The rows of a file, glob, folder, data frame, dict of columns, or iterable of dicts or texts."""
    if is_path(data):
        for file in files_at(os.fspath(data)):
            yield from _of_file(file, reading)
        return
    if isinstance(columns := data, Mapping):
        data = (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
    elif hasattr(data, "to_dicts") or hasattr(data, "itertuples"):
        data = data.to_dicts() if hasattr(data, "to_dicts") else data.to_dict("records")
    if not hasattr(data, "__iter__"):
        raise InputError(f"The data must be a file, a data frame or rows, not {type(data).__name__}.")
    for at, values in enumerate(data):
        yield _checked(
            {"text": values} if isinstance(values, str) else values, partial("Row {}".format, at + 1)
        )


def _checked(values: Any, where: Callable[[], str]) -> Row:
    if not isinstance(values, Mapping):
        raise InputError(f"{where()} must be an object with named fields, not {type(values).__name__}.")
    return Row(values, where)


def _of_file(file: File, reading: Reading) -> Iterator[Row]:
    options = reading.options
    if options.format is None and file.suffix in PLAIN_TEXT and options.target is None:
        yield from _lines(TextFile.inspect(file, options.encoding))
    elif options.format in (None, "jsonl") and file.suffix in (".json", ".jsonl", ".ndjson"):
        yield from _json(TextFile.inspect(file, options.encoding))
    else:
        yield from _of_table(file, reading)


def _of_table(file: File, reading: Reading) -> Iterator[Row]:
    """The rows of a file whose format is given, or is recognised from its content."""
    source = open_files([file], reading.options, os.path.dirname(file.path))
    if isinstance(source, JsonSource):
        for each in source.files:
            yield from _json(TextFile.inspect(each, reading.options.encoding))
    elif isinstance(source, TableSource):
        for chunk in source.read(reading)[1]():
            columns = zip(*(column.to_pylist() for column in chunk.columns), strict=True)
            for at, cells in enumerate(columns):
                yield Row(dict(zip(chunk.heading.names, cells, strict=True)), partial(chunk.where, at))
    else:
        raise InputError(f"{file.path} holds no text. Use JSON Lines, a table, or a file that ends in .txt.")


def _lines(text: TextFile) -> Iterator[Row]:
    last = None
    for lines in text.lines():
        for at, line in enumerate(lines.data.decode().replace("\r\n", "\n").split("\n")[:-1]):
            if last is not None:
                yield Row(last.values, last.where, continued=True)
            last = Row({"text": f"{line}\n"}, partial(lines.position.where, at))
    if last is not None:
        yield last


def _json(text: TextFile) -> Iterator[Row]:
    """One object a line, or one array of objects, which is held in memory."""
    if not next((lines.data.lstrip() for lines in text.lines() if lines.data.strip()), b"").startswith(b"["):
        for lines in text.lines():
            for at, values in parsed_rows(lines):
                yield Row(values, partial(lines.position.where, at))
        return
    try:
        listed = json.loads(b"".join(lines.data for lines in text.lines()))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{text.file.path} is neither JSON Lines nor one JSON array: {error}.") from None
    for at, values in enumerate(listed):
        yield _checked(values, partial("{}, item {}".format, text.file.path, at + 1))


def location_of(data: Any) -> str | None:
    return without_secrets(files.absolute(os.fspath(data))) if is_path(data) else None
