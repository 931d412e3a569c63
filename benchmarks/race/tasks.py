"""The tasks on which the defaults were chosen."""

import gzip
import io
import re
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow.parquet
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from benchmarks.race import networks
from benchmarks.race.task import Rows, Task, data_file, split, squared

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_TEST_WINDOWS = 1000


def _next_token_rows(tokens: Tensor, length: int) -> tuple[Rows, Rows]:
    count = (len(tokens) - 1) // length
    inputs, labels = (tokens[shift : shift + count * length].view(count, length) for shift in (0, 1))
    return split((inputs, labels), _TEST_WINDOWS)


def _characters(network: Callable[[int], nn.Module], passes: float) -> Task:
    alphabet, tokens = torch.tensor(list(data_file("shakespeare.txt").read_bytes())).unique(
        return_inverse=True
    )
    return Task(partial(network, len(alphabet)), *_next_token_rows(tokens, 64), passes)


def _words(vocabulary: int = 4096) -> Task:
    words = re.findall(r"\w+|[^\w ]", data_file("shakespeare.txt").read_text().lower())
    common = {word: i for i, (word, _) in enumerate(Counter(words).most_common(vocabulary - 1), 1)}
    tokens = torch.tensor([common.get(word, 0) for word in words])
    network = partial(networks.LanguageModel, vocabulary, 64, 2, 32, tied=True)
    return Task(network, *_next_token_rows(tokens, 32), 2)


def cifar(part: str, count: int, side: int = 32) -> Rows:
    table = pyarrow.parquet.read_table(data_file(f"cifar10/{part}.parquet")).slice(0, count)
    images = np.stack([Image.open(io.BytesIO(jpeg)) for jpeg in table["image"].to_pylist()])
    scaled = torch.from_numpy(images).movedim(3, 1).contiguous() / 64 - 1.9
    resized = scaled if side == 32 else F.interpolate(scaled, side, mode="bilinear")
    return resized, torch.tensor(table["label"].to_pylist())


def _images(network: Callable[[], nn.Module], passes: float) -> Task:
    return Task(network, cifar("train", 50_000), cifar("test", 4000), passes)


def _finetune() -> Task:
    import timm

    network = partial(timm.create_model, "resnet18.a1_in1k", pretrained=True, num_classes=10)
    return Task(network, cifar("train", 2000, 64), cifar("test", 1000, 64), 2)


def _sentiment() -> Task:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)

    def rows(part: str, count: int) -> Rows:
        lines = np.random.default_rng(0).permutation(data_file(f"sst2/{part}.tsv").read_text().splitlines())
        texts, labels = zip(*(line.split("\t") for line in lines[:count]), strict=True)
        tokens = tokenizer(list(texts), max_length=32, padding="max_length", truncation=True)["input_ids"]
        return torch.tensor(tokens), torch.tensor(list(map(int, labels)))

    return Task(partial(networks.TextClassifier, ENCODER, 2), rows("train", 3000), rows("dev", 872), 1)


def mnist(part: str, count: int) -> Rows:
    """Images of 14 × 14 with values from 0 to 1, and their digits."""

    def read(kind: str, header: int) -> Tensor:
        content = gzip.decompress(data_file(f"mnist/{part}-{kind}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(content), dtype=torch.uint8)[header:]

    images = read("images-idx3", 16).view(-1, 1, 28, 28)[:count] / 255
    return F.avg_pool2d(images, 2), read("labels-idx1", 8)[:count].long()


def _diffusion() -> Task:
    """A row is a noisy image with its level of noise as a second channel, and the target is the noise."""
    random = torch.Generator().manual_seed(0)

    def rows(part: str, count: int) -> Rows:
        images = 3.2 * mnist(part, count)[0] - 0.4
        angles = 0.05 + 1.4 * torch.rand(count, 1, 1, 1, generator=random)
        noise = torch.randn(images.shape, generator=random)
        noisy = angles.cos() * images + angles.sin() * noise
        return torch.cat([noisy, angles.expand_as(noisy)], 1), noise.flatten(1)

    return Task(networks.Denoiser, rows("train", 40_000), rows("t10k", 2000), 1, criterion=squared)


def _clicks() -> Task:
    """A row is four words in a row. In half of the rows the third is replaced, and the label says which."""
    random = torch.Generator().manual_seed(0)
    names, words = np.unique(
        re.findall(r"\w+|\S", data_file("shakespeare.txt").read_text()), return_inverse=True
    )
    rows = torch.from_numpy(words).unfold(0, 4, 1)[torch.randperm(len(words) - 3, generator=random)]
    replaced = torch.rand(len(rows), generator=random) < 0.5
    rows[replaced, 2] = rows[:, 2].roll(1)[replaced]
    return Task(partial(networks.Clicks, len(names)), *split((rows, replaced.long()), 30_000), 1)


def _graphs(count: int = 42_000, nodes: int = 16) -> Task:
    """Random graphs with a value at each node. Its target has no noise, and depends on the whole graph."""
    random = torch.Generator().manual_seed(0)
    upper = (torch.rand(count, nodes, nodes, generator=random) < 0.15).triu(1)
    edges, values = (upper | upper.mT).float(), torch.randn(count, nodes, 1, generator=random)
    smoothed = torch.linalg.solve((1 + edges.sum(2)).diag_embed() - edges, values.abs())[..., 0]
    targets = 3 * smoothed + (edges * values.mT).amax(2)
    rows = torch.cat([edges, values], 2), (targets - targets.mean()) / targets.std()
    return Task(networks.MessagePassing, *split(rows, 2000), 2, criterion=squared)


def _spelling(length: int = 12) -> Task:
    """From a word that is reversed and has lost a fifth of its letters, back to the word."""
    random = np.random.default_rng(0)
    words = re.findall(r"\b[a-z]{5,11}\b", data_file("shakespeare.txt").read_text().lower())
    words = random.permutation(words)[:42_000]

    def coded(texts: list[str]) -> Tensor:
        return torch.tensor(
            [[ord(letter) - ord("`") for letter in text.ljust(length, "`")] for text in texts]
        )

    garbled = coded(["".join(letter for letter in word[::-1] if random.random() > 0.2) for word in words])
    spelt = coded(list(words))
    return Task(
        partial(networks.Speller, 27, length),
        *split((torch.stack([garbled, spelt.roll(1, 1)], 1), spelt), 2000),
        1,
    )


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
    "graphs": _graphs,
    "diffusion": _diffusion,
    "clicks": _clicks,
    "spelling": _spelling,
}
