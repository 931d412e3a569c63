import itertools
import os
from collections import deque
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

import dist_strme
from dist_strme import InputError
from dist_strme.data.recognition import open_batches
from dist_strme.group import Group
from dist_strme.loaders.streams import StreamRows
from dist_strme.loaders.whole_batches import Dealing
from dist_strme.trust_region.requests import Sample
from tests.pytorch_problems import blobs, fit, network, weights

X, y = blobs(300)


@pytest.fixture(autouse=True)
def short_head(monkeypatch):
    """So that these streams are longer than the part that is kept."""
    monkeypatch.setattr("dist_strme.loaders.streams.EVALUATION_ROWS", 64)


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
        (network(), Shuffled(), {"stream_parts": 2}, "this Shuffled is none"),
        (network(), (X, y), {"stream_parts": 2}, "is for a stream"),
    ],
)
def test_refusals(model, data, settings, message):
    with pytest.raises(InputError, match=message):
        fit(model, data, passes=1, **settings)


def logged_shards(log, shards=4):
    """A Hugging Face stream of 280 rows. Each reading of a row is noted in the log, with its process."""
    import datasets

    def rows(numbers):
        for shard in numbers:
            for row in range(shard, 280, shards):
                with open(log, "a") as file:
                    # Not print, since datasets cannot hash the one that Ray's progress bars put in its place.
                    file.write(f"{os.getpid()} {row}\n")
                yield {"x": X[row].tolist(), "y": int(y[row]), "row": row}

    return datasets.IterableDataset.from_generator(rows, gen_kwargs={"numbers": list(range(shards))})


def readings(log):
    """The rows that each process has read since the last call."""
    found = {}
    for line in log.read_text().splitlines():
        found.setdefault(line.split()[0], []).append(int(line.split()[1]))
    log.unlink()
    return list(found.values())


def named_loss(model, batch):
    return F.cross_entropy(model(batch["x"]), batch["y"])


@pytest.mark.parametrize(("parts", "ranks"), itertools.product((1, 2, 4), (1, 2, 3, 5)))
def test_the_parts_give_the_same_batches_on_any_number_of_ranks(tmp_path, parts, ranks):
    stream, batches = replace(open_batches(logged_shards(tmp_path / "log"), None), batch_size=5), {}
    for rank in range(ranks):
        rows = StreamRows(stream, Dealing(Group(rank, ranks), torch.float32, 0), parts)
        for batch in (each for at in range(0, 280, 35) for each in rows.batches(Sample(at, 35), 5)):
            assert batches.setdefault(batch.numbers[0] // 5, batch) is batch
    order = [row for shard in range(4) for row in range(shard, 280, 4)]
    expected = torch.tensor(order).view(parts, -1, 5).transpose(0, 1).flatten(0, 1)
    assert [batches[at].collated["row"].tolist() for at in range(56)] == expected.tolist()


@pytest.mark.parametrize(("method", "later"), [("auto", 3), ("strme-1st", None)])
def test_workers_read_their_own_shards_and_another_number_resumes(local_ray, tmp_path, method, later):
    def arguments(**more):
        loader = DataLoader(logged_shards(log).with_format("torch"), batch_size=2)
        return {"model": network(nn.Dropout(0.2)).double(), "data": loader, "batch_loss": named_loss, **more}

    log, settings = tmp_path / "log", {"stream_parts": 2, "b0": 8, "max_batch": 8, "method": method}
    whole = fit(**arguments(passes=1.5, **settings))
    assert whole.passes == pytest.approx(1.5, abs=0.03) and len(readings(log)) == 1
    fit(**arguments(max_iterations=25, workers=2, out=tmp_path / "run", **settings))
    assert sorted(sorted({row % 4 for row in rows}) for rows in readings(log)) == [[0, 1], [2, 3]]
    again = dist_strme.resume(tmp_path / "run", **arguments(max_iterations=whole.iterations, workers=later))
    torch.testing.assert_close(weights(again), weights(whole), rtol=1e-5, atol=1e-7)


class Seeking(IterableDataset):
    """It adds noise from the global generator, and notes the rows that it reads."""

    def __init__(self):
        self.read, self.first, self.next = deque(), 0, 0

    def state_dict(self):
        return {"next": self.next}

    def load_state_dict(self, state):
        self.first = state["next"]

    def __iter__(self):
        first, self.first = self.first, 0
        for row in range(first, 300):
            self.read.append(row)
            self.next = row + 1
            yield X[row] + torch.randn(4) / 10, y[row]


SMALL_BATCHES = {"micro_batch": 2, "b0": 8, "max_batch": 8}


@pytest.mark.parametrize(("iterations", "first"), [(30, 192), (38 + 18, 128)])
def test_a_resume_seeks_in_a_stream_that_can(tmp_path, iterations, first):
    whole = fit(network(), Seeking(), max_iterations=iterations + 4, **SMALL_BATCHES)
    fit(network(), Seeking(), max_iterations=iterations, out=tmp_path / "run", **SMALL_BATCHES)
    stream = Seeking()
    again = dist_strme.resume(tmp_path / "run", model=network(), data=stream, max_iterations=iterations + 4)
    assert list(stream.read)[:65] == [*range(64), first]
    torch.testing.assert_close(weights(again), weights(whole), rtol=0, atol=0)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_hugging_face_stream_is_replayed_only_if_it_has_a_shuffle_buffer(tmp_path, shuffled):
    def arguments(iterations):
        stream = logged_shards(log, shards=20)
        stream = stream.shuffle(seed=0, buffer_size=16) if shuffled else stream
        return {"model": network(), "data": stream, "batch_loss": named_loss, "max_iterations": iterations}

    log = tmp_path / "log"
    whole = fit(**arguments(32), **SMALL_BATCHES)
    fit(**arguments(28), out=tmp_path / "run", **SMALL_BATCHES)
    readings(log)
    again = dist_strme.resume(tmp_path / "run", **arguments(32))
    assert (len(readings(log)[0]) >= 32 * 8) == shuffled
    torch.testing.assert_close(weights(again), weights(whole), rtol=0, atol=0)


def test_a_loader_with_a_sampler_is_not_divided():
    import datasets

    rows = datasets.Dataset.from_dict({"x": X.tolist(), "y": y.tolist()}).with_format("torch")
    loader = DataLoader(rows, batch_sampler=[[0, 1], [298, 299]])
    with pytest.raises(InputError, match="this DataLoader is none"):
        fit(network(), loader, batch_loss=named_loss, stream_parts=2)


def test_parts_must_divide_the_shards(tmp_path):
    with pytest.raises(InputError, match="stream_parts=3 does not divide the stream's 4 shards"):
        fit(network(), logged_shards(tmp_path / "log"), batch_loss=named_loss, stream_parts=3)
