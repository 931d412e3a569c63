"""The switches that trade the digits of float32 products for speed."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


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


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Whatever ``torch.set_float32_matmul_precision`` allows, which is bfloat16 on some processors."""
    onednn: Any = getattr(torch.backends.mkldnn, "matmul", None)
    with tf32(device, allowed=False), ExitStack() as undo:
        if device.type == "cpu" and onednn is not None and onednn.fp32_precision in ("bf16", "tf32"):
            undo.callback(setattr, onednn, "fp32_precision", onednn.fp32_precision)
            onednn.fp32_precision = "ieee"
        yield
