import copy
import errno
import gc
import tempfile
import weakref

import numpy as np
import pytest
import torch
from torch import nn

import dist_strme
from dist_strme.networks import found
from dist_strme.networks.parameters import FlatParameters


@pytest.fixture(autouse=True)
def every_model_is_large(monkeypatch):
    monkeypatch.setattr(found, "LEAST_BYTES", 0)
    monkeypatch.setattr(found, "_PIECE_BYTES", 10)


def network():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(2, 3, 2), nn.Flatten(), nn.Linear(12, 2))
    return model.to(memory_format=torch.channels_last)


def trained_and_released(model, private=False):
    parameters = FlatParameters(model)
    start = parameters.flat.clone()
    parameters.put_found_away(private)
    parameters.flat.add_(1)
    assert torch.equal(parameters.found(), start)
    parameters.release()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_memory_is_freed_and_the_weights_come_back_with_their_strides(dtype):
    model = network().to(dtype)
    before, memory = copy.deepcopy(model.state_dict()), weakref.ref(model[0].weight.untyped_storage())
    trained_and_released(model)
    assert memory() is None
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0, check_stride=True)
    assert model[0].weight.untyped_storage().resizable()


def test_a_state_dict_from_before_still_shares_the_weights():
    model = network()
    earlier = model.state_dict()
    gc.collect()
    trained_and_released(model)
    nn.init.zeros_(model[2].weight)
    assert not earlier["2.weight"].any()


def test_parameters_in_one_storage_stay_so():
    model = nn.ParameterList(torch.arange(6.0).split(3))
    trained_and_released(model)
    assert model[1].tolist() == [3, 4, 5]
    assert model[1].data_ptr() == model[0].data_ptr() + 12


def test_the_memory_of_a_users_array_and_shared_memory_stay_in_use():
    array = np.ones(3, np.float32)
    model = nn.ParameterList([torch.from_numpy(array), torch.ones(2).share_memory_()])
    trained_and_released(model)
    nn.init.zeros_(model[0])
    assert not array.any()
    assert model[1].is_shared()


def test_a_workers_copy_of_a_model_frees_its_arrays_for_good():
    array = np.ones(3, np.float32)
    model, alive = nn.ParameterList([torch.from_numpy(array)]), weakref.ref(array)
    del array
    trained_and_released(model, private=True)
    assert alive() is None
    assert model[0].tolist() == [2, 2, 2]


def test_a_disk_that_fills_up_loses_nothing(monkeypatch):
    def filling():
        file, written = opened(), []
        write = file.write

        def limited(content):
            if written:
                raise OSError(errno.ENOSPC, "No space left on device")
            written.append(write(content))

        file.write = limited
        return file

    opened, model = tempfile.TemporaryFile, network()
    monkeypatch.setattr(tempfile, "TemporaryFile", filling)
    before = copy.deepcopy(model.state_dict())
    trained_and_released(model)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_fit_takes_the_same_path(monkeypatch):
    inputs = torch.randn(200, 2, 3, 3, generator=torch.Generator().manual_seed(0))
    rows, models = (inputs, (inputs.sum((1, 2, 3)) > 0).long()), [network(), network()]
    for least, model in zip((0, 1 << 30), models, strict=True):
        monkeypatch.setattr(found, "LEAST_BYTES", least)
        dist_strme.fit(model, rows, max_iterations=4)
    torch.testing.assert_close(*(model.state_dict() for model in models), rtol=0, atol=0)
    assert not torch.equal(models[0][2].weight, network()[2].weight)
