import itertools

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

import dist_strme
from dist_strme import InputError
from dist_strme.batches.loaders import Dealing
from dist_strme.batches.streams import StreamRows
from dist_strme.data.recognition import open_batches
from dist_strme.group import Group
from dist_strme.optimize.requests import Sample
from tests.pytorch_problems import blobs, fit, network, weights

X, y = blobs(300)


@pytest.fixture(autouse=True)
def short_head(monkeypatch):
    """So that these streams are longer than the part that is kept."""
    monkeypatch.setattr("dist_strme.batches.streams.EVALUATION_ROWS", 64)


class Shuffled(IterableDataset):
    def __init__(self):
        self.epochs = []

    def set_epoch(self, epoch):
        self.epochs.append(epoch)

    def __iter__(self):
        return ((X[row] + torch.randn(4) / 10, y[row]) for row in torch.randperm(300))


class Sharded(IterableDataset):
    def __iter__(self):
        worker = get_worker_info()
        return ((X[row], row) for row in range(worker.id, 300, worker.num_workers))


def test_passes_count_whole_readings():
    stream = Shuffled()
    result = fit(network(nn.BatchNorm1d(8)), stream, test=Shuffled(), passes=3, b0=32)
    assert result.stop_reason == "pass-budget" and 3 <= result.passes < 4
    assert stream.epochs == [0, 1, 2, 3] and result.history[0].passes is None
    assert result.test_rows == 300 and result.test_accuracy > 0.9


def test_a_position_has_the_same_rows_in_whatever_order_it_is_asked_for():
    def read(order):
        rows = StreamRows(open_batches(Shuffled(), None), Dealing(Group(), torch.float32, 0))
        return {at: next(rows.batches(Sample(32 * at, 32), 32)).inputs for at in order}

    torch.testing.assert_close(read([34, 9, 10, 3, 19, 20, 21, 8, *range(35)]), read(range(35)))


def test_an_endless_stream_takes_a_budget_in_rows():
    result = fit(network(), itertools.cycle(zip(X, y, strict=True)), max_rows=2000)
    assert result.stop_reason == "row-budget"
    assert result.objective == pytest.approx(F.cross_entropy(result.model(X[:64]), y[:64]).item(), rel=1e-4)


def test_a_generator_is_read_once():
    assert fit(network(), zip(X, y, strict=True), passes=5).stop_reason == "data-exhausted"


def test_a_loader_divides_its_stream_among_its_processes():
    seen = []

    def loss(model, batch):
        seen.extend(batch[1].tolist() * (model.training and torch.is_grad_enabled()))
        return F.cross_entropy(model(batch[0]), y[batch[1]])

    loader = DataLoader(Sharded(), batch_size=20, num_workers=2)
    fit(network(), loader, batch_loss=loss, passes=1, method="adagrad", b0=20)
    assert sorted(seen) == list(range(300))


@pytest.mark.parametrize(("iterations", "workers"), [(1, None), (4, None), (7, 2)])
def test_a_resume_goes_on_at_the_same_row(local_ray, tmp_path, iterations, workers):
    def model():
        return network(nn.Dropout(0.2)).double()

    whole = fit(model(), Shuffled(), max_iterations=14, b0=64)
    fit(model(), Shuffled(), max_iterations=iterations, b0=64, out=tmp_path / "run")
    again = dist_strme.resume(
        tmp_path / "run", model=model(), data=Shuffled(), max_iterations=14, workers=workers
    )
    torch.testing.assert_close(weights(again), weights(whole), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "data", "settings", "message"),
    [
        (network(), iter(()), {}, "empty"),
        (network(), Shuffled(), {"holdout": 0.1}, "holdout needs"),
        (network(), Shuffled(), {"test": zip(X, y, strict=True)}, "only once"),
        ("linear", Shuffled(), {}, "by index"),
    ],
)
def test_refusals(model, data, settings, message):
    with pytest.raises(InputError, match=message):
        fit(model, data, passes=1, **settings)
