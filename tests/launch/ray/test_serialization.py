import importlib
import sys
import threading

import numpy as np
import pytest
import scipy.sparse
import torch

from dist_strme.errors import InputError
from dist_strme.launch.ray.serialization import pack, unpack


def shipped(value):
    return unpack([part.copy() for part in pack(value)])


def frozen(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("rows", [0, 3, 50_000])
@pytest.mark.parametrize("layout", [np.copy, np.asfortranarray, frozen, lambda a: a[::2, 1:], np.float32])
def test_arrays_arrive_equal_and_writable(rows, layout):
    array = layout(np.random.default_rng(0).normal(size=(rows, 8)))
    arrived = shipped(array)
    np.testing.assert_array_equal(arrived, array, strict=True)
    assert arrived.flags.writeable


def test_large_data_is_copied_neither_when_packed_nor_when_unpacked():
    array, tensor = frozen(np.ones((1000, 1000))), torch.ones(1000, 1000)
    sparse = scipy.sparse.csr_array(array)
    parts = pack([array, tensor[:500], sparse])
    assert len(parts[0]) < 10_000
    assert np.shares_memory(parts[1], array)
    assert np.shares_memory(parts[2], tensor.numpy()) and len(parts[2]) == tensor[:500].nbytes

    received = [part.copy() for part in parts]
    array, half, matrix = unpack(received)
    assert np.shares_memory(array, received[1]) and np.shares_memory(half.numpy(), received[2])
    assert (matrix != sparse).nnz == 0


def test_a_memory_map_arrives_as_its_values(tmp_path):
    np.save(tmp_path / "x.npy", np.arange(300_000.0))
    arrived = shipped(np.load(tmp_path / "x.npy", mmap_mode="r")[100:])
    np.testing.assert_array_equal(arrived, np.arange(100.0, 300_000))


def test_tied_parameters_stay_tied_and_trainable():
    model = torch.nn.Sequential(torch.nn.Linear(600, 600), torch.nn.Linear(600, 600))
    model[1].weight = model[0].weight
    arrived = shipped(model)
    assert arrived[1].weight is arrived[0].weight and arrived[0].weight.requires_grad
    assert torch.equal(arrived[0].weight, model[0].weight)


@pytest.fixture
def own_module(tmp_path, monkeypatch):
    def write(name, source):
        path = tmp_path / f"{name.replace('.', '/')}.py"
        path.parent.mkdir(exist_ok=True)
        path.write_text(source)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    monkeypatch.syspath_prepend(tmp_path)
    yield write
    for name in [name for name in sys.modules if name.startswith("users_")]:
        del sys.modules[name]


def test_the_users_modules_arrive_where_they_cannot_be_imported(own_module, monkeypatch):
    own_module("users_folder.scale", "def twice(x):\n    return 2 * x\n")
    main = own_module(
        "users_main", "import users_folder.scale\nf = lambda x: users_folder.scale.twice(x) + 1\n"
    )
    parts = pack(main.f)
    for name in ("users_main", "users_folder", "users_folder.scale"):
        monkeypatch.setitem(sys.modules, name, None)
    assert unpack(parts)(20) == 41


def test_a_module_that_cannot_travel_is_imported_instead(own_module):
    module = own_module("users_lock", "import threading\nL = threading.Lock()\ndef f():\n    return L\n")
    assert shipped(module.f) is module.f


def test_what_cannot_travel_is_bad_input():
    with pytest.raises(InputError, match=r"cannot be sent to the workers.*lock"):
        pack({"model": threading.Lock()})
