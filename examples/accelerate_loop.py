"""A loop with accelerate. `accelerate launch` runs it on several processes."""

import torch
from accelerate import Accelerator
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dist_strme.optim import STRME

accelerator = Accelerator()
X, y = (torch.tensor(part) for part in load_digits(return_X_y=True))
X = X.float() / 16
loader = DataLoader(TensorDataset(X[:1500], y[:1500]), batch_size=64, shuffle=True)

network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
strme = STRME(network)
model, optimizer, loader = accelerator.prepare(network, strme, loader)

for _ in range(5):
    for rows, labels in loader:

        def closure(rows=rows, labels=labels):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(rows), labels)
            accelerator.backward(loss)
            return loss

        optimizer.step(closure)

strme.load_average()
guesses = network(X[1500:].to(accelerator.device)).argmax(1).cpu()
accelerator.print(f"Test accuracy {(guesses == y[1500:]).float().mean():.1%}")
