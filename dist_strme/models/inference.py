"""Runs a trained model on rows."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from dist_strme import nested
from dist_strme.errors import InputError
from dist_strme.loaders.matrices import as_tensor
from dist_strme.networks.forward import call, modes_kept
from dist_strme.networks.losses import with_rows

_MOST_ROWS = 1024
_MOST_VALUES = 1 << 22


def outputs_of(model: nn.Module, features: Any) -> NDArray[Any]:
    """For an array, a CSR matrix or a collated batch. The model's modes are left as they are."""
    like = next(parameter for parameter in model.parameters() if parameter.is_floating_point())
    sparse = scipy.sparse.issparse(features)
    if isinstance(model, nn.Linear) and (sparse or isinstance(features, np.ndarray)):
        rows = features if sparse else features.reshape(len(features), -1)
        margins = rows @ _as_array(model.weight).T
        return margins if model.bias is None else margins + _as_array(model.bias)

    blocks = [features]
    if sparse or isinstance(features, np.ndarray):
        most = min(max(_MOST_VALUES // int(np.prod(features.shape[1:])), 1), _MOST_ROWS)
        parts = (features[start : start + most] for start in range(0, features.shape[0], most))
        blocks = (as_tensor(part.toarray() if sparse else part) for part in parts)  # type: ignore[assignment]

    def placed(values: Tensor) -> Tensor:
        return values.to(like.device, like.dtype if values.is_floating_point() else None, copy=True)

    with modes_kept(model), torch.no_grad():
        model.eval()
        outputs = [_by_rows(model, nested.mapped(placed, block), like.dtype) for block in blocks]
    return _as_array(torch.cat(outputs))


def _as_array(values: Tensor) -> NDArray[Any]:
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _by_rows(model: nn.Module, inputs: Any, dtype: torch.dtype) -> Tensor:
    outputs = _called(model, inputs, dtype)
    outputs = (
        outputs.get("logits", outputs) if isinstance(outputs, dict) else getattr(outputs, "logits", outputs)
    )
    if not isinstance(outputs, Tensor):
        raise InputError(f"predict needs a model that returns a tensor, not a {type(outputs).__name__}.")
    return with_rows(outputs, max((len(each) for each in nested.tensors(inputs)[:1]), default=0))


def _called(model: nn.Module, inputs: Any, dtype: torch.dtype) -> Any:
    """As in training, whole numbers are offered as they are and then as floating-point numbers."""
    try:
        return call(model, inputs)
    except RuntimeError:
        if not isinstance(inputs, Tensor) or inputs.is_floating_point():
            raise
        return call(model, inputs.to(dtype))
