"""The faster arithmetic of a network's gradient: TF32, bfloat16 and ``torch.compile``.

The gradient uses it, and so does the ratio of a long step. A short step's decrease is below the three digits
of TF32 or bfloat16, so its losses are computed plainly, as are the scores and second derivatives.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from dist_strme import nested
from dist_strme.data.seeding import generators_of

Call: TypeAlias = Callable[[nn.Module, Any], Any]


class Arithmetic:
    """
    Args:
        call: Of the module on a batch.
        precision: ``float32``, ``tf32`` or ``bf16``.
        allows_tf32: Whether either of the last two also turns TF32 on.

    Attributes:
        rounds: Whether the losses that come with a gradient have too few digits for a ratio.
    """

    def __init__(
        self,
        call: Call,
        device: torch.device,
        precision: str = "float32",
        compile: bool = False,
        allows_tf32: bool = True,
    ) -> None:
        self._given, self._device, self._bf16 = call, device, precision == "bf16"
        self._tf32 = allows_tf32 and precision != "float32" and device.type == "cuda"
        self.rounds = self._bf16 or self._tf32
        # With torch's own random numbers, a dropout mask is that of the uncompiled call in the trial.
        self._call = torch.compile(call, options={"fallback_random": True}) if compile else call

    def for_factors(self) -> "Arithmetic":
        """They are read from the uncompiled graph, and TF32 would round the products of their sketches."""
        return Arithmetic(self._given, self._device, "bf16" if self._bf16 else "float32", allows_tf32=False)

    def call(self, module: nn.Module, given: Any) -> Any:
        if not self._bf16:
            return self._call(module, given)
        with torch.autocast(self._device.type, torch.bfloat16):
            return nested.mapped(_widened, self._call(module, given))

    def products(self) -> AbstractContextManager[None]:
        """For the forward and the backward pass."""
        if self._bf16 and self._device.type == "cpu":
            return _onednn_where_it_has_bf16()
        return tf32(self._device if self._tf32 else None, allowed=True)

    def drew_own_masks(self) -> bool:
        """After ``call``: whether float32 would draw other dropout masks, as CUDA's kernels may.

        A ratio on other masks than the gradient's is biased, which is worse than one that is rounded.
        """
        return self._bf16 and any(generator.get_offset() for generator in generators_of(self._device)[1:])


def _widened(values: Tensor) -> Tensor:
    return values.float() if values.dtype == torch.bfloat16 else values


@contextmanager
def _onednn_where_it_has_bf16() -> Iterator[None]:
    """Under autocast torch hands an LSTM to oneDNN even on a processor for which that has no such kernel."""
    onednn: Any = torch.backends.mkldnn
    with ExitStack() as undo:
        if onednn.is_available() and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
            undo.callback(setattr, onednn, "enabled", onednn.enabled)
            onednn.enabled = False
        yield


@contextmanager
def tf32(device: torch.device | None, allowed: bool) -> Iterator[None]:
    """Turn TF32 on or off for a CUDA device.

    Torch has two sets of switches. Once the newer set is used, reading the older raises an error, also in
    the user's model. So the newer is used only if the user has done so already.
    """
    with ExitStack() as undo:
        if device is not None and device.type == "cuda":
            backends: Any = torch.backends
            try:
                matmul, cudnn = torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32
            except RuntimeError:
                for part in (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn):
                    undo.callback(setattr, part, "fp32_precision", part.fp32_precision)
                    part.fp32_precision = "tf32" if allowed else "ieee"
            else:
                undo.callback(torch.set_float32_matmul_precision, matmul)
                undo.callback(setattr, backends.cudnn, "allow_tf32", cudnn)
                torch.set_float32_matmul_precision("high" if allowed else "highest")
                backends.cudnn.allow_tf32 = allowed
        yield
