"""A nested state as one safetensors file with a checksum."""

import hashlib
import json
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from dist_strme.errors import InputError


class DamagedCheckpoint(ValueError):
    """The bytes are not those that were written."""


def encode(state: dict[str, Any], device: torch.device) -> bytes:
    """``state`` may nest tensors, arrays, JSON scalars, lists, tuples and dicts."""
    tensors: dict[str, Tensor] = {}

    def store(value: Tensor) -> dict[str, Any]:
        # The layout is kept, since BLAS rounds differently on a transposed copy.
        axes = sorted(range(value.dim()), key=lambda axis: -value.stride()[axis])
        name = str(len(tensors))
        tensors[name] = value.detach().permute(axes).to("cpu", copy=True).contiguous()
        return {"name": name, "axes": axes}

    def flatten(value: Any) -> Any:
        if isinstance(value, Tensor):
            return {"tensor" if value.device.type == device.type else "host": store(value)}
        if isinstance(value, np.ndarray):
            return {"array": store(torch.from_numpy(value.copy(order="K")))}
        if isinstance(value, dict):
            return {"dict": [[flatten(key), flatten(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [flatten(item) for item in value]}
        if value is None or isinstance(value, str | int | float | np.generic):
            return value.item() if isinstance(value, np.generic) else value
        raise InputError(f"A checkpoint cannot hold a {type(value).__name__}. Check the names in `saved`.")

    tensors["state"] = _from_bytes(json.dumps(flatten(state)).encode())
    tensors["sha256"] = _from_bytes(checksum(tensors))
    return safetensors.torch.save(tensors)


def decode(content: bytes, device: torch.device) -> dict[str, Any]:
    """Of bytes that ``encode`` has just made, or that ``verify`` has passed."""
    tensors = safetensors.torch.load(content)

    def rebuild(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, body),) = value.items()
        if kind == "dict":
            return {rebuild(key): rebuild(item) for key, item in body}
        if kind in ("list", "tuple"):
            return (list if kind == "list" else tuple)(rebuild(item) for item in body)
        tensor = tensors[body["name"]].to(device if kind == "tensor" else "cpu", copy=True)
        tensor = tensor.permute(np.argsort(body["axes"]).tolist())
        return tensor.numpy() if kind == "array" else tensor

    return rebuild(json.loads(tensors["state"].numpy().tobytes()))


def verify(content: bytes) -> None:
    """Raise ``DamagedCheckpoint`` unless these are the bytes that ``encode`` made."""
    try:
        tensors = safetensors.torch.load(content)
    except (safetensors.SafetensorError, KeyError, ValueError, RuntimeError) as error:
        raise DamagedCheckpoint(str(error)) from error
    digest = tensors.pop("sha256", None)
    if digest is None or _as_bytes(digest).tobytes() != checksum(tensors):
        raise DamagedCheckpoint("its checksum does not match")


def checksum(tensors: dict[str, Tensor]) -> bytes:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(_as_bytes(tensor).data)
    return digest.digest()


def _as_bytes(tensor: Tensor) -> np.ndarray:
    flat = tensor.as_strided((tensor.numel(),), (1,))
    return flat.view(torch.uint8).numpy()


def _from_bytes(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)
