"""Calls the user's closure for a gradient, and again for a test, so that the second call leaves no trace."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from itertools import zip_longest
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from dist_strme import nested
from dist_strme.data.seeding import generators_of, generators_restored, saved_generators
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.networks.carried import CarriedState
from dist_strme.networks.forward import Buffers
from dist_strme.optim import wrappers
from dist_strme.optim.method import Skipped
from dist_strme.optim.pace import Move, Reading
from dist_strme.optim.weights import Weights

Closure: TypeAlias = Callable[[], Any]
"""Computes the mean loss of one batch, calls its ``backward`` and returns it."""


class Batches:
    """The method's ``Batch`` for a closure. DDP or FSDP averages the gradients, and this the losses.

    Attributes:
        rows: Of the first batch, over all ranks.
        labels: In one of its rows: one for each position of outputs that are (rows, positions, scores).
        result, loss: What the closure's first call returned, and its mean over the ranks.
        closure: That of the present step.
        from_passed: Whether the step under test began at the last point that passed.
    """

    closure: Closure
    coverage = 0.0

    def __init__(self, module: nn.Module, weights: Weights, group: Group) -> None:
        self._module, self._weights, self._parameters, self._group = (
            module,
            weights,
            weights.parameters,
            group,
        )
        self._device = self._parameters[0].device
        self._generators, self.carried = generators_of(self._device), CarriedState(module)
        self._ddp = module if isinstance(module, DistributedDataParallel) else None
        self._needs_backward = self._has_watched = False
        self.rows, self.labels = 0, 1.0
        self._gradients: list[Tensor | None] = []

    def differentiate(self) -> list[Tensor]:
        """The closure's first call."""
        wrappers.refuse_join(self._ddp)
        self._rewind = saved_generators(self._generators)
        # Setting a device's generator makes cuDNN reseed its dropout. A test sets it, so this call must too.
        for generator in self._generators[1:]:
            generator.set_state(generator.get_state())
        buffers = self._module.named_buffers(remove_duplicate=False)
        self._buffers = {name: buffer.detach().clone() for name, buffer in buffers}
        with (
            self.carried.first_call(),
            self._refusing_accumulation(),
            nullcontext() if self._has_watched else self._watched(),
        ):
            self.result = self.closure()
        self._gradients = [parameter.grad for parameter in self._parameters]
        self._set_gradients([])
        if all(gradient is None for gradient in self._gradients):
            # These are the usual ways to pass over a batch.
            if self.result is None or not abs(float(self._mean(self.result))) > 0:
                raise Skipped
            raise InputError("The closure left no gradient. It must call loss.backward().")
        self.loss = self._mean(self.result)
        return self._weights.prepared(self._gradients)

    def read(self, sums: Tensor) -> Reading:
        loss, *rest = torch.cat([self.loss[None], sums]).tolist()
        return Reading.of(loss, rest)

    def before_test(self, reading: Reading, move: Move) -> None:
        self.from_passed = move.first

    def decrease(self) -> float:
        return float(self.loss - self.loss_again())

    def loss_again(self) -> Tensor:
        """At the present weights. The backward passes are skipped, unless the closure fails without them."""
        skipped: list[None] = []

        def skip(_: object) -> None:
            skipped.append(None)
            # The closure may go on to read the gradients, so it is given those of its first call.
            self._set_gradients(self._gradients)

        try:
            with self._as_at_first(), nullcontext() if self._needs_backward else _AtBackward(skip):
                result = self.closure()
        except (AttributeError, TypeError, RuntimeError):
            if not skipped:
                raise
            # Gradient caching and adversarial training compute with the gradients of other tensors.
            self._needs_backward = True
            return self.loss_again()
        return self._mean(math.nan if result is None else result)

    def end(self) -> None:
        self._set_gradients([])
        self._gradients, self._buffers, self.result = [], {}, None
        del self.closure

    @contextmanager
    def _as_at_first(self) -> Iterator[None]:
        """The random numbers, buffers and carried state are those that the closure's first call found."""
        with generators_restored(self._generators), self.carried.rewound(), ExitStack() as stack:
            self._rewind()
            self._set_gradients([])
            if self._buffers:
                buffers = Buffers(self._module)
                stack.callback(buffers.release)
                buffers.commit(self._buffers)
            yield

    def measure_again(self) -> None:
        """The first batch was skipped, so the next one gives ``rows`` and ``labels``."""
        self.rows, self._has_watched = 0, False

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """Counts rows and backward passes, and finds DDP. A closure may call only parts of the model."""
        rows: list[int] = []
        passes, positions = 0, 1

        def see_inputs(part: nn.Module, args: Any, keywords: Any) -> None:
            self._ddp = self._ddp or DistributedDataParallel._get_active_ddp_module()
            if len(rows) == passes:
                rows.append(next((len(each) for each in nested.tensors((args, keywords)) if each.ndim), 0))

        def see_outputs(part: nn.Module, args: Any, outputs: Any) -> None:
            nonlocal positions
            found = [each for each in nested.tensors(getattr(outputs, "logits", outputs)) if each.ndim]
            if found and len(rows) > passes:
                positions = found[0].shape[1] if found[0].ndim == 3 else 1

        def count(backward: Callable[[], None]) -> None:
            nonlocal passes
            backward()
            passes += 1

        # A compiled graph would hide its layers' calls.
        with ExitStack() as hooks, _AtBackward(count), torch.compiler.set_stance("force_eager"):
            for part in self._module.modules():
                if not isinstance(part, torch.jit.ScriptModule):
                    hooks.enter_context(part.register_forward_pre_hook(see_inputs, with_kwargs=True))
                    hooks.enter_context(part.register_forward_hook(see_outputs))
            yield
        if passes:
            wrappers.refuse_join(self._ddp)
            wrappers.refuse_dropped_batches(passes)
            self._has_watched = True
            all_rows, all_positions = zip(
                *self._group.gather((sum(rows[:passes]) or 1, positions)), strict=True
            )
            if not self.rows:
                self.rows, self.labels = sum(all_rows), max(*all_positions, 1)

    def _set_gradients(self, gradients: list[Tensor | None]) -> None:
        for parameter, gradient in zip_longest(self._parameters, gradients):
            parameter.grad = gradient

    def _mean(self, result: Any) -> Tensor:
        loss = result.detach() if isinstance(result, Tensor) else result
        if not isinstance(loss, float) and not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise InputError(f"The closure must return its loss, one number, not {nested.shapes(result)}.")
        if isinstance(loss, Tensor) and loss.dtype in (torch.bfloat16, torch.float16):
            raise InputError(
                f"The closure's loss is in {loss.dtype}, whose digits are too few to test a step. "
                "Compute it from outputs.float()."
            )
        total = torch.as_tensor(loss, dtype=torch.float64).reshape(()).to(self._device, copy=True)
        self._group.all_reduce(total)
        return total / self._group.size

    @contextmanager
    def _refusing_accumulation(self) -> Iterator[None]:
        """Gradients from before the step would belong to batches whose loss the closure does not return."""
        earlier = next((p for p in reversed(self._parameters) if p.grad is not None), None)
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


class _AtBackward(TorchFunctionMode):
    """In place of each backward pass, calls ``instead`` with a function that makes the pass."""

    def __init__(self, instead: Callable[[Callable[[], None]], None]) -> None:
        super().__init__()
        self._instead = instead

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = partial(func, *args, **(kwargs or {}))
        return self._instead(call) if func is Tensor.backward or func is torch.autograd.backward else call()
