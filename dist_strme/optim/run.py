"""Keeps the method in step with a model that is frozen, moved, saved and loaded between its steps."""

import math
import warnings
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor, nn

from dist_strme import nested
from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.networks.parameters import penalised, trainable
from dist_strme.networks.roles import Roles, find_roles
from dist_strme.optim import pace
from dist_strme.optim.closure import Batches, Closure
from dist_strme.optim.groups import Groups, options_of
from dist_strme.optim.method import ITERATE, Method, Skipped
from dist_strme.optim.owned import OwnedWeights, divide
from dist_strme.optim.repeatable import Repeatability
from dist_strme.optim.sharded import ShardedWeights
from dist_strme.optim.weights import Weights
from dist_strme.runs import checkpoint
from dist_strme.settings import Settings
from dist_strme.sharded import is_sharded, local, sharded_layers, whole
from dist_strme.trust_region.optimizer import Iteration
from dist_strme.trust_region.radius import PowerRadius

State: TypeAlias = tuple[dict[str, Any], list[dict[str, Tensor]]]
"""The method's numbers, and the tensors of each trainable parameter."""


class Run:
    """The method is made at the first step, when lazy layers have their shapes and the model its device."""

    def __init__(
        self,
        model: nn.Module,
        settings: Settings,
        distributed: bool | None,
        groups: Groups | None = None,
        divide_state: bool = False,
    ) -> None:
        self._groups, self._divides = groups or {}, divide_state
        self._model, self._settings, self._distributed = model, settings, distributed
        self._sharded: list[Any] = []
        self.method: Method | None = None
        self._layout: list[tuple[int, bool, torch.dtype, torch.device]] = []
        self._warned: set[str] = set()
        self._stepping = self._shows_average = False
        self.last: Iteration | None = None

    def step(self, closure: Closure) -> Any:
        method = self.current()
        batches, device = self._batches, method.weights.values[0].device.type
        cast = {"dtype": torch.get_autocast_dtype(device), "enabled": torch.is_autocast_enabled(device)}

        def as_called() -> Any:
            with torch.enable_grad(), torch.autocast(device, **cast):  # type: ignore[arg-type]
                return closure()

        batches.closure, self._stepping, self._shows_average = as_called, True, False
        try:
            # The method's own products stay in float32, even if the loop has autocast on.
            with torch.no_grad(), torch.autocast(device, enabled=False):
                _adopt_changes(method)
                try:
                    self.last = method.step(batches)
                    self._repeatability.after(self.last, method, batches)
                except Skipped as skipped:
                    self._report(skipped, method)
            return batches.result
        finally:
            self._stepping = False
            batches.end()
            method.stepper.forget()

    @torch.no_grad()
    def load(self, average: bool) -> None:
        """Weights that replaced the average, such as a checkpoint's, stay until the iterate is asked for."""
        if self.method is None or self._stepping or (average and self._shows_average):
            return
        _adopt_changes(method := self.current())
        method.show(method.pace.pending if average else ITERATE)
        self._shows_average = average

    @torch.no_grad()
    def state(self) -> State | None:
        """The tensors are views, unless they have been gathered from their owners."""
        if (method := self.method) is None:
            return None
        tensors = _views(method)
        if isinstance(method.weights, OwnedWeights):
            own = nested.mapped(lambda view: view.to("cpu", copy=True), tensors)
            tensors = [each for share in self._group().gather(own) for each in share]
        return {
            "pace": method.pace.state(),
            "roles": method.roles.state(),
            "batch": [self._batches.rows, self._batches.labels],
            "shapes": [list(parameter.shape) for parameter in method.weights.parameters],
        }, tensors

    @torch.no_grad()
    def restore(self, state: State | bytes | None) -> None:
        """The model stays as it is. The next step compares its weights with the iterate and the average."""
        numbers, tensors = _from_format_2(state) if isinstance(state, bytes) else state or ({}, [])
        layout = self._present_layout()
        if numbers and numbers["shapes"] != [list(parameter.shape) for parameter in trainable(self._model)]:
            raise InputError("This optimizer's state is that of a model with other trainable parameters.")
        self.method, self._layout, self._shows_average = None, layout, False
        if not numbers:
            return
        method = self._start(numbers["roles"])
        method.stand_aside()
        for views, i in zip(_views(method), method.weights.numbers, strict=True):
            for name in views.keys() & tensors[i].keys():
                local(views[name]).copy_(local(tensors[i][name]))
        self._batches.rows, self._batches.labels = numbers["batch"]
        if "pace" in numbers:
            method.pace.restore(numbers["pace"])
        else:
            method.pace.take_over(numbers["k"], numbers["pending"])

    def warn(self, kind: str, message: str) -> None:
        """Once for each kind."""
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, stacklevel=5)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "arguments": (self._model, self._settings, self._distributed, self._groups, self._divides),
            "state": self.state(),
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        Run.__init__(self, *saved["arguments"])
        self.restore(saved["state"])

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
        self._layout = layout
        return self.method or self._start()

    def _start(self, saved_roles: Any = None) -> Method:
        model = self._model
        if any(hasattr(parameter, "_fsdp_flattened") for parameter in model.parameters()):
            raise InputError(
                "STRME cannot train FullyShardedDataParallel's flat parameters. Use fully_shard."
            )
        roles = find_roles(model, trainable(model))
        roles = roles if saved_roles is None else roles.restored(saved_roles)
        weights = self._placed(roles)
        settings = self._settings.with_defaults(pace.defaults(self._settings, roles.pretrained))
        covered, options = penalised(model, settings.no_decay, warnings.warn), options_of(self._groups, model)
        self._batches, self._repeatability = Batches(model, weights, self._group()), Repeatability()
        self.method = Method(
            weights, roles, settings, settings.radius_rule or PowerRadius(), covered, options
        )
        return self.method

    def _placed(self, roles: Roles) -> Weights:
        parameters, group = trainable(self._model), self._group()
        if any(map(is_sharded, parameters)):
            return ShardedWeights(self._model)
        if self._divides and group.size > 1:
            return OwnedWeights(parameters, divide(roles, group.size), group)
        return Weights(parameters)

    def _report(self, skipped: Skipped, method: Method) -> None:
        why = "the closure computed no gradient"
        if skipped.reading is not None:
            if not method.pace.k and not all(whole(p).isfinite().all() for p in method.weights.parameters):
                raise InputError(
                    "The model's weights are not finite at the starting point. Check how they are made."
                ) from None
            is_finite = not math.isnan(skipped.reading.norm)
            why = "the gradient is 0" if is_finite else "the loss or its gradient is not finite"
        if not method.pace.k:
            self._batches.measure_again()
        self.warn("skipped", f"STRME skipped a batch, as it will others like it, since {why}.")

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


def _adopt_changes(method: Method) -> None:
    """Weights that the user has changed, as by clamping or by loading others, become the iterate."""
    weights = method.weights
    if method.aside is None:
        weights.read()
    elif not (weights.are(method.blend(method.pace.pending)) or weights.are(method.aside)):
        weights.read()
        method.adopt()


def _views(method: Method) -> list[dict[str, Tensor]]:
    """Of the state of each parameter that this rank steps. What has its shape is placed as it is."""
    weights, vectors = method.weights, method.vectors()
    return [
        metric | {name: weights.placed(at, vector[at]) for name, vector in vectors.items()}
        for at, metric in zip(range(len(weights.numbers)), method.stepper.metric(), strict=False)
    ]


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
