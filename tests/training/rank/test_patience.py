"""Metrics and early stopping."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import dist_strme
from dist_strme import InputError
from tests.pytorch_problems import blobs, fit, network, weights


def mislabelled(rows, seed):
    X, y = blobs(rows, seed)
    return X, y ^ (torch.arange(rows) % 3 == 0)


TRAIN, TEST = mislabelled(60, 0), mislabelled(200, 1)


def wide():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 2))


@pytest.mark.parametrize(("patience", "reason"), [(3, "no-improvement"), (1000, "pass-budget")])
def test_the_best_weights_are_returned_and_stored(tmp_path, patience, reason):
    result = fit(wide(), TRAIN, test=TEST, patience=patience, passes=30, out=tmp_path)
    losses = [record.test_loss for record in result.history if record.test_loss is not None]
    assert result.stop_reason == reason and result.test_loss == min(losses) < losses[-1]
    assert patience == 1000 or losses.index(min(losses)) == len(losses) - 1 - patience
    for model in (result.model.eval(), dist_strme.load(tmp_path, wide()).model):
        assert F.cross_entropy(model(TEST[0]), TEST[1]).item() == pytest.approx(min(losses), rel=1e-4)


def test_a_resume_remembers_the_best(tmp_path):
    whole = fit(wide(), TRAIN, test=TEST, patience=6)
    fit(wide(), TRAIN, test=TEST, patience=2, out=tmp_path)
    again = dist_strme.resume(tmp_path, model=wide(), data=TRAIN, test=TEST, patience=6)
    assert again.iterations == whole.iterations and torch.equal(weights(again), weights(whole))


@pytest.mark.parametrize(("model", "workers"), [(network(), None), (network(), 2), (nn.Linear(4, 2), None)])
def test_metrics_see_all_test_rows_at_once(local_ray, tmp_path, model, workers):
    from torchmetrics.classification import MulticlassRecall

    metrics = {"<auc>": lambda outputs, targets: roc_auc_score(targets, outputs[:, 1] - outputs[:, 0])}
    metrics["recall"] = MulticlassRecall(2, average=None)
    test = DataLoader(TensorDataset(*TEST), batch_size=16)
    settings = {"passes": 3, "monitor_every": 1, "micro_batch": 16, "workers": workers, "out": tmp_path}
    result = fit(model, TRAIN, test=test, metrics=metrics, **settings)
    outputs = model(TEST[0]).detach()
    hits = (outputs.argmax(1) == TEST[1]).double()
    expected = {f"recall/{k}": hits[TEST[1] == k].mean().item() for k in (0, 1)}
    assert result.metrics == pytest.approx({"<auc>": metrics["<auc>"](outputs, TEST[1])} | expected)
    assert (
        dist_strme.load(tmp_path, model).history[-1].metrics == result.history[-1].metrics == result.metrics
    )
    assert "Test &lt;auc&gt;" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"patience": 2}, "needs test data"),
        ({"metrics": {"loss": F.cross_entropy}}, "needs test data"),
        ({"patience": 2, "test": TEST, "monitor_every": 0}, "leaves none"),
        ({"metrics": [F.cross_entropy], "test": TEST}, "must be a dict"),
        ({"metrics": {"word": lambda *_: "good"}, "test": TEST}, "'word' must return a number"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        fit(network(), TRAIN, passes=1, **settings)
