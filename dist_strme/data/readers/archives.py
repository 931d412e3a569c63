"""Zip archives, read like folders. No member is extracted to a path that the archive names."""

import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, cast

from dist_strme.data.readers.files import File, Stream, check_inflation
from dist_strme.errors import InputError

_ENCRYPTED = 0x1
_LOCAL_HEADER = struct.Struct("<4s22xHH")


@dataclass(frozen=True, kw_only=True)
class Member(File):
    """A file in a zip archive. Its path begins with the archive's, and its size is the uncompressed one."""

    archive: File
    entry: zipfile.ZipInfo = field(compare=False, repr=False)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def stored_size(self) -> int:
        return self.entry.compress_size

    @contextmanager
    def raw(self) -> Iterator[IO[bytes]]:
        # ZipFile would read the whole directory again for each of thousands of images.
        with self.archive.raw() as handle:
            handle.seek(self.entry.header_offset)
            magic, *lengths = _LOCAL_HEADER.unpack(handle.read(30).ljust(30))
            if magic != b"PK\x03\x04":
                raise zipfile.BadZipFile(f"{self.name} is not where its directory says")
            handle.seek(sum(lengths), 1)
            with zipfile.ZipExtFile(cast(Any, handle), "r", self.entry) as content:
                yield cast(IO[bytes], content)

    @contextmanager
    def open(self) -> Iterator[Stream]:
        with super().open() as stream:
            if stream.compressed:
                raise InputError(f"{self.path} is an archive within an archive. Unpack the outer one.")
            stream.compressed = True
            yield stream


def members(file: File) -> list[File]:
    """Sorted by path. Refuses an archive that is encrypted, or that expands beyond the limit."""
    with file.seekable() as handle:
        try:
            with zipfile.ZipFile(handle) as archive:
                entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        except (NotImplementedError, UnicodeError) as error:
            raise zipfile.BadZipFile(error) from None
    check_inflation(file.path, sum(entry.file_size for entry in entries), file.stored_size)
    for entry in entries:
        if entry.flag_bits & _ENCRYPTED:
            raise InputError(f"{file.path} is encrypted. Unpack it with its password first.")
        # Python inflates the other methods without a bound on memory, whatever size the directory states.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{file.path} is compressed by another method than Deflate. Unpack it first.")
    paths = {f"{file.path}/{entry.filename.replace(chr(92), '/').lstrip('/')}": entry for entry in entries}
    return [Member(path, paths[path].file_size, archive=file, entry=paths[path]) for path in sorted(paths)]
