"""A generated insurance portfolio as a data frame, and the scorer of its Tweedie model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.linear.problems import L2, Problem, zipf

POWER = 1.5
# The number of levels of each categorical column.
LEVELS = {"claims": (2, 6, 11, 22, 50, 100), "claims-postcodes": (2, 6, 11, 22, 50, 2000)}
_NUMBERS = {"age": (45, 14), "vehicle_age": (7, 5), "log_density": (6, 2), "bonus": (60, 15)}


@dataclass
class Claims(Problem):
    """Half the weighted mean deviance + (L2 / 2)·‖w‖², with an intercept, which is the first coefficient."""

    exposure: Any = None

    @property
    def nbytes(self) -> int:
        return int(self.X.memory_usage().sum())

    def miniature(self) -> "Claims":
        return replace(self, X=self.X[:5000], y=self.y[:5000], exposure=self.exposure[:5000])

    def fitted(self, model: Any) -> np.ndarray:
        model.fit(self.X, self.y, sample_weight=self.exposure)
        return np.r_[model.intercept_, model.coef_]

    def score(self, coefficients: np.ndarray) -> tuple[float, float]:
        """The objective, and twice the decrease that an exact Newton step predicts."""
        rows, y, shares = len(self.y), self.y, self.exposure / self.exposure.sum()
        parts = [scipy.sparse.csr_array(np.c_[np.ones(rows), self.X[list(_NUMBERS)]])]
        for _, column in self.X.select_dtypes("category").items():
            entries = np.ones(rows), column.cat.codes.to_numpy(np.int32), np.arange(rows + 1)
            parts.append(scipy.sparse.csr_array(entries, (rows, len(column.cat.categories))))
        design, ridge = scipy.sparse.hstack(parts, "csr"), np.r_[0, np.full(len(coefficients) - 1, L2)]
        margins, rise, fall = design @ coefficients, 2 - POWER, POWER - 1
        rising, falling = np.exp(rise * margins), y * np.exp(-fall * margins)
        loss = shares @ (rising / rise + falling / fall - y**rise / (rise * fall))
        gradient = design.T @ (shares * (rising - falling)) + ridge * coefficients
        hessian = design.T @ (design * (shares * (rise * rising + fall * falling))[:, None])
        step = np.linalg.solve(hessian.toarray() + np.diag(ridge), gradient)
        return loss + ridge @ coefficients**2 / 2, gradient @ step


def generated(name: str, shrink: int) -> Claims:
    """Unscaled numbers, levels with Zipf frequencies, and a claim in about one row of twenty."""
    import pandas as pd

    rng, rows = np.random.default_rng(0), 1_000_000 // shrink
    values = rng.standard_normal((len(_NUMBERS), rows))
    columns = {
        key: mean + size * own for (key, (mean, size)), own in zip(_NUMBERS.items(), values, strict=True)
    }
    margins = rng.normal(0, 0.2, len(values)) @ values
    for at, count in enumerate(LEVELS[name]):
        codes = zipf(rng, count, (rows, 1))[:, 0]
        columns[f"factor{at}"] = pd.Categorical.from_codes(codes, [f"level{j}" for j in range(count)])
        margins += rng.normal(0, 0.25, count)[codes]
    exposure = rng.uniform(0.05, 1, rows)
    amounts = rng.gamma(1.5 * rng.poisson(0.08 * exposure * np.exp(margins)), 1000)
    return Claims(pd.DataFrame(columns), amounts / exposure, exposure=exposure)
