"""The models that have a name. Their weights load into the plain layers of torch and torchvision."""

import math
import re
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme.errors import InputError

ACTIVATIONS = {"relu": nn.ReLU, "sigmoid": nn.Sigmoid, "tanh": nn.Tanh, "gelu": nn.GELU, "silu": nn.SiLU}


class Linear(nn.Linear):
    """Starts at zero, and takes rows of any shape and type."""

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward((input.flatten(1) if input.dim() > 2 else input).to(self.weight.dtype))


def mlp(features: int, hidden: tuple[int, ...], outputs: int, activation: str) -> nn.Module:
    layers: list[nn.Module] = [nn.Flatten()]
    for before, after in pairwise((features, *hidden, outputs)):
        layers += [nn.Linear(before, after), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


def cnn(input_shape: tuple[int, ...], outputs: int, activation: str) -> nn.Module:
    """Two strided convolutions and a linear layer."""
    channels, height, width = shape = _image_shape(input_shape, "cnn")
    model = nn.Sequential(
        nn.Conv2d(channels, 16, 5, stride=2, padding=2),
        ACTIVATIONS[activation](),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        ACTIVATIONS[activation](),
        nn.Flatten(),
        nn.Linear(32 * math.ceil(height / 4) * math.ceil(width / 4), outputs),
    )
    if shape != input_shape:
        model.register_forward_pre_hook(_AsImages(shape, channels))
    return model


def torchvision_names() -> list[str]:
    import torchvision

    return torchvision.models.list_models(torchvision.models)


def torchvision_model(
    name: str, input_shape: tuple[int, ...], outputs: int, pretrained: bool = False
) -> nn.Module:
    """A classifier. Grey images are repeated over its three channels."""
    import torchvision

    shape = _image_shape(input_shape, name)
    if shape[0] not in (1, 3):
        raise InputError(f"{name} takes images of 1 or 3 channels, and these have {shape[0]}.")
    options: dict[str, Any] = {}
    if name in ("googlenet", "inception_v3"):
        options = {"aux_logits": False, "init_weights": True}
    elif name.startswith("vit_") and not pretrained:
        options = {"image_size": shape[1]}
    weights = torchvision.models.get_model_weights(name).DEFAULT if pretrained else None
    if weights is not None and name in ("googlenet", "inception_v3"):
        options["transform_input"] = True
    model = torchvision.models.get_model(name, weights=None, num_classes=outputs, **options)
    if weights is not None:
        _load_body(model, weights, name)
        usual = weights.transforms()
        model.register_forward_pre_hook(
            PreparedImages(shape, name, usual.crop_size[:1] * 2, usual.mean, usual.std)
        )
    elif input_shape != (3, *shape[1:]):
        model.register_forward_pre_hook(_AsImages(shape, 3))
    return model


def _load_body(model: nn.Module, weights: Any, name: str) -> None:
    """The head keeps its random start, unless it has ImageNet's number of classes."""
    try:
        stored = weights.get_state_dict(progress=False, check_hash=True, weights_only=True)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot download the weights of {name} from {weights.url}: {error}") from error
    # DenseNet's files have names of an older form, such as norm.1 for norm1.
    stored = {
        re.sub(r"(denselayer\d+\.\w+)\.([12])\.", r"\1\2.", key): value for key, value in stored.items()
    }
    own = model.state_dict()
    model.load_state_dict(
        {k: v for k, v in stored.items() if k in own and v.shape == own[k].shape}, strict=False
    )


class PreparedImages:
    """A hook that gives pixels from 0 to 1 the size and the scale that a model was trained on."""

    def __init__(self, input_shape: tuple[int, ...], name: str, size: Any, mean: Any, deviation: Any) -> None:
        self.shape, self.size = _image_shape(input_shape, name), list(size)
        if self.shape[0] not in (1, 3):
            raise InputError(f"{name} takes images of 1 or 3 channels, and these have {self.shape[0]}.")
        self.mean, self.deviation = list(mean), list(deviation)

    def __call__(self, module: nn.Module, inputs: tuple[torch.Tensor]) -> torch.Tensor:
        images = inputs[0].reshape(-1, *self.shape)
        images = nn.functional.interpolate(
            images, self.size, mode="bilinear", antialias=self.shape[1] > self.size[0]
        )
        mean, deviation = images.new_tensor([self.mean, self.deviation])[:, :, None, None]
        return (images.expand(-1, 3, -1, -1) - mean) / deviation


class _AsImages:
    """A hook and not a layer, so that the names of the weights stay those of the plain model."""

    def __init__(self, shape: tuple[int, int, int], channels: int) -> None:
        self.shape, self.channels = shape, channels

    def __call__(self, module: nn.Module, inputs: tuple[torch.Tensor]) -> torch.Tensor:
        return inputs[0].reshape(-1, *self.shape).expand(-1, self.channels, -1, -1)


def _image_shape(shape: tuple[int, ...], name: str) -> tuple[int, int, int]:
    if len(shape) == 3:
        return shape[0], shape[1], shape[2]
    if len(shape) == 2:
        return 1, shape[0], shape[1]
    if len(shape) == 1 and (side := math.isqrt(shape[0])) ** 2 == shape[0]:
        return 1, side, side
    raise InputError(f"The model {name} takes images, and a row of this data has the shape {shape}. Try mlp.")
