"""Meta tensors cannot be read, so they also show that answering a request never waits for the device."""

import numpy as np
import pytest
import torch
from torch import nn

from dist_strme.loaders.rows import Batch
from dist_strme.networks import NetworkObjective
from dist_strme.trust_region.requests import Evaluate, Gradient, Normalise, Sample, Trial


class OneBatch:
    total = 8

    def __init__(self, device):
        self.device = torch.device(device)
        labels = torch.zeros(8, dtype=torch.int64, device=device)
        self.batch = Batch(torch.ones(8, 1, 8, 8, device=device), labels, None, np.arange(8))

    def batches(self, sample, most):
        return iter([self.batch])

    def everything(self, most):
        return iter([self.batch])


@pytest.mark.parametrize("device", ["meta", pytest.param("cuda:0", marks=pytest.mark.gpu)])
def test_requests_stay_on_the_device(device):
    if device != "meta" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    with torch.device(device):
        module = nn.Sequential(nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.Flatten(), nn.Linear(288, 3))
    rows, sample = OneBatch(device), Sample(0, 8)
    objective = NetworkObjective(module, "cross-entropy", rows, rows, classes=3, seed=0, micro_batch=None)
    x = objective.start
    answers = [
        objective.gradient(x, Gradient(sample)),
        objective.trial(x, Trial(sample, before=0, gradient=True)),
        objective.normalise(x, Normalise(sample)),
        objective.evaluate(x, Evaluate(sample)),
    ]
    assert {value.device for answer in answers for value in answer.tensors()} == {rows.device}
