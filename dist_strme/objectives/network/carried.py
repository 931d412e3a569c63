"""What a closure carries from one batch to the next, such as the hidden state of a recurrent layer."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme import nested

_TORCHS_OWN = frozenset(vars(nn.Module()))
# The search follows so many references, and enters only containers of up to so many items.
_DEPTH, _MOST_ITEMS = 5, 64
# A larger tensor is copied only once it is known to be written in place.
_MOST_COPIED = 1 << 16


class CarriedState:
    """Shows a later call of the closure what its first call found, and then puts back what that one left.

    Everything in the model's own attributes is covered. Elsewhere, as in the closure's variables, only
    tensors are, so the loop's counters and logs see every call. ``Buffers`` covers the buffers' values.

    The search for state is made at steps 1, 2, 4, 8 and so on. In between, only the closure's variables
    and the places that have been seen to change are copied.
    """

    def __init__(self, module: nn.Module) -> None:
        self._module, self._steps = module, 0
        self._active: list[tuple[Any, bool]] = []
        self._written: list[Tensor] = []
        self.forget()

    def search_again(self) -> None:
        self._steps = 0

    def forget(self) -> None:
        self._places: list[tuple[Any, bool, Any]] = []
        self._tensors: list[tuple[Tensor, int, Tensor | None]] = []

    @contextmanager
    def first_call(self, closure: Callable[[], Any]) -> Iterator[None]:
        self._steps += 1
        search = _Search(self._active, self._written)
        if thorough := self._steps.bit_count() == 1:
            search.through(self._module, closure)
        else:
            search.add((cell, False) for cell in getattr(closure, "__closure__", None) or ())
        written = set(map(id, self._written))
        places = [(place, own, _read(place)) for place, own in search.places.values()]
        tensors = [
            (
                tensor,
                tensor._version,
                tensor.clone() if key in written or tensor.numel() <= _MOST_COPIED else None,
            )
            for key, tensor in search.tensors.items()
        ]
        yield
        self._places = [(place, own, found) for place, own, found in places if _changes(place, own, found)]
        self._tensors = tensors
        if thorough:
            self._tensors = [entry for entry in tensors if _is_written(*entry)]
            self._active = [(place, own) for place, own, _ in self._places]
            self._written = [tensor for tensor, _, _ in self._tensors]
        elif not all(_is_written(*entry) for entry in tensors):
            # Another tensor has taken this one's place, as at the start of an epoch.
            self.search_again()

    @contextmanager
    def rewound(self) -> Iterator[None]:
        left = [(place, own, _read(place)) for place, own, _ in self._places]
        data = [(tensor, tensor.data, copy) for tensor, _, copy in self._tensors if copy is not None]
        try:
            for place, own, found in self._places:
                _write(place, own, found)
            for tensor, _, copy in data:
                tensor.data = copy.clone()
            yield
        finally:
            for place, own, contents in left:
                _write(place, own, contents)
            for tensor, own_data, _ in data:
                tensor.data = own_data


class _Search:
    """
    Attributes:
        places: By id, the dicts, lists, queues and variables, and whether each is the model's own.
        tensors: By id, those that autograd does not track.
    """

    def __init__(self, places: Iterable[tuple[Any, bool]], tensors: Iterable[Tensor]) -> None:
        self.places: dict[int, tuple[Any, bool]] = {}
        self.tensors = {id(tensor): tensor for tensor in tensors}
        self._visited: set[int] = set()
        self.add(places)

    def add(self, places: Iterable[tuple[Any, bool]]) -> None:
        for place, own in places:
            self.places.setdefault(id(place), (place, own))

    def through(self, module: nn.Module, closure: Callable[[], Any]) -> None:
        for part in module.modules():
            self._visited.add(id(part))
            # DDP's attributes keep its collectives in step, and must go on.
            if not isinstance(part, nn.parallel.DistributedDataParallel):
                self.add([(vars(part), True), (part._buffers, True)])
        for part in module.modules():
            for name in vars(part).keys() - _TORCHS_OWN if id(vars(part)) in self.places else ():
                self._visit(vars(part)[name], True, _DEPTH)
        self._visit(closure, False, _DEPTH)

    def _visit(self, value: Any, own: bool, depth: int) -> None:
        if id(value) in self._visited or not depth:
            return
        self._visited.add(id(value))
        inner: Iterable[Any] = ()
        if isinstance(value, Tensor):
            plain = type(value) is Tensor and value.layout == torch.strided and not value.is_nested
            if plain and not (
                value.requires_grad or value.is_meta or value.is_quantized or value.is_inference()
            ):
                self.tensors[id(value)] = value
        elif isinstance(value, dict | list | deque | tuple):
            if len(value) <= _MOST_ITEMS:
                self.add([] if isinstance(value, tuple) else [(value, own)])
                inner = list(value.values() if isinstance(value, dict) else value)
        else:
            places, inner = _references(value)
            self.add((place, False) for place in places)
            own = False
        for item in inner:
            self._visit(item, own, depth - 1)


def _references(value: Any) -> tuple[list[Any], list[Any]]:
    """The places where a function or an object keeps values, and the values that it may use."""
    if isinstance(value, partial):
        return [], [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, MethodType):
        return [], [value.__func__, value.__self__]
    if isinstance(value, FunctionType) and not _is_framework(value.__module__):
        cells, names = value.__closure__ or (), value.__globals__
        used = [names[name] for name in value.__code__.co_names if name in names]
        return [*cells, names], [*(item for cell in cells for item in _read(cell)), *used]
    if isinstance(value, type | ModuleType | FunctionType) or _is_framework(type(value).__module__):
        return [], []
    attributes = getattr(value, "__dict__", None)
    return ([attributes], list(attributes.values())) if isinstance(attributes, dict) else ([], [])


def _is_framework(module: str | None) -> bool:
    """Their objects hold no state of the user's, except for a ``SimpleNamespace``."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names:
        return package != "types"
    return package in ("torch", "dist_strme", "accelerate", "lightning", "pytorch_lightning")


def _is_written(tensor: Tensor, version: int, copy: Tensor | None) -> bool:
    if tensor._version != version or copy is None:
        return tensor._version != version
    # A write through ``data`` leaves the version as it was. A NaN is no change.
    return tensor.shape != copy.shape or bool((tensor.ne(copy) & copy.eq(copy)).any())


def _read(place: Any) -> Any:
    if not isinstance(place, CellType):
        return dict(place) if isinstance(place, dict) else list(place)
    with suppress(ValueError):
        return [place.cell_contents]
    return []


def _changes(place: Any, own: bool, contents: Any) -> list[Any]:
    """The keys or indices at which a place differs from these contents, as far as that counts."""
    now, then = (
        each if isinstance(each, dict) else dict(enumerate(each)) for each in (_read(place), contents)
    )
    changed = [key for key, value in then.items() if key in now and now[key] is not value]
    if own:
        return [*changed, *now.keys() ^ then.keys()]
    if len(now) != len(then) and not isinstance(place, dict):
        return []
    return [key for key in changed if nested.tensors((now[key], then[key]))]


def _write(place: Any, own: bool, contents: Any) -> None:
    if own and not isinstance(place, dict):
        place.clear()
        place.extend(contents)
        return
    for key in _changes(place, own, contents):
        if isinstance(place, CellType):
            place.cell_contents = contents[0]
        elif isinstance(place, dict) and key not in contents:
            del place[key]
        else:
            place[key] = contents[key]
