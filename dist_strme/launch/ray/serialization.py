"""Packs a program for a worker: the user's code by value, and large arrays without a copy."""

import functools
import io
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import torch
from numpy.typing import NDArray

from dist_strme.errors import InputError

LARGE_BYTES = 2**20
# These are on every node, even where they are run from a source tree.
ON_EVERY_NODE = frozenset({"dist_strme", "torch", "torchvision", "numpy", "scipy", "ray", "cloudpickle"})

Part = NDArray[np.uint8]


class Tensors:
    """The memory of the large tensors in several programs, so that one which they share is sent once."""

    def __init__(self) -> None:
        self._parts: dict[object, tuple[torch.Tensor, Part]] = {}

    def memory_of(self, dense: torch.Tensor) -> Part:
        """A view of a tensor on the host. Any other is copied, the first time."""
        key = dense.device, dense.data_ptr(), dense.dtype, dense.shape, dense.stride()
        if key not in self._parts:
            # The tensor is kept, so that its address is not used again.
            self._parts[key] = dense, dense.cpu().contiguous().view(-1).view(torch.uint8).numpy()
        return self._parts[key][1]

    def addresses(self) -> set[int]:
        return {part.ctypes.data for _, part in self._parts.values()}


def pack(value: Any, tensors: Tensors | None = None) -> list[Part]:
    """A pickle, followed by the memory of its large arrays, which is shared with ``value``."""
    tensors = tensors or Tensors()
    try:
        with _by_value(_own_modules()):
            return _dump(value, tensors)
    except Exception as error:
        # A module may hold something that cannot travel, such as a lock, and yet be there to import.
        try:
            return _dump(value, tensors)
        except Exception:
            raise InputError(
                f"The model, loss or data cannot be sent to the workers: {error}. "
                "Open files, locks and connections must be made where they are used."
            ) from error


def unpack(parts: list[Part]) -> Any:
    """The value that was packed. Its arrays are writable, and the large ones live in ``parts``."""
    return pickle.loads(parts[0].data, buffers=parts[1:])


def _dump(value: Any, tensors: Tensors) -> list[Part]:
    stream = io.BytesIO()
    buffers: list[pickle.PickleBuffer] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        small = buffer.raw().nbytes < LARGE_BYTES
        if not small:
            buffers.append(buffer)
        return small

    pickler = _Pickler(stream, protocol=5, buffer_callback=stays_inside)
    pickler.tensors = tensors
    pickler.dump(value)
    memories = [stream.getbuffer(), *(buffer.raw() for buffer in buffers)]
    return [np.frombuffer(memory, np.uint8) for memory in memories]


class _Pickler(cloudpickle.Pickler):
    tensors: Tensors

    def reducer_override(self, value: Any) -> Any:
        if type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biufc":
            order: Any = "F" if value.flags.f_contiguous else "C"
            memory = pickle.PickleBuffer(np.asarray(value).ravel(order))  # type: ignore[arg-type]
            return _array, (memory, value.dtype, value.shape, order)
        if type(value) is torch.Tensor and _has_large_storage(value):
            # In the order of its memory, which keeps a format such as channels_last and needs no copy.
            order = sorted(range(value.ndim), key=value.stride, reverse=True)
            dense = value.detach().permute(order)
            memory = pickle.PickleBuffer(self.tensors.memory_of(dense))  # type: ignore[arg-type]
            return _tensor, (memory, dense.dtype, dense.shape, np.argsort(order).tolist(), value.is_cuda)
        if type(value) is torch.Tensor and value.is_cuda:
            return _on_own_device, (value.detach().cpu(),)
        return super().reducer_override(value)


def _has_large_storage(tensor: torch.Tensor) -> bool:
    """Whether it is a plain tensor with a large storage, all of which torch's pickling would copy twice."""
    special = (
        tensor.requires_grad or tensor.is_quantized or tensor.is_conj() or tensor.is_meta or tensor.is_nested
    )
    if special or tensor.layout != torch.strided or not tensor.numel():
        return False
    return tensor.untyped_storage().nbytes() >= LARGE_BYTES


def _tensor(
    memory: Any, dtype: torch.dtype, shape: torch.Size, order: list[int], on_gpu: bool
) -> torch.Tensor:
    tensor = (
        torch.from_numpy(_array(memory, np.dtype(np.uint8), (-1,), "C"))
        .view(dtype)
        .view(shape)
        .permute(order)
    )
    return _on_own_device(tensor) if on_gpu else tensor


def _on_own_device(tensor: torch.Tensor) -> torch.Tensor:
    """Move to this worker's GPU, if any. Here the driver's GPU index may be another rank's, or invalid."""
    return tensor.cuda() if torch.cuda.is_initialized() else tensor


def _array(memory: Any, dtype: np.dtype[Any], shape: tuple[int, ...], order: Any) -> NDArray[Any]:
    # Pickle marks the buffer read-only if the original was, although this memory is the worker's own.
    owner: Any = memory.obj if isinstance(memory, memoryview) else memory
    array = np.frombuffer(owner, dtype).reshape(shape, order=order)
    return array if array.flags.writeable else array.copy(order)


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in registered]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def _own_modules() -> list[ModuleType]:
    """The imported modules that no installer put there, and that other nodes may therefore lack."""
    own = []
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        if package in ON_EVERY_NODE or package in sys.stdlib_module_names or type(module) is not ModuleType:
            continue
        if vars(module).get("__name__") != name:
            continue
        # A folder of modules without an __init__.py has only a path.
        file = vars(module).get("__file__") or next(iter(vars(module).get("__path__") or ()), None)
        if isinstance(file, str) and not _is_installed(file, name.count(".")):
            own.append(module)
    return own


@functools.cache
def _is_installed(file: str, depth: int) -> bool:
    if "site-packages" in file or "dist-packages" in file or file.endswith((".so", ".pyd")):
        return True
    path = Path(file.removesuffix("__init__.py")).absolute()
    root = path.parents[min(depth, len(path.parents) - 1)]
    return any(root.glob("*.dist-info"))
