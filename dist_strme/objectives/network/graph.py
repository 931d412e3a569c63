"""Reads autograd's graph, to find where a forward pass multiplied by a parameter."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor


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
    if node.name() not in ("AddmmBackward0", "MmBackward0"):
        return None
    source = node.next_functions[-1][0]
    return parameter(source.next_functions[0][0]) if source is not None and _transposes(source) else None


def _transposes(node: Any) -> bool:
    """Of a matrix. Torch has three nodes for it, and saves a negative dimension as an unsigned number."""
    if node.name() == "PermuteBackward0":
        return bool(node._saved_dims[0] % 2)
    if node.name() == "TransposeBackward0":
        return bool((node._saved_dim0 + node._saved_dim1) % 2)
    return bool(node.name() == "TBackward0")
