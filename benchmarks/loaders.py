"""A pass through a DataLoader, less the loader's own time, beside a pass over the same tensors."""

import argparse
import time

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

import dist_strme
from benchmarks import devices

BATCH = 64
MODELS = {
    "MLP 784-128-10": lambda: nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10)),
    "CNN of two layers": lambda: nn.Sequential(
        nn.Conv2d(1, 8, 5, 2), nn.ReLU(), nn.Conv2d(8, 16, 5, 2), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10)
    ),
}


class Rows(Dataset):
    """Is read row by row, as a data set of the user's own is."""

    def __init__(self, X, y):
        self.X, self.y = X, y

    def __len__(self):
        return len(self.y)

    def __getitem__(self, index):
        return self.X[index], self.y[index]


def training_seconds(build, data, clock, device):
    """Of one pass in samples of one batch. The first iteration, and with it the set-up, is left out."""
    torch.manual_seed(0)
    marks = []

    def one_batch(progress):
        marks.append(clock())
        return BATCH

    result = dist_strme.fit(
        build(), data, loss="cross-entropy", passes=1, monitor_every=0, sample_rule=one_batch, device=device
    )
    return (marks[-1] - marks[1]) * result.iterations / (len(marks) - 2)


def loading_seconds(loader, clock):
    started = clock()
    for _ in loader:
        pass
    return clock() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="Few rows, to check that it runs.")
    parser.add_argument("--cpu-time", action="store_true", help="This process's time, for a busy machine.")
    devices.add_option(parser)
    options = parser.parse_args()
    rows, repeats = (40 * BATCH, 2) if options.quick else (300 * BATCH, 5)
    clock = time.process_time if options.cpu_time else devices.now

    torch.manual_seed(0)
    X = torch.randn(rows, 1, 28, 28)
    y = (X.flatten(1) @ torch.randn(784, 10)).argmax(1)
    print("| Model | Data set | Tensors, s | Loader, s | The loader alone, s | (Loader − alone) / tensors |")
    print("|---|---|--:|--:|--:|--:|")
    for name, build in MODELS.items():
        for dataset in (TensorDataset(X, y), Rows(X, y)):
            loader = DataLoader(dataset, batch_size=BATCH, shuffle=True)
            # In turns, so that a slow spell of the machine falls on all three.
            times = [
                (
                    *(training_seconds(build, data, clock, options.device) for data in ((X, y), loader)),
                    loading_seconds(loader, clock),
                )
                for _ in range(repeats)
            ]
            tensors, loaded, alone = map(min, zip(*times, strict=True))
            cells = f"{tensors:.3f} | {loaded:.3f} | {alone:.3f} | {(loaded - alone) / tensors:.2f}"
            print(f"| {name} | `{type(dataset).__name__}` | {cells} |", flush=True)


if __name__ == "__main__":
    main()
