"""The optimizer form beside ``fit``, on the same batches. Prints a Markdown table.

python -m benchmarks.optimizer [--quick] [--device D]
"""

import argparse
import statistics
from collections.abc import Callable

import torch
from torch import Tensor, nn

import dist_strme
from benchmarks import devices
from dist_strme.models.builtin import cnn, mlp
from dist_strme.optim import STRME

BATCH = 128
MODELS: dict[str, Callable[[], nn.Module]] = {
    "784-128-64-10": lambda: mlp(784, (128, 64), 10, "relu"),
    "784-1024-1024-10": lambda: mlp(784, (1024, 1024), 10, "relu"),
    "Small convolutional": lambda: cnn((1, 28, 28), 10, "relu"),
}


def with_fit(model: nn.Module, images: Tensor, labels: Tensor) -> None:
    machine = {"device": labels.device.type, "threads": torch.get_num_threads()}
    dist_strme.fit(model, (images, labels), passes=1, b0=BATCH, max_batch=BATCH, **machine)


def with_optimizer(model: nn.Module, images: Tensor, labels: Tensor) -> None:
    optimizer = STRME(model)
    for rows in torch.randperm(len(labels)).split(BATCH):
        inputs, targets = images[rows], labels[rows]

        def closure(inputs: Tensor = inputs, targets: Tensor = targets) -> Tensor:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(inputs), targets)
            loss.backward()
            return loss

        optimizer.step(closure)
    optimizer.load_average()


def timed(train: Callable[..., None], name: str, images: Tensor, labels: Tensor) -> tuple[float, float]:
    """Seconds, and the loss that the model ends with."""
    torch.manual_seed(0)
    model, started = MODELS[name]().to(labels.device), devices.now()
    train(model, images, labels)
    seconds = devices.now() - started
    with torch.no_grad():
        return seconds, nn.functional.cross_entropy(model(images[:5000]), labels[:5000]).item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    devices.add_option(parser)
    arguments = parser.parse_args()
    steps, rounds = (20, 1) if arguments.quick else (300, 3)
    torch.manual_seed(0)
    labels = torch.randint(10, (steps * BATCH,))
    images = 0.1 * torch.randn(10, 1, 28, 28)[labels] + torch.randn(len(labels), 1, 28, 28)
    images, labels = images.to(arguments.device), labels.to(arguments.device)
    print("| Model | `fit`, s | `STRME`, s | `STRME` / `fit` | Loss after `fit` | Loss after `STRME` |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in MODELS:
        ways = with_fit, with_optimizer
        for train in ways:
            timed(train, name, images[: 2 * BATCH], labels[: 2 * BATCH])
        runs = [[timed(train, name, images, labels) for train in ways] for _ in range(rounds)]
        whole, own = (statistics.median(run[way][0] for run in runs) for way in (0, 1))
        losses = " | ".join(f"{loss:.3f}" for _, loss in runs[0])
        print(f"| {name} | {whole:.2f} | {own:.2f} | {own / whole:.2f} | {losses} |", flush=True)


if __name__ == "__main__":
    main()
