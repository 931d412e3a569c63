"""A DataLoader, and rows that need collating, through ``fit``."""

import os
import random
from collections import Counter

import numpy as np
import psutil
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, TensorDataset

import dist_strme
from dist_strme import InputError
from dist_strme.data.recognition import open_batches
from dist_strme.group import Group
from dist_strme.loaders.whole_batches import Dealing, LoaderRows
from dist_strme.trust_region.sampling import Sampler
from tests.pytorch_problems import Bag, blobs, fit, network, pad, sentences, weights

X, y = blobs()
PAIRS = TensorDataset(X, y)


class Augmented(Dataset):
    def __init__(self):
        self.reads = Counter()

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        self.reads[index] += 1
        return X[index] + (torch.randn(4) + np.random.randn() + random.random()) / 10, y[index]


def rows_seen(loader, **settings):
    """The batches of the gradients, as lists of row numbers. The loader's labels are those numbers."""
    seen = []

    def loss(model, batch):
        if model.training and torch.is_grad_enabled():
            seen.append(batch[1].tolist())
        return F.cross_entropy(model(batch[0]), y[batch[1]])

    fit(
        network(),
        loader,
        batch_loss=loss,
        **{"passes": 1, "method": "adagrad", "warmup": 0, "b0": 16} | settings,
    )
    return seen


NUMBERED = TensorDataset(X, torch.arange(200))


@given(st.integers(1, 40), st.integers(1, 9), st.integers(1, 3), st.lists(st.integers(1, 30), max_size=12))
def test_samples_are_whole_batches_dealt_once_and_a_pass_has_every_row(rows, size, ranks, wanted):
    loader = open_batches(DataLoader(TensorDataset(X[:rows], torch.arange(rows)), batch_size=size), None)
    shards = [LoaderRows(loader, Dealing(Group(rank, ranks), torch.float32, 0)) for rank in range(ranks)]
    sampler, order = Sampler(rows, rows, batch=size), []
    for sample in map(sampler.draw, wanted):
        batches = sorted(
            (b for shard in shards for b in shard.batches(sample, 1)), key=lambda b: b.numbers[0]
        )
        assert sum(map(len, batches)) == sample.size
        assert {len(batch) for batch in batches} <= {size, rows % size}
        found = [row for batch in batches for row in batch.targets.tolist()]
        if sample.size == rows:
            assert sorted(found) == list(range(rows))
            return
        order += found
    for start in range(0, len(order), rows):
        assert len(set(order[start : start + rows])) == len(order[start : start + rows])


@pytest.mark.parametrize(("drop_last", "sizes"), [(False, [16] * 12 + [8]), (True, [16] * 12)])
def test_batch_size_and_drop_last_are_honoured_and_each_pass_is_shuffled(drop_last, sizes):
    seen = rows_seen(DataLoader(NUMBERED, batch_size=16, drop_last=drop_last), passes=2)
    assert [len(batch) for batch in seen[: 2 * len(sizes)]] == sizes * 2
    assert seen[0] != seen[len(sizes)] and seen[0] != sorted(seen[0])


class Evens(torch_data.Sampler):
    def __iter__(self):
        return iter(range(0, 200, 2))

    def __len__(self):
        return 100


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 10, "sampler": torch_data.WeightedRandomSampler([1.0, 0.0] * 100, 100)},
        {"batch_size": 10, "sampler": torch_data.SubsetRandomSampler(range(0, 200, 2))},
        {"batch_size": 10, "sampler": list(range(0, 200, 2))},
        {"batch_size": 10, "sampler": Evens()},
        {"batch_sampler": np.arange(0, 200, 2).reshape(10, 10).tolist()},
    ],
)
def test_a_sampler_decides_which_rows_train(options):
    seen = [row for batch in rows_seen(DataLoader(NUMBERED, **options), b0=10) for row in batch]
    assert len(seen) == 100 and not any(row % 2 for row in seen)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (DataLoader(PAIRS, sampler=torch_data.DistributedSampler(PAIRS, 2, 0)), {}, "DistributedSampler"),
        (DataLoader(PAIRS, batch_size=300, drop_last=True), {}, "drop_last"),
        (DataLoader(PAIRS), {"collate": pad}, "collate_fn"),
        (DataLoader(TensorDataset(X), batch_size=8), {}, "no labels"),
        (DataLoader(TensorDataset(X, 2 * y - 1), batch_size=8), {"loss": "logistic"}, "from 0 to 1"),
        (DataLoader([(row, "a") for row in X], batch_size=8), {}, "Number the classes"),
        ({"input": X, "labels": y[1:]}, {}, "one number of rows"),
        ("digits", {"collate": pad}, "collate needs"),
    ],
)
def test_what_cannot_be_honoured_is_refused(data, settings, message):
    with pytest.raises(InputError, match=message):
        fit(network(), data, **settings)


