"""``fit`` follows the references step by step, at the paper's settings and with each option changed."""

import itertools

import numpy as np
import pytest
import torch

import dist_strme
from dist_strme.training.methods import METHODS
from tests.trust_region import reference
from tests.trust_region.problems import LOGISTIC, NETWORK, flat

ITERATIONS = 15
RADIUS_RULES = {
    (LOGISTIC, "strme"): {"mu0": 1, "mu_max": 1000},
    (LOGISTIC, "storm"): {"mu0": 1, "mu_max": 10, "r2": 0, "eta2": 1e-3},
    (NETWORK, "strme"): {"mu0": 0.1, "mu_max": 10},
    (NETWORK, "storm"): {"mu0": 0.1, "mu_max": 1, "r2": 0, "eta2": 1e-3},
}
both_problems = pytest.mark.parametrize("problem", [LOGISTIC, NETWORK], ids=["logistic", "network"])


def paper_settings(problem, method):
    rule, curvature = method.split("-")
    settings = RADIUS_RULES[problem, rule] | {"b0": 6, "t0": 100 if problem.linear else 10}
    if (problem, method) == (NETWORK, "strme-1st"):
        settings["mu_max"] = 2
    return settings | {"sharing": "losses" if problem.linear and curvature != "lsr1" else "all"}


def assert_follows(result, steps):
    expected = list(itertools.islice(steps, ITERATIONS))
    assert len(result.history) == ITERATIONS
    for record, (_, wanted) in zip(result.history, expected, strict=True):
        assert {key: record[key] for key in wanted} == pytest.approx(wanted, rel=1e-5), record.iteration
    np.testing.assert_allclose(flat(result.model), expected[-1][0], rtol=1e-6, atol=1e-8)


def follow(problem, method, **changes):
    result = problem.fit(method=method, warmup=0, max_iterations=ITERATIONS, **changes)
    settings = paper_settings(problem, method) | changes
    assert_follows(result, reference.trust_region(problem, problem.start, method.split("-")[1], **settings))
    return result


@both_problems
@pytest.mark.parametrize("rule", ["strme", "storm"])
@pytest.mark.parametrize("curvature", ["1st", "dogleg", "lsr1"])
def test_a_trust_region_method_follows_its_reference(problem, rule, curvature):
    follow(problem, f"{rule}-{curvature}")


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        ("strme-1st", {"r1": 0.5}),
        ("strme-1st", {"r2": 0.5}),
        ("strme-1st", {"eta1": 0.9}),
        ("strme-1st", {"eta2": 1.5}),
        ("storm-1st", {"eta2": 1.5}),
        ("strme-1st", {"gamma": 3}),
        ("strme-1st", {"mu0": 1, "mu_max": 1.5}),
        ("strme-1st", {"b0": 50, "t0": 3}),
        ("strme-1st", {"radius_floor": False}),
        ("strme-1st", {"growth": "exponential"}),
        ("strme-1st", {"growth": "exponential", "growth_factor": 2}),
        ("strme-1st", {"sharing": "losses"}),
        ("strme-1st", {"sharing": "independent"}),
        ("strme-lsr1", {"sharing": "losses"}),
        ("strme-lsr1", {"sharing": "independent"}),
        ("strme-lsr1", {"memory": 1}),
        ("strme-lsr1", {"memory": 4}),
        ("strme-lsr1", {"tau": 0.5}),
        ("strme-lsr1", {"initial_curvature": "sy/ss"}),
        ("strme-lsr1", {"initial_curvature": "yy/sy"}),
    ],
    ids=str,
)
def test_an_option_changes_the_path_as_it_does_the_references(method, changes):
    changed = follow(NETWORK, method, **changes)
    usual = NETWORK.fit(method=method, warmup=0, max_iterations=ITERATIONS)
    assert np.abs(flat(changed.model) - flat(usual.model)).max() > 1e-4


@both_problems
def test_adagrad_follows_torch(problem):
    result = problem.fit(method="adagrad", warmup=0, max_iterations=ITERATIONS)
    assert_follows(result, reference.stock(problem, problem.start, torch.optim.Adagrad, b0=6, step_size=1))


@both_problems
@pytest.mark.parametrize(
    "changes", [{}, {"b0": 100, "step_size": 1, "step_decay": 1, "memory": 3, "gamma_floor": 1e-3}], ids=str
)
def test_sdlbfgs_follows_its_reference(problem, changes):
    result = problem.fit(method="sdlbfgs", warmup=0, max_iterations=ITERATIONS, **changes)
    settings = {"b0": 6, "step_size": 10, "step_decay": 10, "memory": 30, "gamma_floor": 1} | changes
    assert_follows(result, reference.sdlbfgs(problem, problem.start, **settings))


def test_the_warm_up_is_plain_sgd_and_counts_as_passes():
    batch, steps = 100, 6
    passes = batch * steps / NETWORK.rows
    warm_up = {"warmup": passes, "warmup_batch": batch, "warmup_step": 0.3}
    result = NETWORK.fit(method="strme-1st", max_iterations=ITERATIONS, **warm_up)

    sgd = reference.stock(NETWORK, NETWORK.start, torch.optim.SGD, b0=batch, step_size=0.3)
    *_, (start, _) = itertools.islice(sgd, steps)
    assert_follows(
        result, reference.trust_region(NETWORK, start, "1st", **paper_settings(NETWORK, "strme-1st"))
    )
    assert result.history[0].gradient_rows == batch * steps + result.history[0].sample_size


