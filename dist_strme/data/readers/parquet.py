"""Parquet files. A rank reads only the row groups that hold its rows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet

from dist_strme.data.readers.files import File
from dist_strme.data.source import Block, Reading, Source, Where
from dist_strme.data.tables.heading import Heading
from dist_strme.data.tables.parsing import Chunk, table_blocks
from dist_strme.errors import InputError

_BATCH_CELLS = 2**16


class ParquetSource(Source):
    def __init__(self, files: Sequence[File]) -> None:
        self.files = files
        self.nbytes = sum(file.size for file in files)

    def blocks(self, reading: Reading) -> Iterator[Block]:
        ranks, decimal = reading.ranks, reading.options.decimal
        counts = []
        for file in self.files[slice(*ranks.share(len(self.files)))]:
            with _opened(file) as table:
                counts.append(table.metadata.num_rows)
        shares = ranks.shares([count for part in ranks.gather(counts) for count in part])
        with _opened(self.files[0]) as table:
            heading, _ = _heading(self.files[0], table, decimal)

        def chunks() -> Iterator[Chunk]:
            for at, start, stop in shares:
                yield from _chunks(self.files[at], start, stop, decimal)

        return table_blocks(heading, chunks, reading)


def has_few_row_groups(file: File) -> bool:
    """Workers that share a row group each read it from its start."""
    with _opened(file) as table:
        return bool(table.num_row_groups < 16)


@contextmanager
def _opened(file: File) -> Iterator[pyarrow.parquet.ParquetFile]:
    with file.raw() as handle:
        try:
            yield pyarrow.parquet.ParquetFile(handle, pre_buffer=False, buffer_size=2**16)
        except pa.ArrowException as error:
            raise InputError(f"{file.path} is truncated, damaged or not Parquet: {error}") from None


def _heading(
    file: File, table: pyarrow.parquet.ParquetFile, decimal: str | None
) -> tuple[Heading, list[int]]:
    """Also the places of its columns: pandas stores its index after them, where the label is expected."""
    schema = table.schema_arrow
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    places = [at for at, name in enumerate(schema.names) if name not in index]
    return Heading.of(file.path, [schema.names[at] for at in places], len(places), decimal), places


def _chunks(file: File, start: int, stop: int, decimal: str | None) -> Iterator[Chunk]:
    with _opened(file) as table:
        heading, places = _heading(file, table, decimal)
        size, end = max(_BATCH_CELLS // max(len(places), 1), 256), 0
        for group in range(table.num_row_groups):
            row, end = end, end + table.metadata.row_group(group).num_rows
            if end <= start or row >= stop:
                continue
            for batch in table.iter_batches(size, [group], use_threads=False):
                mine = batch[max(start - row, 0) : stop - row]
                if len(mine):
                    yield Chunk(heading, [mine.column(at) for at in places], _rows(file, max(start, row)))
                row += len(batch)
                if row >= stop:
                    return


def _rows(file: File, first: int) -> Where:
    return lambda row: f"{file.path}, row {first + row + 1}"
