from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dist_strme
from dist_strme.errors import InputError
from dist_strme.loaders.rows import Batch
from dist_strme.networks import check_model
from dist_strme.networks.losses import make_loss

torch.manual_seed(0)
SCORES, REALS, LABELS = torch.randn(6, 3), torch.rand(6), torch.tensor([0, 1, 2, 2, 1, 0])
COLUMN, BITS = SCORES[:, :1], LABELS % 2


def total(loss, outputs, targets, classes=None, weights=None):
    return make_loss(loss, classes).terms(outputs, Batch(None, targets, weights, np.arange(6))).sum()


@pytest.mark.parametrize(
    ("loss", "outputs", "targets", "classes", "expected"),
    [
        ("cross-entropy", SCORES, LABELS, 3, -SCORES.log_softmax(1)[range(6), LABELS]),
        ("cross-entropy", COLUMN, BITS, 2, F.softplus((1 - 2 * BITS) * COLUMN[:, 0])),
        ("logistic", COLUMN[:, 0], BITS, 2, F.softplus((1 - 2 * BITS) * COLUMN[:, 0])),
        ("squared", COLUMN, REALS, None, (COLUMN[:, 0] - REALS) ** 2 / 2),
        ("squared", SCORES, SCORES + 2, None, torch.full((6,), 6.0)),
        ("squared", SCORES, LABELS, 3, (SCORES - F.one_hot(LABELS)) ** 2 / 2),
        ("poisson", COLUMN, REALS, None, COLUMN[:, 0].exp() - REALS * COLUMN[:, 0]),
        (lambda z, y: (z[:, 0] - y).abs().mean(), COLUMN, REALS, None, (COLUMN[:, 0] - REALS).abs()),
        (F.l1_loss, COLUMN, REALS, None, (COLUMN[:, 0] - REALS).abs()),
        (nn.MSELoss(), COLUMN, REALS, None, (COLUMN[:, 0] - REALS) ** 2),
    ],
)
def test_values(loss, outputs, targets, classes, expected):
    torch.testing.assert_close(total(loss, outputs, targets, classes), expected.sum())


def test_a_sequence_has_the_mean_loss_of_its_labels():
    scores, labels = torch.randn(6, 5, 3), torch.randint(3, (6, 5))
    expected = 6 * F.cross_entropy(scores.flatten(0, 1), labels.flatten())
    torch.testing.assert_close(total("cross-entropy", scores, labels, 3), expected)
    torch.testing.assert_close(total("cross-entropy", scores.transpose(1, 2), labels, 3), expected)


def branching(outputs, targets):
    return F.cross_entropy(outputs, targets) if outputs.sum() < 1e9 else outputs.sum()


@pytest.mark.parametrize("weights", [None, REALS])
@pytest.mark.parametrize(
    "loss",
    [
        *(nn.CrossEntropyLoss(reduction=reduction) for reduction in ("mean", "sum", "none")),
        *(partial(F.cross_entropy, reduction=reduction) for reduction in ("mean", "sum", "none")),
        branching,
    ],
)
def test_any_reduction_gives_the_same_objective(loss, weights):
    expected = total("cross-entropy", SCORES, LABELS, 3, weights)
    torch.testing.assert_close(total(loss, SCORES, LABELS, None, weights), expected)


def test_a_loss_that_raises_on_nan_is_nan():
    assert total(nn.BCELoss(), torch.full((6,), torch.nan), REALS).isnan()


class Detached(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs).detach()


@pytest.mark.parametrize(
    ("module", "loss", "targets", "classes", "message"),
    [
        (nn.Linear(3, 2), "cross-entropy", BITS, 3, r"shape \(6, 2\) does not fit.*3 classes"),
        (nn.Linear(3, 1), "cross-entropy", BITS, 3, "does not fit"),
        (nn.Linear(3, 2), nn.CrossEntropyLoss(), BITS, 3, "does not fit"),
        (nn.Linear(3, 2), "squared", REALS, None, "does not fit"),
        (nn.Linear(3, 1), "logistic", LABELS, 3, "does not fit"),
        (nn.Linear(4, 3), "cross-entropy", LABELS, 3, r"fails on 6 rows.*\(6, 3\)"),
        (nn.Linear(3, 3).requires_grad_(False), "cross-entropy", LABELS, 3, "no trainable parameter"),
        (nn.ReLU(), "cross-entropy", LABELS, 3, "no trainable parameter"),
        (Detached(3, 3), "cross-entropy", LABELS, 3, "does not depend"),
        (nn.Linear(3, 3), lambda outputs, targets: 1.0, LABELS, 3, "must return a tensor"),
        (nn.Linear(3, 3), lambda outputs, targets: outputs @ targets, REALS, None, "The loss fails"),
        (nn.LSTM(3, 3), "cross-entropy", LABELS, 3, "Pass a function"),
    ],
)
def test_a_model_that_cannot_be_trained_is_refused(module, loss, targets, classes, message):
    with pytest.raises(InputError, match=message):
        check_model(module, loss, SCORES, targets, classes)


@pytest.mark.parametrize(
    "loss",
    [
        {"loss": nn.BCELoss()},
        {"loss": lambda chances, labels: F.binary_cross_entropy(chances, labels)},
        {"batch_loss": lambda model, batch: F.binary_cross_entropy(model(batch[0]), batch[1])},
    ],
    ids=["torch", "function", "batch"],
)
def test_a_step_to_nan_is_rejected_before_the_loss_can_fail_an_assertion(loss):
    """torch refuses NaN here with an error on a processor, and on a GPU by ending the process."""

    class Narrow(nn.Linear):
        def forward(self, rows):
            return (super().forward(rows) + (2 - self.weight.abs().max()).sqrt()).sigmoid()[:, 0]

    rows = torch.randn(200, 2)
    data = rows, (rows[:, 0] > 0).float()
    result = dist_strme.fit(Narrow(2, 1), data, mu0=1e3, max_iterations=20, **loss)
    assert not result.history[0].accepted and result.objective < result.history[0].loss
