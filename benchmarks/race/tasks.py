"""The tasks of the race, and the one scorer of all contestants."""

import io
import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from benchmarks.race import networks

Rows = tuple[Tensor, Tensor]
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_TEST_WINDOWS = 1000


@dataclass(frozen=True)
class Task:
    """``passes`` is the peers' budget. The rows are on the host, and each contestant moves them itself."""

    network: Callable[[], nn.Module]
    train: Rows
    test: Rows
    passes: float
    device: str = "cpu"
    precision: str = "float32"

    def start(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return self.network().to(self.device)

    def loss(self, model: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        with torch.autocast(self.device, torch.bfloat16, enabled=self.precision == "bf16"):
            return mean_loss(model(inputs.to(self.device)), labels.to(self.device))

    @torch.no_grad()
    def score(self, model: nn.Module) -> float:
        """The test loss. The model is left in the mode that it was in."""
        training, total = model.training, 0.0
        model.eval()
        for inputs, labels in zip(*(part.split(125) for part in self.test), strict=True):
            total += float(self.loss(model, inputs, labels)) * len(labels)
        model.train(training)
        return total / len(self.test[1])


def mean_loss(logits: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(logits.reshape(labels.numel(), -1), labels.reshape(-1))


def _file(name: str) -> Path:
    return Path(os.environ["DIST_STRME_DATA"], name)


def _next_token_rows(tokens: Tensor, length: int) -> tuple[Rows, Rows]:
    count = (len(tokens) - 1) // length
    inputs, labels = (tokens[shift : shift + count * length].view(count, length) for shift in (0, 1))
    cut = count - _TEST_WINDOWS
    return (inputs[:cut], labels[:cut]), (inputs[cut:], labels[cut:])


def _characters(network: Callable[[int], nn.Module], passes: float) -> Task:
    alphabet, tokens = torch.tensor(list(_file("shakespeare.txt").read_bytes())).unique(return_inverse=True)
    return Task(partial(network, len(alphabet)), *_next_token_rows(tokens, 64), passes)


def _words(vocabulary: int = 4096) -> Task:
    words = re.findall(r"\w+|[^\w ]", _file("shakespeare.txt").read_text().lower())
    common = {word: i for i, (word, _) in enumerate(Counter(words).most_common(vocabulary - 1), 1)}
    tokens = torch.tensor([common.get(word, 0) for word in words])
    network = partial(networks.LanguageModel, vocabulary, 64, 2, 32, tied=True)
    return Task(network, *_next_token_rows(tokens, 32), 2)


def _cifar(part: str, count: int, side: int = 32) -> Rows:
    table = pyarrow.parquet.read_table(_file(f"cifar10/{part}.parquet")).slice(0, count)
    images = np.stack([Image.open(io.BytesIO(jpeg)) for jpeg in table["image"].to_pylist()])
    scaled = torch.from_numpy(images).movedim(3, 1).contiguous() / 64 - 1.9
    resized = scaled if side == 32 else F.interpolate(scaled, side, mode="bilinear")
    return resized, torch.tensor(table["label"].to_pylist())


def _images(network: Callable[[], nn.Module], passes: float) -> Task:
    return Task(network, _cifar("train", 50_000), _cifar("test", 4000), passes)


def _finetune() -> Task:
    import timm

    network = partial(timm.create_model, "resnet18.a1_in1k", pretrained=True, num_classes=10)
    return Task(network, _cifar("train", 2000, 64), _cifar("test", 1000, 64), 2)


def _sentiment() -> Task:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)

    def rows(part: str, count: int) -> Rows:
        lines = np.random.default_rng(0).permutation(_file(f"sst2/{part}.tsv").read_text().splitlines())
        texts, labels = zip(*(line.split("\t") for line in lines[:count]), strict=True)
        tokens = tokenizer(list(texts), max_length=32, padding="max_length", truncation=True)["input_ids"]
        return torch.tensor(tokens), torch.tensor(list(map(int, labels)))

    return Task(partial(networks.TextClassifier, ENCODER, 2), rows("train", 3000), rows("dev", 872), 1)


_SMALL_GPT = partial(networks.LanguageModel, width=64, depth=3, length=64)
TASKS: dict[str, Callable[[], Task]] = {
    "gpt": partial(_characters, _SMALL_GPT, 2),
    "lstm": partial(_characters, networks.Recurrent, 2),
    "resnet": partial(_images, partial(networks.ResNet, 10), 3),
    "finetune": _finetune,
    "sentiment": _sentiment,
    "words": _words,
    "vit": partial(_images, partial(networks.VisionTransformer, 64, 3, 10), 2),
    "experts": partial(_characters, networks.Experts, 1),
    "gpt-wide": partial(_characters, partial(networks.LanguageModel, width=192, depth=4, length=64), 1),
    "lstm-long": partial(_characters, networks.Recurrent, 10),
}
