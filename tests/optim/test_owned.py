"""``STRME(divide_state=True)`` under DDP, over real process groups."""

import copy
import functools

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from dist_strme.optim import STRME
from tests.optim.test_optimizer import train
from tests.optim.test_sharded import network, whole
from tests.ranks import on_ranks

SETTINGS = {"l2": 1e-3, "shrinkage": 0.1, "mu0": 30.0, "groups": {"bias": {"scale": 0.5}}}


def one_matrix():
    """Two of three ranks own nothing."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 2, bias=False)).double()


def compared(build, settings):
    """One process beside a run that starts divided, goes on undivided, and ends divided."""
    rows = torch.randn(30, 48, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    batches = [(x, (x[:, 0] > x[:, 1]).long()) for x in rows]
    own = [[part.chunk(dist.get_world_size())[dist.get_rank()] for part in batch] for batch in batches]
    train(plain := build(), alone := STRME(plain, distributed=False, **settings), batches)
    alone.load_average()

    model, state = DistributedDataParallel(build()), None
    for start, divides in ((0, True), (10, False), (20, True)):
        optimizer = STRME(model, divide_state=divides, **settings)
        if state is not None:
            optimizer.load_state_dict(copy.deepcopy(state))
        train(model, optimizer, own[start : start + 10])
        optimizer.load_average()
        state = optimizer.state_dict()
    method = optimizer._run.method
    held = sum(each.numel() for each in method.stepper.momentum[: len(method.weights.numbers)])
    return whole(plain), whole(model), held


def both():
    return compared(network, SETTINGS), compared(one_matrix, {})


@functools.cache
def on_three_ranks():
    found = on_ranks(both, 3)
    assert all(isinstance(each, tuple) for each in found), found
    return found


@pytest.mark.parametrize(("case", "build"), [(0, network), (1, one_matrix)])
def test_it_takes_the_steps_of_one_process_and_holds_each_state_once(case, build):
    plain, divided, held = zip(*(found[case] for found in on_three_ranks()), strict=True)
    assert (plain[0] - divided[0]).abs().max() < 1e-8 < 0.1 < (plain[0] - whole(build())).norm()
    assert all(torch.equal(each, divided[0]) for each in divided)
    assert sum(held) == sum(p.numel() for p in build().parameters() if p.requires_grad)
