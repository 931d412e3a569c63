"""The method of ``fit`` as a ``torch.optim.Optimizer``, for a training loop of your own."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.group import Group
from dist_strme.objectives.network.closure import Closure, ClosureObjective
from dist_strme.objectives.network.parameters import penalised_ranges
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
            raise InputError("STRME takes the model itself, as in STRME(model), and not its parameters.")
        checked = Settings.from_mapping(settings | {"method": methods.AUTO_NETWORK})
        if others := sorted(settings.keys() - set(_SETTINGS)):
            raise InputError(f"{others[0]} is a setting of fit. STRME takes only: {', '.join(_SETTINGS)}.")
        super().__init__(model.parameters(), {})
        # One object, because Lightning calls these methods on a wrapper that has attributes of its own.
        self._run = _Run(model, checked, distributed)

    @property
    def last(self) -> Iteration | None:
        """The last step's ``loss``, ``gradient_norm``, ``accepted``, ``radius``, ``mu`` and ``ratio``."""
        return self._run.last

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Make one iteration, and return the closure's result from before it.

        Args:
            closure: Computes the mean loss of one batch, calls its ``backward()`` and returns it, as for
                ``torch.optim.LBFGS``. To test a step it is called a second time, with the same random
                numbers and with its backward pass skipped.
        """
        if closure is None:
            raise InputError(
                "STRME tests its steps, so step needs a closure that computes the loss, calls backward() and "
                "returns the loss. With transformers, use dist_strme.huggingface.STRMETrainer. "
                "Float16 gradient scaling passes no closure: use bfloat16."
            )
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

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise InputError(
                "STRME trains the parameters of its model that require a gradient, in one group."
            )
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_run": self._run}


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
        self.last: Iteration | None = None

    def step(self, closure: Closure) -> Any:
        objective = self._current_objective()
        self.load(average=False)
        device = objective.point.device.type
        cast = {"dtype": torch.get_autocast_dtype(device), "enabled": torch.is_autocast_enabled(device)}

        def as_called() -> Any:
            with torch.enable_grad(), torch.autocast(device, **cast):  # type: ignore[arg-type]
                return closure()

        # The method's own products stay in float32, even if the loop has autocast on.
        with torch.no_grad(), torch.autocast(device, enabled=False), objective.serving(as_called):
            method = self._method = self._method or self._build(objective)
            try:
                outcome = method.step()
            finally:
                method.iterate()
            result = objective.result
        if isinstance(outcome, Iteration):
            self.last = outcome
        elif isinstance(outcome, Stop):
            self._warn(outcome.reason, f"STRME made no step, since {outcome.message}.")
            if result is None:
                result = as_called()
        return result

    def load(self, average: bool) -> None:
        """Weights that the user has changed since, as by clamping, become the method's iterate."""
        objective, method = self._objective, self._method
        if objective is None:
            return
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

    def __getstate__(self) -> dict[str, Any]:
        return {"arguments": (self._model, self._settings, self._distributed), "state": self.state()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        _Run.__init__(self, *saved["arguments"])
        self.restore(saved["state"])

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

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, stacklevel=5)


def _unasked(request: Request[Answer], vector: Tensor) -> Answer:
    raise RuntimeError(f"A closure is reached through its owner, and cannot answer {request}.")
