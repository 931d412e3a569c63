"""STRME in the training function of Ray Train, on two workers."""

import os
import tempfile

import ray.train.torch
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dist_strme.optim import STRME


def train():
    X, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
    X = X.float() / 16
    loader = ray.train.torch.prepare_data_loader(DataLoader(TensorDataset(X[:1500], y[:1500]), batch_size=32))
    network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    model = ray.train.torch.prepare_model(network)
    optimizer = STRME(model)

    for _ in range(5):
        for rows, labels in loader:

            def closure(rows=rows, labels=labels):
                optimizer.zero_grad()
                loss = nn.functional.cross_entropy(model(rows), labels)
                loss.backward()
                return loss

            optimizer.step(closure)

    optimizer.load_average()
    accuracy = (network.cpu()(X[1500:]).argmax(1) == y[1500:]).float().mean().item()
    with tempfile.TemporaryDirectory() as folder:
        torch.save(network.state_dict(), f"{folder}/model.pt")
        first = ray.train.get_context().get_world_rank() == 0
        ray.train.report({"accuracy": accuracy}, ray.train.Checkpoint(folder) if first else None)


result = ray.train.torch.TorchTrainer(
    train,
    scaling_config=ray.train.ScalingConfig(num_workers=2),
    run_config=ray.train.RunConfig(storage_path=os.path.abspath("runs")),
).fit()
print(f"Test accuracy {result.metrics['accuracy']:.1%}")
