"""``STRME``: what PyTorch and the frameworks expect of an optimizer."""

import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import nn

from dist_strme.errors import InputError
from dist_strme.frameworks import is_from
from dist_strme.optim.closure import Closure
from dist_strme.optim.groups import Groups, checked_groups
from dist_strme.optim.run import Run
from dist_strme.optim.wrappers import UNEVEN_INPUTS
from dist_strme.settings import Settings
from dist_strme.trust_region.optimizer import Iteration

# The other settings concern the data, the samples, the budget and the machines, which are the loop's.
_SETTINGS = (
    *("l2", "shrinkage", "no_decay", "target_ratio", "cooling"),
    *("mu0", "mu_max", "gamma", "eta1", "eta2", "radius_rule"),
)
# Schedulers and monitors expect these in every optimizer's groups. The method reads none of them.
_INERT = {"lr": 1.0, "momentum": 0.0, "weight_decay": 0.0}


class STRME(torch.optim.Optimizer):
    """``strme-kron`` on the batches of your own loop. It has no learning rate and needs no scheduler.

    Args:
        model: The module, not its parameters. Move it to its device first, as for any optimizer.
        distributed: Whether the ranks of the default process group train this model together, as under
            ``DistributedDataParallel`` or ``fully_shard``. By default they do if there is a group.
        groups: Options for the parameters that a pattern names, as in ``{"body.*": {"scale": 0.1}}``. A
            pattern is a part of a name or a glob, and a later one wins. ``scale`` multiplies their steps, and
            ``l2`` takes the place of the run's ``l2`` and ``shrinkage``.
        divide_state: Under ``DistributedDataParallel``, keep each parameter's state on one rank only, which
            saves memory and work. All ranks must then call ``state_dict`` and ``averaged`` together.
        **settings: As for ``fit``: ``l2``, ``shrinkage``, ``no_decay``, ``target_ratio``, ``cooling``,
            ``mu0``, ``mu_max``, ``gamma``, ``eta1``, ``eta2`` and ``radius_rule``.
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        distributed: bool | None = None,
        groups: Groups | None = None,
        divide_state: bool = False,
        **settings: Any,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise InputError(
                "STRME takes the model itself, as in STRME(model), and not its parameters. "
                "With transformers, use dist_strme.huggingface.STRMETrainer."
            )
        checked = Settings.from_mapping(settings | {"method": "strme-kron"})
        if others := sorted(settings.keys() - set(_SETTINGS)):
            raise InputError(f"{others[0]} is a setting of fit. STRME takes only: {', '.join(_SETTINGS)}.")
        super().__init__(model.parameters(), dict(_INERT))
        # One object, because Lightning calls these methods on a wrapper that has attributes of its own.
        self._run = Run(model, checked, distributed, checked_groups(groups, model), divide_state)
        if (trainer := _lightning_trainer(model)) is not None:
            from dist_strme.lightning import attach

            attach(trainer)

    @property
    def last(self) -> Iteration | None:
        """The last step's ``loss``, ``gradient_norm``, ``accepted``, ``radius``, ``mu`` and ``ratio``."""
        return self._run.last

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Make one iteration, and return the closure's result from before it.

        Args:
            closure: Computes the mean loss of one batch, calls its ``backward()`` and returns it, as for
                ``torch.optim.LBFGS``. To test a step it is called a second time, with the same random
                numbers and with its backward pass skipped. It may return None to pass over a batch.
        """
        if closure is None and self._is_asked_for_state():
            return None
        if closure is None:
            raise InputError(
                "STRME tests its steps, so step needs a closure that computes the loss, calls backward() and "
                "returns the loss. With transformers, use dist_strme.huggingface.STRMETrainer. "
                "Float16 gradient scaling passes no closure: use bfloat16."
            )
        if self.param_groups[0]["lr"] != _INERT["lr"]:
            self._run.warn("lr", "STRME has no learning rate, so lr and its scheduler have no effect.")
        return self._run.step(closure)

    def load_average(self) -> None:
        """Put the weights that ``fit`` would return into the model. The next step takes them out again."""
        self._run.load(average=True)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within the block the model has the weights that ``fit`` would return."""
        self.load_average()
        try:
            yield
        finally:
            self._run.load(average=False)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the method's whole state: tensors by parameter, and its numbers in the group."""
        saved: dict[str, Any] = super().state_dict() | {"state": {}}
        numbers, tensors = self._run.state() or (None, [])
        saved["param_groups"][0]["strme"] = json.dumps(numbers and numbers | {"places": self._places()})
        for place, views in zip(self._places(), tensors, strict=False):
            saved["state"][place] = {name: view.clone() for name, view in views.items()}
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a ``state_dict``. Load the model's own too. The settings stay this optimizer's."""
        groups = state_dict.get("param_groups") or [{}]
        if "strme" in groups[0]:
            numbers = json.loads(groups[0]["strme"])
            # torch.distributed.checkpoint puts the parameters' names in the place of their numbers.
            keys = dict(enumerate(dict.fromkeys(groups[0]["params"])))
            self._run.restore(
                numbers and (numbers, [state_dict["state"][keys.get(i, i)] for i in numbers["places"]])
            )
        elif "strme" in state_dict:
            # Format 2 has it all in one tensor of bytes.
            content = state_dict["strme"]
            self._run.restore(None if content is None else content.cpu().numpy().tobytes())
        else:
            raise InputError("This is the state of another optimizer than STRME.")
        # A scheduler goes on from what it has left in the group.
        for group, saved in zip(self.param_groups, state_dict.get("param_groups", ()), strict=False):
            group.update({name: value for name, value in saved.items() if name not in ("params", "strme")})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError(
                "STRME trains the parameters of its model that require a gradient, in one group. "
                "To treat some apart, pass groups."
            )
        super().add_param_group(param_group)

    def join_hook(self, **_: Any) -> NoReturn:
        """``torch.distributed.algorithms.Join`` calls this, and is refused."""
        raise InputError(UNEVEN_INPUTS)

    def _is_asked_for_state(self) -> bool:
        """``torch.distributed.checkpoint`` has an optimizer make its state by a step with a rate of 0."""
        group = self.param_groups[0]
        if asked := group["lr"] == 0 and all(p.grad is not None for p in group["params"] if p.requires_grad):
            self._run.current()
        return asked

    def _places(self) -> list[int]:
        """Of the method's parameters in the group, which has the frozen ones too."""
        places = {id(parameter): i for i, parameter in enumerate(self.param_groups[0]["params"])}
        trained = self._run.method.weights.parameters if self._run.method else []
        return [places.setdefault(id(parameter), len(places)) for parameter in trained]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_run": self._run}

    def __setstate__(self, state: dict[str, Any]) -> None:
        groups = [_INERT | group for group in state["param_groups"]]
        super().__setstate__(state | {"defaults": _INERT | state["defaults"], "param_groups": groups})


def _lightning_trainer(model: nn.Module) -> Any:
    """The one whose module has this model, while that makes its optimizers."""
    # The model may be a part of the module, and then only the callers show it.
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "configure_optimizers":
        frame = frame.f_back
    for owner in (model, None if frame is None else frame.f_locals.get("self")):
        if is_from(owner, "lightning", "LightningModule"):
            trainer = getattr(owner, "_trainer", None)
            return trainer if is_from(trainer, "lightning", "Trainer") else None
    return None
