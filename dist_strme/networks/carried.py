"""What a model carries from one batch to the next, such as the hidden state of a recurrent layer."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

_TORCHS_OWN = frozenset(vars(nn.Module()))
# A container or a tensor that is larger than this holds data rather than state.
_MOST_ITEMS, _MOST_NUMBERS = 1000, 1 << 20


class CarriedState:
    """Shows a later call of the closure the model that the first call found, and then what that one left.

    A place is a layer's dict of attributes, or a container or a tensor in one. All places are watched at
    steps 1, 2, 4, 8 and so on, and in between only those that changed. ``Buffers`` covers the buffers.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module, self._steps = module, 0
        self._found: list[tuple[Any, Any]] = []

    @property
    def changed(self) -> bool:
        """Whether the last first call changed anything."""
        return bool(self._found)

    def search_again(self) -> None:
        self._steps = 0

    @contextmanager
    def first_call(self) -> Iterator[None]:
        self._steps += 1
        thorough = self._steps.bit_count() == 1
        places = _places(self._module) if thorough else (place for place, _ in self._found)
        found = [(place, _read(place)) for place in places]
        yield
        self._found = [(place, contents) for place, contents in found if not _holds(place, contents)]
        if not thorough and len(self._found) < len(found):
            # Another place may have taken over, as at the start of an epoch.
            self.search_again()

    @contextmanager
    def rewound(self) -> Iterator[None]:
        left = [(place, _read(place)) for place, _ in self._found]
        try:
            for place, contents in self._found:
                _write(place, contents)
            yield
        finally:
            for place, contents in left:
                _write(place, contents)


def _places(module: nn.Module) -> Iterator[Any]:
    for part in module.modules():
        # DDP's attributes keep its collectives in step, and must go on. TorchScript keeps its own in C++.
        if isinstance(part, nn.parallel.DistributedDataParallel | torch.jit.ScriptModule):
            continue
        yield from (vars(part), part._buffers)
        for name in vars(part).keys() - _TORCHS_OWN:
            value = vars(part)[name]
            is_container = isinstance(value, dict | list | deque) and len(value) <= _MOST_ITEMS
            if is_container or _is_small_tensor(value):
                yield value


def _is_small_tensor(value: Any) -> bool:
    if type(value) is not Tensor or value.layout != torch.strided or value.numel() > _MOST_NUMBERS:
        return False
    return not (value.requires_grad or value.is_meta or value.is_nested or value.is_inference())


def _read(place: Any) -> Any:
    if isinstance(place, Tensor):
        return place.clone()
    return dict(place) if isinstance(place, dict) else list(place)


def _holds(place: Any, contents: Any) -> bool:
    if isinstance(place, Tensor):
        return place.device == contents.device and torch.equal(place, contents)
    if isinstance(place, dict):
        place, contents = place.values(), contents.values()
    return list(map(id, place)) == list(map(id, contents))


def _write(place: Any, contents: Any) -> None:
    if isinstance(place, Tensor):
        place.data = contents.clone()
    elif isinstance(place, dict):
        for key in place.keys() - contents.keys():
            del place[key]
        for key, value in contents.items():
            place[key] = value
    else:
        place.clear()
        place.extend(contents)
