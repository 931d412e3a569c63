"""Trains weights that FSDP2 shards among the ranks. Start it with torchrun."""

import os

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoint
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.fsdp import fully_shard

from dist_strme.optim import STRME

device = "cuda" if torch.cuda.is_available() else "cpu"
if device == "cuda":
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
dist.init_process_group("nccl" if device == "cuda" else "gloo")
rank, ranks = dist.get_rank(), dist.get_world_size()
mesh = dist.init_device_mesh(device, (ranks,))

X, y = (torch.tensor(each, device=device) for each in load_digits(return_X_y=True))
X = X.float() / 16

# The same seed gives every rank the same starting weights and the same order of the rows.
torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
for part in (model[0], model[2], model):
    fully_shard(part, mesh=mesh)
optimizer = STRME(model)

for _ in range(8):
    for batch in torch.randperm(1472).split(64):
        own = batch[rank::ranks]

        def closure(rows=own):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(X[rows]), y[rows])
            loss.backward()
            return loss

        optimizer.step(closure)

optimizer.load_average()
checkpoint.save(model.state_dict(), checkpoint_id="runs/sharded")
with torch.no_grad():
    accuracy = (model(X[1472:]).argmax(1) == y[1472:]).float().mean()
if rank == 0:
    print(f"Test accuracy {accuracy:.1%}")
dist.destroy_process_group()
