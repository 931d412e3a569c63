"""A network whose sample is the batch of the user's closure."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from dist_strme import nested
from dist_strme.batches.rows import Batch
from dist_strme.data.seeding import generators_of, generators_restored, saved_generators
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.objectives.network import graph, wrappers
from dist_strme.objectives.network.carried import CarriedState
from dist_strme.objectives.network.factors import FactorSums, seen_layers
from dist_strme.objectives.network.forward import Buffers
from dist_strme.objectives.network.layers import network_shape
from dist_strme.objectives.network.parameters import FlatParameters
from dist_strme.optimize.requests import Factors, Gradient, GradientSums, Trial, TrialSums
from dist_strme.permutation import mix

Closure: TypeAlias = Callable[[], Any]
"""Computes the mean loss of one batch, calls its ``backward`` and returns it."""

# Two losses of one batch at the same weights may differ by this share, and by this much.
_ROUNDING_SHARE, _ROUNDING = 1e-4, 1e-6


class EmptyBatch(Exception):
    """The batch has nothing to learn from. The message says how that shows."""


class ClosureObjective:
    """Answers for the batch of the closure in ``serving``, whatever sample a request names.

    The parameters keep their own storage and type, so DDP, saving and moving the model work as usual.
    DDP has averaged the gradients over the group, and the losses are averaged here. Factors are this rank's.

    Attributes:
        point: The weights in float32 or wider. ``write`` puts them into the model.
        rows: Of the first batch, over all ranks. Every batch counts as this many.
        labels: In one of its rows, going by the model's outputs.
        result: What the closure returned with the last gradient.
    """

    def __init__(self, module: nn.Module, group: Group) -> None:
        self._module, self._group = module, group
        self.parameters = FlatParameters(module)
        self.parameters.release()
        flat = self.parameters.flat
        self.point = self.parameters.flat = flat.to(torch.promote_types(flat.dtype, torch.float32))
        self._views = self.parameters.views_of(self.point)
        self._generators = generators_of(flat.device)
        self.structure = network_shape(module, self.parameters)
        self.rows, self.labels = 0, 1.0
        self.result: Any = None
        self._sums: GradientSums | None = None
        self._carried = CarriedState(module)
        self._ddp = module if isinstance(module, DistributedDataParallel) else None
        self._needs_backward = False

    def write(self) -> None:
        with torch.no_grad():
            torch._foreach_copy_(list(self.parameters.parameters), self._views)
        # Within one autocast block, torch would go on using its casts of the old weights.
        torch.clear_autocast_cache()

    def changed(self) -> Tensor | None:
        """The model's weights, if they are no longer the point."""
        pairs = list(zip(self.parameters.parameters, self._views, strict=True))
        in_place = all(p.device == self.point.device for p, _ in pairs)
        if in_place and _all_equal(((view.to(p.dtype), p) for p, view in pairs), self.point.device):
            return None
        # An untouched weight keeps the digits that a narrow parameter cannot hold.
        found = [p.detach().to(view.device) for p, view in pairs]
        merged = (
            torch.where(view.to(p.dtype) == p, view, p) for p, view in zip(found, self._views, strict=True)
        )
        return torch.cat([part.reshape(-1) for part in merged])

    def rounds_to(self, x: Tensor) -> bool:
        """Whether the point is ``x``, as far as the parameters' types allow."""
        triples = zip(self.parameters.parameters, self._views, self.parameters.views_of(x), strict=True)
        return _all_equal(((view.to(p.dtype), part.to(p.dtype)) for p, view, part in triples), x.device)

    @contextmanager
    def serving(self, closure: Closure) -> Iterator[None]:
        """Within the block, requests are answered by this closure. They may raise ``EmptyBatch``."""
        wrappers.refuse_join(self._ddp)
        self._closure, self.result = closure, None
        with ExitStack() as self._step:
            self._step.callback(self._end_step)
            if not self.rows:
                # The method is made for a size of sample, so the first call comes before its first request.
                self._sums = self._differentiate(0, factors=True)
            yield

    def gradient(self, request: Gradient, out: Tensor) -> GradientSums:
        """The gradient goes into ``out``."""
        sums, self._sums = self._sums, None
        sums = sums or self._differentiate(request.sample.start, request.curvature == "factors")
        self.parameters.flatten(self._gradients, out).mul_(self.rows)
        return sums

    def trial(self, request: Trial) -> TrialSums:
        self._decrease = self._loss - self._loss_again()
        return TrialSums(self._decrease * request.sample.size)

    def unrepeated(self) -> tuple[float, float] | None:
        """After a trial, and back at the gradient's weights: two losses there, if their gap spoils a test."""
        first, again, decrease = torch.stack([self._loss, self._loss_again(), self._decrease]).tolist()
        least = max(_ROUNDING_SHARE * abs(first) + _ROUNDING, abs(decrease) / 4)
        if not abs(again - first) > least:
            return None
        self._carried.search_again()
        return first, again

    def state(self) -> dict[str, Any]:
        return {"rows": self.rows, "labels": self.labels, "layers": self.structure.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.rows, self.labels = state["rows"], state["labels"]
        self.structure = self.structure.restored(state["layers"])

    def _loss_again(self) -> Tensor:
        """The backward passes are skipped, unless the closure fails without them."""
        skipped: list[None] = []

        def skip(*_: Any) -> None:
            skipped.append(None)
            # The closure may go on to read the gradients, so it is given those of its first call.
            self.parameters.set_gradients(self._gradients)

        try:
            with self._as_at_first(), nullcontext() if self._needs_backward else _AtBackward(skip):
                result = self._closure()
        except (AttributeError, TypeError, RuntimeError):
            if not skipped:
                raise
            # Gradient caching and adversarial training compute with the gradients of other tensors.
            self._needs_backward = True
            return self._loss_again()
        return self._mean(math.nan if result is None else result)

    @contextmanager
    def _as_at_first(self) -> Iterator[None]:
        """The random numbers, buffers and carried state are those that the closure's first call found."""
        with generators_restored(self._generators), self._carried.rewound(), ExitStack() as stack:
            self._rewind()
            self.parameters.set_gradients([])
            if self._buffers:
                buffers = Buffers(self._module)
                stack.callback(buffers.release)
                buffers.commit(self._buffers)
            yield

    def _factor_sums(self, start: int, loss: Tensor) -> FactorSums:
        if not self.rows:
            seen = self._group.gather(seen_layers(self.structure, self.parameters, loss))
            self.structure = self.structure.with_seen(set().union(*seen))
        return FactorSums(self.structure, self.parameters, mix(0, start))

    def _differentiate(self, start: int, factors: bool) -> GradientSums:
        self._rewind = saved_generators(self._generators)
        # Setting a device's generator makes cuDNN reseed its dropout. A trial sets it, so this call must too.
        for generator in self._generators[1:]:
            generator.set_state(generator.get_state())
        buffers = self._module.named_buffers(remove_duplicate=False)
        self._buffers = {name: buffer.detach().clone() for name, buffer in buffers}
        watch = None
        if factors:
            watch = _Watch(partial(self._factor_sums, start), self.parameters, self._group.rank)
            # A compiled graph hides its layers. The trial stays uncompiled too, for the same dropout masks.
            self._step.enter_context(torch.compiler.set_stance("force_eager"))
        watching = nullcontext() if watch is None else watch.of(self._module)
        with self._carried.first_call(), self._refusing_accumulation(), watching:
            self.result = self._closure()
        self._gradients = [parameter.grad for parameter in self.parameters.parameters]
        if all(gradient is None for gradient in self._gradients):
            # These are the usual ways to pass over a batch.
            if self.result is None or not abs(float(self._mean(self.result))) > 0:
                raise EmptyBatch("the closure computed no gradient")
            raise InputError("The closure left no gradient. It must call loss.backward().")
        self.parameters.set_gradients([])
        self._loss = self._mean(self.result)
        if watch is not None:
            self._ddp = self._ddp or watch.ddp
            wrappers.refuse_join(self._ddp)
            watch.begin(self._loss)
        if watch is not None and not self.rows:
            wrappers.refuse_dropped_batches(watch.passes)
            self._require_signal()
            self.rows = sum(self._group.gather(watch.rows or 1))
            self.labels = max(sum(self._group.gather(watch.labels)) / self.rows, 1.0)
        sums = GradientSums(self._loss * self.rows)
        sums.factors = None if watch is None else watch.factors(self.rows / self._group.size)
        return sums

    def _require_signal(self) -> None:
        """The first batch that counts sets the sample's size and the metric, so it must have labels."""
        lengths = [torch.linalg.vector_norm(g.to_dense(), math.inf) for g in self._gradients if g is not None]
        loss, largest = torch.stack([self._loss, torch.stack(lengths).max().double()]).tolist()
        if math.isfinite(loss) and 0 < largest < math.inf:
            return
        if not self.point.isfinite().all():
            raise InputError(
                "The model's weights are not finite at the starting point. Check how they are made."
            )
        raise EmptyBatch("the gradient is 0" if largest == 0 else "the loss or its gradient is not finite")

    def _end_step(self) -> None:
        self.parameters.set_gradients([])
        self._sums, self._gradients, self._buffers = None, [], {}
        del self._closure

    def _mean(self, result: Any) -> Tensor:
        loss = result.detach() if isinstance(result, Tensor) else result
        if not isinstance(loss, float) and not (isinstance(loss, Tensor) and loss.numel() == 1):
            raise InputError(f"The closure must return its loss, one number, not {nested.shapes(result)}.")
        if isinstance(loss, Tensor) and loss.dtype in (torch.bfloat16, torch.float16):
            raise InputError(
                f"The closure's loss is in {loss.dtype}, whose digits are too few to test a step. "
                "Compute it from outputs.float()."
            )
        total = torch.as_tensor(loss, dtype=torch.float64).reshape(()).to(self.point.device, copy=True)
        self._group.all_reduce(total)
        return total / self._group.size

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


def _all_equal(pairs: Iterable[tuple[Tensor, Tensor]], device: torch.device) -> bool:
    """With one read from an accelerator. On the processor a read is free, and ``equal`` is twice as fast."""
    if device.type == "cpu":
        return all(torch.equal(one, other) for one, other in pairs)
    return not torch.stack([one.ne(other).any() for one, other in pairs]).any()


class _AtBackward(TorchFunctionMode):
    """In place of each backward pass, calls ``instead`` with the loss and a function that makes the pass."""

    def __init__(self, instead: Callable[[Tensor, Callable[[], None]], None]) -> None:
        super().__init__()
        self._instead = instead

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call = partial(func, *args, **(kwargs or {}))
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._instead(nested.tensors(args[0])[0], call)
        return call()


class _Watch:
    """Sums the Kronecker factors in the closure's own backward passes.

    A closure need not call the model as a whole. So the rows are those given to the part that is called
    first, and the outputs are those of the part that ends last.

    Attributes:
        labels: One for each position of outputs that are (rows, positions, scores), and else one a row.
        passes: The backward passes so far.
        ddp: The wrapper through which the model was called, if any.
    """

    def __init__(
        self, new_sums: Callable[[Tensor], FactorSums], parameters: FlatParameters, rank: int
    ) -> None:
        self._new_sums, self._parameters, self._rank = new_sums, parameters, rank
        self._rows: int | None = None
        self._outputs: Any = None
        self.labels = self.passes = self._unwatched_rows = 0
        self.ddp: DistributedDataParallel | None = None

    @property
    def rows(self) -> int:
        return self._sums.rows or self._unwatched_rows

    def begin(self, loss: Tensor) -> None:
        """The first loss shows what the layers multiply. Later calls do nothing."""
        if not hasattr(self, "_sums"):
            self._sums = self._new_sums(loss)

    @contextmanager
    def of(self, module: nn.Module) -> Iterator[None]:
        with ExitStack() as hooks, _AtBackward(self._backward):
            for part in module.modules():
                if not isinstance(part, torch.jit.ScriptModule):
                    hooks.enter_context(part.register_forward_pre_hook(self._see_inputs, with_kwargs=True))
                    hooks.enter_context(part.register_forward_hook(self._see_outputs))
            yield

    def factors(self, rows: float) -> Factors:
        """As if the backward pass had been that of the sum over ``rows`` rows, and not of their mean."""
        factors = self._sums.sums
        for squares in (*factors.outputs.values(), factors.output_squares):
            squares.mul_(rows * rows)
        factors.output_curvature.mul_(rows)
        return factors

    def _see_inputs(self, part: nn.Module, args: Any, keywords: Any) -> None:
        self.ddp = self.ddp or DistributedDataParallel._get_active_ddp_module()
        if self._rows is None:
            self._rows = next((len(each) for each in nested.tensors((args, keywords)) if each.ndim), None)

    def _see_outputs(self, part: nn.Module, args: Any, outputs: Any) -> None:
        if any(each.ndim for each in nested.tensors(outputs)):
            self._outputs = getattr(outputs, "logits", outputs)

    def _backward(self, loss: Tensor, backward: Callable[[], None]) -> None:
        self.passes += 1
        if self._reaches_model(loss):
            self.begin(loss)
            rows, first = self._rows or 1, nested.tensors(self._outputs)[:1]
            numbers = self._sums.rows + self._rank * rows + np.arange(rows)
            # A pass that starts from a cached gradient has no loss whose curvature could be measured.
            outputs = self._outputs if loss.numel() == 1 else None
            self._sums.watch(loss, outputs, Batch(None, None, None, numbers))
            self.labels += rows * next((each.shape[1] for each in first if each.ndim == 3), 1)
        else:
            self._unwatched_rows += self._rows or 0
        backward()
        # Only now, since checkpointing calls layers again within the backward pass.
        self._rows = self._outputs = None

    def _reaches_model(self, loss: Tensor) -> bool:
        """The first pass of gradient caching does not. A re-entrant checkpoint hides its parameters."""
        return loss.grad_fn is not None and any(
            id(graph.parameter(node)) in self._parameters.offsets or "Checkpoint" in node.name()
            for node in graph.nodes(loss.grad_fn)
        )
