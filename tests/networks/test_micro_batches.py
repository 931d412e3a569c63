"""The micro-batch follows the device's memory, and is halved when that runs out."""

import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dist_strme
from dist_strme.networks import micro_batches
from dist_strme.optim import buckets
from tests.pytorch_problems import blobs, fit, network, weights
from tests.ranks import on_ranks

X, Y = blobs(256)
SETTINGS = {"b0": 64, "max_iterations": 12, "loss": "cross-entropy"}


class Cramped(nn.Module):
    """Runs out of memory on more than ``most`` rows, in the forward or in the backward pass."""

    def __init__(self, most, backward=False):
        super().__init__()
        self.most, self.backward = most, backward

    def forward(self, x):
        if len(x) > self.most and not self.backward:
            self.overflow()
        if len(x) > self.most and x.requires_grad:
            x.register_hook(self.overflow)
        return x

    def overflow(self, *_):
        # The allocator's own error, for a petabyte.
        torch.empty(2**50, dtype=torch.uint8)


def roomy(data, **settings):
    return weights(fit(network(Cramped(10**6)).double(), data, **SETTINGS, **settings))


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize(
    ("data", "method"),
    [
        ((X, Y), "strme-lsr1"),
        ((X, Y), "strme-kron"),
        (DataLoader(TensorDataset(X, Y), 32, shuffle=True), "strme-1st"),
    ],
    ids=["lsr1", "kron", "loader"],
)
def test_a_run_that_runs_out_of_memory_takes_the_same_path_in_smaller_pieces(data, method, backward):
    with pytest.warns(UserWarning, match="did not fit .* samples stay the same"):
        result = fit(network(Cramped(5, backward)).double(), data, method=method, **SETTINGS)
    torch.testing.assert_close(weights(result), roomy(data, method=method), rtol=0, atol=1e-9)


def with_one_cramped_rank():
    with warnings.catch_warnings(action="ignore"), mock.patch.dict(buckets.BUCKET_BYTES, cpu=64):
        model = network(Cramped(5 if dist.get_rank() else 10**6, backward=True)).double()
        return weights(fit(model, (X, Y), **SETTINGS))


def test_one_rank_can_halve_its_pieces_while_its_gradients_are_on_their_way():
    for found in on_ranks(with_one_cramped_rank, 2):
        torch.testing.assert_close(found, roomy((X, Y)), rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*did not fit")
def test_a_row_that_does_not_fit_is_named_and_the_progress_is_kept(tmp_path):
    model = network(Cramped(10**6)).double()

    def shrink(record):
        model[1].most = 0 if record.iteration == 6 else model[1].most

    with pytest.raises(dist_strme.InputError, match="A single row does not fit"):
        fit(model, (X, Y), out=tmp_path, callbacks=shrink, monitor_every=0, **SETTINGS)
    seen = []
    resumed = dist_strme.resume(
        tmp_path, model=network(Cramped(10**6)).double(), data=(X, Y), callbacks=seen.append
    )
    assert seen[0].iteration == 7
    torch.testing.assert_close(weights(resumed), roomy((X, Y)), rtol=0, atol=1e-9)


def test_the_default_falls_with_the_free_memory_down_to_one_row(monkeypatch):
    def chosen(free):
        monkeypatch.setattr(micro_batches, "memory_of", lambda device: (free, 2**40))
        model = nn.Sequential(nn.Linear(4, 4096), nn.Tanh(), nn.Linear(4096, 2))
        return fit(model, (X, Y), max_iterations=1).micro_batch

    # A row's activations take 32 kB, and the method's state 0.7 MB.
    assert chosen(2**19) == 1 and 2 <= chosen(2**20) <= 8 and 32 <= chosen(2**22) <= 64 < chosen(2**30)


class Synchronised(nn.SyncBatchNorm):
    """Communicates in every call as torch's does, which runs only on GPUs."""

    def forward(self, x):
        if self.training:
            dist.all_reduce(torch.zeros(1))
        return nn.functional.batch_norm(x, self.running_mean, self.running_var, training=self.training)


def with_synchronised_layers():
    def outcome(layer, b0):
        try:
            loader = DataLoader(TensorDataset(X, Y), 16)
            return fit(network(layer), loader, b0=b0, t0=0, max_iterations=3).iterations
        except dist_strme.InputError as error:
            return str(error)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return outcome(Synchronised(8), 32), outcome(nn.SyncBatchNorm(8), 32), outcome(Synchronised(8), 48)


def test_sync_batch_norm_trains_on_even_batches_and_is_refused_on_uneven_ones():
    even, on_processors, uneven = on_ranks(with_synchronised_layers, 2)[0]
    assert even == 3 and "needs GPUs" in on_processors
    assert "same number of batches on every rank, but they have [2, 1]" in uneven
