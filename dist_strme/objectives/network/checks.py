"""Finds out on a few rows whether a model can be trained on the data."""

from typing import Any

import numpy as np
import torch
from torch import nn

from dist_strme.errors import InputError
from dist_strme.objectives.network import nested
from dist_strme.objectives.network.forward import call, modes_kept
from dist_strme.objectives.network.losses import LossSpec, make_loss
from dist_strme.objectives.network.parameters import trainable
from dist_strme.objectives.rows import Batch


def check_model(module: nn.Module, loss: LossSpec, inputs: Any, targets: Any, classes: int | None) -> None:
    """Raise ``InputError`` unless the module takes these rows and its loss depends on its parameters.

    Lazy layers get their shapes; otherwise the module and the global random state are left as they are.
    """
    found = nested.tensors(targets) or nested.tensors(inputs)
    if not found:
        raise InputError(f"A batch must hold tensors, not {type(inputs).__name__}.")
    batch = Batch(nested.mapped(torch.clone, inputs), targets, None, np.arange(len(found[0])))
    with modes_kept(module), torch.random.fork_rng(devices=[]), torch.enable_grad():
        module.eval()
        try:
            outputs = call(module, batch.inputs)
        except Exception as error:
            raise InputError(
                f"The model fails on {len(batch)} rows of the data, of shape {nested.shapes(inputs)}. "
                f"{type(error).__name__}: {error}"
            ) from error
        trainable(module)
        try:
            terms = make_loss(loss, classes).terms(outputs, batch)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The loss fails on the model's output of shape {nested.shapes(outputs)} and labels of shape "
                f"{nested.shapes(targets)}. {type(error).__name__}: {error}"
            ) from error
    if not terms.requires_grad:
        raise InputError(
            "The loss does not depend on any trainable parameter. "
            "Look for detach(), no_grad() or argmax() in the model and the loss."
        )
    if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss) and outputs.shape[1] < (classes or 0):
        raise InputError(
            f"The model's output of shape {tuple(outputs.shape)} does not fit the labels, "
            f"which have {classes} classes."
        )
