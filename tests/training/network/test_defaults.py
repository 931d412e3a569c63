"""What the defaults of strme-kron promise: fine-tuning, plateaus, regularisation and awkward runs."""

import copy
import warnings
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dist_strme
from dist_strme.networks.roles import Roles
from dist_strme.settings import Settings
from dist_strme.training import methods
from dist_strme.training.network.defaults import first_sample_notice
from dist_strme.trust_region.problem import Problem
from tests.optim.networks import X, Y, mlp

DIGITS = X.float(), Y


def loss_of(model, rows=DIGITS):
    with torch.no_grad():
        return float(F.cross_entropy(model(rows[0]), rows[1]))


@pytest.fixture(scope="module")
def body():
    """Trained by Adam to tell the digits apart."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 96), nn.Tanh(), nn.Linear(96, 96), nn.Tanh(), nn.Linear(96, 10))
    adam = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(100):
        adam.zero_grad()
        F.cross_entropy(model(DIGITS[0]), Y).backward()
        adam.step()
    return model[:-1]


@pytest.mark.parametrize("b0", [None, 4, 128])
def test_fine_tuning_from_a_zero_head_learns_and_keeps_the_body(body, b0):
    model = nn.Sequential(copy.deepcopy(body), nn.Linear(96, 2))
    nn.init.zeros_(model[1].weight)
    result = dist_strme.fit(model, (DIGITS[0], Y % 2), b0=b0, max_iterations=100)

    assert loss_of(model, (DIGITS[0], Y % 2)) < 0.15
    assert result.settings["l2"] == result.settings["shrinkage"] == 0
    for i in (0, 2):
        assert 0 < (model[0][i].weight - body[i].weight).norm() < 0.25 * body[i].weight.norm()


def test_labels_with_nothing_to_learn_do_not_wreck_the_body(body):
    """About one run in three does drift, once the short first steps of a fine-tune have ended."""
    noise, likenesses = torch.randint(2, Y.shape), []
    for seed in range(7):
        model = nn.Sequential(copy.deepcopy(body), nn.Linear(96, 2))
        with warnings.catch_warnings(action="ignore"):
            dist_strme.fit(model, (DIGITS[0], noise), b0=16, max_iterations=100, seed=seed)
        likenesses.append(F.cosine_similarity(model[0](DIGITS[0]), body(DIGITS[0])).mean())
    assert torch.stack(likenesses).median() > 0.98


def test_a_fine_tune_starts_gently_and_soon_spares_its_tests(body):
    torch.manual_seed(0)
    model = nn.Sequential(copy.deepcopy(body), nn.Linear(96, 2))
    noise = torch.randint(2, Y.shape)
    with warnings.catch_warnings(action="ignore"):
        history = dist_strme.fit(model, (DIGITS[0], noise), b0=16, max_iterations=120).history
    early, late = ([step for step in history if low <= step.iteration < low + 40] for low in (10, 80))
    assert history[0].mu == 1 / 8 < max(step.mu for step in late)
    assert sum(step.ratio is not None for step in early) <= 10


def test_six_sigmoid_layers_leave_their_plateau():
    torch.manual_seed(0)
    layers = [layer for _ in range(6) for layer in (nn.Linear(64, 64), nn.Sigmoid())]
    model = nn.Sequential(*layers, nn.Linear(64, 10))
    dist_strme.fit(model, DIGITS, max_iterations=250)
    assert loss_of(model) < 1.5


class Recall(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(20, 16), nn.Linear(32, 8)
        self.cell = nn.LSTM(16, 32, batch_first=True)

    def forward(self, tokens):
        return self.head(self.cell(self.table(tokens))[0][:, -1])


def test_an_lstm_learns_to_recall_its_first_token_and_unused_embeddings_stay():
    losses = []
    for seed in range(3):
        torch.manual_seed(seed)
        model, tokens = Recall(), torch.randint(8, (5000, 12))
        unused = model.table.weight[8:].detach().clone()
        dist_strme.fit(model, (tokens[:4000], tokens[:4000, 0]), passes=10)
        losses.append(loss_of(model, (tokens[4000:], tokens[4000:, 0])))
        assert torch.equal(model.table.weight[8:], unused)
    assert sorted(losses)[1] < 0.5


class Ratings(nn.Module):
    def __init__(self):
        super().__init__()
        self.users, self.items, self.head = nn.Embedding(1000, 16), nn.Embedding(500, 16), nn.Linear(16, 1)

    def forward(self, pairs):
        return self.head(self.users(pairs[:, 0]) * self.items(pairs[:, 1]))


def test_embeddings_leave_their_random_start_soon_enough_to_factor_a_matrix():
    torch.manual_seed(0)
    users, items = torch.randint(1000, (70_000,)), torch.randint(500, (70_000,))
    ratings = (torch.randn(1000, 4)[users] * torch.randn(500, 4)[items]).sum(1, keepdim=True) / 2
    pairs, model = torch.stack([users, items], 1), Ratings()
    dist_strme.fit(model, (pairs[:60_000], ratings[:60_000]), loss="squared", passes=4)
    assert (model(pairs[60_000:]) - ratings[60_000:]).square().mean() < 0.1 * ratings.var()


def test_the_first_sample_has_fewer_rows_where_a_row_has_many_labels():
    def first_sample(labels):
        model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 5))
        tokens = torch.randint(5, (2000, labels))
        return dist_strme.fit(model, (tokens, tokens), loss="cross-entropy", max_iterations=1).settings["b0"]

    assert [first_sample(labels) for labels in (4, 64, 1024)] == [64, 16, 8]


@pytest.mark.parametrize(("rows", "b0"), [(100, 32), (512, 64), (10**6, 128), (None, 128)])
def test_the_first_sample_leaves_little_data_several_steps_a_pass(rows, b0):
    assert methods.complete(Settings(), Problem(rows, 10, 100, Roles())).b0 == b0


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_sixty_iterations_on_200_rows_train_at_any_scale_of_the_loss(scale):
    torch.manual_seed(0)
    model, rows = mlp(), (DIGITS[0][:200], Y[:200])
    dist_strme.fit(model, rows, loss=lambda z, y: scale * F.cross_entropy(z, y), max_iterations=60)
    assert loss_of(model, rows) < 1.2


@pytest.mark.parametrize("l2", [0.0, 1e-3])
def test_a_given_l2_is_the_objective_s(l2):
    result = dist_strme.fit(model := mlp(), DIGITS, l2=l2, max_iterations=10)
    penalty = l2 / 2 * sum(float(p.detach().square().sum()) for p in model.parameters())
    assert result.objective == pytest.approx(loss_of(model) + penalty, rel=1e-5)


def test_a_run_that_ends_above_its_start_says_so():
    torch.manual_seed(0)
    targets = torch.randn(800)
    design = torch.cat([DIGITS[0], torch.ones(800, 1)], 1)
    exact = torch.linalg.pinv(design) @ targets
    model = nn.Sequential(nn.Linear(64, 1))
    model.load_state_dict({"0.weight": exact[None, :64], "0.bias": exact[64:]})
    with pytest.warns(UserWarning, match="worse than those that the run was given"):
        result = dist_strme.fit(
            model, (DIGITS[0], targets), loss="squared", b0=32, mu0=1, target_ratio=0.2, max_iterations=15
        )
    assert result.objective > 1.02 * float((design @ exact - targets).square().mean() / 2)


@pytest.mark.parametrize(
    ("facts", "b0", "raised"),
    [
        ({"workers": 8}, 128, False),
        ({"workers": 8, "batch": 64}, 8 * 64, True),
        ({"workers": 4, "on_gpus": True}, 128, False),
        ({"workers": 8, "on_gpus": True}, 256, True),
        ({"workers": 64, "on_gpus": True}, 64 * 32, True),
        ({"workers": 64, "on_gpus": True, "labels": 1024}, 64, True),
        ({"workers": 8, "on_gpus": True, "batch": 64}, 8 * 64, True),
        ({"workers": 200}, 200, True),
    ],
)
def test_the_first_sample_fills_the_devices_and_says_so(facts, b0, raised):
    problem = Problem(10**6, 10, 100, Roles(), **facts)
    assert methods.complete(Settings(), problem).b0 == b0
    assert [f"b0={b0} " in text for text in first_sample_notice(problem, None)] == [True] * raised
    alone, given = (
        methods.complete(Settings(b0=16), each) for each in (replace(problem, workers=1), problem)
    )
    assert alone == given
