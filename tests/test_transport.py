import math

import pytest
import torch

from dist_strme.group import Group
from dist_strme.transport import all_reduce


def reduced(local_sums):
    """Records each rank's buffer, then gives rank 0 their sum."""
    buffers = []

    class Recording(Group):
        def all_reduce(self, tensor):
            buffers.append(tensor.clone())
            tensor.copy_(sum(buffers))

    for rank in reversed(range(len(local_sums))):
        result = all_reduce(local_sums[rank], Recording(rank, len(local_sums)))
    return result, buffers


def scalar(value):
    return torch.tensor(value, dtype=torch.float64)


def test_float64_scalars_keep_their_digits_in_a_float32_buffer():
    values = [math.pi * 1e3, math.e, -math.pi * 1e3 + 1e-4]
    sums, buffers = reduced([{"loss": scalar(value), "gradient": torch.ones(2, 50)} for value in values])
    assert [buffer.dtype for buffer in buffers] == [torch.float32] * 3
    assert float(sums["loss"]) == pytest.approx(math.fsum(values), abs=1e-10)
    assert torch.equal(sums["gradient"], torch.full((2, 50), 3.0))


@pytest.mark.parametrize("value", [math.inf, math.nan])
def test_a_loss_that_is_not_finite_stays_so(value):
    sums, _ = reduced([{"loss": scalar(each), "gradient": torch.ones(1)} for each in (1.0, value)])
    torch.testing.assert_close(sums["loss"], scalar(value), equal_nan=True)


def test_arrays_keep_their_types():
    sums, _ = reduced([{"gradient": scalar([1 + 1e-12]), "hessian": torch.ones(1, 1)}] * 2)
    assert (float(sums["gradient"]), sums["hessian"].dtype) == (2 + 2e-12, torch.float32)
