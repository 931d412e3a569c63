"""A ``transformers.Trainer`` that trains with STRME."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from dist_strme.errors import InputError
from dist_strme.frameworks import is_from
from dist_strme.optim import STRME
from dist_strme.optim.closure import Closure

try:
    from transformers import Trainer, TrainerCallback
except ImportError as error:
    raise ImportError("STRMETrainer needs: pip install transformers accelerate") from error

__all__ = ["STRMETrainer", "with_strme"]

# A dict that is larger than this holds data rather than counters.
_MOST_COUNTERS = 1000


class STRMETrainer(Trainer):
    """Takes the arguments of ``transformers.Trainer``. Evaluation and saving get the averaged weights.

    The learning rate, its schedule, ``optim`` and ``max_grad_norm`` have no effect.

    Args:
        strme: Settings of ``optim.STRME``, such as ``{"l2": 1e-5}``.
    """

    optimizer: Any

    def __init__(self, *args: Any, strme: dict[str, Any] | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.optimizer is not None or self.lr_scheduler is not None or self.optimizer_cls_and_kwargs:
            raise InputError("STRMETrainer makes its own optimizer. Pass settings as strme={...}.")
        if self.args.fp16:
            raise InputError("STRME cannot use the gradient scaling of fp16. Set bf16=True.")
        if self.is_deepspeed_enabled or (self.is_fsdp_enabled and not self.accelerator.is_fsdp2):
            raise InputError('STRME shards only with FSDP2. Use DDP, or fsdp_config={"version": 2}.')
        if self.args.weight_decay:
            warnings.warn('weight_decay has no effect on STRME. Pass strme={"shrinkage": ...}.', stacklevel=2)
        self._settings = strme or {}
        self._strme: STRME | None = None
        self._batches: list[Any] = []
        self.add_callback(_LoadAverage(self))

    def create_optimizer(self, model: nn.Module | None = None) -> torch.optim.Optimizer:
        if self.optimizer is None:
            self.optimizer = self._strme = _SteppedEarlier(self._trained(), **self._settings)
        self._batches = []
        return self.optimizer

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        """Collect an accumulation's batches, and make the step with the last: a trial needs them all."""
        self._batches.append(inputs)
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        (batches, self._batches), backward = (self._batches, []), super().training_step

        calls = 0

        def closure() -> Tensor:
            nonlocal calls
            calls += 1
            # A subclass may count tokens and metrics as it computes its loss. A trial's must not count.
            with _changes_undone(self) if calls > 1 else contextlib.nullcontext():
                return total_loss()

        def total_loss() -> Tensor:
            losses = []
            for batch in batches:
                with contextlib.nullcontext() if batch is inputs else self.accelerator.no_sync(model):
                    # A copy, because label smoothing takes the labels out.
                    losses.append(backward(model, dict(batch), *args, **kwargs))
            return torch.stack(losses).sum()

        assert self._strme is not None
        return self._strme.step(closure)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """``mu`` takes the place of ``learning_rate``, and ``grad_norm`` is in the method's metric."""
        if logs.pop("learning_rate", None) is not None and self._strme and (last := self._strme.last):
            logs |= {"grad_norm": last.gradient_norm, "mu": last.mu or 0.0}
        super().log(logs, *args, **kwargs)

    def _trained(self) -> nn.Module:
        """The model, with its losses if they have parameters of their own, as in sentence-transformers."""
        given = getattr(self, "loss", None)
        losses = [*(given.values() if isinstance(given, dict) else [given]), self.compute_loss_func]
        modules = [loss for loss in losses if isinstance(loss, nn.Module)]
        known = set(map(id, self.model.parameters()))
        own = [
            f"{type(loss).__name__}.{name}"
            for loss in modules
            for name, parameter in loss.named_parameters()
            if parameter.requires_grad and id(parameter) not in known
        ]
        if own and self.args.world_size > 1:
            warnings.warn(
                f"These parameters are not trained, since DDP averages only the model's gradients: "
                f"{', '.join(own)}. Make them a part of the model, or train in one process.",
                stacklevel=2,
            )
            return self.model
        return nn.ModuleList([self.model, *modules]) if own else self.model


@functools.cache
def with_strme(trainer: type) -> type[STRMETrainer]:
    """A subclass of this ``Trainer`` that trains with STRME, as in ``with_strme(SFTTrainer)(model, ...)``.

    It takes the arguments of ``trainer``, and ``strme`` as ``STRMETrainer`` does.
    """
    if not (isinstance(trainer, type) and issubclass(trainer, Trainer)):
        raise InputError(f"with_strme takes a subclass of transformers.Trainer, not {trainer!r}.")
    if issubclass(trainer, STRMETrainer):
        return trainer
    if trainer is Trainer:
        return STRMETrainer
    return type(f"STRME{trainer.__name__}", (STRMETrainer, trainer), {"__module__": __name__})


@contextlib.contextmanager
def _changes_undone(owner: object) -> Iterator[None]:
    """Undoes assignments, appends to lists and sums in place, also in nested dicts and in torchmetrics."""
    seen: set[int] = set()

    def restore(place: dict[Any, Any], contents: dict[Any, Any]) -> None:
        for key in place.keys() - contents.keys():
            del place[key]
        dict.update(place, contents)

    def watch(value: Any) -> None:
        if id(value) in seen:
            return
        seen.add(id(value))
        if isinstance(value, dict) and len(value) <= _MOST_COUNTERS:
            undo.callback(restore, value, dict(value))
            for item in value.values():
                watch(item)
        elif isinstance(value, list):
            undo.callback(value.__delitem__, slice(len(value), None))
        elif type(value) is Tensor and value.numel() <= _MOST_COUNTERS and not value.requires_grad:
            undo.callback(setattr, value, "data", value.clone())
        elif is_from(value, "torchmetrics", "Metric"):
            watch(vars(value))

    with contextlib.ExitStack() as undo:
        watch(vars(owner))
        yield


class _SteppedEarlier(STRME):
    """The Trainer's own call of ``step`` has no closure, and comes after ``training_step`` has made it."""

    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        # The Trainer's scheduler is not the user's choice, so its changes of the rate get no warning.
        if closure is not None:
            return self._run.step(closure)
        self._is_asked_for_state()
        return None


class _LoadAverage(TrainerCallback):
    def __init__(self, trainer: STRMETrainer) -> None:
        self._trainer = trainer

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if control.should_evaluate or control.should_save or control.should_training_stop:
            self.on_epoch_end()

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        assert self._trainer._strme is not None
        self._trainer._strme.load_average()
