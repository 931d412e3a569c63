"""Ridge, Poisson and elastic-net regression."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from dist_strme.data.memory import without_tensor
from dist_strme.errors import unknown_name
from dist_strme.estimators.base import (
    Array,
    Data,
    LinearEstimator,
    checked_strength,
    checked_weights,
    split_penalty,
)
from dist_strme.result import Result

_LOSSES = ("squared", "poisson")


class LinearRegressor(RegressorMixin, LinearEstimator):
    """With one target or several."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: Any) -> Array:
        return self._margins(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², the share of the variance that the model explains."""
        return super().score(X, without_tensor(y, "y"), without_tensor(sample_weight, "sample_weight"))

    def _data(self, X: Any, y: Any, sample_weight: Any, loss: str = "squared") -> Data:
        X, y = self._validated(X, y, multi_output=True, y_numeric=True)
        return Data(X, y, checked_weights(sample_weight, y.shape[0]), loss, 1 if y.ndim == 1 else y.shape[1])

    def _finish(self, result: Result, data: Data) -> Self:
        coefficients, intercepts = self._adopt(result)
        self.coef_ = coefficients[0] if data.outputs == 1 else coefficients
        self.intercept_ = float(intercepts[0]) if data.y.ndim == 1 else intercepts
        self.n_iter_ = self._iterations(result)
        return self


class STRMERegressor(LinearRegressor):
    """Minimises Σ weight·(y − Xw)² + alpha·‖w‖², as scikit-learn's ``Ridge`` does.

    With ``loss="poisson"`` it minimises the deviance + alpha·‖w‖², with a log link. That is
    ``PoissonRegressor`` with its alpha set to this one over the sum of the weights. ``score`` is always R².
    The other parameters are those of ``STRMEClassifier``.

    Attributes:
        coef_: (features,), or (targets, features) if y has several columns.
        summary_: The run's summary, as ``dist-strme train --json`` prints it.
    """

    alpha: float
    loss: str

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        penalty_factors: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        positive: bool = False,
        loss: str = "squared",
        tol: float = 1e-7,
        workers: int | None = None,
        max_iter: int = 1000,
        warm_start: bool = False,
        address: str | None = None,
        device: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
        out: Any = None,
    ) -> None:
        self._keep(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        penalty = checked_strength("alpha", self.alpha, zero=True)
        if self.loss not in _LOSSES:
            raise unknown_name("loss", self.loss, _LOSSES)
        data = self._data(X, y, sample_weight, self.loss)
        return self._finish(self._solve(data, l2=penalty / data.total_weight), data)

    def predict(self, X: Any) -> Array:
        margins = self._margins(X)
        return np.exp(margins) if self.loss == "poisson" else margins


class STRMEElasticNet(LinearRegressor):
    """Minimises ½·mean (y − Xw)² + alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)·‖w‖²/2, as ``ElasticNet`` does.

    ``l1_ratio=1`` is the lasso. The other parameters and the attributes are those of ``STRMERegressor``.
    """

    alpha: float
    l1_ratio: float

    def __init__(
        self,
        alpha: float = 1.0,
        l1_ratio: float = 0.5,
        *,
        fit_intercept: bool = True,
        penalty_factors: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        positive: bool = False,
        tol: float = 1e-7,
        max_iter: int = 1000,
        warm_start: bool = False,
        workers: int | None = None,
        address: str | None = None,
        device: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
        out: Any = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        penalty = split_penalty(checked_strength("alpha", self.alpha, zero=True), self.l1_ratio)
        data = self._data(X, y, sample_weight)
        return self._finish(self._solve(data, **penalty), data)
