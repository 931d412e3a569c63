"""A script that has made its own process group, and whose ranks may each pass a shard of their own."""

import os
from functools import partial

import numpy as np
import pytest
import torch
import torch.distributed as dist
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, TensorDataset

import dist_strme
from tests.pytorch_problems import blobs, fit, network, weights
from tests.ranks import on_ranks

X, Y = blobs(120)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return zip(X[self.rows], Y[self.rows], strict=True)


def own_data(kind):
    """The shards are uneven, but for the streams."""
    rank = dist.get_rank()
    rows = slice(0, 50) if rank == 0 else slice(50, None)
    own, whole = TensorDataset(X[rows], Y[rows]), TensorDataset(X, Y)
    return {
        "arrays": (X[rows], Y[rows]),
        "data set": own,
        "dict": {"x": X[rows], "labels": Y[rows]},
        "loader": DataLoader(own, 8, shuffle=True),
        "sampler": DataLoader(whole, 8, sampler=DistributedSampler(whole)),
        "stream": DataLoader(Stream(slice(rank, None, 2)), 6),
    }[kind]


KINDS = ("arrays", "data set", "dict", "loader", "sampler", "stream")


class Noting(nn.Sequential):
    def forward(self, x):
        if self.training:
            self.seen.update(x[:, 0].tolist())
        return super().forward(x)


def in_its_own_group(folder):
    for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT", "LOCAL_WORLD_SIZE"):
        del os.environ[name]
    found = {"whole": fit(network().double(), (X, Y), b0=16, max_iterations=10)}
    found["whole"] = found["whole"].workers, weights(found["whole"])
    for kind in KINDS:
        model = Noting(*network())
        model.seen = set()
        result = fit(model, own_data(kind), loss="cross-entropy", passes=1, b0=24, max_batch=24)
        plain = nn.functional.cross_entropy(model.eval()(X), Y).item()
        found[kind] = model.seen, weights(result), result.objective, plain
    features, labels = own_data("arrays")
    found["linear"] = dist_strme.fit("linear", (features, labels), l2=1 / len(X), tol=1e-10).model.weight
    try:
        dist_strme.fit("linear", folder / f"{dist.get_rank()}.csv")
    except dist_strme.InputError as error:
        found["files"] = str(error)
    return found


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    for rank in range(2):
        np.savetxt(folder / f"{rank}.csv", np.c_[X, Y][rank::2], delimiter=",")
    answers = on_ranks(partial(in_its_own_group, folder), 2)
    assert all(isinstance(answer, dict) for answer in answers), answers
    return answers


def test_a_group_that_torchrun_did_not_make_is_used(ranks):
    expected = weights(fit(network().double(), (X, Y), b0=16, max_iterations=10))
    for workers, found in (rank["whole"] for rank in ranks):
        assert workers == 2
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_one_pass_trains_one_model_on_the_rows_of_all_ranks(ranks, kind):
    (first_seen, first, objective, plain), (second_seen, second, *_) = (rank[kind] for rank in ranks)
    assert first_seen | second_seen == set(X[:, 0].tolist())
    assert torch.equal(first, second)
    assert objective == pytest.approx(plain, rel=1e-5)


def test_a_linear_model_is_that_of_all_the_shards(ranks):
    expected = LogisticRegression(tol=1e-12, solver="newton-cholesky").fit(X.double(), Y).coef_
    np.testing.assert_allclose(ranks[1]["linear"].detach(), expected, atol=1e-5)


def test_a_file_for_each_rank_is_refused_with_the_way_to_pass_them(ranks):
    assert all("different files" in rank["files"] and "glob" in rank["files"] for rank in ranks)
