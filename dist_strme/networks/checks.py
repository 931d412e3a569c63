"""Finds out on a few rows whether a model can be trained on the data."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dist_strme import nested
from dist_strme.data.seeding import generators_restored
from dist_strme.errors import InputError
from dist_strme.frameworks import IGNORED
from dist_strme.loaders.rows import Batch, Rows
from dist_strme.loaders.whole_batches import WholeBatches
from dist_strme.networks.batch_norm import at_least_two
from dist_strme.networks.carried import CarriedState
from dist_strme.networks.forward import call, modes_kept, set_evaluation_mode
from dist_strme.networks.losses import Loss, LossSpec, make_loss
from dist_strme.networks.micro_batches import is_out_of_memory
from dist_strme.networks.own_loss import OwnLoss
from dist_strme.networks.parameters import trainable
from dist_strme.networks.precision import Arithmetic, Call, bfloat16_tensors

# Two ways of computing one loss may differ by this share.
_SAME_LOSS = 1e-5


def first_rows(rows: Rows) -> Batch | None:
    """Two or three to try the model on, since ``squeeze()`` and BatchNorm fail on one. None if no rows."""
    batch = rows.head() if isinstance(rows, WholeBatches) else next(iter(rows.everything(3)), None)
    return batch if batch is None or batch.collated is not None else at_least_two(batch)


def labels_in_a_row(batch: Batch, counted: float | None) -> float:
    """``counted`` is in class weights, which say nothing of the labels' number where a row has one."""
    targets = batch.targets
    if isinstance(targets, Tensor) and targets.numel() == len(batch):
        return 1.0
    if counted is None and isinstance(targets, Tensor) and not targets.is_floating_point():
        counted = float((targets != IGNORED).sum()) / len(batch)
    return max(counted or 1.0, 1.0)


def check(
    module: nn.Module, loss: LossSpec, batch: Any, classes: int | None, fast: Arithmetic, plain: Arithmetic
) -> list[str]:
    """Try the model in the run's arithmetic, and a bfloat16 base in float32 too. Returns warnings."""
    with fast.products():
        if isinstance(loss, OwnLoss):
            warnings = check_own_loss(module, loss, batch, fast.call)
        else:
            warnings = check_model(module, loss, batch.inputs, batch.targets, classes, fast.applied(call))
    if bfloat16_tensors(module):
        _check_float32(module, make_loss(loss, classes), batch, plain)
    return warnings


def check_model(
    module: nn.Module, loss: LossSpec, inputs: Any, targets: Any, classes: int | None, call: Call = call
) -> list[str]:
    """Raise ``InputError`` unless the module takes these rows and its loss depends on its parameters.

    Lazy layers get their shapes; otherwise the module and the global random state are left as they are.

    Returns:
        Warnings about what may be a mistake.
    """
    found = nested.tensors(targets) or nested.tensors(inputs)
    if not found:
        raise InputError(f"A batch must hold tensors, not {type(inputs).__name__}.")
    if loss == "logistic" and (classes or 2) == 2 and not bool(((targets >= 0) & (targets <= 1)).all()):
        raise InputError(f"The logistic loss needs labels from 0 to 1, not {targets.unique()[:5].tolist()}.")
    batch = Batch(nested.mapped(torch.clone, inputs), targets, None, np.arange(len(found[0])))
    with modes_kept(module), generators_restored(), torch.enable_grad():
        module.eval()
        try:
            with (carried := CarriedState(module)).first_call(), generators_restored():
                outputs = call(module, batch.inputs)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise InputError(
                f"The model fails on {len(batch)} rows of the data, of shape {nested.shapes(inputs)}. "
                f"{type(error).__name__}: {error}"
            ) from error
        trainable(module)
        try:
            terms = make_loss(loss, classes).terms(outputs, batch)
        except Exception as error:
            if isinstance(error, InputError) or is_out_of_memory(error):
                raise
            labels = "no labels" if targets is None else f"labels of shape {nested.shapes(targets)}"
            raise InputError(
                f"The loss fails on the model's output of shape {nested.shapes(outputs)} and {labels}. "
                f"{type(error).__name__}: {error}"
            ) from error
        warnings = list(_doubts(module, loss, outputs, targets, terms))
        warnings += _state_doubts(carried, outputs, lambda: call(module, nested.mapped(torch.clone, inputs)))
    _require_gradient(terms)
    if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss) and outputs.shape[1] < (classes or 0):
        raise InputError(
            f"The model's output of shape {tuple(outputs.shape)} does not fit the labels, "
            f"which have {classes} classes."
        )
    return warnings


