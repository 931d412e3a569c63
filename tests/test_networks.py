"""Networks that people bring, trained through ``fit`` with its defaults."""

import copy
import gzip

import pytest
import schedulefree
import torch
import torch.nn.functional as F
import torchvision
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import Dataset

import dist_strme
from dist_strme import InputError
from dist_strme.launch import machine
from dist_strme.networks.roles import looks_trained

_DIGITS = load_digits()
X, Y = torch.tensor(_DIGITS.data / 16).float(), torch.tensor(_DIGITS.target)


@pytest.fixture(params=[None, 2], ids=["one process", "two workers"])
def workers(request):
    if request.param:
        request.getfixturevalue("local_ray")
    torch.manual_seed(0)
    return request.param


def fit(model, data, **settings):
    """On one thread, which is much the faster on a busy machine."""
    return dist_strme.fit(model, data, threads=1, **settings)


def mlp(outputs=10):
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, outputs))


def test_resnet18():
    torch.manual_seed(0)
    images, labels = X[:320].view(-1, 1, 8, 8).repeat(1, 3, 1, 1), Y[:320]
    model = torchvision.models.resnet18(num_classes=10)
    result = fit(model, (images, labels), l2=0, passes=2, monitor_every=0)
    with torch.no_grad():
        loss = float(F.cross_entropy(model.eval()(images), labels))
    assert loss < 1.0
    assert result.objective == pytest.approx(loss, rel=1e-3)


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens, self.places = nn.Embedding(12, 16), nn.Parameter(torch.randn(6, 16))
        self.encoder = nn.TransformerEncoderLayer(16, 2, 32, dropout=0.1, batch_first=True)
        self.head = nn.Linear(16, 12)

    def forward(self, tokens):
        return self.head(self.encoder(self.tokens(tokens) + self.places))


def token_loss(outputs, tokens):
    return F.cross_entropy(outputs.flatten(0, 1), tokens.flatten())


def test_a_transformer_learns_to_reverse_a_sequence(workers):
    tokens, model = torch.randint(12, (600, 6)), Transformer()
    result = fit(model, (tokens, tokens.flip(1)), loss=token_loss, passes=8, workers=workers)
    unseen = torch.randint(12, (200, 6))
    assert result.method == "strme-kron"
    assert (model.eval()(unseen).argmax(2) == unseen.flip(1)).float().mean() > 0.95


def test_a_custom_loss(workers):
    def pinball(outputs, targets):
        errors = targets - outputs[:, 0]
        return torch.maximum(0.9 * errors, -0.1 * errors).mean()

    model, targets = mlp(1), 5 * X[:, 20] + torch.randn(len(X))
    before = float(pinball(model(X).detach(), targets))
    result = fit(model, (X, targets), loss=pinball, l2=1e-3, passes=10, workers=workers)
    assert result.objective < 0.15 * before
    assert 0.85 < (targets < model(X)[:, 0]).float().mean() < 0.95


def test_two_workers_follow_the_path_of_one_process(local_ray):
    alone = mlp().double()
    shared = copy.deepcopy(alone)
    fit(alone, (X.double(), Y), max_iterations=30)
    result = fit(shared, (X.double(), Y), max_iterations=30, workers=2)
    torch.testing.assert_close(shared.state_dict(), alone.state_dict(), rtol=0, atol=1e-8)
    assert result.history[-1].collectives <= 12 * 30


class Noisy(Dataset):
    def __len__(self):
        return 200

    def __getitem__(self, row):
        return X[row] + torch.randn(64), Y[row]


def test_dropout_and_augmentation_repeat_between_the_two_losses():
    """Otherwise the ratio of a tiny step would be noise, far from 1."""
    model = nn.Sequential(nn.Dropout(0.5), mlp())
    result = fit(model, Noisy(), dtype="float64", mu_max=1e-8, max_iterations=10)
    ratios = [record.ratio for record in result.history if record.ratio is not None]
    assert ratios[:6] == pytest.approx([1] * 6, abs=1e-3)


def test_a_resumed_run_equals_a_longer_one(tmp_path):
    torch.manual_seed(0)
    whole = nn.Sequential(
        nn.Linear(64, 200), nn.BatchNorm1d(200), nn.ReLU(), nn.Dropout(), nn.Linear(200, 10)
    )
    parted = copy.deepcopy(whole)
    fit(whole, (X, Y), b0=32, passes=5, monitor_every=0)
    fit(parted, (X, Y), b0=32, passes=3, monitor_every=1, out=tmp_path / "run")
    assert looks_trained(parted[0].weight), "the resumed run must not take it for a pretrained model"
    dist_strme.resume(tmp_path / "run", model=parted, data=(X, Y), passes=5)
    torch.testing.assert_close(parted.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_callback_stops_the_run():
    result = fit(mlp(), (X, Y), callbacks=[lambda record: record.loss < 0.5])
    assert result.stop_reason == "callback"
    assert result.history[-1].loss < 0.5 <= result.history[-2].loss


@pytest.mark.parametrize(
    ("model", "loss", "message"),
    [
        (mlp(7), "cross-entropy", "does not fit the labels"),
        (mlp().requires_grad_(False), "cross-entropy", "no trainable parameter"),
        (mlp(), lambda outputs, targets: (outputs - 100).log().mean(), "not finite at the starting point"),
    ],
)
def test_bad_input_leaves_the_model_alone(model, loss, message):
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(InputError, match=message):
        fit(model, (X, Y), loss=loss)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_four_passes_reach_what_schedule_free_does_in_twenty(real_data):
    def read(name, header):
        content = gzip.decompress((real_data / "mnist" / f"train-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8)

    def objective(model, rows=slice(None)):
        penalty = sum(parameter.square().sum() for parameter in model.parameters())
        return F.cross_entropy(model(images[rows]), labels[rows]) + 1e-3 / 2 * penalty

    images, labels = read("images-idx3", 16).view(-1, 784) / 255, read("labels-idx1", 8).long()
    torch.manual_seed(0)
    ours = nn.Sequential(nn.Linear(784, 50), nn.Sigmoid(), nn.Linear(50, 10))
    theirs = copy.deepcopy(ours)
    peer = schedulefree.AdamWScheduleFree(theirs.parameters())
    peer.train()
    with machine.threads(1):
        for rows in (rows for _ in range(20) for rows in torch.randperm(len(labels)).split(128)):
            peer.zero_grad()
            objective(theirs, rows).backward()
            peer.step()
    peer.eval()

    fit(ours, (images, labels), loss="cross-entropy", l2=1e-3, passes=4, monitor_every=0)
    assert objective(ours) < objective(theirs) < 0.37
