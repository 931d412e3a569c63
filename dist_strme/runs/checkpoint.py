"""A nested state as one safetensors file with a checksum, which may list further files: its shards.

``torch.distributed.checkpoint`` is not used, since it needs storage that all ranks reach, and pickles.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from dist_strme.errors import InputError

StoredShard: TypeAlias = bytes | Callable[[], bytes]
"""A shard's content, or a function that reads it, so that not all shards need be in memory at once."""


class DamagedCheckpoint(ValueError):
    """The bytes are not those that were written."""


def encode(state: dict[Any, Any], device: torch.device, summed: bool = True) -> bytes:
    """``state`` may nest tensors, arrays, JSON scalars, lists, tuples and dicts.

    A shard is not ``summed``: the checkpoint that lists it has its checksum. Its tensors must not overlap.
    """
    tensors: dict[str, Tensor] = {}
    tensors["state"] = _from_bytes(json.dumps(_flatten(state, tensors, device)).encode())
    if not summed:
        return safetensors.torch.save(tensors)
    # Copies, because safetensors refuses a tensor that is there twice.
    return _with_checksum({name: tensor.clone() for name, tensor in tensors.items()})


def listing(content: bytes, shards: dict[str, str]) -> bytes:
    """The checkpoint ``content`` with the names and SHA-256 sums of its shards."""
    tensors = safetensors.torch.load(content)
    del tensors["sha256"]
    return _with_checksum(tensors | {"shards": _from_bytes(json.dumps(shards).encode())})


def stamped(content: bytes, run_id: str) -> bytes:
    """The checkpoint with its run's id. That goes into the header, so no checksum is computed again."""
    header, end = header_of(content)
    return encoded_header(header | {"__metadata__": {"run_id": run_id}}) + memoryview(content)[end:]


def run_of(content: bytes) -> str | None:
    """The id in a checkpoint that ``verify`` has passed. Those of earlier releases have none."""
    return (header_of(content)[0].get("__metadata__") or {}).get("run_id")


def header_of(content: bytes) -> tuple[dict[str, Any], int]:
    """Of a safetensors file, and the offset at which its tensors begin."""
    end = 8 + int.from_bytes(content[:8], "little")
    return json.loads(content[8:end]), end


def encoded_header(header: dict[str, Any]) -> bytes:
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text


def content_of(shard: StoredShard) -> bytes:
    return shard if isinstance(shard, bytes) else shard()


def decode(content: bytes, device: torch.device) -> dict[Any, Any]:
    """Of bytes that ``encode`` has just made, or that ``verify`` has passed."""
    tensors = safetensors.torch.load(content)
    return _rebuild(json.loads(tensors["state"].numpy().tobytes()), tensors, device)


def mapped(path: Path) -> dict[Any, Any]:
    """``decode`` for a file, on the host. Of its tensors only the parts that are used are read."""
    tensors = safetensors.torch.load_file(path)
    return _rebuild(json.loads(tensors["state"].numpy().tobytes()), tensors, None)


def verify(content: bytes) -> dict[str, str]:
    """The shards that a checkpoint lists. Raises ``DamagedCheckpoint`` unless it is as it was written."""
    try:
        tensors = safetensors.torch.load(content)
    except (safetensors.SafetensorError, KeyError, ValueError, RuntimeError) as error:
        raise DamagedCheckpoint(str(error)) from error
    digest = tensors.pop("sha256", None)
    if digest is None or _as_bytes(digest).tobytes() != checksum(tensors):
        raise DamagedCheckpoint("its checksum does not match")
    return json.loads(tensors["shards"].numpy().tobytes()) if "shards" in tensors else {}


def checksum(tensors: dict[str, Tensor], form: Callable[[Tensor], Tensor] = lambda tensor: tensor) -> bytes:
    """Of what ``form`` makes of each tensor. It gets one at a time."""
    digest = hashlib.sha256()
    for name in sorted(tensors):
        tensor = form(tensors[name])
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(_as_bytes(tensor).data)
    return digest.digest()


# These two are no closures, whose reference cycles would keep the copies until the next garbage collection.
def _flatten(value: Any, tensors: dict[str, Tensor], device: torch.device) -> Any:
    """As JSON, with its tensors added to ``tensors``."""
    if isinstance(value, Tensor):
        return {"tensor" if value.device.type == device.type else "host": _store(value, tensors)}
    if isinstance(value, np.ndarray):
        return {"array": _store(torch.from_numpy(value.copy(order="K")), tensors)}
    if isinstance(value, dict):
        return {"dict": [[_flatten(each, tensors, device) for each in pair] for pair in value.items()]}
    if isinstance(value, list | tuple):
        items = [_flatten(item, tensors, device) for item in value]
        return {"list" if isinstance(value, list) else "tuple": items}
    if value is None or isinstance(value, str | int | float | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    raise InputError(f"A checkpoint cannot hold a {type(value).__name__}. Check the names in `saved`.")


def _rebuild(value: Any, tensors: dict[str, Tensor], device: torch.device | None) -> Any:
    """Without a ``device`` the tensors are not copied."""
    if not isinstance(value, dict):
        return value
    ((kind, body),) = value.items()
    if kind == "dict":
        return {_rebuild(key, tensors, device): _rebuild(item, tensors, device) for key, item in body}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_rebuild(item, tensors, device) for item in body)
    tensor = tensors[body["name"]].to(device if kind == "tensor" else "cpu", copy=device is not None)
    tensor = tensor.permute(np.argsort(body["axes"]).tolist())
    return tensor.numpy() if kind == "array" else tensor


def _store(value: Tensor, tensors: dict[str, Tensor]) -> dict[str, Any]:
    # The layout is kept, since BLAS rounds differently on a transposed copy.
    axes = sorted(range(value.dim()), key=lambda axis: -value.stride()[axis])
    name = str(len(tensors))
    tensors[name] = value.detach().permute(axes).cpu().contiguous()
    return {"name": name, "axes": axes}


def _with_checksum(tensors: dict[str, Tensor]) -> bytes:
    return safetensors.torch.save(tensors | {"sha256": _from_bytes(checksum(tensors))})


def _as_bytes(tensor: Tensor) -> np.ndarray:
    flat = tensor.as_strided((tensor.numel(),), (1,))
    return flat.view(torch.uint8).numpy()


def _from_bytes(content: bytes) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)
