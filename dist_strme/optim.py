"""The method of ``fit`` as a ``torch.optim.Optimizer``, for a training loop of your own."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.frameworks import is_from
from dist_strme.group import Group
from dist_strme.objectives.network.closure import Closure, ClosureObjective, EmptyBatch
from dist_strme.objectives.network.parameters import penalised_ranges
from dist_strme.objectives.network.wrappers import UNEVEN_INPUTS
from dist_strme.optimize import methods
from dist_strme.optimize.kron.loop import SpotChecked
from dist_strme.optimize.optimizer import Iteration, Stop
from dist_strme.optimize.oracle import Oracle
from dist_strme.optimize.problem import Penalty, Problem
from dist_strme.optimize.requests import Answer, Request
from dist_strme.runs import checkpoint
from dist_strme.settings import Settings
from dist_strme.transport.replica import Replica

__all__ = ["STRME"]

# The other settings concern the data, the samples, the budget and the machines, which are the loop's.
_SETTINGS = (
    *("l2", "shrinkage", "no_decay", "target_ratio", "cooling"),
    *("mu0", "mu_max", "gamma", "eta1", "eta2", "radius_rule"),
)
# Schedulers and monitors expect these in every optimizer's groups. The method reads none of them.
_INERT = {"lr": 1.0, "momentum": 0.0, "weight_decay": 0.0}
# A closure is refused once its loss has failed to repeat after so many rejected steps in a row.
_MOST_UNREPEATED = 3


class STRME(torch.optim.Optimizer):
    """``strme-kron`` on the batches of your own loop. It has no learning rate and needs no scheduler.

    Args:
        model: The module, not its parameters. Move it to its device first, as for any optimizer.
        distributed: Whether the ranks of the default process group train this model together, as under
            ``DistributedDataParallel``. By default they do if there is a group.
        **settings: As for ``fit``: ``l2``, ``shrinkage``, ``no_decay``, ``target_ratio``, ``cooling``,
            ``mu0``, ``mu_max``, ``gamma``, ``eta1``, ``eta2`` and ``radius_rule``.
    """

    def __init__(self, model: nn.Module, *, distributed: bool | None = None, **settings: Any) -> None:
        if not isinstance(model, nn.Module):
            raise InputError(
                "STRME takes the model itself, as in STRME(model), and not its parameters. "
                "With transformers, use dist_strme.huggingface.STRMETrainer."
            )
        checked = Settings.from_mapping(settings | {"method": methods.AUTO_NETWORK})
        if others := sorted(settings.keys() - set(_SETTINGS)):
            raise InputError(f"{others[0]} is a setting of fit. STRME takes only: {', '.join(_SETTINGS)}.")
        super().__init__(model.parameters(), dict(_INERT))
        # One object, because Lightning calls these methods on a wrapper that has attributes of its own.
        self._run = _Run(model, checked, distributed)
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
        """The method's whole state. It holds only tensors and plain values, so ``torch.load`` reads it."""
        state = self._run.state()
        content = None if state is None else torch.frombuffer(bytearray(state), dtype=torch.uint8)
        return super().state_dict() | {"strme": content}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a ``state_dict``. Load the model's own too. The settings stay this optimizer's."""
        if "strme" not in state_dict:
            raise InputError("This is the state of another optimizer than STRME.")
        content = state_dict["strme"]
        self._run.restore(None if content is None else content.cpu().numpy().tobytes())
        # A scheduler goes on from what it has left in the group.
        for group, saved in zip(self.param_groups, state_dict.get("param_groups", ()), strict=False):
            group.update({name: value for name, value in saved.items() if name != "params"})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError(
                "STRME trains the parameters of its model that require a gradient, in one group."
            )
        super().add_param_group(param_group)

    def join_hook(self, **_: Any) -> NoReturn:
        """``torch.distributed.algorithms.Join`` calls this, and is refused."""
        raise InputError(UNEVEN_INPUTS)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_run": self._run}

    def __setstate__(self, state: dict[str, Any]) -> None:
        groups = [_INERT | group for group in state["param_groups"]]
        super().__setstate__(state | {"defaults": _INERT | state["defaults"], "param_groups": groups})


class _Run:
    """The method and its objective. They are made at the first step, which shows the size of a batch.

    Under DDP every rank runs the method on the same gradients and losses, and so takes the same steps.
    """

    def __init__(self, model: nn.Module, settings: Settings, distributed: bool | None) -> None:
        self._model, self._settings, self._distributed = model, settings, distributed
        self._objective: ClosureObjective | None = None
        self._method: SpotChecked | None = None
        self._layout: list[tuple[int, bool, torch.dtype, torch.device]] = []
        self._warned: set[str] = set()
        self._stepping = self._shows_average = False
        self._rejections = self._unrepeated = 0
        self.last: Iteration | None = None

    def step(self, closure: Closure) -> Any:
        objective = self._current_objective()
        self.load(average=False)
        device = objective.point.device.type
        cast = {"dtype": torch.get_autocast_dtype(device), "enabled": torch.is_autocast_enabled(device)}

        def as_called() -> Any:
            with torch.enable_grad(), torch.autocast(device, **cast):  # type: ignore[arg-type]
                return closure()

        outcome: Iteration | Stop
        self._stepping = True
        try:
            # The method's own products stay in float32, even if the loop has autocast on.
            with torch.no_grad(), torch.autocast(device, enabled=False), objective.serving(as_called):
                outcome = self._iterate(objective)
        except EmptyBatch as empty:
            self.warn("empty", f"STRME skipped a batch, as it will others like it, since {empty}.")
            return objective.result
        finally:
            self._stepping = False
        if isinstance(outcome, Iteration):
            self.last = outcome
            return objective.result
        self.warn(outcome.reason, f"STRME made no step, since {outcome.message}.")
        return as_called() if objective.result is None else objective.result

    def load(self, average: bool) -> None:
        """Weights that the user has changed since, as by clamping, become the method's iterate.

        Those that have replaced the average, such as a checkpoint's, stay until the iterate is asked for.
        """
        objective, method = self._objective, self._method
        if objective is None or self._stepping or (average and self._shows_average):
            return
        self._shows_average = average
        changed = objective.changed()
        if method is None:
            if changed is not None:
                objective.point.copy_(changed)
            return
        if changed is not None:
            # A model that was saved with its average goes on from the iterate, as the run itself did.
            method.solution()
            if not objective.rounds_to(changed):
                method.iterate()
                if not objective.rounds_to(changed):
                    method.move_to(changed)
            objective.write()
        (method.solution if average else method.iterate)()

    def state(self) -> bytes | None:
        if self._objective is None or self._method is None:
            return None
        state = {
            "method": self._method.state(),
            "owner": self._replica.owner.state(self._objective.point.nbytes),
            "objective": self._objective.state(),
            "shapes": self._shapes(),
        }
        return checkpoint.encode(state, self._objective.point.device)

    def restore(self, content: bytes | None) -> None:
        self._objective = self._method = None
        self._shows_average = False
        if content is None:
            return
        objective = self._current_objective()
        state = checkpoint.decode(content, objective.point.device)
        if state["shapes"] != self._shapes():
            raise InputError("This optimizer's state is that of a model with other trainable parameters.")
        objective.restore(state["objective"])
        self._method = self._build(objective)
        self._method.restore(state["method"])
        self._replica.owner.restore(state["owner"])
        # The model stays as it is. The next step compares its weights with the iterate.
        objective.point.copy_(self._replica.owner.x)

    def warn(self, kind: str, message: str) -> None:
        """Once for each kind."""
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, stacklevel=5)

    def __getstate__(self) -> dict[str, Any]:
        return {"arguments": (self._model, self._settings, self._distributed), "state": self.state()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        _Run.__init__(self, *saved["arguments"])
        self.restore(saved["state"])

    def _iterate(self, objective: ClosureObjective) -> Iteration | Stop:
        method = self._method = self._method or self._build(objective)
        # A rejection also undoes the untested steps, and only without any does it return to this point.
        returns_here = not method.untested
        try:
            outcome = method.step()
        finally:
            method.iterate()
        if isinstance(outcome, Iteration) and not outcome.accepted and returns_here:
            self._require_repeatable(objective)
        return outcome

    def _require_repeatable(self, objective: ClosureObjective) -> None:
        """This takes a third call, so it is made at rejections 2, 4, 8 and so on, and while it fails."""
        self._rejections += 1
        if not self._unrepeated and (self._rejections == 1 or self._rejections.bit_count() > 1):
            return
        losses = objective.unrepeated()
        self._unrepeated = 0 if losses is None else self._unrepeated + 1
        if losses is not None and self._unrepeated >= _MOST_UNREPEATED:
            raise InputError(
                f"The closure's loss does not repeat: at the same weights it was {losses[0]:.6g} and then "
                f"{losses[1]:.6g}, so no step can be tested. Fetch the batch and draw from generators of "
                "your own outside the closure. Keep a hidden state in an attribute of the model, or update "
                "it between steps."
            )

    def _current_objective(self) -> ClosureObjective:
        """The method starts afresh if layers are frozen or unfrozen, and follows the model to a device."""
        layout = [(id(p), p.requires_grad, p.dtype, p.device) for p in self._model.parameters()]
        if self._objective is not None and layout != self._layout:
            only_moved = [entry[:3] for entry in layout] == [entry[:3] for entry in self._layout]
            self.restore(self.state() if only_moved else None)
        if self._objective is None:
            if any(
                hasattr(p, "placements") or hasattr(p, "_fsdp_flattened") for p in self._model.parameters()
            ):
                raise InputError("STRME needs whole parameters on each rank. Use DDP, and not FSDP.")
            self._objective, self._layout = ClosureObjective(self._model, self._group()), layout
        return self._objective

    def _group(self) -> Group:
        if self._distributed is False or not (self._distributed or dist.is_initialized()):
            return Group()
        return Group(dist.get_rank(), dist.get_world_size(), joined=True)

    def _build(self, objective: ClosureObjective) -> SpotChecked:
        problem = Problem(None, 0, len(objective.point), objective.structure, objective.labels)
        settings = methods.complete(
            self._settings.changed(b0=objective.rows, max_batch=objective.rows), problem
        )
        covered = penalised_ranges(self._model, settings.no_decay, warnings.warn)
        oracle = Oracle(_unasked, None, Penalty(settings.l2 or 0.0, covered=covered))
        self._replica = Replica(objective, self._group(), oracle.penalty)
        method = methods.build(settings, problem, oracle, objective.point, self._replica.tell)
        assert isinstance(method, SpotChecked)
        return method

    def _shapes(self) -> list[list[int]]:
        assert self._objective is not None
        return [list(parameter.shape) for parameter in self._objective.parameters.parameters]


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


def _unasked(request: Request[Answer], vector: Tensor) -> Answer:
    raise RuntimeError(f"A closure is reached through its owner, and cannot answer {request}.")
