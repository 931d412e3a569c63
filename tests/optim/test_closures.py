"""Closures that carry state, cache gradients, pass over batches or do not repeat."""

import copy
import pickle
import warnings
from collections import deque
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from dist_strme import InputError, fit
from dist_strme.optim import STRME
from dist_strme.optim import closure as closures
from tests.optim.test_optimizer import BATCHES, X, Y, network, train, trained, weights

TEXT = torch.randint(5, (161, 16), generator=torch.Generator().manual_seed(0))
# The label is the token before, so a chunk's first label is known only through the hidden state.
CHUNKS = list(zip(TEXT[1:].split(4), TEXT[:-1].split(4), strict=True))


class Echo(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.embed, self.cell, self.head = nn.Embedding(5, 8), nn.GRU(8, 16), nn.Linear(16, 5)

    def forward(self, tokens, labels, hidden):
        states, last = self.cell(self.embed(tokens), hidden)
        loss = F.cross_entropy(self.head(states).flatten(0, 1), labels.flatten())
        loss.backward()
        return loss, last.detach()


def zeros():
    return torch.zeros(1, 16, 16)


def outside(model, optimizer):
    """The reference: the state changes only between steps."""
    hidden = zeros()
    for chunk in CHUNKS:
        results = []
        optimizer.step(lambda: results.append(model(*chunk, hidden)) or results[-1][0])  # noqa: B023
        hidden = results[0][1]


def carried_by(start, get, put):
    def loop(model, optimizer):
        holder = start(model)
        for chunk in CHUNKS:

            def closure(chunk=chunk):
                loss, last = model(*chunk, get(holder))
                put(holder, last)
                return loss

            optimizer.step(closure)

    return loop


def with_attribute(value):
    return lambda model: setattr(model, "h", value()) or model


def rebind(holder, last):
    holder.h = last


CARRIERS = {
    "attribute": carried_by(with_attribute(lambda: None), lambda m: m.h, rebind),
    "new attribute": carried_by(lambda m: m.cell, lambda m: getattr(m, "h", None), rebind),
    "buffer": carried_by(lambda m: m.register_buffer("h", None) or m, lambda m: m.h, rebind),
    "in place": carried_by(with_attribute(zeros), lambda m: m.h.clone(), lambda m, h: m.h.copy_(h)),
    "through data": carried_by(with_attribute(zeros), lambda m: m.h.clone(), lambda m, h: m.h.data.copy_(h)),
    "list": carried_by(with_attribute(lambda: [None]), lambda m: m.h[-1], lambda m, h: m.h.append(h)),
    "queue": carried_by(
        with_attribute(lambda: deque([None], 1)), lambda m: m.h[0], lambda m, h: m.h.append(h)
    ),
    "dict": carried_by(with_attribute(dict), lambda m: m.h.get(0), lambda m, h: m.h.update({0: h})),
}


@pytest.fixture(scope="module")
def reference():
    outside(model := Echo(), STRME(model))
    assert model(TEXT[1:], TEXT[:-1], None)[0] < 0.8
    return weights(model)


@pytest.mark.parametrize("carrier", CARRIERS)
def test_a_hidden_state_that_the_model_carries_gives_the_steps_of_one_carried_outside(reference, carrier):
    CARRIERS[carrier](model := Echo(), STRME(model))
    assert torch.equal(weights(model), reference)


def test_a_hidden_state_outside_the_model_is_refused():
    loop = carried_by(lambda _: SimpleNamespace(h=None), lambda holder: holder.h, rebind)
    with pytest.raises(InputError, match=r"does not repeat.*attribute of the model"):
        loop(model := Echo(), STRME(model))


@pytest.mark.parametrize("own_loss", [False, True])
@pytest.mark.parametrize("share", [0, 0.5])
def test_fit_warns_of_a_state_only_if_it_changes_the_outputs(own_loss, share):
    def remember(layer, _, outputs):
        outputs = outputs + share * layer.last
        layer.last = outputs.detach().mean(0)
        return outputs

    (model := network()).last = 0
    model.register_forward_hook(remember)
    settings = (
        {"batch_loss": lambda model, batch: F.cross_entropy(model(batch[0]), batch[1])} if own_loss else {}
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        fit(model, (X, Y), max_iterations=1, **settings)
    assert any("carries a state" in str(each.message) for each in said) == bool(share)


def test_the_models_own_counters_count_each_batch_once():
    model = network()
    model.batches = 0
    model.register_forward_hook(lambda *_: setattr(model, "batches", model.batches + 1))
    assert trained(model)[0].batches == len(BATCHES)


@pytest.mark.parametrize("cause", ["fetching", "a generator"])
def test_a_loss_that_does_not_repeat_is_refused(cause):
    model, batches, noise = network(), iter(BATCHES * 20), torch.Generator().manual_seed(0)
    optimizer = STRME(model)

    def closure():
        inputs, targets = next(batches) if cause == "fetching" else (X + torch.randn(8, generator=noise), Y)
        (loss := F.cross_entropy(model(inputs), targets)).backward()
        return loss

    with pytest.raises(InputError, match="does not repeat"):
        for _ in range(40):
            optimizer.step(closure)


def test_many_rejections_of_a_loss_that_repeats_are_not_refused():
    model, optimizer = trained(network(nn.BatchNorm1d(32), nn.Dropout(0.5)), BATCHES[:9], mu0=1e6)
    assert not optimizer.last.accepted
    assert model[1].num_batches_tracked == 9


def contrast(codes):
    return F.cross_entropy(codes[:16] @ codes[16:].T, torch.arange(16))


def whole(model, rows):
    (loss := contrast(model(rows))).backward()
    return loss


def cached(model, rows, form):
    with torch.no_grad():
        codes = model(rows)
    (loss := contrast(codes.requires_grad_())).backward()

    def second_pass(*_):
        with torch.enable_grad():
            for part, slope in zip(rows.split(8), codes.grad.split(8), strict=True):
                (model(part) * slope).sum().backward() if form != "gradient" else model(part).backward(slope)

    if form != "hook":
        second_pass()
        return loss
    (loss := loss.detach().requires_grad_()).register_hook(second_pass)
    loss.backward()
    return loss


@pytest.mark.parametrize("form", ["gradient", "surrogate", "hook"])
def test_gradient_caching_trains_as_well_as_one_backward_pass(form):
    pairs = [torch.cat([F.pad(rows, (0, 8)), F.pad(rows, (8, 0))]) for rows in X.split(16)]

    def final_loss(loss_of):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(16, 32), nn.Tanh(), nn.Linear(32, 8))
        optimizer = STRME(model)
        for rows in pairs:
            optimizer.step(lambda rows=rows: loss_of(model, rows))
        optimizer.load_average()
        return sum(contrast(model(rows)).item() for rows in pairs) / len(pairs)

    assert final_loss(lambda model, rows: cached(model, rows, form)) < 1.5 * final_loss(whole) < 0.5


def test_adversarial_training_gets_the_gradient_of_its_inputs():
    model = network()
    optimizer = STRME(model)
    for inputs, targets in BATCHES * 8:

        def closure(inputs=inputs, targets=targets):
            F.cross_entropy(model(rows := inputs.clone().requires_grad_()), targets).backward()
            optimizer.zero_grad()
            (loss := F.cross_entropy(model(inputs + 0.01 * rows.grad.sign()), targets)).backward()
            return loss

        optimizer.step(closure)
    assert F.cross_entropy(model(X), Y) < 0.3


def no_labels(model):
    (loss := F.cross_entropy(model(X[:5]), torch.full((5,), -100))).backward()
    return loss


def masked(model):
    (loss := 0 * model(X[:5]).sum()).backward()
    return loss


def constant(model):
    (loss := torch.zeros((), requires_grad=True)).backward()
    return loss


@pytest.mark.parametrize("empty", [lambda model: None, no_labels, masked, constant])
def test_a_first_batch_with_nothing_to_learn_leaves_no_trace(empty):
    optimizer = STRME(model := network())
    with pytest.warns(UserWarning, match="skipped a batch"):
        optimizer.step(lambda: empty(model))
    train(model, optimizer, BATCHES)
    assert torch.equal(weights(model), weights(trained(network())[0]))


@pytest.mark.filterwarnings("ignore:STRME")
@pytest.mark.parametrize("empty", [lambda model: None, no_labels, masked, constant])
def test_later_batches_with_nothing_to_learn_do_no_harm(empty):
    optimizer = STRME(model := network())
    for first in range(0, 100, 4):
        train(model, optimizer, (BATCHES * 5)[first : first + 4])
        optimizer.step(lambda: empty(model))
    assert torch.equal(weights(model), weights(trained(network(), BATCHES * 5)[0]))


def test_weights_that_are_not_finite_are_refused():
    nn.init.constant_((model := network())[0].bias, torch.nan)
    with pytest.raises(InputError, match="weights are not finite"):
        trained(model)


def test_a_trial_that_returns_none_is_rejected():
    optimizer, calls = STRME(model := network()), iter([whole, lambda *_: None])
    start = weights(model)
    optimizer.step(lambda: next(calls)(model, X[:32]))
    assert not optimizer.last.accepted
    assert torch.equal(weights(model), start)


@pytest.mark.parametrize("name", ["StepLR", "OneCycleLR"])
def test_a_scheduler_changes_nothing_says_so_and_resumes(name):
    def scheduler(optimizer, **options):
        arguments = (1,) if name == "StepLR" else (0.1, 100)
        return getattr(torch.optim.lr_scheduler, name)(optimizer, *arguments, **options)

    schedule = scheduler(optimizer := STRME(model := network()))
    with pytest.warns(UserWarning, match="no learning rate") as said:
        for batch in BATCHES:
            train(model, optimizer, [batch])
            schedule.step()
    assert len(said) == 1
    assert torch.equal(weights(model), weights(trained(network())[0]))
    (resumed := STRME(model)).load_state_dict(optimizer.state_dict())
    with warnings.catch_warnings(action="ignore"):
        assert scheduler(resumed, last_epoch=20).last_epoch == 21


def test_an_optimizer_that_was_saved_without_a_rate_goes_on():
    model, optimizer = trained(network(), BATCHES[:5])
    optimizer.defaults, optimizer.param_groups = {}, [{"params": list(model.parameters())}]
    twin = copy.deepcopy(model)
    (loaded := STRME(twin)).load_state_dict(optimizer.state_dict())
    for pair in (pickle.loads(pickle.dumps((model, optimizer))), (twin, loaded)):
        train(*pair, BATCHES[5:])
        assert torch.equal(weights(pair[0]), weights(trained(network())[0]))


def test_weights_that_replace_the_average_are_not_averaged_again():
    model, optimizer = trained(network())
    optimizer.load_average()
    model.load_state_dict(network().state_dict())
    optimizer.load_average()
    assert torch.equal(weights(model), weights(network()))


def test_an_untested_step_reads_from_the_device_once(monkeypatch):
    class Reads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += func in (torch.ops.aten.equal.default, torch.ops.aten._local_scalar_dense.default)
            return func(*args, **(kwargs or {}))

    model, optimizer = trained(network(), BATCHES * 2)
    tolist, lists, counts = torch.Tensor.tolist, [], set()
    monkeypatch.setattr(torch.Tensor, "tolist", lambda values: lists.append(None) or tolist(values))
    for batch in BATCHES:
        lists.clear()
        with Reads() as reads:
            train(model, optimizer, [batch])
        counts.add((optimizer.last.ratio is not None, reads.count + len(lists)))
    assert counts == {(False, 1), (True, 2)}


def test_both_calls_follow_a_setting_of_the_devices_generator(monkeypatch):
    """cuDNN reseeds its recurrent dropout after each, so the masks agree only then."""
    events = []
    device = SimpleNamespace(get_state=lambda: None, set_state=lambda _: events.append("set"))
    monkeypatch.setattr(closures, "generators_of", lambda _: [torch.default_generator, device])
    (model := network()).register_forward_hook(lambda *_: events.append("call"))
    trained(model, BATCHES[:1])
    assert events[:4] == ["set", "call", "set", "call"]