@pytest.mark.parametrize(
    "data",
    [
        DataLoader(PAIRS, batch_size=32, shuffle=True),
        {"input": X, "labels": y},
        {"pixels": X.tolist(), "label": y.tolist()},
        ({"input": X}, y),
        [{"x": row, "y": label, "name": "a"} for row, label in PAIRS],
    ],
)
def test_each_kind_of_data_classifies_and_predicts(data):
    result = fit(network(), data, test=(X[:50], y[:50]), passes=10)
    assert result.objective == pytest.approx(F.cross_entropy(result.model(X), y).item(), rel=1e-4)
    assert result.test_accuracy == np.mean(result.predict(X[:50]) == y[:50].numpy())
    assert result.train_accuracy == np.mean(result.predict(data) == y.numpy()) > 0.95


@pytest.mark.parametrize("model", ["mlp", "linear"])
def test_built_in_models_take_loaders(model):
    loader = DataLoader(PAIRS, batch_size=32)
    result = fit(model, loader, test=loader, passes=10, l2=1e-3)
    assert result.test_accuracy == np.mean(result.predict(loader) == y.numpy()) > 0.95


def test_several_inputs_come_before_the_label():
    class Sum(nn.Linear):
        def forward(self, first, second):
            return super().forward(first + second)

    rows = TensorDataset(X, X.flip(0), ((X + X.flip(0))[:, 0] > 0).long())
    assert np.mean(fit(Sum(4, 2), rows, passes=10).predict(rows) == rows.tensors[2].numpy()) > 0.95


@pytest.mark.parametrize("data", [X, TensorDataset(X)])
def test_a_function_of_the_outputs_needs_no_labels(data):
    result = fit(network(), data, loss=lambda outputs, _: (outputs - 1).square().mean(), passes=5)
    assert (result.model(X) - 1).square().mean() < 0.05


def test_a_holdout_is_not_trained_on():
    seen = rows_seen(DataLoader(NUMBERED, batch_size=10), holdout=0.25, passes=2, b0=10)
    assert Counter(Counter(row for batch in seen for row in batch).values()) == {2: 150}


@pytest.mark.parametrize("form", ["loader", "collate", "bare"])
def test_rows_of_different_lengths(form):
    rows = sentences()
    data = DataLoader(rows, batch_size=16, collate_fn=pad) if form == "loader" else rows
    result = fit(Bag(), data, collate=pad if form == "collate" else None, passes=15)
    tokens, labels = pad(rows)
    assert result.objective == pytest.approx(F.cross_entropy(result.model(tokens), labels).item(), rel=1e-3)
    assert result.predict(rows).tolist() == result.model(tokens).argmax(1).tolist() == labels.tolist()


def test_outputs_of_different_lengths_are_predicted_row_by_row():
    texts = [tokens for tokens, _ in sentences(30)]
    model = nn.Sequential(nn.Embedding(8, 4), nn.Linear(4, 9))
    outputs = fit(model, (texts, texts), loss="cross-entropy", passes=1).predict(texts)
    for tokens, found in zip(texts, outputs, strict=True):
        np.testing.assert_allclose(found, model(tokens).detach(), atol=1e-6)


def test_no_row_is_loaded_twice_for_an_iteration():
    dataset, totals = Augmented(), []

    def count(record):
        totals.append((dataset.reads.total(), record.sample_size))

    fit(network(), DataLoader(dataset, batch_size=16), passes=3, monitor_every=0, callbacks=count)
    # The last iteration also evaluates.
    assert np.diff([reads for reads, _ in totals[:-1]]).tolist() == [size for _, size in totals[1:-1]]


def noisy(**options):
    return DataLoader(Augmented(), batch_size=16, shuffle=True, **options)


def stochastic():
    return network(nn.BatchNorm1d(8), nn.Dropout(0.3)).double()


def test_loader_processes_do_the_loading_and_change_nothing(tmp_path):
    def start(number):
        assert isinstance(torch_data.get_worker_info().dataset, Augmented)
        (tmp_path / str(os.getpid())).touch()

    children = psutil.Process().children()
    loader = noisy(num_workers=2, worker_init_fn=start)
    results = [fit(stochastic(), each, passes=3, monitor_every=0) for each in (noisy(), loader)]
    assert torch.equal(*map(weights, results))
    assert list(tmp_path.iterdir()) and loader.dataset.reads.total() < 200
    assert psutil.Process().children() == children


def test_workers_and_a_resume_follow_the_path_of_one_process(local_ray, tmp_path):
    alone = fit(stochastic(), noisy(), max_iterations=12, b0=48)
    fit(stochastic(), noisy(), max_iterations=5, b0=48, out=tmp_path / "run")
    again = dist_strme.resume(
        tmp_path / "run", model=stochastic(), data=noisy(), max_iterations=12, workers=2
    )
    assert again.workers == 2
    torch.testing.assert_close(weights(again), weights(alone), rtol=1e-5, atol=1e-7)


def test_a_resume_refuses_other_rows(tmp_path):
    fit(network(), DataLoader(PAIRS, batch_size=8), max_iterations=1, out=tmp_path / "run")
    with pytest.raises(InputError, match="has changed"):
        dist_strme.resume(
            tmp_path / "run", model=network(), data=DataLoader(TensorDataset(-X, y), batch_size=8)
        )
