import contextlib
import math
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

from dist_strme.group import Group
from dist_strme.trust_region.requests import GradientSums, Request, Sample
from dist_strme.trust_region.shards import Shards
from dist_strme.trust_region.sums import all_reduce


def reduced(local_sums):
    """Records each rank's buffer, then gives rank 0 their sum."""
    buffers = []

    class Recording(Group):
        def all_reduce(self, tensor):
            buffers.append(tensor.clone())
            tensor.copy_(sum(buffers))

    for rank in reversed(range(len(local_sums))):
        all_reduce(local_sums[rank], Recording(rank, len(local_sums)))
    return local_sums[0], buffers


def scalar(value):
    return torch.tensor(value, dtype=torch.float64)


def test_float64_scalars_keep_their_digits_in_a_float32_buffer():
    values = [math.pi * 1e3, math.e, -math.pi * 1e3 + 1e-4]
    sums, buffers = reduced([GradientSums(scalar(value), torch.ones(2, 50)) for value in values])
    assert [buffer.dtype for buffer in buffers] == [torch.float32] * 3
    assert float(sums.loss) == pytest.approx(math.fsum(values), abs=1e-10)
    assert torch.equal(sums.gradient, torch.full((2, 50), 3.0))


@pytest.mark.parametrize("value", [math.inf, math.nan])
def test_a_loss_that_is_not_finite_stays_so(value):
    sums, _ = reduced([GradientSums(scalar(each), torch.ones(1)) for each in (1.0, value)])
    torch.testing.assert_close(sums.loss, scalar(value), equal_nan=True)


def test_arrays_keep_their_types():
    sums, _ = reduced([GradientSums(scalar(0), scalar([1 + 1e-12]), torch.ones(1, 1)) for _ in range(2)])
    assert (float(sums.gradient), sums.curvature.dtype) == (2 + 2e-12, torch.float32)


@dataclass(frozen=True)
class Echo(Request):
    text: str

    def put_to(self, shard, vector):
        shard.heard.append((self.text, vector.tolist()))
        return GradientSums(scalar(0))


@pytest.mark.parametrize("length", [0, 300, 5000])
def test_a_request_of_any_length_reaches_a_serving_rank(length):
    messages = []

    class Wire(Group):
        def broadcast(self, tensor):
            messages.append(tensor.clone()) if self.rank == 0 else tensor.copy_(messages.pop(0))

        def all_reduce(self, tensor):
            pass

    plain = {"start": torch.zeros(2), "reduced": lambda sums: None, "attempt": contextlib.nullcontext}
    shards = [SimpleNamespace(heard=[], **plain) for _ in range(2)]
    asking, serving = (Shards(shard, Wire(rank, 2, joined=True)) for rank, shard in enumerate(shards))
    asking.ask(Echo(Sample(0, 1), "x" * length), torch.tensor([1.0, 2.0]))
    assert len(messages) == 1 + (length > 512)
    asking.dismiss()
    serving.serve()
    assert shards[1].heard == [("x" * length, [1.0, 2.0])]
