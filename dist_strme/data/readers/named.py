"""The built-in data sets. They are looked for in ``DIST_STRME_DATA``, then in a cache, then downloaded."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dist_strme.data.memory import in_memory
from dist_strme.data.readers import files
from dist_strme.data.readers.idx import idx_folder
from dist_strme.data.readers.libsvm import LibsvmSource
from dist_strme.data.source import Block, Reading, Source, numbered
from dist_strme.errors import InputError

NAMES = ("digits", "breast-cancer", "mnist", "fashion-mnist", "cifar10", "a9a", "ijcnn1")

LIBSVM_SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_LIBSVM_FILES = {"a9a": ("a9a", "a9a.t"), "ijcnn1": ("ijcnn1.bz2", "ijcnn1.t.bz2")}
_TORCHVISION = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}
_CIFAR_FOLDER = "cifar-10-batches-py"


def open_named(name: str) -> Source:
    if name not in ("digits", "breast-cancer"):
        found = _obtain(name)
        source: Source = _Named(name, found.nbytes, testing=False)
        source.test = None if found.test is None else _Named(name, found.test.nbytes, testing=True)
        return source
    from sklearn import datasets

    if name == "digits":
        digits = datasets.load_digits()
        source = in_memory(digits.images[:, np.newaxis] / 16, digits.target)
    else:
        source = in_memory(*datasets.load_breast_cancer(return_X_y=True))
    source.location = name
    return source


class _Named(Source):
    """Each rank looks the name up for itself, since other machines have their own folders."""

    def __init__(self, name: str, nbytes: int, testing: bool) -> None:
        self.location = None if testing else name
        self.nbytes = nbytes
        self._name, self._testing = name, testing

    def blocks(self, reading: Reading) -> Iterator[Block]:
        found = _obtain(self._name)
        source = found.test if self._testing else found
        if source is None:
            raise InputError(f"The test part of {self._name} is missing on {os.uname().nodename}.")
        return source.blocks(reading)


class _Cifar(Source):
    def __init__(self, root: Path, train: bool) -> None:
        self.location, self._train = str(root), train
        self.nbytes = (50_000 if train else 10_000) * 3 * 32 * 32 * 4

    def blocks(self, reading: Reading) -> Iterator[Block]:
        from torchvision.datasets import CIFAR10

        try:
            # The batches are pickles, which torchvision opens only if their checksums are the known ones.
            stored = CIFAR10(self.location, train=self._train)
        except RuntimeError:
            raise InputError(
                f"{self.location}/{_CIFAR_FOLDER} is incomplete or damaged. Delete it."
            ) from None
        for start, stop in reading.spans(*reading.ranks.share(len(stored.data)), stored.data[0].size):
            images = stored.data[start:stop].transpose(0, 3, 1, 2)
            pixels = np.divide(images, 255, dtype=reading.options.dtype, order="C")
            yield Block(pixels, np.array(stored.targets[start:stop], np.int64), numbered("cifar10", start))


def _obtain(name: str) -> Source:
    given = os.environ.get("DIST_STRME_DATA")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dist-strme"
    folders = (
        [Path(given).expanduser().absolute() / name, Path(given).expanduser().absolute()] if given else []
    )
    for folder in [*folders, cache / name]:
        if source := _look_in(folder, name):
            return source
    try:
        _download(name, cache)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{name} is not in DIST_STRME_DATA ({given or 'not set'}) and could not be downloaded: {error}"
        ) from None
    source = _look_in(cache / name, name)
    if source is None:
        raise InputError(f"{cache / name} is incomplete. Delete it to download {name} again.")
    return source


def _look_in(folder: Path, name: str) -> Source | None:
    source: Source | None = None
    if name == "cifar10":
        if (folder / _CIFAR_FOLDER).is_dir():
            source = _Cifar(folder, train=True)
            source.test = _Cifar(folder, train=False)
    elif name in _LIBSVM_FILES:
        source = _libsvm(folder / name)
        if source is not None:
            source.test = _libsvm(folder / f"{name}.t")
    else:
        source = idx_folder(files.below(str(folder if folder.name == name else folder / _TORCHVISION[name])))
    return source


def _libsvm(path: Path) -> Source | None:
    found = (files.find(f"{path}{suffix}") for suffix in ("", ".gz", ".xz", ".bz2"))
    return next((LibsvmSource([file]) for file in found if file), None)


def _download(name: str, cache: Path) -> None:
    """The folder appears whole or not at all, and only one process on a machine fetches it."""
    from filelock import FileLock

    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(cache / f"{name}.lock"), tempfile.TemporaryDirectory(dir=cache) as scratch:
        if (cache / name).exists():
            return
        folder = Path(scratch) / name
        folder.mkdir()
        if name in _TORCHVISION:
            from torchvision import datasets

            getattr(datasets, _TORCHVISION[name])(folder, download=True)
        else:
            for file in _LIBSVM_FILES[name]:
                _fetch(LIBSVM_SITE + file, folder / file)
        folder.rename(cache / name)


def _fetch(url: str, path: Path) -> None:
    from urllib.request import urlopen

    with urlopen(url, timeout=60) as reply, path.open("wb") as file:
        shutil.copyfileobj(reply, file)
        if reply.length:
            raise OSError(f"{url} broke off after {file.tell():,} bytes.")
