"""From a path, glob, folder, URL or name to the reader for its format."""

import fnmatch
import glob
import os
import re
from collections.abc import Callable
from dataclasses import replace

from dist_strme.data.readers import archives, files
from dist_strme.data.readers.arrays import open_arrays
from dist_strme.data.readers.files import File
from dist_strme.data.readers.idx import IdxSource, idx_folder, is_idx
from dist_strme.data.readers.libsvm import LibsvmSource
from dist_strme.data.readers.named import NAMES, open_named
from dist_strme.data.readers.text import TextFile
from dist_strme.data.shard import DataOptions
from dist_strme.data.source import Source
from dist_strme.errors import InputError, unknown_name, without_secrets

FORMATS = ("libsvm", "csv", "tsv", "parquet", "arrow", "jsonl", "xlsx", "npy", "npz", "idx", "images")

_MAGIC = {b"PAR1": "parquet", b"ARROW1": "arrow", b"\xff\xff\xff\xff": "arrow", b"\x93NUMPY": "npy"}
_REFUSED = {
    b"PARE": "is encrypted Parquet. Save a copy without encryption",
    b"FEA1": "is of Feather's first version. Save it again with pandas, or with R's arrow package",
    b"\xd0\xcf\x11\xe0": "is an encrypted workbook or an old .xls one. Save it as .xlsx, with no password",
    b"7z\xbc\xaf": "is a 7-Zip archive. Unpack it",
    b"Rar!\x1a": "is a RAR archive. Unpack it",
}
_IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp")
# What people, Spark, Hugging Face, Excel and macOS leave beside data.
_PAPERWORK = re.compile(
    r"(readme|licen[cs]e)(\.\w+)?|.*\.md|thumbs\.db|desktop\.ini|\..*|~\$.*|cache-\w+\.arrow"
    r"|_(success|(common_)?metadata|(started|committed)_\w+)|(dataset_(infos?|dict)|state)\.json",
    re.IGNORECASE,
)
_SCRATCH_FOLDERS = {"_temporary", "_spark_metadata", "__MACOSX"}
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
        if _is_plain_zip(file):
            source = _open_folder(archives.members(file), options, file.path)
        else:
            source = open_files([file], options, os.path.dirname(path))
    elif files.is_folder(path):
        source = _open_folder(files.below(path), options, path)
    elif (inside := re.fullmatch(r"(?i)(.+\.zip)/(.+?)/?", path)) and (file := files.find(inside[1])):
        source = _open_members(file, inside[2], options)
    elif given in NAMES:
        _refuse_table_options(given, options)
        return open_named(given)
    elif glob.has_magic(given):
        if not (found := files.matching(path)):
            raise InputError(f"No file matches {given}.")
        source = open_files(found, options, os.path.dirname(re.split(r"[*?[]", path)[0]))
    else:
        names = "" if os.sep in given or "." in given else f" The built-in sets are: {', '.join(NAMES)}."
        raise InputError(f"{given} does not exist: no such file or folder.{names}")
    source.location = without_secrets(path)
    return source


def files_at(given: str) -> list[File]:
    """The file at this path, or the data files of a folder or a glob."""
    path = files.absolute(given)
    if file := files.find(path):
        return [file]
    found = _data_among(files.below(path), path) if files.is_folder(path) else files.matching(path)
    if not found:
        raise InputError(f"{given} does not exist, or has no files of data.")
    return found


def _open_members(archive: File, pattern: str, options: DataOptions) -> Source:
    """A file, a folder or a glob inside a zip archive."""
    held, path = archives.members(archive), f"{archive.path}/{pattern}"
    if found := [file for file in held if file.path.startswith(f"{path}/")]:
        return _open_folder(found, options, path)
    names = {"/".join(file.below(archive.path)): file for file in held}
    if not (chosen := [pattern] if pattern in names else fnmatch.filter(names, pattern)):
        raise unknown_name(f"member of {archive.path}:", pattern, names)
    return open_files([names[name] for name in chosen], options, os.path.dirname(re.split(r"[*?[]", path)[0]))


def _data_among(found: list[File], folder: str) -> list[File]:
    steps = {file: set(file.below(folder)[:-1]) for file in found}
    if any("_delta_log" in each for each in steps.values()):
        raise InputError(
            f"{folder} is a Delta table, whose files may hold rows that were deleted or replaced. "
            "Write it out as plain Parquet."
        )
    return [f for f in found if not _PAPERWORK.fullmatch(f.name) and steps[f].isdisjoint(_SCRATCH_FOLDERS)]


