"""A run that is stopped and resumed repeats the undisturbed one to the bit."""

import signal

import pytest
import scipy.sparse
import torch

import dist_strme
from dist_strme import InputError
from dist_strme.training.methods import METHODS
from tests.problems import classes, flat, path_of

PAPER = [name for name in METHODS if name not in ("strme-newton", "strme-kron")]
WIDE = scipy.sparse.random_array((300, 5000), density=0.01, format="csr", rng=0), classes(300)[1]
CASES = {
    **{f"linear {name}": ("linear", classes(), {"method": name}) for name in PAPER},
    **{
        f"mlp {name}": ("mlp", classes(), {"method": name, "hidden": 4})
        for name in ("strme-lsr1", "strme-kron")
    },
    "newton, direct": ("linear", classes(20_000, count=3), {"tol": 1e-12}),
    "newton, CG": ("linear", WIDE, {"tol": 1e-12, "l2": 1e-6}),
}


def assert_same(result, whole):
    assert path_of(result.history) == path_of(whole.history)
    assert torch.equal(flat(result.model.state_dict()), flat(whole.model.state_dict()))
    assert (result.objective, result.passes, result.stop_reason) == (
        whole.objective,
        whole.passes,
        whole.stop_reason,
    )


@pytest.mark.parametrize("case", CASES)
def test_every_method_resumes_after_every_iteration(tmp_path, case):
    model, data, settings = CASES[case]
    whole = dist_strme.fit(model, data, max_iterations=10, **settings)
    assert whole.iterations > 6
    dist_strme.fit(model, data, max_iterations=1, out=tmp_path, **settings)
    for iterations in range(2, 11):
        result = dist_strme.resume(tmp_path, data=data, max_iterations=iterations)
    assert_same(result, whole)


def test_a_finished_run_stays_finished_until_its_tolerance_changes(tmp_path):
    data = classes()
    first = dist_strme.fit("linear", data, tol=1e-2, out=tmp_path)
    assert_same(dist_strme.resume(tmp_path, data=data), first)
    assert dist_strme.resume(tmp_path, data=data, tol=1e-8).objective < first.objective


def test_a_users_model_and_loss_are_passed_again_and_get_their_frozen_weights_back(tmp_path):
    def build(seed):
        torch.manual_seed(seed)
        layers = torch.nn.Linear(6, 5).requires_grad_(False), torch.nn.Dropout(0.2), torch.nn.Linear(5, 2)
        return torch.nn.Sequential(*layers)

    data, loss = classes(), torch.nn.CrossEntropyLoss(label_smoothing=0.1)
    whole = dist_strme.fit(build(0), data, loss=loss, max_iterations=8)
    dist_strme.fit(build(0), data, loss=loss, max_iterations=4, out=tmp_path)
    with pytest.raises(InputError, match="loss is your own code"):
        dist_strme.resume(tmp_path, model=build(1), data=data)
    with pytest.raises(InputError, match="data was in memory"):
        dist_strme.resume(tmp_path, model=build(1), loss=loss)
    with pytest.raises(InputError, match="not those of the run's model"):
        dist_strme.resume(tmp_path, model=build(1)[:1].append(torch.nn.BatchNorm1d(5)), data=data, loss=loss)
    assert_same(dist_strme.resume(tmp_path, model=build(1), data=data, loss=loss, max_iterations=8), whole)


def test_the_online_setting_resumes(tmp_path):
    def draw(count, rng):
        return classes(count, seed=rng.integers(2**32))

    whole = dist_strme.fit("linear", draw, method="strme-1st", max_rows=5000)
    dist_strme.fit("linear", draw, method="strme-1st", max_rows=900, out=tmp_path)
    assert_same(dist_strme.resume(tmp_path, data=draw, max_rows=5000), whole)


def test_ctrl_c_checkpoints_before_it_raises(tmp_path):
    data, settings = classes(), {"method": "strme-1st", "max_iterations": 10}

    def interrupt(record):
        if record.iteration == 4:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt, match="iteration 4"):
        dist_strme.fit("linear", data, out=tmp_path, callbacks=interrupt, **settings)
    assert dist_strme.load(tmp_path).stop_reason == "interrupted"
    assert_same(dist_strme.resume(tmp_path, data=data), dist_strme.fit("linear", data, **settings))


def test_a_linear_layer_keeps_its_type_and_weights_are_passed_again(tmp_path):
    model, data, weights = torch.nn.Linear(6, 1), classes(), torch.arange(400.0)
    dist_strme.fit(model, data, sample_weight=weights, max_iterations=1, out=tmp_path)
    result = dist_strme.resume(tmp_path, model=model, data=data, sample_weight=weights, passes=50)
    assert result.objective == pytest.approx(dist_strme.fit("linear", data, sample_weight=weights).objective)
    assert (
        model.weight.dtype
        == dist_strme.load(tmp_path, torch.nn.Linear(6, 1)).model.weight.dtype
        == torch.float32
    )


def test_loading_a_run_whose_resumption_failed_warns(tmp_path):
    dist_strme.fit("linear", classes(), max_iterations=1, sample_rule=lambda progress: 10, out=tmp_path)
    with pytest.raises(ZeroDivisionError):
        dist_strme.resume(tmp_path, data=classes(), passes=50, sample_rule=lambda progress: 1 / 0)
    with pytest.warns(UserWarning, match="has not ended"):
        dist_strme.load(tmp_path)


def test_a_callback_that_raises_loses_nothing(tmp_path):
    def failing(record):
        return record.test_loss > 1 if record.iteration == 4 else None

    def fit(**settings):
        return dist_strme.fit("linear", classes(), method="strme-lsr1", **settings)

    with pytest.raises(TypeError, match="4 iterations so far are kept"):
        fit(callbacks=failing, out=tmp_path / "run")
    kept = dist_strme.load(tmp_path / "run").model.state_dict()
    assert torch.equal(flat(kept), flat(fit(max_iterations=4).model.state_dict()))
    assert_same(dist_strme.resume(tmp_path / "run", data=classes(), max_iterations=9), fit(max_iterations=9))


def test_test_data_that_is_not_passed_again_is_pointed_out(tmp_path):
    dist_strme.fit("linear", classes(), test=classes(50), max_iterations=1, out=tmp_path / "run")
    with pytest.warns(UserWarning, match="no test scores"):
        assert dist_strme.resume(tmp_path / "run", data=classes(), max_iterations=2).test_accuracy is None
