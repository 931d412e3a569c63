"""The faster arithmetic of a network: TF32, bfloat16 and ``torch.compile``.

The gradient uses it, and so do the scores and the ratio of a long step. A short step's decrease is below the
rounding error of bfloat16, so its losses are computed in TF32 or float32. Second derivatives use float32.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dist_strme import nested
from dist_strme.data.seeding import generators_of
from dist_strme.networks.products import tf32

Call: TypeAlias = Callable[[nn.Module, Any], Any]
# TF32 keeps three bits more than bfloat16.
_TF32_ROUNDING = 1 / 8


def bfloat16_tensors(module: nn.Module) -> list[Tensor]:
    """The module's parameters and buffers of that type. In a run these are its frozen base."""
    return [t for t in (*module.parameters(), *module.buffers()) if t.dtype == torch.bfloat16]


def least_decrease(labels: float) -> float:
    """The share of the objective by which it must fall for bfloat16 to give the ratio to about 0.05.

    Rounding changes a decrease by about 2⁻⁸/√labels of the objective, and by 2⁻¹³ however many labels there
    are, since all of them see the same rounded weights. That was measured on a GPT, an LSTM and a ViT.
    """
    return 16 * max(2**-8 / math.sqrt(labels), 2**-13)


class Arithmetic:
    """
    Args:
        call: Of the module on a batch.
        precision: ``float32``, ``tf32`` or ``bf16``.

    Attributes:
        call: The given one, in this arithmetic.
        rounding: Its rounding error over that of bfloat16, and 0 for float32.
    """

    def __init__(
        self,
        module: nn.Module,
        call: Call,
        device: torch.device,
        precision: str = "float32",
        compile: bool = False,
    ) -> None:
        self._module, self._given, self._device, self._bf16 = module, call, device, precision == "bf16"
        self._tf32 = precision != "float32" and device.type == "cuda"
        self.rounding = 1.0 if self._bf16 else _TF32_ROUNDING if self._tf32 else 0.0
        self._finer: dict[str, Arithmetic] = {}
        self._widens = not self._bf16 and bool(bfloat16_tensors(module))
        recurrent = [part for part in module.modules() if isinstance(part, nn.RNNBase)]
        self._outside_autocast = {
            layer: partial(_without_autocast, layer, layer.forward)
            for layer in (recurrent if self._bf16 and device.type == "cuda" else ())
        }
        # With torch's own random numbers, a dropout mask is that of the uncompiled call in the trial.
        self.call = self.applied(torch.compile(call, options={"fallback_random": True}) if compile else call)

    def for_test(self, margin: float) -> "Arithmetic":
        """This or a finer one, for a decrease of ``margin`` times the least that bfloat16 can measure."""
        if self.rounding and margin >= self.rounding:
            return self
        precision = "tf32" if self.rounding and margin >= _TF32_ROUNDING else "float32"
        if precision not in self._finer:
            self._finer[precision] = Arithmetic(self._module, self._given, self._device, precision)
        return self._finer[precision]

    def applied(self, call: Call) -> Call:
        bf16, device = self._bf16, self._device.type

        def wrapped(module: nn.Module, given: Any) -> Any:
            with torch.autocast(device, torch.bfloat16) if bf16 else _Widening():
                outputs = call(module, given)
            return nested.mapped(_widened, outputs)

        return wrapped if bf16 or self._widens else call

    @contextmanager
    def products(self) -> Iterator[None]:
        """For the forward and the backward pass."""
        with ExitStack() as undo:
            if self._bf16 and self._device.type == "cpu":
                undo.enter_context(_onednn_where_it_has_bf16())
            undo.enter_context(tf32(self._device if self._tf32 else None, allowed=True))
            for layer, forward in self._outside_autocast.items():
                if "forward" in vars(layer):
                    undo.callback(setattr, layer, "forward", layer.forward)
                else:
                    undo.callback(delattr, layer, "forward")
                vars(layer)["forward"] = forward
            yield

    def drew_own_masks(self) -> bool:
        """After ``call``: whether float32 would draw other dropout masks, as CUDA's kernels may.

        A ratio on other masks than the gradient's is biased, which is worse than one that is rounded.
        """
        return self._bf16 and any(generator.get_offset() for generator in generators_of(self._device)[1:])


def _widened(values: Tensor) -> Tensor:
    return values.float() if values.dtype == torch.bfloat16 else values


def _without_autocast(layer: nn.Module, forward: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Autocast runs cuDNN's recurrent layers in float16 whatever was asked for, where gradients underflow."""
    dtype = next(layer.parameters()).dtype
    args, keywords = nested.mapped(lambda t: t.to(dtype) if t.is_floating_point() else t, (args, keywords))
    with torch.autocast("cuda", enabled=False):
        return forward(*args, **keywords)


class _Widening(TorchFunctionMode):
    """Computes in float32 with weights that are stored in bfloat16, by widening each only while it is used.

    An operation on bfloat16 activations alone stays as it is, since the model has narrowed them on purpose.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        found = [] if name == "__get__" else nested.tensors((args, kwargs))
        narrow = any(t.dtype == torch.bfloat16 for t in found)
        if narrow and any(t.dtype == torch.float32 or isinstance(t, nn.Parameter) for t in found):
            in_place = name.startswith(("__i", "__set")) or (name.endswith("_") and not name.endswith("__"))
            rest, kwargs = nested.mapped(_widened, (args[in_place:], kwargs))
            args = (*args[:in_place], *rest)
        return func(*args, **kwargs)


@contextmanager
def _onednn_where_it_has_bf16() -> Iterator[None]:
    """Under autocast torch hands an LSTM to oneDNN even on a processor for which that has no such kernel."""
    onednn: Any = torch.backends.mkldnn
    with ExitStack() as undo:
        if onednn.is_available() and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
            undo.callback(setattr, onednn, "enabled", onednn.enabled)
            onednn.enabled = False
        yield
