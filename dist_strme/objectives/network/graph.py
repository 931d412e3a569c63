"""Reads autograd's graph, to find where a forward pass multiplied by a parameter, and what its loss is."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

# Nodes that are linear in their first input.
_LINEAR = (
    *("Sum", "Mean", "Mul", "Div", "Neg", "NllLoss", "NllLoss2D"),
    *("View", "UnsafeView", "Unsqueeze", "ToCopy"),
)


def nodes(root: Any) -> Iterator[Any]:
    seen, waiting = {root}, [root]
    while waiting:
        node = waiting.pop()
        yield node
        for source, _ in node.next_functions:
            if source is not None and source not in seen:
                seen.add(source)
                waiting.append(source)


def parameter(node: Any) -> Tensor | None:
    """The leaf whose gradient this node collects, perhaps through autocast's copy in a narrower type."""
    if node is not None and node.name() == "ToCopyBackward0":
        node = node.next_functions[0][0]
    return getattr(node, "variable", None)


def linear_weight(node: Any) -> Tensor | None:
    """W, if the node is that of inputs·Wᵀ for a parameter W."""
    source = _right_factor(node)
    return parameter(source.next_functions[0][0]) if source is not None and _transposes(source) else None


def untransposed_weight(node: Any) -> Tensor | None:
    """W, if the node is that of inputs·W for a parameter W, as in GPT-2."""
    return parameter(_right_factor(node))


def _right_factor(node: Any) -> Any:
    return node.next_functions[-1][0] if node.name() in ("AddmmBackward0", "MmBackward0") else None


def sole_log_softmax(node: Any) -> Any:
    """The node of log-probabilities, if the value of ``node`` is linear in them and depends on no more."""
    while node is not None and node.name().partition("Backward")[0] in _LINEAR:
        node, *others = (source for source, _ in node.next_functions)
        if any(other is not None for other in others):
            return None
    return node if node is not None and node.name() == "LogSoftmaxBackward0" else None


def signed(dimension: int) -> int:
    """Torch saves a negative dimension as an unsigned number."""
    return dimension - (1 << 64) if dimension >> 63 > 0 else dimension


def _transposes(node: Any) -> bool:
    """Of a matrix. Torch has three nodes for it. Only a dimension's parity counts, so its sign does not."""
    if node.name() == "PermuteBackward0":
        return bool(node._saved_dims[0] % 2)
    if node.name() == "TransposeBackward0":
        return bool((node._saved_dim0 + node._saved_dim1) % 2)
    return bool(node.name() == "TBackward0")
