"""A module's trainable parameters as views of one flat tensor."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import accumulate, zip_longest
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.networks.found import FoundTensors

_JACOBIAN_ROWS = 32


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

    A parameter in another memory format, such as ``channels_last``, keeps that format in a tensor of its own,
    which ``load`` fills. So the order of x does not depend on the format.

    Attributes:
        offsets: Where each parameter starts in x, by its ``id``.
    """

    def __init__(self, module: nn.Module) -> None:
        self.parameters = trainable(module)
        self._found = FoundTensors([p.data for p in self.parameters])
        self._private = False
        self._sizes = [p.numel() for p in self.parameters]
        self.flat = self.found()
        self.offsets = dict(zip(map(id, self.parameters), accumulate(self._sizes, initial=0), strict=False))
        # cuDNN's flatten_parameters moves a recurrent layer's weights into storage of its own.
        self._may_move = any(isinstance(part, nn.RNNBase) for part in module.modules())
        self._reentrant: bool | None = None
        self._homes = [
            view.as_strided(p.shape, p.stride()) if p.is_contiguous() else p.data.clone()
            for p, view in zip(self.parameters, self.views_of(self.flat), strict=True)
        ]
        triples = zip(self.parameters, self._homes, self.views_of(self.flat), strict=True)
        self._apart = [(home, view) for p, home, view in triples if not p.is_contiguous()]
        self._bind()

    def found(self) -> Tensor:
        """The weights that the module came with, as a new flat tensor."""
        flat = self.parameters[0].new_empty(sum(self._sizes))
        for view, data in zip(self.views_of(flat), self._found.tensors(), strict=True):
            view.copy_(data)
        return flat

    def put_found_away(self, private: bool) -> None:
        """See ``FoundTensors.put_away``. A ``private`` module is not used again, and gets nothing back."""
        self._private = private
        self._found.put_away(private)

    def load(self, x: Tensor) -> None:
        if x is not self.flat:
            self.flat.copy_(x)
        if self._apart:
            torch._foreach_copy_([home for home, _ in self._apart], [view for _, view in self._apart])
        if self._may_move:
            self._bind()

    def gradient(self, value: Tensor, create_graph: bool = False) -> Tensor:
        """Of a scalar, as a new flat tensor. The parameters' own ``grad`` stays as it is."""
        if not value.requires_grad:
            return torch.zeros_like(self.flat)
        if not self.is_reentrant(value):
            parts = torch.autograd.grad(value, self.parameters, allow_unused=True, create_graph=create_graph)
            return self.flatten(parts)
        if create_graph:
            raise InputError("This method needs second derivatives. Checkpoint with use_reentrant=False.")
        with self.gradients_set_aside():
            self.backward(value)
            return self.flatten([parameter.grad for parameter in self.parameters])

    def add_jacobian(self, total: Tensor, vector: Tensor) -> None:
        """Add the gradient of each entry of ``vector`` to a row of ``total``."""
        for first in range(0, len(vector), _JACOBIAN_ROWS) if vector.requires_grad else ():
            rows = total[first : first + _JACOBIAN_ROWS]
            units = torch.zeros_like(rows)
            units.diagonal(first).fill_(1)
            blocks = torch.autograd.grad(
                vector, self.parameters, units, retain_graph=True, allow_unused=True, is_grads_batched=True
            )
            for block, part in zip(blocks, rows.split(self._sizes, 1), strict=True):
                if block is not None:
                    part += block.reshape(len(rows), -1)

    def is_reentrant(self, value: Tensor) -> bool:
        """Whether the model has re-entrant checkpoints, which hide their layers from ``autograd.grad``."""
        if self._reentrant is None and value.grad_fn is not None:
            self._reentrant = any("CheckpointFunction" in node.name() for node in _nodes(value.grad_fn))
        return bool(self._reentrant)

    def backward(self, value: Tensor) -> None:
        """Add a scalar's gradient to the parameters' ``grad``."""
        if value.requires_grad:
            value.backward(inputs=None if self.is_reentrant(value) else self.parameters)

    @contextmanager
    def gradients_set_aside(self) -> Iterator[None]:
        found = [parameter.grad for parameter in self.parameters]
        self.set_gradients([])
        try:
            yield
        finally:
            self.set_gradients(found)

    def set_gradients(self, gradients: Sequence[Tensor | None]) -> None:
        """An empty list clears them."""
        for parameter, gradient in zip_longest(self.parameters, gradients):
            parameter.grad = gradient

    def flatten(self, gradients: Sequence[Tensor | None], out: Tensor | None = None) -> Tensor:
        """Autograd's answer as one flat tensor, with zeros for the parameters that were not used."""
        parts = []
        for gradient, size in zip(gradients, self._sizes, strict=True):
            if gradient is None:
                parts.append(self.flat.new_zeros(size))
            else:
                parts.append((gradient.to_dense() if gradient.is_sparse else gradient).reshape(-1))
        return torch.cat(parts, out=out)

    def release(self) -> None:
        if self._private:
            self._found.close()
            return
        for parameter, data in zip(self.parameters, self._found.take_back(), strict=True):
            parameter.data = data

    def views_of(self, x: Tensor) -> list[Tensor]:
        return [part.view(p.shape) for p, part in zip(self.parameters, x.split(self._sizes), strict=True)]

    def _bind(self) -> None:
        for parameter, home in zip(self.parameters, self._homes, strict=True):
            parameter.data = home


def _nodes(root: Any) -> Iterator[Any]:
    """Of autograd's graph."""
    seen, waiting = {root}, [root]
    while waiting:
        yield (node := waiting.pop())
        sources = {source for source, _ in node.next_functions if source is not None} - seen
        seen |= sources
        waiting += sources


def matching(module: nn.Module, pattern: str) -> set[int]:
    """The ``id`` of each parameter that a pattern names. It is a part of a name, or a glob for all of it."""
    named = module.named_parameters(remove_duplicate=False)
    return {id(parameter) for name, parameter in named if pattern in name or fnmatchcase(name, pattern)}


def unmatched(module: nn.Module, pattern: str) -> str:
    """The message for a pattern that names nothing."""
    *_, (last, _) = module.named_parameters(remove_duplicate=False)
    return f"{pattern!r} matches no parameter. Their names are like {last!r}."


def penalised(module: nn.Module, no_decay: Sequence[str], warn: Callable[[str], None]) -> list[bool]:
    """For each trainable parameter."""
    spared: set[int] = set()
    for pattern in no_decay:
        if not (found := matching(module, pattern)):
            warn(f"no_decay {unmatched(module, pattern)}")
        spared |= found
    return [id(parameter) not in spared for parameter in trainable(module)]


def penalised_ranges(
    module: nn.Module, no_decay: Sequence[str], warn: Callable[[str], None]
) -> tuple[slice, ...]:
    """The ranges of x that the penalty covers."""
    ranges: list[slice] = []
    start = 0
    for parameter, is_covered in zip(trainable(module), penalised(module, no_decay, warn), strict=True):
        if is_covered:
            first = ranges.pop().start if ranges and ranges[-1].stop == start else start
            ranges.append(slice(first, start + parameter.numel()))
        start += parameter.numel()
    return tuple(ranges)
