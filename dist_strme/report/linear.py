"""A linear model's coefficients, by the names of their columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dist_strme.data.encoding import Encoding
from dist_strme.report.panels import Coefficient, Coefficients, path_of

_SHOWN = 40


def coefficients(
    model: str, weights: Mapping[str, Any], encoding: Encoding, summary: Mapping[str, Any] | None
) -> Coefficients | None:
    """The largest in size, or None if ``weights`` are not those of a linear model of this encoding."""
    table = np.asarray(weights.get("weight", 0) if model == "linear" else 0, np.float64)
    if table.ndim != 2 or table.shape[1] != encoding.features:
        return None
    names, classes, outputs = encoding.feature_names, encoding.classes or [], len(table)
    columns = [] if encoding.layout is None else encoding.layout.features()
    scales = [column.scale for column in columns for _ in range(column.width)]

    def label(name: str, output: int) -> str:
        target = classes[output] if output < len(classes) else f"output {output}"
        return name if outputs == 1 else f"{name} → {target}"

    def named(place: int) -> str:
        output, j = divmod(place, encoding.features)
        return label(names[j] if names else f"feature {j + (encoding.index_base or 0)}", output)

    flat = table.ravel()
    kept = np.flatnonzero(flat)
    largest = kept[np.argsort(-np.abs(flat[kept]), kind="stable")[:_SHOWN]].tolist()
    rows = [
        Coefficient(
            named(at), float(flat[at]), float(flat[at] / scales[at % len(scales)]) if scales else None
        )
        for at in largest
    ]
    biases = np.asarray(weights.get("bias", [])).tolist()[:_SHOWN]
    intercepts = [Coefficient(label("intercept", output), value, None) for output, value in enumerate(biases)]
    places = [
        key for key in path_of(summary).get("coefficients", {}) if key.isdecimal() and int(key) < len(flat)
    ]
    return Coefficients(intercepts, rows, len(kept), len(flat), {key: named(int(key)) for key in places})
