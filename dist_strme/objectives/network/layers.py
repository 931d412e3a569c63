"""Which of a module's parameters are weight matrices."""

from torch import nn

from dist_strme.objectives.network.parameters import FlatParameters
from dist_strme.optimize.kron.layout import Layer, NetworkShape, Span

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)


def network_shape(module: nn.Module, parameters: FlatParameters) -> NetworkShape:
    """From the module alone, so that every rank finds the same.

    The rows of an embedding and the groups of a convolution see different inputs, so they share no factor.
    """
    free = dict(parameters.offsets)
    tables = {
        id(part.weight) for part in module.modules() if isinstance(part, nn.Embedding | nn.EmbeddingBag)
    }
    layers = []
    for part in module.modules():
        own = dict(part.named_parameters(recurse=False))
        convolves = isinstance(part, _CONVOLUTIONS) and part.groups == 1
        for name, weight in own.items():
            is_matrix = weight.ndim == 2 or (convolves and name == "weight")
            if not is_matrix or id(weight) not in free or id(weight) in tables:
                continue
            start, bias = free.pop(id(weight)), own.get(name.replace("weight", "bias"))
            paired = bias is not None and bias.shape == weight.shape[:1]
            inputs = weight.numel() // len(weight)
            layers.append(Layer(start, free.pop(id(bias), None) if paired else None, len(weight), inputs))
    spans = [
        Span(free[id(p)], p.numel(), p.numel() // len(p) if p.ndim else 1)
        for p in parameters.parameters
        if id(p) in free
    ]
    return NetworkShape(tuple(layers), tuple(spans))
