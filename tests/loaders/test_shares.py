"""Every rank gets an equal share of every sample, whatever the kind of data, in few distinct shapes."""

import warnings
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from dist_strme.loaders.rows import share_of
from dist_strme.permutation import stratified_positions
from tests.pytorch_problems import blobs, fit, network, weights
from tests.ranks import on_ranks

X, Y = blobs(1536)


@given(st.integers(1, 3000), st.integers(1, 9), st.integers(0, 2**32))
def test_the_shuffle_is_one_permutation_however_the_rows_are_cut(total, shards, seed):
    whole = stratified_positions(0, total, total, seed)
    assert sorted(whole) == list(range(total))
    edges = np.linspace(0, total, shards + 1).astype(int)
    parts = [stratified_positions(a, b - a, total, seed) for a, b in pairwise(edges)]
    assert np.concatenate(parts).tolist() == whole.tolist()


def test_every_row_is_equally_likely_to_be_in_a_sample():
    counts = sum(stratified_positions(0, 64, 64, seed) < 16 for seed in range(2000))
    # A count is binomial, with the mean 500 and the deviation 19.4.
    assert np.abs(counts - 500).max() < 4 * 19.4


@pytest.mark.parametrize(("ranks", "size"), [(2, 8), (8, 8), (64, 64), (3, 48), (6, 96), (12, 192)])
def test_the_busiest_rank_has_at_most_a_tenth_more_than_the_mean(ranks, size):
    total = 192 * 256
    rank_at = np.argsort(stratified_positions(0, total, total, 0)) // (total // ranks)
    busiest = [np.bincount(window).max() for window in rank_at.reshape(-1, size)]
    assert np.mean(busiest) <= 1.1 * size / ranks


@given(st.integers(0, 500), st.integers(0, 100), st.integers(1, 9))
def test_shares_are_adjacent_and_differ_by_at_most_a_row(start, count, ranks):
    shares = [range(1000)[share_of(start, start + count, rank, ranks)] for rank in range(ranks)]
    assert [row for share in shares for row in share] == list(range(start, start + count))
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


class Counting(nn.Sequential):
    """Notes the rows of each gradient's batch."""

    def forward(self, x):
        if self.training and torch.is_grad_enabled():
            self.rows.append(len(x))
        return super().forward(x)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


def draw(count, generator):
    features = generator.normal(size=(count, 4)).astype(np.float32)
    return features, (features[:, 0] > 0).astype(int)


def kinds():
    import datasets

    table = datasets.Dataset.from_dict({"x": X.tolist(), "labels": Y.tolist()}).with_format("torch")
    return {
        "arrays": (X, Y),
        "data set": TensorDataset(X, Y),
        "dict": {"x": X, "labels": Y},
        "Hugging Face": table,
        "loader": DataLoader(TensorDataset(X, Y), 4, shuffle=True),
        "stream": DataLoader(Stream(), 4),
        "drawn": draw,
    }


def batches_and_path(data, **settings):
    model = Counting(*network()).double()
    model.rows = []
    result = fit(model, data, loss="cross-entropy", monitor_every=0, **settings)
    return model.rows, [record.sample_size for record in result.history], weights(result)


def every_kind():
    return {name: batches_and_path(data, b0=48, max_iterations=30) for name, data in kinds().items()}


@pytest.fixture(scope="module")
def alone():
    return every_kind()


@pytest.mark.parametrize("ranks", [3, 4])
def test_ranks_share_every_kind_of_data_equally_and_take_one_path(alone, ranks):
    runs = defaultdict(list)
    for answer in on_ranks(every_kind, ranks):
        assert isinstance(answer, dict), answer
        for name, run in answer.items():
            runs[name].append(run)
    for name, (_, sizes, expected) in alone.items():
        batches = sum(sizes) // ranks // 4 if name in ("loader", "stream") else len(sizes)
        shares = np.array([rows[-batches:] for rows, _, _ in runs[name]])
        assert shares.sum() == sum(sizes), name
        assert shares.max(0).sum() <= (1.0 if ranks == 4 else 1.1) * sum(sizes) / ranks, name
        torch.testing.assert_close(runs[name][-1][2], expected, rtol=0, atol=1e-9, msg=name)


def test_a_sample_that_grows_tenfold_takes_few_sizes_that_eight_ranks_can_share():
    result = fit(network(), blobs(20_000), b0=32, max_iterations=2000, monitor_every=0)
    sizes = {record.sample_size for record in result.history}
    assert max(sizes) >= 10 * min(sizes) and len(sizes) <= 10 and not any(size % 8 for size in sizes)


def test_a_given_t0_still_adds_that_many_rows_an_iteration():
    result = fit(network(), (X, Y), b0=20, t0=3, max_iterations=5)
    assert [record.sample_size for record in result.history] == [20, 23, 26, 29, 32]


def first_samples_of_a_loader():
    loader = DataLoader(TensorDataset(X, Y), 16)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [fit(network(), loader, max_iterations=1, **given) for given in ({}, {"b0": 64})]
    return [run.history[0].sample_size for run in runs], [str(each.message) for each in caught]


def test_a_loaders_batches_are_rounded_to_the_ranks_unless_b0_is_given():
    sizes, said = on_ranks(first_samples_of_a_loader, 3)[0]
    assert sizes == [144, 64]
    assert any("b0=144" in text for text in said) and any("multiple of 48" in text for text in said)
