"""The networks of the tasks on which the defaults were chosen."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class TransformerLayer(nn.Module):
    """Attention and a GELU perceptron, each after a LayerNorm and inside a residual connection."""

    def __init__(self, width: int, causal: bool, heads: int = 4) -> None:
        super().__init__()
        self.heads, self.causal = heads, causal
        self.before_attention, self.before_perceptron = nn.LayerNorm(width), nn.LayerNorm(width)
        self.project, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.widen, self.narrow = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, stream: Tensor) -> Tensor:
        rows, length, width = stream.shape
        projected = self.project(self.before_attention(stream)).view(rows, length, 3, self.heads, -1)
        mixed = F.scaled_dot_product_attention(*projected.permute(2, 0, 3, 1, 4), is_causal=self.causal)
        stream = stream + self.merge(mixed.transpose(1, 2).reshape(rows, length, width))
        return stream + self.narrow(F.gelu(self.widen(self.before_perceptron(stream))))


class LanguageModel(nn.Module):
    """A GPT. If ``tied``, the output layer shares the embedding's weight."""

    def __init__(
        self, vocabulary: int, width: int, depth: int, length: int, tied: bool = False, heads: int = 4
    ) -> None:
        super().__init__()
        self.embed_token, self.embed_position = nn.Embedding(vocabulary, width), nn.Embedding(length, width)
        self.layers = nn.Sequential(*(TransformerLayer(width, True, heads) for _ in range(depth)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, vocabulary)
        nn.init.normal_(self.embed_token.weight, std=0.02)
        nn.init.normal_(self.embed_position.weight, std=0.02)
        if tied:
            self.head.weight = self.embed_token.weight

    def forward(self, tokens: Tensor) -> Tensor:
        stream = self.embed_token(tokens) + self.embed_position.weight[: tokens.shape[1]]
        return self.head(self.norm(self.layers(stream)))


class VisionTransformer(nn.Module):
    """On the 16 patches of a 32 × 32 image."""

    def __init__(self, width: int, depth: int, classes: int) -> None:
        super().__init__()
        self.embed_patch = nn.Conv2d(3, width, 8, 8)
        self.embed_position = nn.Parameter(0.02 * torch.randn(16, width))
        self.layers = nn.Sequential(*(TransformerLayer(width, causal=False) for _ in range(depth)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, classes)

    def forward(self, images: Tensor) -> Tensor:
        stream = self.embed_patch(images).flatten(2).transpose(1, 2) + self.embed_position
        return self.head(self.norm(self.layers(stream)).mean(1))


class Recurrent(nn.Module):
    def __init__(self, vocabulary: int) -> None:
        super().__init__()
        self.embed_token = nn.Embedding(vocabulary, 32)
        self.cell = nn.LSTM(32, 128, batch_first=True)
        self.head = nn.Linear(128, vocabulary)

    def forward(self, tokens: Tensor) -> Tensor:
        states, _ = self.cell(self.embed_token(tokens))
        return self.head(states)


class Stage(nn.Module):
    """Halves an image's sides, then adds a residual convolution."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        self.halve, self.refine = _convolution(before, after, 2), _convolution(after, after, 1)

    def forward(self, images: Tensor) -> Tensor:
        halved = self.halve(images)
        return halved + self.refine(halved)


class ResNet(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.stages = nn.Sequential(Stage(3, 16), Stage(16, 32), Stage(32, 64))
        self.head = nn.Linear(64, classes)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.stages(images).mean((2, 3)))


class Experts(nn.Module):
    """Hugging Face's Mixtral, with two layers of four experts."""

    def __init__(self, vocabulary: int) -> None:
        import transformers

        super().__init__()
        sizes = {
            "vocab_size": vocabulary,
            "hidden_size": 64,
            "intermediate_size": 128,
            "num_hidden_layers": 2,
        }
        parts = {"num_attention_heads": 4, "num_key_value_heads": 4, "num_local_experts": 4}
        self.model = transformers.MixtralForCausalLM(
            transformers.MixtralConfig(**sizes, **parts, use_cache=False)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens).logits


class TextClassifier(nn.Module):
    """A pretrained encoder with a new head, on token numbers that are padded with 0."""

    def __init__(self, name: str, classes: int) -> None:
        import transformers

        super().__init__()
        self.model = transformers.AutoModelForSequenceClassification.from_pretrained(name, num_labels=classes)
        self.train()

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens, attention_mask=tokens != 0).logits


class MessagePassing(nn.Module):
    """Takes an adjacency matrix with the nodes' values as a last column, and gives a number for each node."""

    def __init__(self, width: int = 48, rounds: int = 4) -> None:
        super().__init__()
        self.embed_value = nn.Linear(1, width)
        self.rounds = nn.ModuleList(perceptron(2 * width, width, width) for _ in range(rounds))
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(rounds))
        self.head = nn.Linear(width, 1)

    def forward(self, graphs: Tensor) -> Tensor:
        edges, values = graphs.split(graphs.shape[1], 2)
        states = self.embed_value(values)
        for update, norm in zip(self.rounds, self.norms, strict=True):
            states = states + norm(update(torch.cat([states, edges @ states], 2)))
        return self.head(states)[..., 0]


