"""A run casts nothing that it need not, and chooses its own precision wherever it is called."""

import copy

import pytest
import torch
from torch import nn

import dist_strme
from tests.pytorch_problems import blobs, fit, network, weights

DATA = blobs()


def adapted():
    """A frozen base in bfloat16 under a head in float32. ``seen`` has the base's type in each call."""
    torch.manual_seed(0)
    base = nn.Sequential(nn.Linear(4, 64), nn.LayerNorm(64), nn.Tanh()).bfloat16().requires_grad_(False)
    model, seen = nn.Sequential(base, nn.Linear(64, 2)), set()
    base[0].register_forward_hook(lambda layer, *_: seen.add(layer.weight.dtype))
    return model, seen


@pytest.mark.parametrize(
    ("given", "held"), [("auto", torch.bfloat16), ("bf16", torch.bfloat16), ("float32", torch.float32)]
)
def test_a_frozen_bfloat16_base_is_widened_only_if_float32_is_asked_for(given, held):
    model, seen = adapted()
    before = model[0][0].weight.clone()
    result = fit(model, DATA, passes=5, precision=given)
    assert seen == {held} and result.train_accuracy > 0.9
    torch.testing.assert_close(model[0][0].weight, before, rtol=0, atol=0)


def test_a_short_step_on_a_bfloat16_base_is_tested_in_float32():
    model, seen = adapted()
    assert fit(model, DATA, max_iterations=1, mu0=1e-4).history[0].ratio == pytest.approx(1, abs=0.05)
    assert seen == {torch.bfloat16}


def test_a_run_on_a_bfloat16_base_resumes_and_loads_with_that_base(tmp_path):
    whole = fit(adapted()[0], DATA, max_iterations=8)
    fit(adapted()[0], DATA, max_iterations=4, out=tmp_path)
    other, seen = adapted()
    other[0][0].weight.zero_()
    resumed = dist_strme.resume(tmp_path, model=other, data=DATA, max_iterations=8)
    assert seen == {torch.bfloat16} and torch.equal(weights(resumed), weights(whole))
    assert torch.equal(weights(dist_strme.load(tmp_path, adapted()[0])), weights(whole))


def convolutional():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.Tanh(), nn.Flatten(), nn.Linear(16, 2)).double()


@pytest.mark.parametrize("method", ["strme-kron", "strme-lsr1"])
def test_channels_last_is_kept_and_changes_no_result(method):
    data, seen = (torch.randn(64, 3, 4, 4), torch.arange(64) % 2), set()
    model = convolutional().to(memory_format=torch.channels_last)
    strides = model[0].weight.stride()
    model[0].register_forward_hook(lambda layer, *_: seen.add(layer.weight.stride()))
    found, expected = (fit(each, data, method=method, max_iterations=6) for each in (model, convolutional()))
    assert seen == {strides} == {model[0].weight.stride()}
    torch.testing.assert_close(weights(found), weights(expected), rtol=0, atol=1e-10)


class Rotating(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("turns", torch.polar(torch.ones(4), torch.arange(4.0)))

    def forward(self, x):
        return torch.view_as_real(torch.view_as_complex(x.view(-1, 4, 2)) * self.turns).flatten(1)


@pytest.mark.parametrize("dtype", ["auto", "float64"])
def test_a_complex_buffer_keeps_its_imaginary_part(dtype):
    result = fit(model := network(Rotating()), DATA, passes=5, dtype=dtype)
    assert torch.equal(model[1].turns, Rotating().turns) and result.train_accuracy > 0.9


def test_complex_weights_are_refused_and_left_as_they_were():
    model = network()
    model.phase = nn.Parameter(torch.randn(3, dtype=torch.complex64))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(dist_strme.InputError, match="complex"):
        fit(model, DATA)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("block", [lambda: torch.autocast("cpu"), torch.inference_mode, torch.no_grad])
def test_the_block_around_a_call_does_not_change_the_run(block):
    model = network()
    with block():
        inside = fit(model, DATA, max_iterations=5)
    assert torch.equal(weights(inside), weights(fit(network(), DATA, max_iterations=5)))


class Detector(nn.Module):
    """Like torchvision's detectors, it returns losses only while it trains."""

    def __init__(self):
        super().__init__()
        self.body = network(nn.Dropout(0.2))

    def forward(self, x, labels):
        scores = self.body(x)
        return {"class": nn.functional.cross_entropy(scores, labels)} if self.training else [scores]


def test_a_loss_that_exists_only_in_training_mode_is_scored_without_dropout():
    def total(model, batch):
        return sum(model(*batch).values())

    result = fit(model := Detector(), DATA, batch_loss=total, passes=5)
    plain = nn.functional.cross_entropy(model.body.eval()(DATA[0]), DATA[1]).item()
    assert result.objective == pytest.approx(plain, rel=1e-5) and plain < 0.4
