"""A CUDA device that is only a label on host memory, so that whole runs can be checked without a GPU.

torch's own fake tensors have no values, no sparse layouts and, without a driver, no backward pass.
"""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA = torch.device("cuda:0")
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type"}
HOST_READS = {"item", "tolist", "__float__", "__int__", "__bool__", "__index__", "nonzero", "equal"}


def _storage(tensor):
    return (tensor if tensor.layout == torch.strided else tensor.values()).untyped_storage()


def _on_device(tensor):
    return getattr(_storage(tensor), "on_device", False)


def _tensors(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


class PretendCuda(TorchFunctionMode):
    """Refuses what CUDA refuses: operations across devices, and NumPy views of device memory.

    Attributes:
        operations: Made on the device.
        synchronisations: Times that the host would have waited for a value from it.
        uploads: Tensors that were copied to it.
    """

    operations = 0
    synchronisations = 0
    uploads = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__" and function.__self__.__name__ in ("device", "is_cuda", "is_cpu"):
            on = _on_device(args[0])
            answers = {"device": CUDA if on else torch.device("cpu"), "is_cuda": on, "is_cpu": not on}
            return answers[function.__self__.__name__]
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *args, **kwargs)
        if name in MAY_MIX or name == "_parse_to":
            return function(*args, **kwargs)

        inputs = _tensors((args, kwargs))
        on_device = any(map(_on_device, inputs))
        if on_device:
            self._check(name, args, inputs)
        if kwargs.get("device") is not None:
            wanted = torch.device(kwargs["device"]).type == "cuda"
            if name == "as_tensor":
                device = kwargs.pop("device")
                return self._moved("to", function(*args, **kwargs), device)
            on_device, kwargs["device"] = wanted, "cpu"
        result = function(*args, **kwargs)
        if on_device:
            self.operations += 1
            for tensor in _tensors(result):
                _storage(tensor).on_device = True
        return result

    def _check(self, name, args, inputs):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda:0 tensor to numpy")
        self.synchronisations += name in HOST_READS
        # The host may supply indices, values to assign and, except to these, single numbers.
        if name in ("__getitem__", "__setitem__"):
            strays = [] if _on_device(args[0]) else _tensors(args[1])
            strays = [index for index in strays if _on_device(index) and index.dim()]
        else:
            writes = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
            strays = [
                tensor
                for tensor in inputs
                if not _on_device(tensor)
                and (tensor.dim() or name in ("cat", "stack") or (writes and tensor is args[0]))
            ]
        if strays:
            raise RuntimeError(f"{name} got tensors on two devices, cuda:0 and cpu")

    def _moved(self, name, tensor, *args, copy=False, **kwargs):
        was = _on_device(tensor)
        if name != "to":
            wanted, dtype = name == "cuda", None
        elif args and isinstance(args[0], Tensor):
            wanted, dtype = _on_device(args[0]), args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            wanted = was if device is None else device.type == "cuda"
        self.synchronisations += was and not wanted
        self.uploads += wanted and not was
        result = tensor.to(dtype=dtype or tensor.dtype, copy=copy or wanted != was)
        _storage(result).on_device = wanted
        return result
