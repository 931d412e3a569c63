"""An objective whose sample is the batch of the user's closure."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dist_strme import nested
from dist_strme.data.seeding import generators_of, generators_restored, saved_generators
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.objectives.base import Objective
from dist_strme.objectives.network.factors import FactorSums
from dist_strme.objectives.network.forward import Buffers
from dist_strme.objectives.network.layers import network_shape
from dist_strme.objectives.network.parameters import FlatParameters
from dist_strme.optimize.requests import Gradient, GradientSums, Trial, TrialSums

Closure: TypeAlias = Callable[[], Any]
"""Computes the mean loss of one batch, calls its ``backward`` and returns it."""


class ClosureObjective(Objective):
    """Answers for the batch of ``evaluated``, whatever sample a request names.

    The parameters keep their own storage and type, so DDP, saving and moving the model work as usual.
    DDP has averaged the gradients over the group; the losses are averaged here.

    Attributes:
        rows: Of the first batch, over all ranks. Every batch counts as this many.
        loss: The mean over the ranks, at the point of ``evaluated``.
    """

    def __init__(self, module: nn.Module, group: Group) -> None:
        self._module, self._group = module, group
        self.parameters = FlatParameters(module)
        self.parameters.release()
        self._dtype = torch.promote_types(self.parameters.flat.dtype, torch.float32)
        self._exact = all(parameter.dtype == self._dtype for parameter in self.parameters.parameters)
        self._generators = generators_of(self.parameters.flat.device)
        self.start = self._loaded = self._written = self._read()
        self.structure = network_shape(module, self.parameters)
        self.rows = 0

    def load(self, x: Tensor) -> None:
        """Write ``x`` into the model."""
        if x is self._loaded:
            return
        with torch.no_grad():
            parameters = self.parameters.parameters
            for parameter, part in zip(parameters, x.split([p.numel() for p in parameters]), strict=True):
                parameter.copy_(part.view(parameter.shape))
        # Within one autocast block, torch would go on using its casts of the old weights.
        torch.clear_autocast_cache()
        self._loaded, self._written = x, x if self._exact else self._read()

    def changed(self) -> Tensor | None:
        """The model's weights, if they are no longer those of the last ``load``."""
        found = self._read().to(self._written.device)
        if torch.equal(found, self._written):
            return None
        # An untouched weight keeps the digits that a narrow parameter cannot hold.
        self._loaded, self._written = torch.where(found == self._written, self._loaded, found), found
        return self._loaded

    def forget(self, x: Tensor) -> None:
        """Take the model to have had ``x``, so that ``changed`` reports any other weights."""
        self._loaded = self._written = x

    def holds(self, x: Tensor) -> bool:
        """Whether the model has the weights ``x``, as far as its type allows."""
        parameters = self.parameters.parameters
        parts = zip(parameters, x.split([p.numel() for p in parameters]), strict=True)
        return all(torch.equal(part.to(p).view(p.shape), p) for p, part in parts)

    @contextmanager
    def evaluated(self, closure: Closure) -> Iterator[Any]:
        """Run the closure at the model's weights and give its result. Requests are answered in the block."""
        self._closure, self._rewind = closure, saved_generators(self._generators)
        self._buffers = {
            name: buffer.detach().clone()
            for name, buffer in self._module.named_buffers(remove_duplicate=False)
        }
        try:
            with self._counting_rows(), self._refusing_accumulation():
                result = closure()
            self._gradients = [parameter.grad for parameter in self.parameters.parameters]
            if all(gradient is None for gradient in self._gradients):
                raise InputError("The closure left no gradient. It must call loss.backward().")
            self._gradient = self.parameters.flatten(self._gradients).to(self._dtype)
            self.loss = self._mean(result)
            self.parameters.set_gradients([])
            yield result
        finally:
            self._gradients, self._buffers = [], {}
            self.parameters.set_gradients([])

    def is_finite(self) -> bool:
        return bool((self.loss + self._gradient.sum()).isfinite())

    def gradient(self, x: Tensor, request: Gradient) -> GradientSums:
        size = request.sample.size
        sums = GradientSums(self.loss * size, self._gradient * size)
        if request.curvature == "factors":
            # Empty: the closure runs the backward pass itself, so the metric goes by past gradients.
            sums.factors = FactorSums(self.structure, self.parameters, 0).sums
        return sums

    def trial(self, point: Tensor, request: Trial) -> TrialSums:
        """The closure again, with the same random numbers and buffers, and without its backward pass."""
        self.load(point)
        with ExitStack() as stack:
            stack.enter_context(generators_restored(self._generators))
            self._rewind()
            if self._buffers:
                buffers = Buffers(self._module)
                stack.callback(buffers.release)
                buffers.commit(self._buffers)
            # The closure may go on to read the gradients, so it is given those of its first call.
            stack.enter_context(_WithoutBackward(lambda: self.parameters.set_gradients(self._gradients)))
            result = self._closure()
        return TrialSums((self.loss - self._mean(result)) * request.sample.size)

    def _read(self) -> Tensor:
        return torch.cat([p.detach().reshape(-1) for p in self.parameters.parameters]).to(self._dtype)

    def _mean(self, result: Any) -> Tensor:
        loss = result.detach() if isinstance(result, Tensor) else result
        if not isinstance(loss, float) and not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise InputError(f"The closure must return its loss, one number, not {nested.shapes(result)}.")
        if isinstance(loss, Tensor) and loss.dtype in (torch.bfloat16, torch.float16):
            raise InputError(
                f"The closure's loss is in {loss.dtype}, whose digits are too few to test a step. "
                "Compute it from outputs.float()."
            )
        total = torch.as_tensor(loss, dtype=torch.float64).reshape(()).to(self.start.device, copy=True)
        self._group.all_reduce(total)
        return total / self._group.size

    @contextmanager
    def _counting_rows(self) -> Iterator[None]:
        """Those given to the part of the model that is called first, which need not be the whole."""
        if self.rows:
            yield
            return
        seen: dict[nn.Module, int] = {}

        def count(layer: nn.Module, args: Any, keywords: Any) -> None:
            if sizes := [len(tensor) for tensor in nested.tensors((args, keywords)) if tensor.ndim]:
                seen[layer] = seen.get(layer, 0) + sizes[0]

        with ExitStack() as hooks:
            for layer in self._module.modules():
                if not isinstance(layer, torch.jit.ScriptModule):
                    hooks.enter_context(layer.register_forward_pre_hook(count, with_kwargs=True))
            yield
        self.rows = sum(self._group.gather(next(iter(seen.values()), 0) or 1))

    @contextmanager
    def _refusing_accumulation(self) -> Iterator[None]:
        """Gradients from before the step would belong to batches whose loss the closure does not return."""
        earlier = next((p for p in reversed(self.parameters.parameters) if p.grad is not None), None)
        if earlier is None:
            yield
            return
        kept: list[bool] = []
        with earlier.register_hook(
            lambda _: kept.append(earlier.grad is not None and bool(earlier.grad.any()))
        ):
            yield
        if kept and kept[0]:
            raise InputError(
                "The closure added to gradients from before the step. It must call zero_grad() and then "
                "cover every batch of the step itself. In Lightning, leave accumulate_grad_batches at 1."
            )


class _WithoutBackward(TorchFunctionMode):
    """Calls ``instead`` in place of each backward pass, which would triple the cost of a trial."""

    def __init__(self, instead: Callable[[], None]) -> None:
        super().__init__()
        self._instead = instead

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._instead()
        return func(*args, **(kwargs or {}))
