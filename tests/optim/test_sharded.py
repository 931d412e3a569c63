"""``STRME`` on weights that FSDP2 has sharded, over real process groups."""

import copy
import functools

import pytest
import torch
import torch.distributed as dist
from torch import nn

from dist_strme import InputError, fit
from dist_strme.optim import STRME
from tests.optim.test_optimizer import train
from tests.ranks import on_ranks


def network():
    """No side divides evenly, and the head leaves some ranks an empty shard."""
    torch.manual_seed(0)
    first = nn.Unflatten(1, (1, 8)), nn.Conv1d(1, 5, 2), nn.Flatten(), nn.Linear(35, 7).requires_grad_(False)
    return nn.Sequential(*first, nn.Linear(7, 7), nn.LayerNorm(7), nn.Tanh(), nn.Linear(7, 2)).double()


def sharded(shape):
    from torch.distributed.fsdp import fully_shard

    mesh = dist.init_device_mesh("cpu", shape, mesh_dim_names=("copies", "shards")[-len(shape) :])
    model = network()
    fully_shard(model[4], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def whole(model):
    return torch.cat([getattr(p, "full_tensor", p.detach)().detach().flatten() for p in model.parameters()])


def compared(shape):
    rows = torch.randn(24, 48, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    batches = [(x, (x[:, 0] > x[:, 1]).long()) for x in rows]
    own = [[part.chunk(dist.get_world_size())[dist.get_rank()] for part in batch] for batch in batches]
    plain, first, second = network(), sharded(shape), sharded(shape)
    train(plain, alone := STRME(plain, distributed=False, l2=1e-3, shrinkage=0.1), batches)
    alone.load_average()

    train(first, optimizer := STRME(first, l2=1e-3, shrinkage=0.1), own[:14])
    optimizer.load_average()
    second.load_state_dict(first.state_dict())
    (resumed := STRME(second, l2=1e-3, shrinkage=0.1)).load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train(second, resumed, own[14:])
    resumed.load_average()
    momentum = resumed.state_dict()["state"][0]["momentum"]
    return whole(plain) - whole(second), whole(plain) - whole(network()), len(momentum.to_local())


@pytest.mark.parametrize("shape", [(3,), (2, 2)])
def test_it_takes_the_steps_of_one_process_across_a_restore(shape):
    for found in on_ranks(functools.partial(compared, shape), torch.Size(shape).numel()):
        assert isinstance(found, tuple), found
        gap, moved, own_rows = found
        assert gap.abs().max() < 1e-8 and moved.norm() > 0.1 and own_rows <= 3


def partly_sharded():
    from torch.distributed.fsdp import fully_shard

    fully_shard((model := network())[4], mesh=dist.init_device_mesh("cpu", (1,)))
    with pytest.raises(InputError, match="whole model"):
        STRME(model).step(lambda: None)
    with pytest.raises(InputError, match="whole model"):
        fit(model, (torch.zeros(4, 8), torch.arange(4) % 2))
    return True


def test_a_partly_sharded_model_is_refused():
    assert on_ranks(partly_sharded, 1) == [True]


def through_torchs_checkpoints(folder, whole_state):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

    rows = torch.randn(12, 16, 8, generator=torch.Generator().manual_seed(dist.get_rank())).double()
    batches, options = (
        [(x, (x[:, 0] > 0).long()) for x in rows],
        StateDictOptions(full_state_dict=whole_state),
    )
    first, second = sharded((2,)), sharded((2,))
    train(first, optimizer := STRME(first), batches[:7])
    state = dict(zip("mo", get_state_dict(first, optimizer, options=options), strict=True))
    resumed = STRME(second)
    if not whole_state:
        dcp.save(state, checkpoint_id=folder)
        dcp.load(state := dict(zip("mo", get_state_dict(second, resumed), strict=True)), checkpoint_id=folder)
    set_state_dict(second, resumed, model_state_dict=state["m"], optim_state_dict=state["o"], options=options)
    train(first, optimizer, batches[7:])
    train(second, resumed, batches[7:])
    return torch.equal(whole(first), whole(second))


def both_forms_of_state(folder):
    return [through_torchs_checkpoints(folder, whole_state) for whole_state in (False, True)]


def test_it_goes_on_exactly_from_a_state_that_torchs_distributed_checkpoints_have_kept(tmp_path):
    assert on_ranks(functools.partial(both_forms_of_state, tmp_path), 2) == [[True, True]] * 2
