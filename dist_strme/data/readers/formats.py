"""From a path, glob, folder, URL or name to the reader for its format."""

import glob
import os
import re
from dataclasses import replace

from dist_strme.data.readers import files
from dist_strme.data.readers.arrays import open_arrays
from dist_strme.data.readers.files import File
from dist_strme.data.readers.idx import IdxSource, idx_folder, is_idx
from dist_strme.data.readers.libsvm import LibsvmSource
from dist_strme.data.readers.named import NAMES, open_named
from dist_strme.data.readers.text import TextFile
from dist_strme.data.shard import DataOptions
from dist_strme.data.source import Source
from dist_strme.errors import InputError, unknown_name, without_secrets

FORMATS = ("libsvm", "csv", "tsv", "parquet", "npy", "npz", "idx", "images")

_IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp")
_PAPERWORK = re.compile(r"(readme|licen[cs]e)(\.\w+)?|.*\.md|thumbs\.db|desktop\.ini", re.IGNORECASE)
_PART = re.compile(r"(?<![a-z])(train|test|val)(ing|id|idation)?(?![a-z])")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_LIBSVM_ROW = re.compile(r"(([^\s:;]+\s+)?(qid|\d+):[^\s:,;]+|[-+\d.]+\s+\d+:-?\d+,\d+)(\s+\S+:\S*)*\s*")


def open_path(given: str, options: DataOptions) -> Source:
    if options.format is not None and options.format not in FORMATS:
        raise unknown_name("format", options.format, FORMATS)
    if not given:
        raise InputError("The path of the data is empty.")
    path = files.absolute(given)
    if file := files.find(path):
        source = _open_files([file], options, os.path.dirname(path))
    elif files.is_folder(path):
        source = _open_folder(path, options)
    elif given in NAMES:
        _refuse_table_options(given, options)
        return open_named(given)
    elif glob.has_magic(given):
        if not (found := files.matching(path)):
            raise InputError(f"No file matches {given}.")
        source = _open_files(found, options, os.path.dirname(re.split(r"[*?[]", path)[0]))
    else:
        names = "" if os.sep in given or "." in given else f" The built-in sets are: {', '.join(NAMES)}."
        raise InputError(f"{given} does not exist: no such file or folder.{names}")
    source.location = without_secrets(path)
    return source


def _open_folder(folder: str, options: DataOptions) -> Source:
    found = [file for file in files.below(folder) if not _PAPERWORK.fullmatch(file.name)]
    if not found:
        raise InputError(f"The folder {folder} is empty.")
    # IDX files somewhere below other data do not make this their folder.
    nearest = min(len(file.below(folder)) for file in found)
    if source := idx_folder([file for file in found if len(file.below(folder)) == nearest]):
        _refuse_table_options(folder, options)
        return source
    # train/ and test/, train.csv and test.csv, or X_train.npy and X_test.npy.
    parts: dict[str, list[File]] = {}
    for file in found:
        part = _PART.search(file.below(folder)[0].lower())
        parts.setdefault(part[1] if part else "", []).append(file)
    test = parts.get("test") or parts.get("val")
    if "train" not in parts or test is None:
        return _open_files(found, options, folder)
    if "" in parts:
        raise InputError(
            f"{folder} holds a training and a test part, and also {parts[''][0].path}, which is in neither. "
            "Name the training data itself, and the test data with --test."
        )
    source = _open_part(parts["train"], options, folder)
    source.test = _open_part(test, options, folder)
    return source


def _open_part(found: list[File], options: DataOptions, folder: str) -> Source:
    location = f"{folder.rstrip('/')}/{found[0].below(folder)[0]}"
    source = _open_files(found, options, location)
    source.location = without_secrets(location)
    return source


