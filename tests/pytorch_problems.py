"""Small models and data in the forms that PyTorch users have."""

import copy

import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence

import dist_strme
from tests.problems import flat


def blobs(rows=200, seed=0):
    X = torch.randn(rows, 4, generator=torch.Generator().manual_seed(seed))
    return X, (X[:, 0] + X[:, 1] > 0).long()


def network(*middle, outputs=2):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), *map(copy.deepcopy, middle), nn.Tanh(), nn.Linear(8, outputs))


def sentences(rows=120):
    """Tokens of 2 to 7 positions, and whether a 3 is among them."""
    random = torch.Generator().manual_seed(0)
    texts = [torch.randint(1, 8, (2 + row % 6,), generator=random) for row in range(rows)]
    return [(tokens, int(3 in tokens)) for tokens in texts]


def pad(rows):
    tokens, labels = zip(*rows, strict=True)
    return pad_sequence(tokens, batch_first=True), torch.tensor(labels)


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.head = nn.Embedding(8, 8, padding_idx=0), nn.Linear(8, 2)

    def forward(self, tokens):
        return self.head(self.table(tokens).sum(1))


def fit(model, data, **settings):
    return dist_strme.fit(model, data, **{"l2": 0, "threads": 1} | settings)


def weights(result):
    return flat(result.model.state_dict())
