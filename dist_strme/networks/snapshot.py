"""A module as it is now, to be called later, whatever its owner does to it in between."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn

from dist_strme.data.seeding import generators_of, generators_restored
from dist_strme.networks.products import tf32


class Snapshot:
    """Of the layers, their attributes and their tensors, taken while an objective has the module.

    A deep copy would not do: it fails on many models, and a model's lambdas go on using the original.

    Args:
        weights: A copy of the ``state_dict``. It gives the frozen parameters, which the objective has not
            replaced with tensors of its own.
    """

    def __init__(self, module: nn.Module, weights: Mapping[str, Any]) -> None:
        self._layers = [(layer, type(layer), _attributes(layer)) for layer in module.modules()]
        kept = {id(value): weights[name] for name, value in module.state_dict(keep_vars=True).items()}
        self._device = next(module.parameters()).device
        self._parameters = [
            (p, p.data if p.requires_grad else kept.get(id(p), p.data)) for p in module.parameters()
        ]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Within the block the module is as it was. Afterwards it and the random numbers are as found."""
        with ExitStack() as undo:
            undo.enter_context(generators_restored(generators_of(self._device)))
            undo.enter_context(tf32(self._device, allowed=False))
            for layer, kind, attributes in self._layers:
                undo.callback(_become, layer, type(layer), dict(vars(layer)))
                _become(layer, kind, attributes)
            for parameter, data in self._parameters:
                undo.callback(setattr, parameter, "data", parameter.data)
                parameter.data = data.to(self._device)
            yield


def _attributes(layer: nn.Module) -> dict[str, Any]:
    """The dicts of a layer's children, parameters, buffers and hooks are copied, but not their items."""
    return {name: copy.copy(v) if isinstance(v, dict | list | set) else v for name, v in vars(layer).items()}


def _become(layer: nn.Module, kind: type, attributes: dict[str, Any]) -> None:
    object.__setattr__(layer, "__class__", kind)
    vars(layer).clear()
    vars(layer).update(attributes)
