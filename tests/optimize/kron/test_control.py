import pytest

from dist_strme.optimize.curvature import Outcome
from dist_strme.optimize.kron.control import TargetRatio
from dist_strme.optimize.kron.step import BentStep


def after(ratio_at, agreement, iterations, mu=1.0):
    control = TargetRatio(mu, 1e12, target=0.8)
    for _ in range(iterations):
        outcome = Outcome(None, 1.0, control.mu, BentStep(None, 1.0, agreement), None, ratio_at(control.mu))
        control.update(outcome, control.accepts(outcome))
    return control.mu


@pytest.mark.parametrize("curvature", [1e-6, 1.0, 1e6])
def test_mu_finds_the_target_on_a_quadratic_of_any_scale(curvature):
    mu = after(lambda mu: 1 - curvature * mu / 2, agreement=-0.1, iterations=60)
    assert 0.15 < curvature * mu / 2 < 0.2


def test_a_middling_ratio_shrinks_mu_only_when_gradients_disagree():
    assert after(lambda mu: 0.4, agreement=0.1, iterations=20) == 1.0
    assert after(lambda mu: 0.4, agreement=-0.1, iterations=20) < 0.01


def test_a_rejection_shrinks_mu_whatever_the_agreement():
    assert after(lambda mu: 0.05, agreement=0.1, iterations=3) == 1 / 8
    assert after(lambda mu: None, agreement=0.1, iterations=3) == 1 / 8
