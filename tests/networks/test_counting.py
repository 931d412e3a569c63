"""A mean over counted labels is PyTorch's mean over the whole sample, however that is divided."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dist_strme.trust_region.requests import Sample
from tests.networks.shards import Ranks
from tests.pytorch_problems import blobs, fit, network

torch.manual_seed(0)
X = torch.randn(40, 4, 6, dtype=torch.float64)
LENGTHS = torch.randint(7, (40, 1))
LABELS = X[:, :3].argmax(1).masked_fill(torch.arange(6) >= LENGTHS, -100)
CLASS_WEIGHTS = torch.tensor([1.0, 20.0, 0.5], dtype=torch.float64)


def masked_by_hand(outputs, labels):
    mask = (labels >= 0).to(outputs.dtype)
    return ((outputs[:, 0] - labels).square() * mask).sum() / mask.sum().clamp(min=1)


LOSSES = [
    "cross-entropy",
    nn.CrossEntropyLoss(),
    nn.CrossEntropyLoss(weight=CLASS_WEIGHTS, label_smoothing=0.1),
    lambda z, y: F.nll_loss(z.log_softmax(1), y.clamp(min=0), ignore_index=0),
    lambda z, y: F.cross_entropy(z.mT[y >= 0], y[y >= 0]),
    lambda z, y: F.cross_entropy(z, y, reduction="sum") / (y >= 0).sum(),
    masked_by_hand,
]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("cuts", "micro_batch"), [((), 1), ((9, 9, 25), 7)])
def test_the_loss_the_gradient_and_a_trial_are_those_of_pytorch(loss, cuts, micro_batch):
    model = nn.Conv1d(4, 3, 1).double()
    ranks = Ranks(model, loss, X, LABELS, cuts=cuts, micro_batch=micro_batch).calibrated()

    def exact(x, sample):
        rows, module = ranks.order[sample.start : sample.start + sample.size], copy.deepcopy(model)
        nn.utils.vector_to_parameters(x, module.parameters())
        value = (F.cross_entropy if loss == "cross-entropy" else loss)(module(X[rows]), LABELS[rows])
        return value.item(), nn.utils.parameters_to_vector(torch.autograd.grad(value, [*module.parameters()]))

    oracle, x, sample = ranks.oracle(), ranks.start, Sample(3, 17)
    estimate = oracle.gradient(x, sample)
    torch.testing.assert_close((estimate.loss, estimate.gradient), exact(x, sample))
    point = x - estimate.gradient
    for before, after in ((sample, sample), (Sample(0, 17), Sample(20, 17))):
        trial = oracle.trial(point, before, after, gradient=True)
        assert trial.decrease == pytest.approx(exact(x, before)[0] - exact(point, after)[0])
        torch.testing.assert_close(trial.gradient, exact(point, sample)[1])


@pytest.mark.parametrize("loss", LOSSES[:3] + LOSSES[4:])
def test_a_row_weight_counts_as_so_many_copies(loss):
    copies = torch.arange(40) % 3
    result = fit(nn.Conv1d(4, 3, 1).double(), (X, LABELS), loss=loss, sample_weight=copies, max_iterations=1)
    outputs, labels = (each.repeat_interleave(copies, 0) for each in (result.model(X), LABELS))
    assert result.objective == pytest.approx(
        (loss if callable(loss) else F.cross_entropy)(outputs, labels).item()
    )


def test_the_labels_in_a_row_are_judged_on_the_first_rows_whoever_holds_the_others():
    for cuts in ((), (10, 30)):
        ranks = Ranks(nn.Conv1d(4, 3, 1).double(), "cross-entropy", X, LABELS, cuts=cuts).calibrated()
        assert {objective.labels for objective in ranks.objectives} == {LENGTHS[:8].sum().item() / 8}
    weighted = nn.CrossEntropyLoss(weight=torch.tensor([1.0, 20.0]))
    assert Ranks(network(), weighted, *blobs()).calibrated().first.labels == 1


@pytest.mark.parametrize("model", [network(outputs=3), "mlp"])
def test_several_labels_a_row(model):
    inputs = blobs()[0]
    labels = (inputs[:, :3] > 0).float()
    result = fit(model, (inputs, labels), loss="logistic", passes=15)
    outputs = result.model(inputs).detach()
    assert result.objective == pytest.approx(
        F.binary_cross_entropy_with_logits(outputs, labels).item(), rel=1e-4
    )
    assert (result.predict(inputs) == labels.numpy()).mean() > 0.95
    torch.testing.assert_close(torch.from_numpy(result.predict_proba(inputs)).float(), outputs.sigmoid())
