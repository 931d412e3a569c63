"""Keeps the method in step with a model that is frozen, moved, saved and loaded between its steps."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.objectives.network.parameters import trainable
from dist_strme.optim.closure import Closure
from dist_strme.optim.groups import Groups
from dist_strme.optim.method import Method, Skipped
from dist_strme.optimize.optimizer import Iteration
from dist_strme.runs import checkpoint
from dist_strme.settings import Settings
from dist_strme.sharded import sharded_layers

State: TypeAlias = tuple[dict[str, Any], list[dict[str, Tensor]]]
"""The method's numbers, and the tensors of each trainable parameter."""


class Run:
    """The method is made at the first step, when lazy layers have their shapes and the model its device."""

    def __init__(
        self, model: nn.Module, settings: Settings, distributed: bool | None, groups: Groups | None = None
    ) -> None:
        self._groups = groups or {}
        self._model, self._settings, self._distributed = model, settings, distributed
        self._sharded: list[Any] = []
        self.method: Method | None = None
        self._layout: list[tuple[int, bool, torch.dtype, torch.device]] = []
        self._warned: set[str] = set()
        self._stepping = self._shows_average = False
        self.last: Iteration | None = None

    def step(self, closure: Closure) -> Any:
        method = self.current()
        device = method.weights.values[0].device.type
        cast = {"dtype": torch.get_autocast_dtype(device), "enabled": torch.is_autocast_enabled(device)}

        def as_called() -> Any:
            with torch.enable_grad(), torch.autocast(device, **cast):  # type: ignore[arg-type]
                return closure()

        self._stepping, self._shows_average = True, False
        try:
            # The method's own products stay in float32, even if the loop has autocast on.
            with torch.no_grad(), torch.autocast(device, enabled=False), self._warning_of_skips():
                self.last = method.step(as_called)
            return method.batches.result
        finally:
            self._stepping = False
            method.batches.end()
            method.stepper.forget()

    @torch.no_grad()
    def load(self, average: bool) -> None:
        """Weights that replaced the average, such as a checkpoint's, stay until the iterate is asked for."""
        if self.method is None or self._stepping or (average and self._shows_average):
            return
        method = self.current()
        (method.show_average if average else method.show_iterate)()
        self._shows_average = average

    @torch.no_grad()
    def state(self) -> State | None:
        """The tensors are views."""
        if self.method is None:
            return None
        shapes = [list(parameter.shape) for parameter in self.method.weights.parameters]
        return self.method.numbers() | {"shapes": shapes}, self.method.tensors()

    @torch.no_grad()
    def restore(self, state: State | bytes | None) -> None:
        numbers, tensors = _from_format_2(state) if isinstance(state, bytes) else state or ({}, [])
        layout = self._present_layout()
        if numbers and numbers["shapes"] != [list(parameter.shape) for parameter in trainable(self._model)]:
            raise InputError("This optimizer's state is that of a model with other trainable parameters.")
        self.method, self._layout, self._shows_average = None, layout, False
        if numbers:
            self.method = Method(self._model, self._settings, self._groups, self._group(), numbers["roles"])
            self.method.restore(tensors)
            self.method.batches.rows, self.method.batches.labels = numbers["batch"]
            if "pace" in numbers:
                self.method.pace.restore(numbers["pace"])
            else:
                self.method.pace.take_over(numbers["k"], numbers["pending"])

    def warn(self, kind: str, message: str) -> None:
        """Once for each kind."""
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, stacklevel=5)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "arguments": (self._model, self._settings, self._distributed, self._groups),
            "state": self.state(),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        Run.__init__(self, *saved["arguments"])
        self.restore(saved["state"])

    @contextmanager
    def _warning_of_skips(self) -> Iterator[None]:
        try:
            yield
        except Skipped as why:
            if self.method is not None and not self.method.pace.k:
                self.method.batches.measure_again()
            self.warn("skipped", f"STRME skipped a batch, as it will others like it, since {why}.")

    @torch.no_grad()
    def current(self) -> Method:
        """The method starts afresh if layers are frozen or unfrozen, and follows the model to a device."""
        layout = self._present_layout()
        if self.method is not None and layout != self._layout:
            if [entry[:3] for entry in layout] == [entry[:3] for entry in self._layout]:
                shows_average = self._shows_average
                self.restore(self.state())
                self._shows_average = shows_average
            else:
                self.restore(None)
        if self.method is None:
            self.method = Method(self._model, self._settings, self._groups, self._group())
            self._layout = layout
        return self.method

    def _present_layout(self) -> list[tuple[int, bool, torch.dtype, torch.device]]:
        # The Trainer of transformers shards the model after it has made the optimizer.
        self._sharded = self._sharded if self.method else sharded_layers(self._model)
        for layer in self._sharded:
            layer.reshard()
        return [(id(p), p.requires_grad, p.dtype, p.device) for p in self._model.parameters()]

    def _group(self) -> Group:
        if self._distributed is False or not (self._distributed or dist.is_initialized()):
            return Group()
        return Group(dist.get_rank(), dist.get_world_size(), joined=True)


def _from_format_2(content: bytes) -> State:
    """It has flat vectors. The iterate and the average carry over, and the metric is learnt afresh."""
    state = checkpoint.decode(content, torch.device("cpu"))
    shapes, vectors, seen = state["shapes"], state["owner"], state["objective"]
    flat = {
        "iterate": vectors["x", 0],
        "passed": vectors["x", 0],
        "average": vectors.get(("average", 0), vectors["x", 0]),
    }
    parts = zip(
        *(vector.split([torch.Size(shape).numel() for shape in shapes]) for vector in flat.values()),
        strict=True,
    )
    tensors = [
        {name: part.view(shape) for name, part in zip(flat, own, strict=True)}
        for shape, own in zip(shapes, parts, strict=True)
    ]
    numbers = {name: state["method"][name] for name in ("k", "pending")}
    return numbers | {
        "shapes": shapes,
        "roles": seen["layers"],
        "batch": [seen["rows"], seen.get("labels", 1.0)],
    }, tensors
