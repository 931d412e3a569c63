"""Calls the user's module on a batch, repeatably and without lasting effects."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from dist_strme import nested
from dist_strme.data.seeding import generators_of, saved_generators, seed_generators
from dist_strme.frameworks import argument_names
from dist_strme.loaders.rows import Batch
from dist_strme.networks.precision import Arithmetic, Call
from dist_strme.networks.products import tf32
from dist_strme.permutation import mix


def call(module: nn.Module, inputs: Any) -> Any:
    """Spread a tuple or a dict over the arguments of ``forward`` if it takes them so."""
    if not isinstance(inputs, Mapping | tuple | list):
        return module(inputs)
    if not isinstance(inputs, Mapping):
        return module(*inputs) if _takes(module, *inputs) else module(inputs)
    if _takes(module, **inputs):
        return module(**inputs)
    names = argument_names(module)
    if (known := {key: value for key, value in inputs.items() if key in names}) and _takes(module, **known):
        return module(**known)
    try:
        return module(inputs)
    except (TypeError, AttributeError):
        # A data set's one column of features, under a name that forward does not know.
        if len(found := nested.tensors(inputs)) != 1:
            raise
    return module(found[0])


def _takes(module: nn.Module, /, *args: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(module.forward).bind(*args, **keywords)
    except (TypeError, ValueError):
        return False
    return True


class Caller:
    """How a batch reaches the module.

    Attributes:
        seeds_everything: Whether the call may draw from Python's and NumPy's generators too, as mixup does.
        needs_training_mode: Whether the module returns its loss only in that mode, as a detector does.
    """

    seeds_everything = False
    needs_training_mode = False

    def given(self, batch: Batch) -> Any:
        return batch.inputs

    call: Any = staticmethod(call)


class Forward:
    """Holds the module in training mode until ``release``.

    Parts that the user put in evaluation mode inside a module in training mode stay so, as a frozen
    backbone needs.

    Attributes:
        arithmetic: Of a call that names no other.
        batch_norms: The layers that normalise by the batch, by name. Their running statistics stand still.
        changed: What the last call did to the buffers, before that was undone.
        idle: Whether the present call is on rows that count for nothing.
    """

    idle = False

    def __init__(
        self, module: nn.Module, device: torch.device, seed: int, caller: Caller, arithmetic: Arithmetic
    ) -> None:
        self.module, self.arithmetic = module, arithmetic
        self._caller = caller
        self._seed = seed
        self._undo = ExitStack()
        self._generators = generators_of(device)
        self._undo.enter_context(tf32(device, allowed=False))
        # Not as a context manager, which would also rewind them whenever the garbage collector finds it.
        self._undo.callback(saved_generators(self._generators))

        self._undo.enter_context(modes_kept(module))
        if not module.training:
            module.train()
        self.batch_norms = {
            name: part
            for name, part in module.named_modules()
            if isinstance(part, _BatchNorm) and part.training
        }
        for layer in self.batch_norms.values():
            self._set(layer, "track_running_stats", False)
        self.buffers = Buffers(module)
        self._undo.callback(self.buffers.release)
        self.changed: dict[str, torch.Tensor] = {}
        self._writes_inputs: dict[bool, bool] = {}

    def __call__(self, batch: Batch, start: int, call: Call | None = None) -> Any:
        """The outputs. Their randomness is a function of the seed, ``start`` and the batch's first row."""
        seed, given = mix(self._seed, start, batch.numbers[0]), self._caller.given(batch)
        call = call or self.arithmetic.call
        if self._caller.seeds_everything:
            seed_generators(seed)
        for generator in self._generators:
            generator.manual_seed(seed)
        # The inputs may be views of the shard. The first call in each mode shows whether they need copying.
        mode = self.module.training
        try:
            if not self._writes_inputs.get(mode, True):
                return call(self.module, given)
            inputs = nested.mapped(torch.clone, given)
            copies = [(copy, copy._version) for copy in nested.tensors(inputs)]
            outputs = call(self.module, inputs)
            self._writes_inputs.setdefault(mode, any(copy._version != version for copy, version in copies))
            return outputs
        finally:
            self.changed = self.buffers.undo()

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with modes_kept(self.module), torch.no_grad(), self.arithmetic.products():
            set_evaluation_mode(self.module, self._caller.needs_training_mode)
            yield

    def release(self) -> None:
        self._undo.close()

    def _set(self, owner: Any, name: str, value: Any) -> None:
        self._undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)


def set_evaluation_mode(module: nn.Module, layers_only: bool) -> None:
    """With ``layers_only``, dropout and BatchNorm evaluate, and the modules around them still train."""
    module.eval()
    for part in module.modules() if layers_only else ():
        part.training = part is module or bool(part._modules)


@contextmanager
def modes_kept(module: nn.Module) -> Iterator[None]:
    """Give every part of the module its own training flag back afterwards."""
    modes = [(part, part.training) for part in module.modules()]
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


class Buffers:
    """Gives the module copies of its buffers until ``release``, and undoes what a forward pass does to them.

    So f0 and fd see the same buffers, such as the vectors of spectral normalisation.

    Attributes:
        pending: The buffers that the base point's forward pass changed, by name, for ``commit``.
        committed: Those that differ from the buffers found.
    """

    def __init__(self, module: nn.Module) -> None:
        self._slots = {
            f"{prefix}.{name}".lstrip("."): (owner, name)
            for prefix, owner in module.named_modules()
            for name, _ in owner.named_buffers(recurse=False, remove_duplicate=False)
        }
        self._found: dict[str, Tensor] = {key: getattr(*slot) for key, slot in self._slots.items()}
        self._lent: dict[str, tuple[Tensor, int]] = {}
        self.pending: dict[str, Tensor] = {}
        self.committed: dict[str, Tensor] = {}
        for key in self._slots:
            self._lend(key)

    def undo(self) -> dict[str, Tensor]:
        """Put back the buffers that have changed, and return what they had become."""
        changed = {}
        for key, (lent, version) in self._lent.items():
            owner, name = self._slots[key]
            now = owner._buffers[name]
            if now is not None and (now is not lent or now._version != version):
                changed[key] = now.detach()
                self._lend(key)
        return changed

    def commit(self, values: dict[str, Tensor]) -> None:
        for key, value in values.items():
            self.committed[key] = value.to(self._found[key].device)
            self._lend(key)

    def release(self) -> None:
        for key, (owner, name) in self._slots.items():
            owner._buffers[name] = self._found[key]

    def _lend(self, key: str) -> None:
        # A new tensor and not a copy into the old one, which a backward pass may still need.
        owner, name = self._slots[key]
        owner._buffers[name] = lent = self.committed.get(key, self._found[key]).detach().clone()
        self._lent[key] = lent, lent._version
