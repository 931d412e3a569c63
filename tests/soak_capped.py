"""The part of the soak in which a model is too large for any one process. It needs Linux."""

import functools
import os
import resource
import signal
import tempfile

import numpy as np
import psutil
from torch import nn

import dist_strme
from dist_strme.sharded import whole
from tests.launch import problem
from tests.ranks import on_ranks

# The weights take 160 MB, and a process may grow by 500 MB once it has loaded all the code.
WIDTH, DEPTH, HEADROOM = 1024, 40, 500 << 20
SETTINGS = {"b0": 8, "max_batch": 8, "max_iterations": 4, "checkpoint_every": 0, "monitor_every": 0}


def large():
    layers = [nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh()) for _ in range(DEPTH)]
    for layer in layers:
        nn.init.normal_(layer[0].weight, std=WIDTH**-0.5)
    return nn.Sequential(nn.Linear(6, WIDTH), *layers, nn.Linear(WIDTH, 3))


def capped(out=None, resume=False, die_at=None):
    data = tuple(part[:12] for part in problem.data())
    dist_strme.fit(lambda: nn.Sequential(nn.Linear(6, 3)), data, shard_weights=True, max_iterations=1)
    limit = psutil.Process().memory_info().data + HEADROOM
    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))

    def die(record):
        if record.iteration == die_at:
            os.kill(os.getpid(), signal.SIGKILL)

    if resume:
        result = dist_strme.resume(out, model=large, data=data)
    else:
        result = dist_strme.fit(large, data, out=out, callbacks=die, **SETTINGS)
    assert result.sharded
    return [*(record.loss for record in result.history), *whole(result.model[-1].bias.detach()).tolist()]


def under_a_cap(part, faults, seed, say):
    """One process fails. Four shard the model unasked, lose one of them, and three finish the run."""
    assert "not fit in" in str(on_ranks(capped, 1)[0])
    undisturbed = on_ranks(capped, 4)[0]
    with tempfile.TemporaryDirectory() as out:
        assert on_ranks(functools.partial(capped, out, die_at=3), 4)[0] is None
        resumed = on_ranks(functools.partial(capped, out, resume=True), 3)[0]
    assert isinstance(resumed, list), resumed
    # In float32, sums over other numbers of ranks round differently.
    np.testing.assert_allclose(resumed, undisturbed, rtol=1e-4)
    say("   1 passed: killed on four ranks with capped memory, and resumed on three")
    return 1, {}
