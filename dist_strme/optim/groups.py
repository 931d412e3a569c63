"""Parameter groups: shorter or longer steps, and another penalty, for the parameters that a pattern names."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias

from torch import nn

from dist_strme.errors import InputError, unknown_name
from dist_strme.networks.parameters import matching, trainable, unmatched

Groups: TypeAlias = Mapping[str, Mapping[str, float]]


def checked_groups(groups: Any, model: nn.Module) -> Groups:
    groups = {} if groups is None else groups
    if not isinstance(groups, Mapping) or not all(
        isinstance(pattern, str) and isinstance(options, Mapping) for pattern, options in groups.items()
    ):
        raise InputError('groups must map patterns to options, as in {"encoder.*": {"scale": 0.1, "l2": 0}}.')
    for pattern, options in groups.items():
        if not matching(model, pattern):
            raise InputError(f"The group {unmatched(model, pattern)}")
        for name, value in options.items():
            if name not in ("scale", "l2"):
                raise unknown_name("option of a group", name, ("scale", "l2"))
            if not (isinstance(value, numbers.Real) and 0 <= value < math.inf):  # type: ignore[operator]
                raise InputError(f"The {name} of {pattern!r} must be a number of at least 0, not {value!r}.")
        if options.get("scale") == 0:
            raise InputError(f"The scale of {pattern!r} is 0. To freeze it, set requires_grad to False.")
    return {pattern: dict(options) for pattern, options in groups.items()}


def options_of(groups: Groups, model: nn.Module) -> list[dict[str, float]]:
    """For each trainable parameter. Where patterns overlap, the later one wins."""
    found: dict[int, dict[str, float]] = {id(parameter): {} for parameter in trainable(model)}
    for pattern, options in groups.items():
        for key in matching(model, pattern) & found.keys():
            found[key] |= options
    return list(found.values())