def _open_folder(found: list[File], options: DataOptions, folder: str) -> Source:
    found = _data_among(found, folder)
    if not found:
        raise InputError(f"The folder {folder} is empty.")
    # IDX files somewhere below other data do not make this their folder.
    nearest = min(len(file.below(folder)) for file in found)
    if source := idx_folder([file for file in found if len(file.below(folder)) == nearest]):
        _refuse_table_options(folder, options)
        return source
    # train/ and test/, train.csv and test.csv, or X_train.npy and X_test.npy.
    parts: dict[str, list[File]] = {}
    outer = folder
    # They may lie in a wrapping folder, such as the data/ of Hugging Face.
    while len(tops := {file.below(folder)[0] for file in found}) == 1 and found[0].below(folder)[1:]:
        folder = f"{folder.rstrip('/')}/{tops.pop()}"
    for file in found:
        part = _PART.search(file.below(folder)[0].lower())
        parts.setdefault(part[1] if part else "", []).append(file)
    test = parts.get("test") or parts.get("val")
    if "train" not in parts or test is None:
        return open_files(found, options, outer)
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
    source = open_files(found, options, location)
    source.location = without_secrets(location)
    return source


def open_files(found: list[File], options: DataOptions, folder: str) -> Source:
    if all(file.suffix == ".zip" for file in found) and _is_plain_zip(found[0]):
        zipped = [member for file in found for member in _data_among(archives.members(file), file.path)]
        found = zipped or found
    if not any(file.size for file in found):
        raise InputError(f"{found[0].path} is empty.")
    found = [file for file in found if file.size]
    # Only one file of each suffix is inspected. Any other of a different format fails when it is read.
    samples = {re.sub(r"\d", "", file.suffix): file for file in reversed(found)}.values()
    formats = {options.format or _format_of(file, options): file for file in samples}
    if len(formats) > 1:
        first, second, *_ = (f"{file.path} is {name}" for name, file in formats.items())
        raise InputError(f"The files are of different formats: {first} and {second}. Choose with a glob.")
    (name,) = formats
    if len(found) == 1 and found[0].remote is not None and _is_sequential(found[0], name):
        found[0].remote.sequential = True
    if name == "zip":
        raise InputError(f"{found[0].path} is empty, or an archive within an archive. Unpack it.")
    found[0].check_expansion()
    if name in ("csv", "tsv", "parquet", "arrow", "jsonl", "xlsx"):
        return _table_reader(name)(found, folder)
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
        return stream.compressed or name in ("npz", "xlsx")


def _table_reader(name: str) -> Callable[[list[File], str], Source]:
    """These are imported only now, since Arrow and openpyxl are slow to import."""
    if name == "xlsx":
        from dist_strme.data.readers.excel import ExcelSource

        return ExcelSource
    from dist_strme.data.readers import arrow, delimited, jsonl, parquet

    readers = {"parquet": parquet.ParquetSource, "arrow": arrow.ArrowSource, "jsonl": jsonl.JsonSource}
    return readers.get(name, delimited.DelimitedSource)


def _format_of(file: File, options: DataOptions) -> str:
    if file.suffix in _IMAGE_SUFFIXES:
        return "images"
    head = file.head(512)
    for magic, name in _MAGIC.items():
        if head.startswith(magic):
            return name
    for magic, cause in _REFUSED.items():
        if head.startswith(magic):
            raise InputError(f"{file.path} {cause}.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_format(file)
    if is_idx(head):
        return "idx"
    if head[257:262] == b"ustar":
        raise InputError(f"{file.path} is a tar archive. Unpack it.")
    if file.suffix in (".parquet", ".arrow", ".feather", ".xlsx", ".zip", ".npy", ".npz"):
        raise InputError(f"{file.path} is damaged: it does not begin as a {file.suffix} file does.")
    if file.suffix in (".arff", ".xml", ".html", ".orc", ".avro", ".rds", ".rdata"):
        raise InputError(f"{file.path}: {file.suffix} is not read. The formats are: {', '.join(FORMATS)}.")
    return "jsonl" if file.suffix in (".json", ".jsonl", ".ndjson") else _text_format(file, options)


def _is_plain_zip(file: File) -> bool:
    return (
        not isinstance(file, archives.Member) and file.head(4) == b"PK\x03\x04" and _zip_format(file) == "zip"
    )


def _zip_format(file: File) -> str:
    names = ["/".join(member.below(file.path)) for member in archives.members(file)]
    if "xl/workbook.bin" in names or "mimetype" in names:
        raise InputError(f"{file.path} is a binary or OpenDocument workbook. Save it as .xlsx or CSV.")
    if "[Content_Types].xml" in names:
        return "xlsx"
    arrays = bool(names) and all(name.endswith(".npy") for name in names)
    return "npz" if file.suffix == ".npz" or arrays else "zip"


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
    if re.match(r'\{\s*"[^"]*"\s*:', rows[0]) and file.suffix not in (".csv", ".tsv"):
        return "jsonl"
    if file.suffix in (".svm", ".libsvm", ".svmlight"):
        return "libsvm"
    # A row may have no features, so lines of one word say nothing.
    telling = [row for row in rows if re.search(r"[\s,;:|]", row)][:50]
    if not telling and not re.match(r"[-+.\d]", rows[0]):
        return "csv"  # One column, under its name.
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
