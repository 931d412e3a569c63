"""A program written against a release keeps working. ``0.1.0.json`` was printed at commit 51551ad."""

import json
import pickle
from pathlib import Path

import pytest
import torch

import dist_strme
from tests.released import surface

RELEASED = json.loads((Path(__file__).parent / "0.1.0.json").read_text())


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_still_binds_with_the_same_defaults(name):
    old, new = RELEASED["signatures"][name], surface.signatures()[name]
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert [p for p in old if p not in new] == []
    required = [p for p in new if p not in old and p[2] is None and not p[1].startswith("VAR")]
    assert required == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_no_flag_is_lost(command):
    assert set(RELEASED["flags"][command]) <= set(surface.flags()[command])


def test_no_key_or_attribute_is_lost():
    now = surface.names()
    lost = {kind: set(names) - set(now[kind]) for kind, names in RELEASED["names"].items()}
    assert {kind: names for kind, names in lost.items() if names} == {}


def test_a_curvature_is_shown_what_the_manual_says():
    shown = []

    class Watching(dist_strme.Curvature):
        needs_pair = True

        def estimate(self, oracle, x, sample):
            self.oracle = oracle
            return oracle.gradient(x, sample)

        def solve(self, gradient, radius):
            return dist_strme.Step(gradient * (-radius / gradient.norm()), radius * gradient.norm())

        def update(self, outcome, accepted):
            step, change = outcome.step.direction, outcome.trial.gradient - outcome.estimate.gradient
            shown.append((self.oracle.product(step), change, outcome.ratio))

    X = torch.randn(50, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    dist_strme.fit("linear", (X, X.sum(1)), loss="squared", curvature=Watching(), max_iterations=3)

    assert len(shown) == 3
    for product, change, ratio in shown:
        torch.testing.assert_close(product, change)
        assert isinstance(ratio, float)


def test_the_entry_points_that_are_found_by_name_are_there():
    from dist_strme.objectives.native.library import find

    from dist_strme.cli.main import main

    assert callable(main) and callable(find)


def test_a_pickle_finds_the_cross_validation_under_its_released_name():
    X = torch.rand(40, 2, dtype=torch.float64)
    path = dist_strme.fit("linear", (X, X.sum(1)), loss="squared", cv=2).path
    assert pickle.loads(b"cdist_strme.optimize.newton.path\nCrossValidation\n.") is type(path)
