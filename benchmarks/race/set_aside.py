"""The tasks that only judge a finished method. No default may be chosen by looking at them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow.csv
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.race.networks import Stage, perceptron
from benchmarks.race.task import Rows, Task, cross_entropy, data_file, split, squared
from benchmarks.race.tasks import cifar, mnist

_LANGUAGE_MODEL = "distilbert/distilgpt2"
_PAIRS = 16
_CELLS, _CELL = 4, 8


class Towers(nn.Module):
    """Scores each upper half of a row's images against each lower half, with a learned temperature."""

    def __init__(self) -> None:
        super().__init__()
        self.upper, self.lower = (perceptron(98, 128, 128, 32, activation=nn.GELU) for _ in range(2))
        self.log_scale = nn.Parameter(torch.tensor(2.0))

    def forward(self, rows: Tensor) -> Tensor:
        upper, lower = rows.chunk(2, 2)
        upper, lower = F.normalize(self.upper(upper), dim=2), F.normalize(self.lower(lower), dim=2)
        return self.log_scale.exp() * upper @ lower.mT


def _matching_loss(scores: Tensor, places: Tensor) -> Tensor:
    """The scores are square, so by name ``fit`` would take the classes from their second dimension."""
    return cross_entropy(scores, places)


def _contrastive() -> Task:
    """A row is a group of images, so the loss does not depend on the batch."""

    def rows(part: str, count: int) -> Rows:
        groups = mnist(part, count)[0].view(-1, _PAIRS, 196)
        return 3 * groups, torch.arange(_PAIRS).repeat(len(groups), 1)

    return Task(Towers, rows("train", 60_000), rows("t10k", 10_000), 8, criterion=_matching_loss)


class Detector(nn.Module):
    """For each cell of a grid: whether a digit's centre is there, where in the cell, and which digit."""

    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.Sequential(Stage(1, 8), Stage(8, 24), Stage(24, 48))
        self.head = nn.Conv2d(48, 13, 1)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.stages(images)).flatten(2).mT


def _detection_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    present, offsets, digits = targets[..., 0], targets[..., 1:3], targets[..., 3].long()
    found = F.binary_cross_entropy_with_logits(outputs[..., 0], present, reduction="none")
    placed = (outputs[..., 1:3] - offsets).abs().sum(2)
    named = F.cross_entropy(outputs[..., 3:].mT, digits, reduction="none")
    return (found + present * (placed + named)).sum() / len(targets)


def _detection() -> Task:
    """Each image has two digits, which may overlap."""
    random, side = np.random.default_rng(0), _CELLS * _CELL

    def rows(part: str, count: int) -> Rows:
        digits, labels = (each.numpy() for each in mnist(part, 2 * count))
        images, targets = np.zeros((count, 1, side, side), "f"), np.zeros((count, _CELLS, _CELLS, 4), "f")
        for i, (top, left) in enumerate(random.integers(side - 13, size=(2 * count, 2))):
            images[i // 2, :, top : top + 14, left : left + 14] += digits[i]
            (row, down), (column, across) = divmod(top + 7, _CELL), divmod(left + 7, _CELL)
            targets[i // 2, row, column] = 1, down / _CELL, across / _CELL, labels[i]
        return torch.from_numpy(images), torch.from_numpy(targets).flatten(1, 2)

    return Task(Detector, rows("train", 30_000), rows("t10k", 2000), 1, criterion=_detection_loss)


class Tabular(nn.Module):
    def __init__(self, features: int) -> None:
        super().__init__()
        self.body = nn.Sequential(perceptron(features, 128, 128), nn.ReLU(), nn.Dropout(0.1))
        self.head = nn.Linear(128, 2)

    def forward(self, rows: Tensor) -> Tensor:
        return self.head(self.body(rows))


def _tabular() -> Task:
    """The census's incomes, which the features determine only in part."""
    options = pyarrow.csv.ReadOptions(autogenerate_column_names=True)
    table = pyarrow.csv.read_csv(data_file("tables/adult-train.csv"), options)

    def encoded(column: np.ndarray) -> np.ndarray:
        if column.dtype == object:
            return column[:, None] == np.unique(column)
        return (column[:, None] - column.mean()) / column.std()

    *features, incomes = (encoded(column.to_numpy()) for column in table.columns)
    rows = torch.from_numpy(np.hstack(features)).float(), torch.from_numpy(incomes[:, 1]).long()
    return Task(partial(Tabular, rows[0].shape[1]), *split(rows, 8000), 4)


class Field(nn.Module):
    """The colour at a point, from Fourier features of its coordinates."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("frequencies", 12 * torch.randn(2, 32))
        self.body, self.head = perceptron(64, 96, 96, 96, activation=nn.GELU), nn.Linear(96, 3)

    def forward(self, points: Tensor) -> Tensor:
        phases = points @ self.frequencies
        return self.head(F.gelu(self.body(torch.cat([phases.sin(), phases.cos()], 1))))


def _field(count: int = 70_000) -> Task:
    """Random points of a mosaic of four photographs. There is no noise."""
    mosaic = cifar("test", 4)[0].view(2, 2, 3, 32, 32).permute(2, 0, 3, 1, 4).reshape(1, 3, 64, 64)
    points = 2 * torch.rand(count, 2, generator=torch.Generator().manual_seed(0)) - 1
    colours = F.grid_sample(mosaic, points[None, None], "bicubic", "border", align_corners=True)[0, :, 0].T
    return Task(Field, *split((points, colours.contiguous()), 10_000), 1, criterion=squared)


class Autoencoder(nn.Module):
    """Eight layers with tanh, and neither normalisation nor residual connections."""

    def __init__(self) -> None:
        super().__init__()
        self.body = perceptron(196, 128, 64, 32, 12, 32, 64, 128, activation=nn.Tanh)
        self.head = nn.Linear(128, 196)

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(self.body(pixels).tanh()).sigmoid()


def _autoencoder() -> Task:
    train, test = mnist("train", 60_000)[0].flatten(1), mnist("t10k", 4000)[0].flatten(1)
    return Task(Autoencoder, (train, train), (test, test), 3, criterion=squared)


class Adapted(nn.Module):
    """A pretrained language model, frozen, with adapters of rank 8 on all of its linear layers."""

    def __init__(self) -> None:
        import peft
        import transformers

        super().__init__()
        adapters = peft.LoraConfig(r=8, lora_alpha=16, target_modules="all-linear", fan_in_fan_out=True)
        base = transformers.AutoModelForCausalLM.from_pretrained(_LANGUAGE_MODEL)
        self.model = peft.get_peft_model(base, adapters)
        self.train()

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(input_ids=tokens).logits


def _lora() -> Task:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    text = data_file("shakespeare.txt").read_text()[:200_000]
    tokens = torch.tensor(transformers.AutoTokenizer.from_pretrained(_LANGUAGE_MODEL)(text)["input_ids"])
    windows = tokens.unfold(0, 33, 32)
    windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))[:368]]
    return Task(Adapted, *split((windows[:, :-1], windows[:, 1:]), 48), 1)


SET_ASIDE: dict[str, Callable[[], Task]] = {
    "contrastive": _contrastive,
    "detection": _detection,
    "tabular": _tabular,
    "field": _field,
    "autoencoder": _autoencoder,
    "lora": _lora,
}
