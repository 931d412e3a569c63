"""A training loop of one's own, with STRME where AdamW and its scheduler would be."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dist_strme.optim import STRME

X, y = map(torch.tensor, load_digits(return_X_y=True))
X = X.float() / 16
loader = DataLoader(TensorDataset(X[:1500], y[:1500]), batch_size=64, shuffle=True)

model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Dropout(0.1), nn.Linear(128, 10))
optimizer = STRME(model)

for _ in range(10):
    model.train()
    for rows, labels in loader:

        def closure(rows=rows, labels=labels):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(rows), labels)
            loss.backward()
            return loss

        optimizer.step(closure)

    model.eval()
    with optimizer.averaged(), torch.no_grad():
        print(f"Test accuracy {(model(X[1500:]).argmax(1) == y[1500:]).float().mean():.1%}")

optimizer.load_average()
