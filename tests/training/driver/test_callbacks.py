import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from dist_strme import InputError
from tests.pytorch_problems import blobs, fit, network, weights

TRAIN, TEST = blobs(), blobs(seed=1)


def normalised():
    return network(nn.BatchNorm1d(8), nn.Dropout(0.2))


@pytest.mark.parametrize(
    ("model", "workers"), [(normalised(), None), (normalised(), 2), (nn.Linear(4, 2), None)]
)
def test_the_module_holds_the_weights_that_were_scored(local_ray, model, workers):
    seen = []

    def keep(record):
        if record.test_loss is not None:
            seen.append((record.test_loss, copy.deepcopy(model)))

    fit(model, TRAIN, test=TEST, passes=4, l2=1e-3, monitor_every=1, callbacks=keep, workers=workers)
    assert len(seen) >= 2
    for loss, kept in seen:
        assert F.cross_entropy(kept.eval()(TEST[0]), TEST[1]).item() == pytest.approx(loss, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model: model[0].requires_grad_(), "requires_grad of 0.weight"),
        (lambda model: model[-1].requires_grad_(False), "requires_grad of 4.weight"),
        (lambda model: model[-1].weight.data.clamp_(min=0), "values of 4.weight"),
        (lambda model: model[-1].bias.data.neg_(), "values of 4.bias"),
        (lambda model: model[1].eval(), "mode of a BatchNorm1d"),
        (lambda model: model.add_module("3", nn.ReLU()), "identity of 3"),
    ],
)
def test_a_change_to_the_model_is_refused_by_name(change, message):
    model = normalised()
    model[0].requires_grad_(False)

    def meddle(record):
        if record.iteration == 3:
            change(model)

    with pytest.raises(InputError, match=f"meddle changed .*{message}") as caught:
        fit(model, TRAIN, callbacks=meddle)
    assert "3 iterations so far are kept" in caught.value.__notes__[0]


def test_a_new_attribute_that_the_workers_would_not_see_is_refused_by_name(local_ray):
    model = network()
    with pytest.raises(InputError, match="changed the attribute best of the model"):
        fit(model, TRAIN, callbacks=lambda record: setattr(model, "best", record.loss), workers=2)


def test_a_layer_that_the_loss_unfreezes_is_refused():
    model, calls = network(), []
    model[0].requires_grad_(False)

    def loss(outputs, targets):
        calls.append(model[0].requires_grad_(len(calls) > 20))
        return F.cross_entropy(outputs, targets)

    with pytest.raises(InputError, match=r"requires_grad of 0\.weight"):
        fit(model, TRAIN, loss=loss)


def test_a_look_in_evaluation_mode_changes_nothing():
    model = normalised()

    def look(record):
        model.eval()(TEST[0])

    looked = fit(model, TRAIN, passes=2, monitor_every=0, callbacks=look)
    assert torch.equal(weights(looked), weights(fit(normalised(), TRAIN, passes=2, monitor_every=0)))


@pytest.mark.filterwarnings("error")
def test_a_number_stops_the_run_with_a_warning_and_true_without():
    def write(record):
        return 12

    with pytest.warns(UserWarning, match="write returned 12"):
        assert fit(network(), TRAIN, callbacks=write).iterations == 1
    assert fit(network(), TRAIN, callbacks=lambda record: torch.tensor(True)).iterations == 1


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_module_keeps_its_type_unless_one_is_asked_for(tmp_path, dtype):
    import dist_strme

    result = fit(normalised().to(dtype), TRAIN, passes=5, out=tmp_path)
    loaded = dist_strme.load(tmp_path, normalised().to(dtype))
    for each in (result, loaded):
        assert {value.dtype for value in each.model.state_dict().values()} == {dtype, torch.int64}
        assert (each.predict(TEST[0]) == TEST[1].numpy()).mean() > 0.9
    assert fit(network().to(dtype), TRAIN, passes=1, dtype="float32").model[0].weight.dtype == torch.float32
