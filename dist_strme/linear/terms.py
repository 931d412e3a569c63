"""Each feature's penalty factor and bounds, from settings that give them by position or by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dist_strme.errors import InputError, unknown_name
from dist_strme.settings import PER_FEATURE, checked_per_feature
from dist_strme.trust_region.problem import plain_terms


def feature_terms(
    given: Any, features: int, names: Sequence[str] | None, columns: Mapping[str, int] | None
) -> NDArray[np.float64] | None:
    """Build ``LinearShape.terms`` from the attributes of settings or of an estimator.

    Args:
        names: The features' names, if they have any.
        columns: The name of each column of a table, in order, with the number of features that it becomes.
    """
    values = {name: getattr(given, name) for name in PER_FEATURE}
    if given.positive not in (True, False):
        raise InputError(f"positive must be true or false, not {given.positive!r}.")
    if not given.positive and all(value is None for value in values.values()):
        return None
    terms = np.stack([_expanded(*item, features, names or (), columns or {}) for item in values.items()])
    if given.positive:
        terms[1].clip(min=0, out=terms[1])
    if (crossed := terms[1] > terms[2]).any():
        j = int(crossed.argmax())
        raise InputError(
            f"The bounds of {repr(names[j]) if names else f'feature {j}'} are crossed: the lower is "
            f"{terms[1, j]:g}{' with positive' * bool(given.positive)}, and the upper is {terms[2, j]:g}."
        )
    return None if np.array_equal(terms, plain_terms(features)) else terms


def _expanded(
    setting: str, value: Any, features: int, names: Sequence[str], columns: Mapping[str, int]
) -> NDArray[np.float64]:
    value = PER_FEATURE[setting] if value is None else checked_per_feature(setting, value)
    if not isinstance(value, tuple):
        return np.full(features, float(value))
    widths = list(columns.values())
    if value and "=" not in str(value[0]):
        if len(value) not in (features, len(widths)):
            also = f" from {len(widths):,} columns" if 0 < len(widths) != features else ""
            raise InputError(
                f"{setting} has length {len(value):,}, but the data has {features:,} features{also}."
            )
        return np.array(value, float).repeat(1 if len(value) == features else widths)
    if not value or not names:
        fault = "names columns, but the data's columns have no names" if value else "is empty"
        raise InputError(f"{setting} {fault}. Give a number for each of the {features:,} features.")
    ends = np.cumsum(widths, dtype=int).tolist()
    places = {name: (j, j + 1) for j, name in enumerate(names)}
    places |= {name: (end - width, end) for (name, width), end in zip(columns.items(), ends, strict=True)}
    result = np.full(features, PER_FEATURE[setting])
    # A value given for one level of a categorical column overrides the value given for the whole column.
    for name, _, number in sorted(
        (item.rpartition("=") for item in value), key=lambda p: p[0] not in columns
    ):
        if name not in places:
            raise unknown_name(f"column in {setting}", name, places)
        result[slice(*places[name])] = float(number)
    return result
