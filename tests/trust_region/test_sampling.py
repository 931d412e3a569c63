"""Which rows the gradient and the two losses get."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dist_strme
from dist_strme.trust_region.sampling import Sampler

FRESH = {"all": 1, "losses": 2, "independent": 3}


def places(sample, rows):
    return {(sample.start + offset) % (rows or 10**9) for offset in range(sample.size)}


@given(st.sampled_from([None, 90, 600]), st.sampled_from(list(FRESH)), st.lists(st.integers(1, 30)))
def test_samples_that_are_not_shared_have_no_row_in_common(rows, sharing, sizes):
    sampler = Sampler(rows, 30, sharing)
    for size in sizes:
        sample = sampler.draw(size)
        gradient, before, after = (places(each, rows) for each in (sample, *sampler.for_losses(sample)))
        assert len(gradient | before | after) == FRESH[sharing] * size
        assert (before == after) == (sharing != "independent")


@pytest.mark.parametrize("sharing", FRESH)
def test_a_pass_gives_every_row_a_gradient(sharing):
    rows, seen = 60, []

    class Watching(dist_strme.Curvature):
        def solve(self, gradient, radius):
            seen.extend(gradient.nonzero()[:, 0].tolist())
            return dist_strme.Step(-radius * gradient / gradient.norm(), radius * gradient.norm())

    # Row i alone has feature i.
    data, settings = (np.eye(rows), np.arange(rows) % 2), {"l2": 0, "intercept": False, "max_batch": 10}
    dist_strme.fit("linear", data, curvature=Watching, sharing=sharing, passes=1, **settings)
    assert sorted(seen) == list(range(rows))


def test_the_losses_do_not_keep_to_the_same_rows():
    sampler = Sampler(600, 100, "losses")
    assert len({sampler.for_losses(sampler.draw(100))[0].start % 600 for _ in range(60)}) > 50
