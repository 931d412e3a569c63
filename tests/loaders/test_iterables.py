"""Iterables of any class, and Ray Data sets, train as torch's own streams do."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import IterableDataset

import dist_strme

X = np.random.default_rng(0).normal(size=(96, 4)).astype(np.float32)
ROWS = [{"input": x, "label": int(x[0] > 0)} for x in X]


class Rows:
    def __iter__(self):
        return iter(ROWS)


class SizedRows(Rows):
    def __len__(self):
        return len(ROWS)


class TorchRows(Rows, IterableDataset):
    pass


def fit(data, **settings):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2))
    return dist_strme.fit(model, data, **{"loss": "cross-entropy", "passes": 2, "b0": 32} | settings)


def losses(result):
    return [record.loss for record in result.history]


@pytest.mark.parametrize("data", [Rows(), SizedRows(), dict(enumerate(ROWS)).values()])
def test_any_iterable_is_a_stream_for_training_testing_and_predicting(data):
    result, expected = fit(data, test=data), fit(TorchRows(), test=TorchRows())
    assert (losses(result), result.test_loss) == (losses(expected), expected.test_loss)
    np.testing.assert_array_equal(result.predict(data), expected.predict(TorchRows()))


def test_a_linear_model_says_why_it_takes_none():
    with pytest.raises(dist_strme.InputError, match="needs its rows by index"):
        dist_strme.fit("linear", Rows())


def test_a_ray_data_set_is_read_in_order(local_ray):
    import ray.data

    data, expected = ray.data.from_items(ROWS, override_num_blocks=4), losses(fit(TorchRows()))
    assert losses(fit(data)) == expected
    with pytest.raises(dist_strme.InputError, match="Workers cannot read a Ray Data set"):
        fit(data, workers=2)
    assert not data.context.execution_options.preserve_order