def _open_files(found: list[File], options: DataOptions, folder: str) -> Source:
    if not any(file.size for file in found):
        raise InputError(f"{found[0].path} is empty.")
    found = [file for file in found if file.size]
    # One file of each suffix is looked into. A stranger among the rest fails when it is read.
    samples = {re.sub(r"\d", "", file.suffix): file for file in reversed(found)}.values()
    formats = {options.format or _format_of(file, options): file for file in samples}
    if len(formats) > 1:
        first, second, *_ = (f"{file.path} is {name}" for name, file in formats.items())
        raise InputError(f"The files are of different formats: {first} and {second}. Choose with a glob.")
    (name,) = formats
    if len(found) == 1 and found[0].remote is not None and _is_sequential(found[0], name):
        found[0].remote.sequential = True
    if name in ("csv", "tsv"):
        from dist_strme.data.readers.delimited import DelimitedSource

        return DelimitedSource(found)
    if name == "parquet":
        from dist_strme.data.readers.parquet import ParquetSource

        return ParquetSource(found)
    if name in ("npy", "npz"):
        _refuse_table_options(found[0].path, replace(options, target=None))
        return open_arrays(found)
    _refuse_table_options(f"{found[0].path} ({name})", options)
    if name == "images":
        from dist_strme.data.readers.images import ImageSource

        return ImageSource(found, folder)
    if name == "idx":
        beside = files.beside(
            found[0], "*", [found[0].name.replace("images", "labels").replace("idx3", "idx1")]
        )
        return (idx_folder(found) if len(found) > 1 else None) or IdxSource(found[0], beside)
    return LibsvmSource(found)


def _is_sequential(file: File, name: str) -> bool:
    """Whether a worker has to read much of what comes before its own rows."""
    if name == "parquet":
        from dist_strme.data.readers.parquet import has_few_row_groups

        return has_few_row_groups(file)
    with file.open() as stream:
        return stream.compressed or name == "npz"


def _format_of(file: File, options: DataOptions) -> str:
    if file.suffix in _IMAGE_SUFFIXES:
        return "images"
    head = file.head(512)
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK\x03\x04") and (file.suffix == ".npz" or b".npy" in head):
        return "npz"
    if is_idx(head):
        return "idx"
    if (
        head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x28\xb5\x2f\xfd"))
        or head[257:262] == b"ustar"
    ):
        raise InputError(
            f"{file.path} is a workbook, or a zip, tar or zstd archive. Save it as CSV, or unpack it."
        )
    if file.suffix in (".parquet", ".npy", ".npz"):
        raise InputError(f"{file.path} is damaged: it does not begin as a {file.suffix} file does.")
    if file.suffix in (".json", ".jsonl", ".arff", ".xml", ".html"):
        raise InputError(f"{file.path}: {file.suffix} is not read. The formats are: {', '.join(FORMATS)}.")
    return _text_format(file, options)


def _text_format(file: File, options: DataOptions) -> str:
    rows: list[str] = []
    for lines in TextFile.inspect(file, options.encoding).lines():
        if len(_CONTROL.findall(lines.data[:4096])) > max(len(lines.data[:4096]) // 50, 2):
            raise InputError(
                f"{file.path} is not text, nor any of the formats {', '.join(FORMATS)}. "
                "If it is text after all, pass --encoding."
            )
        if lines.data.isspace():
            continue
        rows = [row for line in lines.data.decode().split("\n") if (row := line.partition("#")[0].strip())]
        if rows:
            break
    if not rows:
        raise InputError(f"{file.path} is empty: it has no rows.")
    if file.suffix in (".svm", ".libsvm", ".svmlight"):
        return "libsvm"
    # A row may have no features, so lines of one word say nothing.
    telling = [row for row in rows if re.search(r"[\s,;:|]", row)][:50]
    votes = sum(
        bool(_LIBSVM_ROW.fullmatch(row[:1000].rpartition(" ")[0] if len(row) > 1000 else row))
        for row in telling
    )
    if file.suffix in (".csv", ".tsv"):
        return "libsvm" if votes and votes == len(telling) and file.suffix == ".csv" else "csv"
    return "libsvm" if 2 * votes >= len(telling) and options.delimiter is None else "csv"


def _refuse_table_options(name: str, options: DataOptions) -> None:
    for option in ("target", "drop", "categorical", "weight", "offset"):
        if getattr(options, option) not in (None, ()):
            raise InputError(f"--{option} names columns of a table, but {name} is not a table.")
