"""Tasks that need no data folder: the text is torch's own source code, and the images are generated."""

import re
from collections import Counter
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.race.networks import LanguageModel, Recurrent, ResNet
from benchmarks.race.task import Rows, Task

_SIDE = 32


def text(vocabulary: int, length: int, rows: int) -> Rows:
    """Windows of words and signs in a random order, each with the tokens that follow as its labels."""
    needed, words = rows * (length + 1), []
    for file in sorted(Path(torch.__file__).parent.rglob("*.py")):
        words += re.findall(r"[A-Za-z]+|\s+|.", file.read_text(errors="replace"))
        if len(words) >= needed:
            break
    common = {word: i for i, (word, _) in enumerate(Counter(words).most_common(vocabulary - 1), 1)}
    windows = torch.tensor([common.get(word, 0) for word in words[:needed]]).view(rows, length + 1)
    windows = windows[torch.randperm(rows, generator=torch.Generator().manual_seed(0))]
    return windows[:, :-1].contiguous(), windows[:, 1:].contiguous()


def images(classes: int, rows: int) -> Rows:
    """Each class is a smooth pattern, which is shifted at random and has as much noise as signal."""
    generator = torch.Generator().manual_seed(0)
    patterns = F.interpolate(torch.randn(classes, 3, 10, 10, generator=generator), _SIDE + 8, mode="bicubic")
    labels = torch.randint(classes, (rows,), generator=generator)
    top, left = torch.randint(9, (2, rows), generator=generator)
    shifted = patterns.unfold(2, _SIDE, 1).unfold(3, _SIDE, 1)[labels, :, top, left]
    return shifted + torch.randn(shifted.shape, generator=generator), labels


def _split(rows: Rows, tested: int) -> tuple[Rows, Rows]:
    inputs, labels = rows
    return (inputs[tested:], labels[tested:]), (inputs[:tested], labels[:tested])


def small(kind: str) -> Task:
    """A network of this kind that learns within a few dozen steps."""
    if kind == "convolutions":
        return Task(partial(ResNet, 10), *_split(images(10, 320), 64), 3)
    network = partial(LanguageModel, 128, 32, 1, 16) if kind == "attention" else partial(_with_dropout, 128)
    return Task(network, *_split(text(128, 16, 320), 64), 3)


def _with_dropout(vocabulary: int) -> nn.Module:
    """On a GPU cuDNN draws the masks between an LSTM's layers, from a state of its own."""
    model = Recurrent(vocabulary)
    model.cell = nn.LSTM(32, 128, 2, batch_first=True, dropout=0.3)
    return model


def gpt(quick: bool) -> tuple[Task, int]:
    """GPT-2's shape with 124 million parameters, and the rows of a step, which hold 32,768 tokens."""
    sizes, heads, batch, steps = (
        ((256, 32, 1, 16), 4, 8, 8) if quick else ((50_304, 768, 12, 1024), 12, 32, 64)
    )
    rows = text(sizes[0], sizes[-1], batch * (steps + 1))
    return Task(partial(LanguageModel, *sizes, tied=True, heads=heads), *_split(rows, batch), 1), batch


def resnet(quick: bool) -> tuple[Task, int]:
    """A ResNet-50 on images of 224 × 224 pixels, and the rows of a step."""
    network, classes, batch, steps = (ResNet, 10, 2, 8) if quick else (_ResNet50, 100, 256, 64)
    return Task(partial(network, classes), *_split(images(classes, batch * (steps + 2)), 2 * batch), 1), batch


class _ResNet50(nn.Module):
    """It enlarges the images itself, so that the data stays small."""

    def __init__(self, classes: int) -> None:
        import torchvision

        super().__init__()
        self.body = torchvision.models.resnet50(num_classes=classes, zero_init_residual=True)
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        return self.body(F.interpolate(images.contiguous(memory_format=torch.channels_last), 224))
