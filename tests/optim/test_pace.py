"""The decisions of the method, on made-up readings."""

import math

import pytest

from dist_strme.networks.roles import Role, Roles
from dist_strme.optim import pace
from dist_strme.optim.constants import VALUES
from dist_strme.optim.pace import Pace, Reading
from dist_strme.settings import Settings


def paced(**given):
    settings = Settings(**given)
    return Pace(
        settings.with_defaults(pace.defaults(settings, pretrained=False)),
        Roles((Role("vector", (1, 1, 1)),)),
    )


def run(rule, ratio_at, steps, coverage=0.0, loss_at=lambda k: k % 2):
    """Each step predicts a decrease of μ. Returns whether each was accepted."""
    verdicts = []
    for k in range(steps):
        reading, aim = Reading(loss_at(k), 1.0, 1.0, gd=1.0), rule.aim(coverage == 1, 128, 1)
        rule.takes_scale(reading)
        move = rule.move(aim, reading, rule.mu)
        verdict = (
            rule.judge(reading, move, rule.mu * ratio_at(rule.mu), 0.0, coverage)
            if aim.tested
            else (True, None)
        )
        rule.advance(aim, reading, move, *verdict)
        verdicts.append(verdict[0])
    return verdicts


def test_noise_grows_the_sample_and_signal_cools_mu():
    noisy, clear = paced(), paced()
    run(noisy, lambda mu: 1.0, 1000), run(clear, lambda mu: 0.0, 1000)
    assert noisy.mu == 1 and noisy.excess > 900
    assert clear.mu == pytest.approx(1 / math.sqrt(1 + 1000 / VALUES.cooling), rel=0.01) and clear.excess == 0


def test_mu_warms_up_by_at_most_gamma_and_keeps_below_mu_max():
    rule, values = paced(mu0=1e-6, mu_max=0.3), []
    for _ in range(60):
        values.append(rule.mu), run(rule, lambda mu: 1.0, 1)
    assert values[:3] == [1e-6, 2e-6, 4e-6] and max(values) <= 0.3


@pytest.mark.parametrize(
    ("settings", "coverage", "passes"),
    [({}, 0.0, True), ({}, 0.999, False), ({}, 1.0, False), ({"eta1": 0.1}, 0.0, False)],
)
def test_a_rise_within_the_spread_of_losses_is_forgiven_only_on_small_samples(settings, coverage, passes):
    rule = paced(**settings)
    run(rule, lambda mu: 1.0, 2)
    assert run(rule, lambda mu: -1.0, 1, coverage) == [passes]


@pytest.mark.parametrize("ratio", [-1000.0, math.nan])
def test_a_clear_rise_is_rejected_and_halves_mu(ratio):
    rule = paced(mu0=1.0)
    assert run(rule, lambda mu: ratio, 3) == [False] * 3
    assert rule.mu == 1 / 8


@pytest.mark.parametrize("curvature", [1.0, 1e6])
def test_a_given_target_ratio_is_met_and_moves_towards_1_as_fast_as_cooling_says(curvature):
    rule = paced(target_ratio=0.8, cooling=1000)
    run(rule, lambda mu: 1 - curvature * mu, 3000)
    assert curvature * rule.mu == pytest.approx(0.2 / 2, rel=0.02)


@pytest.mark.parametrize("curvature", [1e-6, 1e6])
def test_on_all_rows_mu_finds_the_minimum_along_the_step(curvature):
    rule = paced()
    run(rule, lambda mu: 1 - curvature * mu / 2, 150, coverage=1)
    assert curvature * rule.mu == pytest.approx(1, rel=0.01)
