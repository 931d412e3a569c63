"""The built-in sets and IDX files. Downloads come from a server on loopback."""

import bz2
import functools
import gzip
import hashlib
import http.server
import pickle
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from torchvision import datasets

from dist_strme.data import DataOptions, load, open_source
from dist_strme.data.readers import named
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, predicted, read

IMAGES = np.arange(72, dtype=np.uint8).reshape(6, 3, 4) * 3
LABELS = np.array([0, 1, 2, 0, 1, 2], np.uint8)


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def write_idx(write, folder):
    for part, rows in [("train", 6), ("t10k", 2)]:
        write(gzip.compress(idx(IMAGES[:rows])), f"{folder}/{part}-images-idx3-ubyte.gz")
        write(gzip.compress(idx(LABELS[:rows])), f"{folder}/{part}-labels-idx1-ubyte.gz")


@pytest.fixture(autouse=True)
def requests(tmp_path, monkeypatch):
    """The paths asked of a server of ``tmp_path / "site"``, which stands in for every real one."""
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *args):
            pass

        def do_GET(self):
            asked.append(self.path)
            super().do_GET()

    handler = functools.partial(Handler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        url = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setattr(named, "LIBSVM_SITE", url)
        monkeypatch.setattr(datasets.MNIST, "mirrors", [url])
        monkeypatch.setattr(datasets.FashionMNIST, "mirrors", [url])
        monkeypatch.setattr(datasets.CIFAR10, "url", url + "cifar-10-python.tar.gz")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("DIST_STRME_DATA", str(tmp_path / "sets"))
        monkeypatch.chdir(tmp_path)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield asked
        server.shutdown()


def test_a_folder_of_idx_files(write, tmp_path):
    write_idx(write, "set")
    write(idx(IMAGES), "set/train-images-idx3-ubyte")
    loaded = assert_same_on_any_ranks(tmp_path / "set", sizes=[4])
    np.testing.assert_array_equal(loaded.train.features, IMAGES[:, None] / 255)
    assert (loaded.train.targets.tolist(), len(loaded.test)) == (LABELS.tolist(), 2)
    assert predicted(tmp_path / "set/t10k-images-idx3-ubyte.gz", loaded.encoding)[1].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("train-images-idx3-ubyte", idx(IMAGES)[:-1], "truncated"),
        ("train-images-idx3-ubyte.gz", gzip.compress(idx(IMAGES))[:-4], "truncated"),
        ("train-labels-idx1-ubyte", idx(LABELS[:5]), "6 images"),
        ("train-labels-idx1-ubyte", b"<html></html>", "does not begin as an IDX"),
    ],
    ids=range(4),
)
def test_damaged_idx_files(write, tmp_path, name, content, message):
    write_idx(write, "set")
    write(content, f"set/{name}")
    with pytest.raises(InputError, match=message):
        read(tmp_path / "set")


def test_bundled_sets():
    digits = assert_same_on_any_ranks("digits", sizes=[2])
    assert (digits.train.features.shape, digits.train.features.max()) == ((1797, 1, 8, 8), 1)
    assert read("breast-cancer").train.features.max() == 4254
    assert open_source("digits", DataOptions()).location == "digits"


def test_an_existing_path_wins_over_a_name(write):
    path = write("1 1:1\n0 2:1\n", "digits")
    assert open_source("digits", DataOptions()).location == str(path)


@pytest.mark.parametrize(("name", "folder"), [("mnist", "mnist"), ("fashion-mnist", "FashionMNIST/raw")])
def test_the_folder_of_sets_comes_before_any_download(write, requests, name, folder):
    write_idx(write, f"sets/{folder}")
    assert (len(read(name).test), requests) == (2, [])


def test_a_set_is_downloaded_once(write, requests):
    write(bz2.compress(b"1 1:1\n-1 2:1\n"), "site/ijcnn1.bz2")
    write(bz2.compress(b"1 1:1\n"), "site/ijcnn1.t.bz2")
    with ThreadPoolExecutor(3) as pool:
        assert [len(loaded.test) for loaded in pool.map(read, ["ijcnn1"] * 3)] == [1, 1, 1]
    assert requests == ["/ijcnn1.bz2", "/ijcnn1.t.bz2"]


def test_a_failed_download_leaves_nothing(write, tmp_path):
    write("1 1:1\n-1 2:1\n", "site/a9a")
    with pytest.raises(InputError, match=r"DIST_STRME_DATA .* could not be downloaded.* 404"):
        read("a9a")
    assert not (tmp_path / "cache/dist-strme/a9a").exists()


def test_fashion_mnist_comes_through_torchvision(write, monkeypatch):
    write_idx(write, "site")
    resources = [(name, None) for name, _ in datasets.FashionMNIST.resources]
    monkeypatch.setattr(datasets.FashionMNIST, "resources", resources)
    np.testing.assert_array_equal(read("fashion-mnist").train.features, IMAGES[:, None] / 255)


def test_cifar10(write, monkeypatch):
    pixels = np.random.default_rng(0).integers(256, size=(6, 3072), dtype=np.uint8)
    content = pickle.dumps({"data": pixels, "labels": LABELS.tolist(), "label_names": list("abc")})
    write(content, "sets/cifar-10-batches-py/batch")
    with pytest.raises(InputError, match="incomplete or damaged"):
        read("cifar10")
    checksum = hashlib.md5(content).hexdigest()
    monkeypatch.setattr(datasets.CIFAR10, "train_list", [["batch", checksum]])
    monkeypatch.setattr(datasets.CIFAR10, "test_list", [["batch", checksum]])
    monkeypatch.setattr(
        datasets.CIFAR10, "meta", {"filename": "batch", "key": "label_names", "md5": checksum}
    )
    loaded = assert_same_on_any_ranks("cifar10", sizes=[2])
    np.testing.assert_array_equal(loaded.train.features, pixels.reshape(6, 3, 32, 32) / 255)


def test_a_file_that_a_worker_cannot_see(write):
    options = DataOptions()
    source = open_source(write("1 1:1\n0 2:1\n"), options)
    Path(source.location).unlink()
    with pytest.raises(InputError, match="Every worker must see the data"):
        load(source, None, options)


def test_real_sets_by_name(real_data, monkeypatch):
    monkeypatch.setenv("DIST_STRME_DATA", str(real_data))
    a9a, mnist = read("a9a"), read("mnist", dtype="float32")
    assert (a9a.train.features.shape, a9a.test.features.shape) == ((32561, 123), (16281, 123))
    assert (mnist.train.features.shape, len(mnist.test)) == ((60000, 1, 28, 28), 10000)
    assert mnist.train.features.mean() == pytest.approx(0.1307, abs=1e-4)
    assert read(real_data / "a9a").test is None
