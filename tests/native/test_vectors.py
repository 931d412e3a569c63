import math

import pytest
import torch

from dist_strme.native.vectors import combine, sum_differences


@pytest.mark.parametrize("step", [1, 2], ids=["contiguous", "strided"])
@pytest.mark.parametrize("count", [0, 1, 2049, 200_001])
def test_close_vectors_keep_the_digits_of_their_difference(count, step):
    generator = torch.Generator().manual_seed(count)
    x, change = torch.rand(2, count * step, dtype=torch.float64, generator=generator)
    x, y = x[::step], (x - 1e-13 * change)[::step]
    differences, sums = (x - y).numpy(), (x + y).numpy()

    found = [float(sum_differences(x, other, squared)) for other in (y, None) for squared in (False, True)]

    terms = differences, differences * sums, x.numpy(), x.numpy() ** 2
    assert found == pytest.approx([math.fsum(each) for each in terms], rel=1e-12, abs=0)
    expected = 0.3 * x.numpy() - 2 * y.numpy()
    assert combine(0.3, x, -2, y) is x
    torch.testing.assert_close(x.numpy(), expected, rtol=1e-14, atol=1e-15)
