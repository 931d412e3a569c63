"""Common habits and slips in models, losses and labels: each works, or is pointed out."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import Subset, TensorDataset

import dist_strme
from dist_strme import InputError

pytestmark = pytest.mark.filterwarnings("error")

_RANDOM = torch.Generator().manual_seed(0)
X = torch.randn(301, 4, generator=_RANDOM)
TOKENS = torch.randint(7, (300, 5), generator=_RANDOM)
CLASSES = X[:, :3].argmax(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fit(model, data, **settings):
    return dist_strme.fit(model, data, **{"passes": 5, "threads": 1} | settings)


class Squeeze(nn.Module):
    def forward(self, outputs):
        return outputs.squeeze()


def network(outputs, *last, activation=nn.Tanh):
    return nn.Sequential(nn.Linear(4, 8), activation(), nn.Linear(8, outputs), *last)


def tagger():
    return nn.Sequential(nn.Embedding(7, 8), nn.Linear(8, 3))


@pytest.mark.parametrize(
    ("last", "loss"),
    [(Squeeze(), nn.CrossEntropyLoss()), (nn.BatchNorm1d(3, track_running_stats=False), "cross-entropy")],
)
def test_a_model_that_fails_on_one_row_trains_on_an_odd_number(last, loss):
    assert fit(network(3, last), (X, CLASSES), loss=loss).objective < 0.5


@pytest.mark.parametrize(("outputs", "labels"), [(3, CLASSES), (1, X[:, 0])])
@pytest.mark.parametrize("rows", [1, 1025])
def test_a_squeezed_model_predicts_once_a_row(outputs, labels, rows):
    result = fit(network(outputs, Squeeze()), (X, labels))
    predictions = result.predict(X[:1].repeat(rows, 1))
    assert predictions.shape == (rows,)
    np.testing.assert_allclose(predictions, result.predict(X)[0], rtol=1e-4)


def test_an_embedding_predicts_on_the_frame_that_it_trained_on():
    frame = pd.DataFrame(TOKENS.numpy(), columns=list("abcde"))
    model = nn.Sequential(nn.Embedding(7, 4), nn.Flatten(), nn.Linear(20, 2))
    result = fit(model, (frame, TOKENS[:, 0] % 2))
    np.testing.assert_array_equal(result.predict(frame[list("edcba")]), result.predict(TOKENS))


class LanguageModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(40, 16), nn.Linear(16, 40, bias=False)
        self.body = nn.TransformerEncoderLayer(16, 2, 32, dropout=0.0, batch_first=True, norm_first=True)
        self.norm = nn.LayerNorm(16)
        self.head.weight = self.table.weight
        for weight in self.parameters():
            if weight.ndim == 2:
                nn.init.normal_(weight, std=0.02)

    def forward(self, tokens):
        return self.head(self.norm(self.body(self.table(tokens))))


def words():
    """As in text, a few words are common and most are rare."""
    tokens = (40 ** torch.rand(1000, 8)).long()
    return tokens, torch.randperm(40)[tokens]


def test_a_language_model_with_a_tied_embedding_keeps_up_with_adam():
    tokens, labels = words()
    model = LanguageModel()
    peer = copy.deepcopy(model)
    adam = torch.optim.Adam(peer.parameters(), lr=0.01)
    for rows in torch.arange(1000).split(125) * 5:
        adam.zero_grad()
        F.cross_entropy(peer(tokens[rows]).mT, labels[rows]).backward()
        adam.step()
    result = fit(model, (tokens, labels), loss="cross-entropy", l2=0, passes=5)
    assert result.objective < F.cross_entropy(peer(tokens).mT, labels)


@pytest.mark.parametrize("lazy", [False, True])
def test_cross_entropy_takes_a_label_for_each_position(lazy):
    labels = (TOKENS % 3).masked_fill(TOKENS == 6, -100)
    data = Subset(TensorDataset(TOKENS, labels), range(300)) if lazy else (TOKENS, labels)
    result = fit(tagger(), data, loss="cross-entropy", l2=0)
    logits = torch.from_numpy(result.predict(TOKENS))
    assert torch.equal(logits.argmax(2)[labels >= 0], labels[labels >= 0])
    expected = F.cross_entropy(logits.mT, labels)
    assert result.objective == pytest.approx(float(expected), rel=1e-4)


def test_cross_entropy_takes_probabilities():
    soft = X[:, :3].softmax(1)
    result = fit(network(3), (X, soft), loss="cross-entropy", l2=0, passes=20)
    assert (torch.from_numpy(result.predict(X)).softmax(1) - soft).abs().mean() < 0.02


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (tagger(), (TOKENS, torch.cat([TOKENS[1:] % 3, TOKENS[:1] * 0 + 3])), "It has 3 classes"),
        (network(3), (X, F.one_hot(CLASSES)), "must be floating-point"),
        ("mlp", (X, F.one_hot(CLASSES)), "pass their argmax"),
    ],
)
def test_several_labels_that_do_not_fit_are_refused(model, data, message):
    with pytest.raises(InputError, match=message):
        fit(model, data, loss="cross-entropy")


def test_a_micro_batch_with_nothing_but_padding_adds_nothing():
    labels = (TOKENS % 3).masked_fill(torch.arange(300)[:, None] % 10 > 0, -100)
    result = fit(tagger(), (TOKENS, labels), loss=lambda z, y: F.cross_entropy(z.mT, y), micro_batch=4)
    assert result.stop_reason == "pass-budget"
    assert np.mean(result.predict(TOKENS).argmax(2) == TOKENS.numpy() % 3) == 1


def test_scores_whose_classes_could_be_either_dimension_are_pointed_out():
    class Moved(nn.Embedding):
        def forward(self, tokens):
            return super().forward(tokens).movedim(-1, 1)

    tokens = torch.randint(5, (200, 5))
    with pytest.warns(UserWarning, match="second or its last dimension"):
        fit(nn.Embedding(5, 5), (tokens, tokens), loss="cross-entropy", max_iterations=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = fit(Moved(5, 5), (tokens, (tokens + 1) % 5), loss="cross-entropy", passes=60).model
    assert model.weight.argmax(1).tolist() == [1, 2, 3, 4, 0]


def test_a_loss_that_broadcasts_is_pointed_out():
    with pytest.warns(UserWarning, match="every row's label"):
        fit(network(1), (X, X[:, 0]), loss=lambda z, y: (z - y).square().mean(), passes=1)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: (z[:, 0] - y).abs().mean(),
        lambda z, y: (z - y[:, None]).square(),
        lambda z, y: z.square().mean(),
        nn.MSELoss(),
    ],
)
def test_a_loss_that_minds_the_shapes_gets_no_warning(loss):
    assert fit(network(1), (X, X[:, 0]), loss=loss).objective < 0.3


def test_parameters_of_the_loss_are_pointed_out():
    class Tempered(nn.Module):
        def __init__(self):
            super().__init__()
            self.temperature = nn.Parameter(torch.ones(()))

        def forward(self, outputs, targets):
            return F.cross_entropy(outputs / self.temperature, targets)

    with pytest.warns(UserWarning, match="'temperature' is not trained"):
        fit(network(3), (X, CLASSES), loss=Tempered(), passes=1)


@pytest.mark.parametrize(
    ("data", "message"), [((X * 1e4, CLASSES), "Standardise"), ((X, X[:, 0] / 1000), "outweighs the loss")]
)
def test_a_scale_that_a_network_cannot_learn_is_pointed_out(data, message):
    with pytest.warns(UserWarning, match=message):
        fit("mlp", data, l2=1e-4, passes=1)


def test_resume_refuses_another_model_of_the_same_size(tmp_path):
    first = fit(network(3), (X, CLASSES), passes=1, out=tmp_path / "run")
    with pytest.raises(InputError, match="has ReLU where that had Tanh"):
        dist_strme.resume(tmp_path / "run", model=network(3, activation=nn.ReLU), data=(X, CLASSES), passes=2)
    torch.testing.assert_close(
        dist_strme.load(tmp_path / "run", network(3)).model.state_dict(), first.model.state_dict()
    )
