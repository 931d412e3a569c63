"""Which of a module's parameters are weight matrices."""

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from dist_strme.objectives.network import graph
from dist_strme.objectives.network.parameters import FlatParameters
from dist_strme.optimize.kron.layout import Layer, NetworkShape, Span, looks_trained

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_TABLES = (nn.Embedding, nn.EmbeddingBag)
# A narrower last dimension is more likely a kernel's.
_NARROWEST_STACKED = 16


def network_shape(module: nn.Module, parameters: FlatParameters) -> NetworkShape:
    """From the module alone, so that every rank finds the same.

    The rows of an embedding and the groups of a convolution see different inputs, so they share no factor.
    An embedding that is tied to another layer is that layer's matrix.
    """
    free = dict(parameters.offsets)
    layers = []
    for part in module.modules():
        own = dict(part.named_parameters(recurse=False))
        convolves = isinstance(part, _CONVOLUTIONS) and part.groups == 1
        for name, weight in own.items():
            is_matrix = weight.ndim == 2 or (convolves and name == "weight")
            is_table = isinstance(part, _TABLES) and name == "weight"
            if _is_stack(part, weight) and id(weight) in free:
                layers += _stacked_layers(weight.detach(), free.pop(id(weight)))
            if not is_matrix or is_table or id(weight) not in free:
                continue
            start, bias = free.pop(id(weight)), own.get(name.replace("weight", "bias"))
            # GPT-2's layer has a row for each input, so its bias is no column, even of a square matrix.
            paired = bias is not None and bias.shape == weight.shape[:1] and type(part).__name__ != "Conv1D"
            matrix, bias_start = weight.detach().flatten(1), free.pop(id(bias), None) if paired else None
            layers.append(Layer(start, bias_start, len(matrix), matrix.shape[1], looks_trained(matrix)))
    norms = {id(p) for part in module.modules() if isinstance(part, _BatchNorm) for p in part.parameters()}
    tables = {id(part.weight) for part in module.modules() if isinstance(part, _TABLES)}
    spans = [
        Span(free[id(p)], p.numel(), p.numel() // len(p) if p.ndim else 1, id(p) in norms, id(p) in tables)
        for p in parameters.parameters
        if id(p) in free
    ]
    recurrent = any(isinstance(part, nn.RNNBase | nn.RNNCellBase) for part in module.modules())
    return NetworkShape(tuple(layers), tuple(spans), recurrent).with_whole_body()


def _is_stack(part: nn.Module, weight: Tensor) -> bool:
    """Whether it holds a matrix for each expert or head."""
    wide = weight.ndim == 3 and len(weight) > 1 and min(weight.shape[1:]) >= _NARROWEST_STACKED
    return wide and not isinstance(part, nn.Conv1d | nn.ConvTranspose1d)


def _stacked_layers(weight: Tensor, start: int) -> list[Layer]:
    count, outputs, inputs = weight.shape
    trained = looks_trained(weight[0])
    return [
        Layer(start + number * outputs * inputs, None, outputs, inputs, trained, number=number, count=count)
        for number in range(count)
    ]


def hidden_ties(module: nn.Module, loss: Tensor) -> list[str]:
    """The embeddings that ``forward`` itself multiplies by, which ``network_shape`` cannot see."""
    tables = {name: part for name, part in module.named_modules() if isinstance(part, _TABLES)}
    if not tables or loss.grad_fn is None:
        return []
    multiplied = {id(graph.linear_weight(node)) for node in graph.nodes(loss.grad_fn)}
    others = (part for part in module.modules() if not isinstance(part, _TABLES))
    multiplied -= {id(weight) for part in others for weight in part.parameters(recurse=False)}
    return [name for name, table in tables.items() if id(table.weight) in multiplied]
