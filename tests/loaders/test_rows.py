"""A sample is the same rows however they are split, stored or drawn."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dist_strme.data import Shard
from dist_strme.loaders.online import BLOCK_ROWS, OnlineRows
from dist_strme.loaders.rows import Layout, Windows
from dist_strme.loaders.stored import StoredRows
from dist_strme.permutation import Permutation
from dist_strme.trust_region.requests import Sample

LAYOUT = Layout(torch.device("cpu"), torch.float64, linear=False)


def values_of(batches, most):
    found = []
    for batch in batches:
        assert 0 < len(batch) <= most
        assert batch.inputs[:, 0].tolist() == batch.numbers.tolist() == batch.targets.tolist()
        found += batch.numbers.tolist()
    return found


@given(st.integers(1, 3000), st.integers(0, 2**40))
def test_a_permutation_is_one_and_has_an_inverse(size, seed):
    permutation, rows = Permutation(size, seed), np.arange(size)
    positions = permutation.positions(rows)
    assert sorted(positions) == list(rows)
    assert (permutation.rows(positions) == rows).all()


def test_windows_of_a_sorted_file_hold_its_classes_in_proportion():
    windows = Permutation(100_000, 0).rows(np.arange(100_000)).reshape(500, 200)
    shares = (windows < 30_000).mean(1)
    assert 0.8 < shares.std() / np.sqrt(0.3 * 0.7 / 200) < 1.2


@given(st.data(), st.integers(1, 60), st.booleans(), st.integers(1, 20))
def test_shards_together_give_exactly_the_sample(data, total, shuffle, most):
    cuts = [0, *sorted(data.draw(st.lists(st.integers(0, total), max_size=4))), total]
    sample = Sample(data.draw(st.integers(0, 3 * total)), data.draw(st.integers(1, total)))
    found = []
    for low, high in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        numbers = np.arange(low, high)
        rows = StoredRows(Shard(numbers[:, None] * 1.0, numbers, low, total), LAYOUT, 7, shuffle)
        found += (first := values_of(rows.batches(sample, most), most))
        assert values_of(rows.batches(sample, most), most) == first
        assert sorted(values_of(rows.everything(most), most)) == list(numbers)
    expected = Permutation(total, 7).rows(np.arange(sample.start, sample.start + sample.size) % total)
    assert sorted(found) == sorted(expected)


@given(st.integers(0, 100), st.integers(1, 40), st.integers(1, 20))
def test_large_rows_come_in_the_batches_of_small_ones_and_are_not_copied(start, size, most):
    numbers = np.arange(40)
    features = np.repeat(numbers[:, None] * 1.0, 500, 1)
    small, large = (
        StoredRows(Shard(part, numbers, 0, 40), LAYOUT, 7, True) for part in (features[:, :1], features)
    )
    features[:, 1] = -1
    for ask in (lambda rows: rows.batches(Sample(start, size), most), lambda rows: rows.everything(most)):
        assert values_of(ask(large), most) == values_of(ask(small), most)
    assert (large.head().inputs[:, 1] == -1).all()


@given(st.integers(1, 4), st.lists(st.integers(1, 700), min_size=1, max_size=4))
def test_online_ranks_draw_a_block_once_each_and_only_if_they_use_it(size, lengths):
    drawn, used = [], set()

    def block(rank, index):
        drawn.append((rank, index))
        numbers = np.arange(index * BLOCK_ROWS, (index + 1) * BLOCK_ROWS)
        return numbers[:, None] * 1.0, numbers

    ranks, start = [OnlineRows(partial(block, rank), None, LAYOUT, rank, size) for rank in range(size)], 0
    for length in lengths:
        for _ in range(2):
            found = [values_of(rows.batches(Sample(start, length), 99), 99) for rows in ranks]
            assert sorted(row for own in found for row in own) == list(range(start, start + length))
            used |= {(rank, row // BLOCK_ROWS) for rank, own in enumerate(found) for row in own}
        start += length
    assert sorted(drawn) == sorted(used)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("total", "first", "count"), [(2, 0, 2), (100, 0, 100), (1000, 333, 128), (70_001, 5, 65_000)]
)
def test_a_nested_sample_is_the_shards_rows_at_the_first_positions(
    total, first, count, compiled, remove_compiler
):
    if not compiled:
        remove_compiler()
    positions = Permutation(total, 3).positions(np.arange(first, first + count))
    for size in (1, count // 2, count - 1):
        found = Windows(first, count, total, 3).in_source(Sample(0, size))
        np.testing.assert_array_equal(found, np.flatnonzero(positions < size))
