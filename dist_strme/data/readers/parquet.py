"""Parquet files. A rank reads only the row groups that hold its rows."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet

from dist_strme.data.readers.files import File, check_inflation
from dist_strme.data.readers.tabular import TableSource, row_shares, rows_at_once, typed_chunks, typed_heading
from dist_strme.data.source import Reading
from dist_strme.data.tables.heading import Chunk, Chunks, Heading
from dist_strme.errors import InputError


class ParquetSource(TableSource):
    def read(self, reading: Reading) -> tuple[Heading, Chunks]:
        shares = row_shares(self.files, _count_rows, reading)
        with _opened(self.files[0]) as table:
            heading, _ = _heading(self.files[0], table, reading)
        return heading, lambda: (chunk for share in shares for chunk in _chunks(*share, reading))


def has_few_row_groups(file: File) -> bool:
    """Workers that share a row group each read it from its start."""
    with _opened(file) as table:
        return bool(table.num_row_groups < 16)


@contextmanager
def _opened(file: File, legacy: bool = False) -> Iterator[pyarrow.parquet.ParquetFile]:
    # Spark's timestamps would be read in nanoseconds, in which the years after 2262 overflow unnoticed.
    unit = None if legacy else "us"
    with file.seekable() as handle:
        try:
            yield pyarrow.parquet.ParquetFile(
                handle, pre_buffer=False, buffer_size=2**16, coerce_int96_timestamp_unit=unit
            )
        except pa.ArrowException as error:
            raise InputError(f"{file.path} is truncated, damaged or not Parquet: {error}") from None


def _count_rows(file: File) -> int:
    """The number of rows. Refuses a file whose compression or run-length encoding expands too far."""
    with _opened(file) as table:
        groups = [table.metadata.row_group(at) for at in range(table.num_row_groups)]
        lists = _list_columns(table)
        values = sum(_values(group, lists) for group in groups)
        check_inflation(file.path, max(values, sum(g.total_byte_size for g in groups)), file.stored_size)
        return int(table.metadata.num_rows)


def _list_columns(table: pyarrow.parquet.ParquetFile) -> list[int]:
    return [at for at, column in enumerate(table.schema) if column.max_repetition_level]


def _values(group: pyarrow.parquet.RowGroupMetaData, lists: list[int]) -> int:
    return int(group.num_rows * group.num_columns + sum(group.column(at).num_values for at in lists))


def _heading(file: File, table: pyarrow.parquet.ParquetFile, reading: Reading) -> tuple[Heading, list[int]]:
    heading, places = typed_heading(file, table.schema_arrow, reading)
    # Arrow restores only dictionaries of text. The schema that it stored names those of numbers too.
    if stored := (table.metadata.metadata or {}).get(b"ARROW:schema"):
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        coded = {field.name.strip() for field in written if pa.types.is_dictionary(field.type)}
        heading = replace(heading, categorical=heading.categorical | coded)
    return heading, places


def _chunks(file: File, start: int, stop: int, reading: Reading) -> Iterator[Chunk]:
    with _opened(file, reading.legacy) as table:
        (heading, places), lists, end = _heading(file, table, reading), _list_columns(table), 0
        for at in range(table.num_row_groups):
            group = table.metadata.row_group(at)
            row, end = end, end + group.num_rows
            if end <= start or row >= stop or row == end:
                continue
            size = rows_at_once(_values(group, lists) // group.num_rows, stop - start)
            for batch in table.iter_batches(size, [at], use_threads=False):
                yield from typed_chunks(file, heading, places, batch, row, (start, stop))
                row += len(batch)
                if row >= stop:
                    return
