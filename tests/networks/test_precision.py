"""bfloat16, TF32, ``torch.compile`` and checkpointing change how a gradient is computed, and little else."""

import statistics
import subprocess
import sys

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import dist_strme
from dist_strme.networks import NetworkObjective
from dist_strme.networks.precision import Arithmetic, least_decrease
from dist_strme.trust_region.requests import Gradient, Sample, Trial
from tests.networks.shards import PlainRows

X = torch.randn(1500, 8, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] * X[:, 1] + X[:, 2] > 0).long() ^ (torch.arange(1500) % 10 == 0)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Dropout(0.2), nn.Linear(32, 2))


def short_step(model, share=1e-3, margin=0, **options):
    """The gradient, and the ratio of a step whose decrease is that share of the loss."""
    rows, sample = PlainRows(X, Y, None, 0, len(X)), Sample(0, 64)
    objective = NetworkObjective(
        model, "cross-entropy", rows, None, classes=2, seed=0, micro_batch=64, **options
    )
    sums = objective.gradient(objective.start, Gradient(sample))
    predicted = share * sums.loss.item()
    point = objective.start - predicted * sums.gradient / sums.gradient.square().sum()
    decrease = objective.trial(point, Trial(sample, 0, margin=margin)).decrease.item()
    objective.close()
    return sums.gradient, decrease / predicted


def test_a_bfloat16_gradient_is_tested_with_float32_losses():
    (exact, exact_ratio), (rounded, ratio) = short_step(network()), short_step(network(), precision="bf16")
    assert 1e-4 < (rounded - exact).norm() / exact.norm() < 0.02
    assert ratio == pytest.approx(exact_ratio, abs=0.01)


def test_bfloat16_losses_can_test_a_long_step():
    exact, rough = (
        short_step(network(), 2 * least_decrease(64), each, precision="bf16")[1] for each in (0, 2)
    )
    assert rough != exact and rough == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize(
    ("precision", "roundings"),
    [("bf16", [1, 1 / 8, 0]), ("tf32", [1 / 8, 1 / 8, 0]), ("float32", [0, 0, 0])],
)
def test_a_gpu_tests_steps_of_middle_length_in_tf32(precision, roundings):
    arithmetic = Arithmetic(network(), nn.Module.__call__, torch.device("cuda"), precision)
    assert [arithmetic.for_test(margin).rounding for margin in (1.5, 0.2, 0.1)] == roundings


def test_cudnns_recurrent_layers_stay_outside_autocast_which_would_give_them_float16():
    class Watched(nn.LSTM):
        def forward(self, rows):
            return rows.dtype, torch.is_autocast_enabled("cuda")

    layer = Watched(2, 2)
    arithmetic = Arithmetic(layer, nn.Module.__call__, torch.device("cuda"), "bf16")
    torch.set_autocast_enabled("cuda", True)
    try:
        with arithmetic.products():
            assert layer(torch.ones(1, 2).bfloat16()) == (torch.float32, False)
        assert layer(torch.ones(1, 2).bfloat16()) == (torch.bfloat16, True)
    finally:
        torch.set_autocast_enabled("cuda", False)


def test_a_bfloat16_run_computes_in_float32_only_once_its_steps_are_short():
    def types(**settings):
        model, found = network(), []
        model[0].register_forward_hook(lambda _, rows, out: found.append((len(out), out.dtype)))
        dist_strme.fit(model, (X, Y), precision="bf16", b0=50, t0=0, max_iterations=6, threads=1, **settings)
        return [dtype for rows, dtype in found if rows == 50]

    assert types(mu0=0.5)[:11] == [torch.bfloat16] * 11
    assert types(mu0=1e-6)[:18].count(torch.float32) == 12


def test_bfloat16_ends_at_the_test_loss_of_float32():
    data = {"data": (X[:1000], Y[:1000]), "test": (X[1000:], Y[1000:]), "passes": 20, "threads": 1}
    runs = [
        [dist_strme.fit(network(), **data, precision=name, seed=seed) for seed in range(8)]
        for name in ("float32", "bf16")
    ]
    # One seed's loss has a deviation of 3%.
    exact, rounded = (statistics.mean(run.test_loss for run in each) for each in runs)
    assert rounded != exact and rounded == pytest.approx(exact, rel=0.03)
    assert runs[1][0].model[0].weight.dtype == torch.float32


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_a_recurrent_layer_has_a_bfloat16_gradient_on_any_processor(kind):
    class Recurrent(nn.Module):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.layer, self.head = kind(1, 8, batch_first=True), nn.Linear(8, int(Y.max()) + 1)

        def forward(self, rows):
            return self.head(self.layer(rows[:, :, None])[0][:, -1])

    exact, rounded = short_step(Recurrent())[0], short_step(Recurrent(), precision="bf16")[0]
    assert 1e-4 < (rounded - exact).norm() / exact.norm() < 0.05
    assert torch.backends.mkldnn.enabled


def test_a_compiled_gradient_has_the_dropout_masks_of_its_trial():
    class Compiled(nn.Sequential):
        def forward(self, rows):
            self.was_compiled |= torch.compiler.is_compiling()
            return super().forward(rows)

    model = Compiled(*network())
    model.was_compiled = False
    torch.testing.assert_close(short_step(model, compile=True), short_step(network()), atol=1e-3, rtol=0)
    assert model.was_compiled


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointed_layers_get_their_gradient_and_train(reentrant):
    class Checkpointed(nn.Sequential):
        def forward(self, rows):
            hidden = checkpoint(
                nn.Sequential(*list(self)[:3]), rows.detach().requires_grad_(), use_reentrant=reentrant
            )
            return self[3](hidden)

    torch.testing.assert_close(short_step(model := Checkpointed(*network())), short_step(network()))
    assert dist_strme.fit(model, (X, Y), passes=20, threads=1).train_accuracy > 0.8
    assert model[0].weight.grad is None


SWITCHES = """
import torch
from dist_strme.networks.products import tf32
cuda, matmul, cudnn = torch.device("cuda"), torch.backends.cuda.matmul, torch.backends.cudnn

torch.set_float32_matmul_precision("medium")
for allowed in (False, True):
    with tf32(cuda, allowed):
        assert matmul.allow_tf32 == cudnn.allow_tf32 == allowed
        with cudnn.flags(enabled=True):
            pass
    assert (torch.get_float32_matmul_precision(), cudnn.allow_tf32) == ("medium", True)

cudnn.conv.fp32_precision = "ieee"
with tf32(cuda, False):
    assert "tf32" not in (matmul.fp32_precision, cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision)
assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("ieee", "tf32")
"""


def test_tf32_is_switched_in_the_way_that_the_users_code_can_read():
    done = subprocess.run([sys.executable, "-c", SWITCHES], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_settings_that_could_have_no_effect_are_refused():
    def slope(model, batch):
        rows = batch[0].requires_grad_()
        return F.relu(torch.autograd.grad(model(rows).sum(), rows, create_graph=True)[0]).mean()

    for model, settings, message in [
        ("linear", {"precision": "bf16"}, "for networks"),
        (network().double(), {"precision": "bf16"}, "no effect in float64"),
        (network(), {"compile": True, "batch_loss": slope}, "Leave out compile"),
    ]:
        with pytest.raises(dist_strme.InputError, match=message):
            dist_strme.fit(model, (X, Y), **settings)