def check_own_loss(module: nn.Module, loss: OwnLoss, batch: Batch, call: Call) -> list[str]:
    """As ``check_model``. It also sets the loss's ``differentiates`` and ``needs_training_mode``.

    It turns ``skips_unlabelled`` off if that would change the loss.
    """

    def evaluated() -> Tensor:
        set_evaluation_mode(module, loss.needs_training_mode)
        return call(module, nested.mapped(torch.clone, loss.given(batch))).value

    def in_either_mode() -> Tensor:
        try:
            return evaluated()
        except Exception as error:
            if is_out_of_memory(error) or loss.needs_training_mode:
                raise
        loss.needs_training_mode = True
        return evaluated()

    may_skip, loss.skips_unlabelled = loss.skips_unlabelled, False
    with modes_kept(module), generators_restored(), torch.enable_grad():
        try:
            with (carried := CarriedState(module)).first_call(), generators_restored():
                value = in_either_mode()
        except Exception as error:
            if isinstance(error, InputError) or is_out_of_memory(error):
                raise
            raise InputError(
                f"{loss.name} fails on {len(batch)} rows of the data, of shape "
                f"{nested.shapes(loss.given(batch))}. {type(error).__name__}: {error}"
            ) from error
        trainable(module)
        _require_gradient(value)
        try:
            with torch.no_grad():
                evaluated()
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            loss.differentiates = True
        remembers = _state_doubts(carried, value, evaluated)
        if may_skip:
            # The model's own loss may hold more than the cross-entropy, as that of a mixture of experts can.
            loss.skips_unlabelled, same = True, False
            with suppress(Exception), torch.no_grad():
                same = math.isclose(evaluated(), value.detach(), rel_tol=_SAME_LOSS)
            loss.skips_unlabelled = same
    return [*loss.doubts(batch), *_doubts(module, loss, None, None, value), *remembers]


def _check_float32(module: nn.Module, loss: Loss, batch: Any, plain: Arithmetic) -> None:
    """Raise ``InputError`` unless a bfloat16 base can compute in float32, as a short step's test needs."""
    with modes_kept(module), generators_restored(), torch.no_grad():
        set_evaluation_mode(module, loss.needs_training_mode)
        try:
            plain.call(module, nested.mapped(torch.clone, loss.given(batch)))
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise InputError(f"The model fails in float32. {type(error).__name__}: {error}") from error


def _require_gradient(loss: Tensor) -> None:
    if not loss.requires_grad:
        raise InputError(
            "The loss does not depend on any trainable parameter. "
            "Look for detach(), no_grad() or argmax() in the model and the loss."
        )


def _state_doubts(carried: CarriedState, first: Any, evaluate: Callable[[], Any]) -> list[str]:
    """For a model whose attributes changed in a call. A cache or a counter leaves its outputs as they are."""
    if not carried.changed:
        return []
    pairs = zip(nested.tensors(first)[:1], nested.tensors(evaluate()), strict=False)
    if all(a.shape == b.shape and torch.allclose(a, b, 1e-5, 1e-7, equal_nan=True) for a, b in pairs):
        return []
    return [
        "The model carries a state from one call to the next, but fit evaluates rows several times and in "
        "its own order, so it may learn little. Reset the state in forward, or train with "
        "dist_strme.optim.STRME in a loop of your own."
    ]


def _doubts(module: nn.Module, loss: LossSpec, outputs: Any, targets: Any, terms: Tensor) -> Iterator[str]:
    if isinstance(loss, nn.Module):
        own = set(module.parameters())
        if names := [name for name, p in loss.named_parameters() if p.requires_grad and p not in own]:
            yield f"The loss's parameter {names[0]!r} is not trained. Move it into the model, or freeze it."
    if loss == "cross-entropy" and _has_two_readings(outputs, targets):
        yield (
            f"The output has shape {tuple(outputs.shape)}, so the classes could be its second or its last "
            "dimension. The second is used, as in torch. If they are last, return output.movedim(-1, 1)."
        )
    if callable(loss) and _broadcasts(loss, outputs, targets):
        yield (
            f"The loss compares each output with every row's label, as shapes {tuple(outputs.shape)} and "
            f"{tuple(targets.shape)} broadcast. Give both one shape, or the model will learn a constant."
        )


def _has_two_readings(outputs: Any, targets: Any) -> bool:
    """As for a language model whose vocabulary is as large as its context."""
    if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)) or outputs.ndim < 3:
        return False
    is_last_in_memory = outputs.stride(-1) == 1
    return is_last_in_memory and outputs.shape[:-1] == targets.shape and len(set(outputs.shape[1:])) == 1


def _broadcasts(loss: LossSpec, outputs: Any, targets: Any) -> bool:
    """Whether a column meets a vector, and the loss minds the labels but not which row has which."""
    if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)) or outputs.shape == targets.shape:
        return False
    if not outputs.numel() == targets.numel() == len(targets):
        return False
    scores, labels = (
        torch.linspace(0.1, 0.5, len(targets)).to(outputs),
        torch.arange(len(targets)).clamp(max=1),
    )
    try:
        straight, swapped, other = (
            float(make_loss(loss, None).terms(scores.view(outputs.shape), _batch(each, targets)).sum())
            for each in (labels, labels.flip(0), labels * 0)
        )
    except Exception:  # The made-up values are not for this loss, which has just worked on real ones.
        return False
    return math.isclose(straight, swapped, rel_tol=1e-5) and not math.isclose(straight, other, rel_tol=1e-3)


def _batch(labels: Tensor, like: Tensor) -> Batch:
    return Batch(None, labels.to(like).view(like.shape), None, np.arange(len(like)))
