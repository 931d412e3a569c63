"""Small problems, and the comparison of two runs."""

import numpy as np
import torch

_TIMED = ("seconds", "objective", "test_loss", "train_accuracy", "test_accuracy")


def classes(rows=400, features=6, count=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, features))
    return X, (X @ rng.standard_normal((features, count)) + rng.gumbel(size=(rows, count))).argmax(1)


def write_libsvm(path, X, y):
    lines = (
        " ".join([str(label), *(f"{j + 1}:{v!r}" for j, v in enumerate(row))])
        for row, label in zip(X.tolist(), y, strict=True)
    )
    path.write_text("\n".join(lines) + "\n")
    return path


def flat(weights):
    return torch.cat([value.reshape(-1).double() for value in weights.values()])


def path_of(history):
    """The records, without what depends on the clock."""
    return [{key: value for key, value in record.items() if key not in _TIMED} for record in history]
