"""The networks of the race."""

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


def _convolution(before: int, after: int, stride: int) -> nn.Module:
    layer = nn.Conv2d(before, after, 3, stride, padding=1, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(after), nn.ReLU())