def test_only_a_network_is_warmed_up_by_default():
    first = [
        problem.fit(method="strme-1st", max_iterations=1).gradient_rows for problem in (LOGISTIC, NETWORK)
    ]
    assert first == [6, NETWORK.rows + 6]


def test_a_warm_up_that_blows_up_is_discarded():
    with pytest.warns(UserWarning, match="warm-up blew up"):
        blown = NETWORK.fit(method="strme-1st", max_iterations=5, warmup_step=1e4)
    cold = NETWORK.fit(method="strme-1st", max_iterations=5, warmup=0)
    np.testing.assert_array_equal(flat(blown.model), flat(cold.model))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "strme-1st", "memory": 5}, "memory has no effect on strme-1st"),
        ({"method": "adagrad", "mu0": 5}, "mu0 has no effect on adagrad"),
        ({"method": "strme-newton", "t0": 5}, "t0 has no effect on strme-newton"),
        ({"method": "storm-1st", "growth_factor": 2}, "growth_factor has no effect with linear growth"),
        ({"method": "strme-1st", "warmup_step": 2}, "warmup_step has no effect without warmup"),
        ({"method": "strme-1st", "warmup": 1}, "warm-up takes the whole budget"),
    ],
)
def test_a_setting_that_does_nothing_is_pointed_out(settings, message):
    with pytest.warns(UserWarning, match=message) as warned:
        LOGISTIC.fit(passes=0.1, **settings)
    assert len(warned) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_the_settings_as_used_give_no_warning(method):
    problem = NETWORK if method == "strme-kron" else LOGISTIC
    first = problem.fit(method=method, max_iterations=2)
    assert problem.fit(**first.settings).objective == first.objective


def test_a_last_step_that_blows_up_is_not_called_a_budget():
    with pytest.warns(UserWarning, match="diverged"):
        result = NETWORK.fit(method="sdlbfgs", warmup=0, step_size=1e200, max_iterations=1)
    assert result.stop_reason == "diverged"


def test_a_step_size_that_diverges_says_so_and_keeps_finite_weights():
    with pytest.warns(UserWarning, match="diverged"):
        result = NETWORK.fit(method="sdlbfgs", warmup=0, step_size=1e200, max_iterations=ITERATIONS)
    assert result.stop_reason == "diverged"
    assert np.isfinite(flat(result.model)).all()


@pytest.mark.parametrize(
    ("method", "sharing", "rows"),
    [
        ("strme-1st", "all", (1, 1, 0)),
        ("strme-1st", "losses", (1, 2, 0)),
        ("strme-1st", "independent", (1, 2, 0)),
        ("strme-dogleg", "losses", (1, 2, 1)),
        ("strme-lsr1", "all", (2, 0, 0)),
        ("adagrad", None, (1, 0, 0)),
        ("sdlbfgs", None, (2, 0, 0)),
    ],
)
def test_rows_are_counted_as_in_the_paper(method, sharing, rows):
    result = LOGISTIC.fit(method=method, sharing=sharing, max_iterations=4)
    sampled = sum(record.sample_size for record in result.history)
    assert (result.gradient_rows, result.loss_rows, result.curvature_rows) == tuple(n * sampled for n in rows)


def scaled_fit(method, factor):
    def loss(outputs, targets):
        return factor * torch.nn.functional.cross_entropy(outputs, targets, reduction="none")

    scaled = {"loss": loss, "l2": factor * NETWORK.l2, "mu0": 1 / factor, "mu_max": 50 / factor}
    return NETWORK.fit(method=method, warmup=0, radius_floor=False, max_iterations=40, **scaled)


@pytest.mark.parametrize("factor", [1e-4, 7.0, 1e6])
def test_strme_does_not_depend_on_the_scale_of_the_objective(factor):
    plain, scaled = scaled_fit("strme-1st", 1.0), scaled_fit("strme-1st", factor)
    decisions = [record.accepted for record in plain.history]
    assert set(decisions) == {True, False}
    assert [record.accepted for record in scaled.history] == decisions
    assert [r.radius for r in scaled.history] == pytest.approx([r.radius for r in plain.history], rel=1e-9)
    np.testing.assert_allclose(flat(scaled.model), flat(plain.model), rtol=1e-9)


def test_the_same_change_of_scale_moves_storm():
    plain, scaled = scaled_fit("storm-1st", 1.0), scaled_fit("storm-1st", 7.0)
    assert np.abs(flat(scaled.model) - flat(plain.model)).max() > 1e-2


def test_a_misspelt_method_or_setting_is_refused_with_the_nearest_name():
    with pytest.raises(dist_strme.InputError, match="storm-dogleg"):
        LOGISTIC.fit(method="storm-dogled")
    with pytest.raises(dist_strme.InputError, match="growth_factor"):
        LOGISTIC.fit(growth_facter=2)


def test_a_dense_hessian_of_a_large_network_is_refused_with_a_method_that_serves():
    with pytest.raises(dist_strme.InputError, match=r"dense Hessian.*strme-lsr1"):
        dist_strme.fit("mlp", (NETWORK.features, NETWORK.labels), hidden=[1000], method="strme-dogleg")