class Denoiser(nn.Module):
    """A U-Net of two levels, whose last layer starts at zero."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        wide = 2 * width
        self.embed_image = nn.Conv2d(1, width, 3, padding=1)
        self.embed_angle = perceptron(16, 32, wide, activation=nn.SiLU)
        self.down = _after_norm(width, wide, 2)
        self.bottom = nn.Sequential(_after_norm(wide, wide, 1), _after_norm(wide, wide, 1))
        self.up = nn.ConvTranspose2d(wide, width, 2, 2)
        self.head = _after_norm(wide, 1, 1)
        for parameter in self.head[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, rows: Tensor) -> Tensor:
        phases = rows[:, 1, 0, 0, None] * torch.arange(8, device=rows.device).exp2()
        fine = self.embed_image(rows[:, :1])
        coarse = (
            self.down(fine) + self.embed_angle(torch.cat([phases.sin(), phases.cos()], 1))[..., None, None]
        )
        return self.head(torch.cat([self.up(coarse + self.bottom(coarse)), fine], 1)).flatten(1)


class Speller(nn.Module):
    """An encoder and a decoder. A row holds a garbled word, and then the letters that are spelt so far."""

    def __init__(self, letters: int, length: int, width: int = 48) -> None:
        super().__init__()
        self.embed_letter, self.embed_position = nn.Embedding(letters, width), nn.Embedding(length, width)
        self.body = nn.Transformer(width, 4, 1, 2, 2 * width, dropout=0.0, batch_first=True)
        self.head = nn.Linear(width, letters)

    def forward(self, rows: Tensor) -> Tensor:
        garbled, spelt = (self.embed_letter(rows) + self.embed_position.weight).unbind(1)
        earlier = nn.Transformer.generate_square_subsequent_mask(rows.shape[2], rows.device)
        return self.head(self.body(garbled, spelt, tgt_mask=earlier, tgt_is_causal=True))


class Clicks(nn.Module):
    """A table for each of four identifiers, and a perceptron on the vectors and their inner products."""

    def __init__(self, identifiers: int, width: int = 16) -> None:
        super().__init__()
        self.embed_fields = nn.ModuleList(nn.Embedding(identifiers, width) for _ in range(4))
        self.top, self.head = perceptron(4 * width + 16, 128, 64), nn.Linear(64, 2)
        for table in self.embed_fields:
            nn.init.normal_(table.weight, std=0.05)

    def forward(self, rows: Tensor) -> Tensor:
        vectors = torch.stack([table(ids) for table, ids in zip(self.embed_fields, rows.T, strict=True)], 1)
        return self.head(self.top(torch.cat([vectors, vectors @ vectors.mT], 2).flatten(1)).relu())


def perceptron(*widths: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    """With no activation after its last layer."""
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def _after_norm(before: int, after: int, stride: int) -> nn.Sequential:
    return nn.Sequential(nn.GroupNorm(4, before), nn.SiLU(), nn.Conv2d(before, after, 3, stride, padding=1))


def _convolution(before: int, after: int, stride: int) -> nn.Module:
    layer = nn.Conv2d(before, after, 3, stride, padding=1, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(after), nn.ReLU())
