"""A module's trainable parameters as views of one flat tensor."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from dist_strme.errors import InputError


def trainable(module: nn.Module) -> list[nn.Parameter]:
    """The parameters that make up x, in order. One that several layers share appears once."""
    parameters = [p for p in module.parameters() if p.requires_grad]
    if any(nn.parameter.is_lazy(p) for p in parameters):
        raise InputError("The model has lazy layers with no shape yet. Call it once on a batch first.")
    parameters = [p for p in parameters if p.numel()]
    if not parameters:
        raise InputError("The model has no trainable parameter. Set requires_grad=True on those to fit.")
    if any(p.is_complex() for p in parameters):
        raise InputError("The model has complex parameters. Store them as pairs of real numbers.")
    return parameters


class FlatParameters:
    """Points the module's own ``Parameter`` objects at one tensor until ``release``.

    Attributes:
        offsets: Where each parameter starts in x, by its ``id``.
    """

    def __init__(self, module: nn.Module) -> None:
        self.parameters = trainable(module)
        self._found = [p.data for p in self.parameters]
        self._sizes = [p.numel() for p in self.parameters]
        self.flat = torch.cat([data.reshape(-1) for data in self._found])
        self.offsets = {id(p): sum(self._sizes[:i]) for i, p in enumerate(self.parameters)}
        # cuDNN's flatten_parameters moves a recurrent layer's weights into storage of its own.
        self._may_move = any(isinstance(part, nn.RNNBase) for part in module.modules())
        self._bind()

    def load(self, x: Tensor) -> None:
        self.flat.copy_(x)
        if self._may_move:
            self._bind()

    def flatten(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """Autograd's answer as a new flat tensor, with zeros for the parameters that were not used."""
        parts = []
        for gradient, size in zip(gradients, self._sizes, strict=True):
            if gradient is None:
                parts.append(self.flat.new_zeros(size))
            else:
                parts.append((gradient.to_dense() if gradient.is_sparse else gradient).reshape(-1))
        return torch.cat(parts)

    def release(self) -> None:
        for parameter, data in zip(self.parameters, self._found, strict=True):
            parameter.data = data

    def _bind(self) -> None:
        for parameter, part in zip(self.parameters, self.flat.split(self._sizes), strict=True):
            parameter.data = part.view(parameter.shape)


def penalised_ranges(
    module: nn.Module, no_decay: Sequence[str], warn: Callable[[str], None]
) -> tuple[slice, ...]:
    """The ranges of x that the penalty covers. A pattern is a part of a name, or a glob for all of it."""
    named = list(module.named_parameters(remove_duplicate=False))
    spared: set[int] = set()
    for pattern in no_decay:
        found = {id(p) for name, p in named if pattern in name or fnmatchcase(name, pattern)}
        if not found:
            warn(f"no_decay {pattern!r} matches no parameter. Their names are like {named[-1][0]!r}.")
        spared |= found
    ranges: list[slice] = []
    start = 0
    for parameter in trainable(module):
        if id(parameter) not in spared:
            first = ranges.pop().start if ranges and ranges[-1].stop == start else start
            ranges.append(slice(first, start + parameter.numel()))
        start += parameter.numel()
    return tuple(ranges)
