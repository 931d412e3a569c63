"""A network's training rows are scored only for someone who reads the scores."""

import copy
import multiprocessing
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import dist_strme

X = torch.randn(500, 6, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > X[:, 1]).long()


def network():
    torch.manual_seed(0)
    frozen = nn.Linear(6, 8).requires_grad_(False)
    return nn.Sequential(frozen, nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 2))


def fit(model, **settings):
    return dist_strme.fit(model, (X, Y), l2=0.01, passes=3, threads=1, **settings)


def test_the_rows_are_scored_once_and_only_when_read():
    model, scored = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 2)), []
    model.register_forward_hook(lambda model, _, out: None if model.training else scored.append(len(out)))
    result = fit(model, test=(X[:100], Y[:100]))
    assert result.test_accuracy > 0.9
    assert (result.stop_reason, result.iterations > 0, "objective" in dir(result)) == (
        "pass-budget",
        True,
        True,
    )
    assert 100 <= (before := sum(scored)) < 150
    assert result.objective == result.summary["objective"] == result.history[-1].objective
    assert sum(scored) == before + 500


def overwrite(model):
    for value in model.state_dict().values():
        value.zero_()


@pytest.mark.parametrize(
    "change",
    [
        overwrite,
        lambda model: model.double(),
        lambda model: model.append(nn.Linear(2, 7)),
        lambda model: model.register_forward_hook(lambda *_: torch.zeros(1)),
        lambda model: setattr(model[2], "eps", 10.0),
        lambda model: nn.utils.parametrizations.weight_norm(model[1]),
        lambda model: fit(model, seed=1),
    ],
)
def test_the_scores_are_those_of_the_returned_weights_whatever_came_after(change):
    result = fit(model := network())
    outputs = copy.deepcopy(model).eval()(X)
    penalty = 0.005 * sum(p.square().sum() for p in model.parameters() if p.requires_grad)
    change(model)
    changed, layers, random = copy.deepcopy(model.state_dict()), repr(model), torch.get_rng_state()

    assert result.objective == pytest.approx((F.cross_entropy(outputs, Y) + penalty).item(), rel=1e-5)
    assert result.train_accuracy == (outputs.argmax(1) == Y).sum().item() / len(Y)
    torch.testing.assert_close(model.state_dict(), changed, rtol=0, atol=0)
    assert (repr(model), model.training) == (layers, True)
    assert torch.equal(torch.get_rng_state(), random)


def test_a_pickled_result_has_the_scores_of_a_watched_run():
    later, watched = pickle.loads(pickle.dumps(fit(network()))), fit(network(), callbacks=lambda record: None)
    assert later.summary.keys() == watched.summary.keys()
    assert (later.objective, later.train_accuracy) == (watched.objective, watched.train_accuracy)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


@pytest.mark.parametrize("data", [Stream(), DataLoader(TensorDataset(X, Y), batch_size=50, num_workers=1)])
def test_streams_and_loaders_are_scored_as_in_a_watched_run(data):
    children = set(multiprocessing.active_children())
    later, watched = (
        dist_strme.fit(
            network(), data, loss="cross-entropy", max_iterations=3, threads=1, monitor_every=every
        )
        for every in (None, 100)
    )
    assert later.objective == watched.objective
    assert set(multiprocessing.active_children()) <= children
