"""How many rows a rank evaluates at once: sized by its device's memory, and halved when that runs out."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

import psutil
import torch
from torch import Tensor, nn

from dist_strme import nested
from dist_strme.errors import InputError
from dist_strme.loaders.rows import Batch, pieces
from dist_strme.networks.forward import Forward
from dist_strme.sharded import local, reshard, sharded_layers

T = TypeVar("T")

# The micro-batch may fill this share of the free memory, since its size is only estimated.
_MEMORY_SHARE = 0.5
# The method's state and the gradient, in copies of the trainable weights.
_STATE_COPIES = 6
# A loss and its backward pass copy the model's output about so many times.
_OUTPUT_COPIES = 3
_MOST = 8192
# A processor is fastest while the layers' outputs stay in its cache.
_CACHE_BYTES = 32 << 20
# A fine-tune's sample starts at 32 rows and grows slowly, and two halves of it take longer than the whole.
_FEWEST_ON_CPU = 48
# Larger outputs, as of a vocabulary, take fresh pages of memory for each of their copies.
_OUTPUT_BYTES, _FEWEST_FOR_OUTPUTS = 4 << 20, 8


def left_by_ulimit() -> int:
    """The bytes by which this process may still grow."""
    if sys.platform != "linux":
        return sys.maxsize
    used = (process := psutil.Process()).memory_info()
    limits = (psutil.RLIMIT_DATA, used.data), (psutil.RLIMIT_AS, used.vms)
    left = [most - taken for kind, taken in limits if (most := process.rlimit(kind)[0]) >= 0]
    return min([sys.maxsize, *left])


def memory_of(device: torch.device) -> tuple[int, int]:
    """The free and the total bytes. What torch has cached on a GPU counts as free."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return min((memory := psutil.virtual_memory()).available, left_by_ulimit()), memory.total
    free, total = torch.cuda.mem_get_info(device)
    return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device), total


