"""A model's frozen parameters, which a run stores once and not in every checkpoint.

A checkpoint has only their checksum. Their values are in a file of their own until the run ends, and
then in the model's weights.
"""

import contextlib

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.runs import checkpoint
from dist_strme.sharded import whole


def frozen_names(module: nn.Module) -> dict[str, str]:
    """Map each frozen parameter's ``state_dict`` key to its first key: tied weights have several keys."""
    first: dict[int, str] = {}
    return {
        name: first.setdefault(id(value), name)
        for name, value in module.state_dict(keep_vars=True).items()
        if isinstance(value, nn.Parameter) and not nn.parameter.is_lazy(value) and not value.requires_grad
    }


def base_checksum(module: nn.Module) -> str:
    return FrozenWeights(module, "float32").checksum()


def base_of(module: nn.Module, checksum: str | None, name: str) -> dict[str, Tensor]:
    """The frozen weights under an adapter, which a run folder refers to and does not hold."""
    if checksum not in (None, base_checksum(module)):
        raise InputError(f"The weights of {name} have changed since this adapter was trained on them.")
    values = module.state_dict()
    return {key: values[key] for key in frozen_names(module)}


class FrozenWeights:
    """The checksum is that of the values in the run's ``dtype``, whichever type the module holds them in.

    For that of a sharded module, all ranks must ask together.
    """

    def __init__(self, module: nn.Module, dtype: str) -> None:
        values, self._dtype = module.state_dict(), getattr(torch, dtype)
        self._tensors = {name: values[name] for name in frozen_names(module).values()}

    def __bool__(self) -> bool:
        return bool(self._tensors)

    def checksum(self) -> str:
        return checkpoint.checksum(self._tensors, self._widened).hex()

    def encode(self) -> bytes:
        # Copies, because safetensors refuses views of one storage.
        return safetensors.torch.save(
            {name: value.to("cpu", copy=True).contiguous() for name, value in self._tensors.items()}
        )

    def restore(self, checksum: str, content: bytes | None) -> None:
        """Give the model the values with this checksum, loading them from ``content`` if its own differ."""
        if self.checksum() == checksum:
            return
        stored: dict[str, Tensor] = {}
        with contextlib.suppress(safetensors.SafetensorError, KeyError, ValueError, RuntimeError):
            stored = safetensors.torch.load(content or b"")
        values = {name: stored[name] for name in self._tensors if name in stored}
        if (
            values.keys() != self._tensors.keys()
            or checkpoint.checksum(values, self._widened).hex() != checksum
        ):
            raise InputError(
                "The model's frozen parameters are not those of the run's model, and the run folder has "
                "no copy of them that fits this model. Pass the model with the frozen layers and weights "
                "that it had when the run began."
            )
        if any(values[name].shape != own.shape for name, own in self._tensors.items()):
            raise InputError("The model's frozen parameters have other shapes than those of the run's model.")
        for name, own in self._tensors.items():
            own.copy_(values[name])

    def _widened(self, value: Tensor) -> Tensor:
        return whole(value).cpu().to(self._dtype if value.is_floating_point() else value.dtype).contiguous()
