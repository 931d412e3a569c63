"""Logistic and softmax regression."""

from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from dist_strme.errors import InputError
from dist_strme.estimators.base import (
    Array,
    Data,
    LinearEstimator,
    checked_strength,
    checked_weights,
    split_penalty,
)
from dist_strme.result import Result


class STRMEClassifier(ClassifierMixin, LinearEstimator):
    """Minimises C·Σ weight·log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖²/2, as ``LogisticRegression`` does.

    More than two classes are fitted by softmax. The features need no scaling. In a data frame, a categorical
    or text column becomes a feature for each of its levels.

    Args:
        C: The inverse of the penalty's strength; ``math.inf`` for no penalty.
        l1_ratio: The share of L1, which sets coefficients to exactly 0.
        penalty_factors: Multiply the penalty of each feature; 0 leaves it unpenalised. One number, one for
            each feature or for each column of a frame, or a dict of some by name.
        lower_bounds: The least values of the coefficients, in the same forms.
        upper_bounds: Their greatest values, in the same forms.
        positive: Keep the coefficients at 0 or above.
        tol: The relative Newton decrement to stop at. The objective's relative gap ends at about tol².
        class_weight: None, ``balanced``, or a weight for each label.
        workers: The number of Ray actors, on the cluster at ``address`` if that is given. With None the
            fit runs in this process.
        warm_start: Start from the last fit.
        random_state: The seed of the samples. It changes the path, and not the optimum.
        out: A run folder to write.

    Attributes:
        coef_: (1, features) for two classes, else (classes, features).
        feature_names_: One for each column of ``coef_``.
        n_iter_: The number of iterations, as an array of one value.
        summary_: The run's summary, as ``dist-strme train --json`` prints it.
    """

    C: float
    # Also for an estimator that was pickled before there was one.
    l1_ratio: float = 0.0
    class_weight: Any

    def __init__(
        self,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        *,
        fit_intercept: bool = True,
        penalty_factors: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        positive: bool = False,
        tol: float = 1e-7,
        class_weight: Any = None,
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        penalty = 1 / checked_strength("C", self.C, zero=False)
        data, classes, _ = self._data(X, y, sample_weight)
        self._finish(self._solve(data, **split_penalty(penalty / data.total_weight, self.l1_ratio)), classes)
        return self

    def _data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Data, Array, Array | None]:
        """Also the classes, and their weights."""
        X, y = self._validated(X, y)
        classes, indices = _encoded(y)
        weights, shares = checked_weights(sample_weight, len(y)), None
        if self.class_weight is not None:
            # A class with no weight cannot be balanced, and stays without.
            with np.errstate(divide="ignore"):
                shares = compute_class_weight(self.class_weight, classes=classes, y=y, sample_weight=weights)
            shares = np.where(np.isinf(shares), 0, shares) if self.class_weight == "balanced" else shares
            weights = checked_weights(shares[indices] * (1 if weights is None else weights), len(y))
        loss, outputs = ("logistic", 1) if len(classes) == 2 else ("cross-entropy", len(classes))
        # A run folder keeps the labels, so it has to be given the user's own.
        labels = indices if self.out is None else y
        return Data(X, labels, weights, loss, outputs), classes, shares

    def _finish(self, result: Result, classes: Array) -> None:
        self.coef_, self.intercept_ = self._adopt(result)
        self.classes_, self.n_iter_ = classes, np.array([self._iterations(result)])

    def decision_function(self, X: Any) -> Array:
        """The margin of ``classes_[1]`` for two classes, else one for each class."""
        margins = self._margins(X)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: Any) -> Array:
        best = self._scores(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> Array:
        return scipy.special.softmax(self._scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> Array:
        return scipy.special.log_softmax(self._scores(X), axis=1)

    def _scores(self, X: Any) -> Array:
        margins = self._margins(X)
        return np.hstack([np.zeros_like(margins), margins]) if margins.shape[1] == 1 else margins


def _encoded(y: Array) -> tuple[Array, Array]:
    """The sorted classes and each row's index. The usual whole numbers need no sort."""
    if y.dtype.kind in "iuf":
        ends = np.array([y.min(), y.max()])
        second = y == ends[1]
        if ends[0] < ends[1] and not (ends % 1).any() and (second | (y == ends[0])).all():
            return ends, second.astype(np.int64)
        if y.dtype.kind == "i" and 0 <= ends[0] < ends[1] < len(y) // 2:
            present = np.bincount(y) > 0
            return np.flatnonzero(present).astype(y.dtype), (present.cumsum() - 1)[y]
    check_classification_targets(y)
    classes = np.unique(y)
    if len(classes) == 1:
        raise InputError(f"y has only one class, {classes.tolist()[0]!r}; classification needs at least two.")
    return classes, classes.searchsorted(y)
