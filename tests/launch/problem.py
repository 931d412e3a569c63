"""A small training problem with a model of the user's own, and what an undisturbed run makes of it."""

import functools
import json
import os
from pathlib import Path

import numpy as np
import torch

import dist_strme

ITERATIONS = 24
SETTINGS = {
    "method": "strme-lsr1",
    "dtype": "float64",
    "max_iterations": ITERATIONS,
    "b0": 40,
    "device": "cpu",
}


class Network(torch.nn.Module):
    """With ``pids``, each worker that calls it writes its process id there, in a file named by its rank."""

    def __init__(self, pids=None):
        super().__init__()
        self.pids = pids
        generator = torch.Generator().manual_seed(0)
        self.first = torch.nn.Parameter(torch.randn(6, 8, generator=generator, dtype=torch.float64) / 3)
        self.second = torch.nn.Parameter(torch.randn(8, 3, generator=generator, dtype=torch.float64) / 3)

    def forward(self, rows):
        if self.pids is not None and torch.distributed.is_initialized():
            Path(self.pids, str(torch.distributed.get_rank())).write_text(str(os.getpid()))
            self.pids = None
        return torch.tanh(rows @ self.first) @ self.second


def data():
    features = np.random.default_rng(0).normal(size=(301, 6))
    return features, np.digitize(features[:, 0] + features[:, 1] * features[:, 2], [-0.5, 0.5])


class Stream(torch.utils.data.IterableDataset):
    """The same rows, in another order in each pass."""

    epoch = 0

    def set_epoch(self, epoch):
        self.epoch = epoch

    def __iter__(self):
        features, labels = map(torch.from_numpy, data())
        order = np.random.default_rng(self.epoch).permutation(len(labels))
        return zip(features[order], labels[order], strict=True)


def fit(model=None, **settings):
    return dist_strme.fit(model or Network(), data(), **SETTINGS | settings)


@functools.cache
def in_one_process():
    return fit()


def weights(result):
    return torch.nn.utils.parameters_to_vector(result.model.parameters()).detach().cpu().numpy()


def assert_same_run(result, expected, tolerance):
    """The same iterations, each once, with the same decisions and weights; to the bit at tolerance 0."""
    assert [record.iteration for record in result.history] == list(range(1, expected.iterations + 1))
    for key in ("accepted", "sample_size", "gradient_rows"):
        assert [record[key] for record in result.history] == [record[key] for record in expected.history]
    losses = [[record.loss for record in run.history] for run in (result, expected)]
    np.testing.assert_allclose(*losses, rtol=0, atol=tolerance)
    np.testing.assert_allclose(weights(result), weights(expected), rtol=0, atol=tolerance)


def iterations_on_disk(folder):
    return [json.loads(line)["iteration"] for line in Path(folder, "history.jsonl").read_text().splitlines()]
