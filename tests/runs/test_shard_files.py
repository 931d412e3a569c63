"""The ranks of a sharded model write and read their own parts of a checkpoint, if they share its folder."""

import errno
import functools
import os
import signal

import pytest
import torch.distributed as dist

from dist_strme import RunError
from dist_strme.launch import machine
from dist_strme.runs.shard_files import ShardFile, marker
from dist_strme.training.network.saving import OwnedState
from tests.ranks import on_ranks
from tests.training.test_sharded import assert_same, resumed, seeded, train

SHARDED = {"shard_weights": True, "checkpoint_every": 0}


@pytest.fixture(scope="module")
def undisturbed():
    return train(seeded(), max_iterations=8)


def in_two_halves(out, shared):
    """Each way is closed in turn, so the result shows that the other was taken."""
    if shared:
        OwnedState.send = ShardFile.__call__ = None
    else:
        OwnedState.write = None
        machine.can_open = lambda path: dist.get_rank() == 0
    train(seeded(), out=out, max_iterations=4, **SHARDED)
    return resumed(out, max_iterations=8)


@pytest.mark.parametrize("shared", [True, False])
def test_shards_pass_through_the_driver_only_if_a_rank_lacks_the_folder(tmp_path, undisturbed, shared):
    assert_same(on_ranks(functools.partial(in_two_halves, tmp_path, shared), 2), undisturbed)
    assert not list(tmp_path.glob("*.partial"))


def with_a_fault_in_rank_1s_fourth_write(out, killed):
    writes = []

    def fsync(descriptor):
        writes.append(descriptor)
        if len(writes) == 4 and killed:
            os.kill(os.getpid(), signal.SIGKILL)
        if len(writes) == 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if dist.get_rank() == 1:
        os.fsync = fsync
    with pytest.raises(RunError) as raised:
        train(seeded(), out=out, max_iterations=8, **SHARDED)
    return str(raised.value)


@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_or_a_kill_on_one_rank_leaves_the_last_whole_checkpoint(tmp_path, undisturbed, killed):
    first, second = on_ranks(functools.partial(with_a_fault_in_rank_1s_fourth_write, tmp_path, killed), 2)
    if killed:
        assert "lost contact" in first and second is None
    else:
        assert "No space left on device" in first and first == second
    assert max(tmp_path.glob("checkpoint-*")).stem.endswith("2") and not list(tmp_path.glob("*.partial"))
    assert_same([resumed(tmp_path)], undisturbed)


def test_a_marker_leaves_no_trace_and_a_folder_that_takes_none_is_not_shared(tmp_path):
    with marker(tmp_path) as path:
        assert machine.can_open(path) and os.stat(path).st_mode & 0o077 == 0
    assert not list(tmp_path.iterdir()) and not machine.can_open(path)
    with marker(tmp_path / "missing") as path:
        assert path is None