def micro_batch_size(forward: Forward, batch: Batch | None, device: torch.device) -> int:
    """Estimate the rows that fit on the device, from the size of the layers' outputs on a few."""
    if batch is None:
        return _FEWEST_ON_CPU
    sizes = [1]

    def measure(layer: nn.Module, inputs: Any, outputs: Any) -> None:
        sizes.extend(_bytes(outputs))

    # With gradients on, attention layers take the path that they train on.
    with ExitStack() as hooks, forward.evaluating(), torch.enable_grad():
        for layer in forward.module.modules():
            if not isinstance(layer, torch.jit.ScriptModule | nn.Sequential):
                hooks.enter_context(layer.register_forward_hook(measure))
        outputs = forward(batch, 0)
        measure(forward.module, None, (batch.inputs, outputs))
    reshard(forward.module)
    widest, weights = max([1, *_bytes(outputs)]), list(forward.module.parameters())
    del outputs
    room = memory_of(device)[0] - _STATE_COPIES * sum(local(p).nbytes for p in weights if p.requires_grad)
    fitting = _power_of_two(_MEMORY_SHARE * room * len(batch) / (sum(sizes) + _OUTPUT_COPIES * widest))
    if device.type != "cpu":
        return fitting
    if sharded_layers(forward.module):
        # Each micro-batch gathers all the weights, so few are best. The ranks may share one machine.
        return _power_of_two(fitting / torch.distributed.get_world_size())
    rows = max(_power_of_two(_CACHE_BYTES * len(batch) / sum(sizes)), _FEWEST_ON_CPU)
    if not forward.batch_norms:
        # Each micro-batch also goes over the parameters, so one smaller than they are would save nothing.
        room = max(_OUTPUT_BYTES, sum(p.nbytes for p in weights))
        rows = min(rows, max(room * len(batch) // widest, _FEWEST_FOR_OUTPUTS))
    return min(rows, fitting)


def _power_of_two(rows: float) -> int:
    return 1 << min(max(int(rows), 1), _MOST).bit_length() - 1


def _bytes(outputs: Any) -> list[int]:
    """Of each tensor. A sparse one has no ``nbytes``."""
    return [tensor.numel() * tensor.element_size() for tensor in nested.tensors(outputs)]


def is_out_of_memory(error: BaseException) -> bool:
    """The processor's allocator raises a plain ``RuntimeError``."""
    on_host = isinstance(error, RuntimeError) and "can't allocate memory" in str(error)
    return on_host or isinstance(error, torch.OutOfMemoryError | MemoryError)


class Halving:
    """Cuts batches in half until they fit.

    The batches are cut after they are made, so a sample keeps its rows, their augmentation and their padding.

    Attributes:
        most: The rows of a piece; None until memory has run out.
        obstacle: Why this rank must not cut its batches, if it must not.
    """

    def __init__(self, device: torch.device) -> None:
        self.most: int | None = None
        self.obstacle: str | None = None
        self._device = device
        self._largest, self._ran_out = 0, False

    def cut(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            for piece in [batch] if self.most is None or len(batch) <= self.most else _cut(batch, self.most):
                self._largest = max(self._largest, len(piece))
                yield piece

    def until_it_fits(self, evaluate: Callable[[], T]) -> T:
        while True:
            with self.attempt():
                return evaluate()

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Swallows a lack of memory. In the next attempt ``cut`` gives smaller pieces."""
        # Only now is the traceback gone, which held the failed attempt's activations.
        if self._ran_out and self._device.type == "cuda":
            torch.cuda.empty_cache()
        self._largest, self._ran_out = 0, False
        try:
            yield
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            self._halve(error)
            self._ran_out = True

    def _halve(self, error: Exception) -> None:
        rows, memory = self._largest, f"the memory of {self._device}"
        detail = str(error).partition("\n")[0].partition(". ")[0] or type(error).__name__
        if rows <= 1:
            raise InputError(
                f"A single row does not fit in {memory} beside the model ({detail}). Shorten the rows, turn "
                'on gradient checkpointing, pass precision="bf16", or use a device with more memory.'
            ) from error
        if self.obstacle is not None or rows > (self.most or rows):
            raise InputError(
                f"A batch of {rows} rows does not fit in {memory} ({detail}), and it cannot be divided, "
                f"since {self.obstacle or 'its parts do not all have one entry a row'}. "
                "Lower micro_batch, or the loader's batch_size."
            ) from error
        self.most = -(-rows // 2)
        warnings.warn(
            f"{rows} rows at once did not fit in {memory}, so the run goes on with {self.most} at once. "
            "The samples stay the same.",
            stacklevel=1,
        )


def _cut(batch: Batch, most: int) -> list[Batch]:
    """The batch itself if it holds anything that cannot be cut by rows, such as a batch of graphs."""

    def piece(rows: Any) -> Batch:
        parts = batch.inputs, batch.targets, batch.weights, batch.collated
        inputs, targets, weights, collated = (_rows_of(part, rows, len(batch)) for part in parts)
        return Batch(inputs, targets, weights, batch.numbers[rows], collated)

    try:
        return [piece(rows) for rows in pieces(slice(0, len(batch)), most)]
    except ValueError:
        return [batch]


def _rows_of(value: Any, rows: Any, count: int) -> Any:
    if (
        value is None
        or isinstance(value, str | int | float)
        or (isinstance(value, Tensor) and not value.ndim)
    ):
        return value
    if isinstance(value, Tensor) and len(value) == count and value.layout == torch.strided:
        return value[rows]
    if isinstance(value, Mapping):
        return _like(value, {key: _rows_of(item, rows, count) for key, item in value.items()})
    if isinstance(value, tuple | list):
        with suppress(ValueError):
            if any(isinstance(item, Tensor | Mapping | tuple | list) for item in value):
                return _like(value, [_rows_of(item, rows, count) for item in value])
        # It is no tuple of columns, so it may be a list of rows, as of texts or a detector's images.
        if len(value) == count and not hasattr(value, "_fields"):
            return value[rows]
    raise ValueError("This part of a batch has no rows.")


def _like(original: Any, items: Any) -> Any:
    return type(original)(*items) if hasattr(original, "_fields") else type(original)(items)
