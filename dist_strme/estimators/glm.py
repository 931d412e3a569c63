"""Generalised linear models, and their standard errors."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse
import scipy.special
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, check_X_y, column_or_1d

from dist_strme.data.memory import without_tensor
from dist_strme.data.tables.columns import listed
from dist_strme.errors import InputError, unknown_name
from dist_strme.estimators.base import Array, Data, checked_strength, checked_weights, split_penalty
from dist_strme.estimators.regressor import LinearRegressor

# The loss of each family, and the power of the mean that its variance is proportional to.
_FAMILIES = {
    "normal": ("squared", 0.0),
    "binomial": ("logistic", None),
    "poisson": ("poisson", 1.0),
    "gamma": ("gamma", 2.0),
    "tweedie": ("tweedie", None),
    "negative-binomial": ("negative-binomial", None),
}
# Standard errors need several dense matrices of this order, which take 0.5 GB each.
_MOST_COEFFICIENTS = 8192
_BLOCK_VALUES = 1 << 20
# An eigenvalue of the columns' correlations below this is rounding error.
_COLLINEAR = 1e-11


class STRMEGLM(LinearRegressor):
    """Minimises ½·mean deviance + the elastic-net penalty, as glum's ``GeneralizedLinearRegressor`` does.

    The penalty is alpha·l1_ratio·‖w‖₁ + alpha·(1 − l1_ratio)·‖w‖²/2. The other parameters are those of
    ``STRMEClassifier``.

    Args:
        family: ``normal``; ``binomial``, with the logit link and targets from 0 to 1; or ``poisson``,
            ``gamma``, ``tweedie`` and ``negative-binomial``, with the log link.
        power: The power of ``tweedie``, from 1 to 2. The other families do not read it.
        theta: The variance of ``negative-binomial`` is mean + theta·mean². None estimates theta.
        drop_first: Leave out the first level of each categorical column.

    Attributes:
        theta_: The theta of ``negative-binomial``, as given or as estimated.
    """

    family: str
    power: float
    alpha: float
    l1_ratio: float
    theta: float | None = None
    # The number of rows of the fit, and their ``_extras``.
    _fitted_with: tuple[int, dict[str, float]] = (0, {})

    def __init__(
        self,
        family: str = "normal",
        power: float = 1.5,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        *,
        theta: float | None = None,
        drop_first: bool = False,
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        tags.target_tags.positive_only = self.family != "normal"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """``offset`` is added to the linear predictor: for counts, the logarithm of the exposure."""
        penalty = split_penalty(checked_strength("alpha", self.alpha, zero=True), self.l1_ratio)
        data = self._glm_data(X, y, sample_weight, offset)
        return self._finish(self._solve(as_classes(data), **penalty), data)

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The mean of the target."""
        return self._means(self._features(X), offset)

    def _means(self, features: Any, offset: Any) -> Array:
        margins = features @ self.coef_ + self.intercept_
        margins = margins if offset is None else margins + _checked_offsets(offset, len(margins))
        if self.family == "normal":
            return margins
        return scipy.special.expit(margins) if self.family == "binomial" else np.exp(margins)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D², the share of a constant prediction's deviance that the model explains."""
        means, y = self.predict(X, offset), column_or_1d(without_tensor(y, "y"), dtype=np.float64)
        sample_weight = checked_weights(sample_weight, len(y))
        if self.family not in ("binomial", "negative-binomial"):
            return float(
                d2_tweedie_score(y, means, sample_weight=sample_weight, power=self._variance_power())
            )
        ours, constant = (
            np.average(self._half_deviances(y, p), weights=sample_weight)
            for p in (means, np.average(y, weights=sample_weight))
        )
        return float(1 - ours / constant)

    def _half_deviances(self, y: Array, means: Any) -> Array:
        if self.family == "binomial":
            return scipy.special.rel_entr(y, means) + scipy.special.rel_entr(1 - y, 1 - means)
        size = 1 / self.theta_
        return scipy.special.rel_entr(y, means) - (y + size) * np.log1p((y - means) / (means + size))

    def coef_table(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        *,
        robust: bool = False,
        confidence_level: float = 0.95,
    ) -> Any:
        """A pandas frame of ``coef``, ``std_error``, ``z``, ``p_value``, ``ci_lower`` and ``ci_upper``.

        Give it what ``fit`` was given. The intercept comes first. The errors are those of statsmodels'
        ``GLM`` with the weights as ``var_weights``: from the expected information and Pearson's dispersion,
        or with ``robust`` the HC0 sandwich. A coefficient that collinear columns leave undetermined gets NaN.
        So do a reference level and a coefficient at one of its bounds, which the other errors take as fixed.

        Raises:
            InputError: After an L1 penalty, or a fit that did not converge, or without the fit's offset or
                weights.
        """
        import pandas as pd

        check_is_fitted(self)
        l1, l2 = self._fitted_penalty
        if l1:
            raise InputError(
                "Standard errors are not valid after an L1 penalty has chosen the features. Fit with "
                "l1_ratio=0."
            )
        if self.summary_["stop_reason"] != "converged":
            raise InputError(
                f"The fit ended as {self.summary_['stop_reason']}, so it has no standard errors."
            )
        if not 0 < confidence_level < 1:
            raise InputError(f"confidence_level must lie between 0 and 1, not {confidence_level!r}.")
        if l2:
            warnings.warn(
                "The penalty shrinks the coefficients, and these intervals ignore that bias.", stacklevel=2
            )
        X, y = check_X_y(self._features(X), without_tensor(y, "y"), "csr", dtype=np.float64, y_numeric=True)
        weights = checked_weights(sample_weight, len(y))
        offsets = None if offset is None else _checked_offsets(offset, len(y))
        (count, fitted), given = self._fitted_with, _extras(weights, offsets)
        for name, size in fitted.items():
            if bool(size) != bool(given[name]) or (count == len(y) and not math.isclose(size, given[name])):
                raise InputError(
                    f"The fit had {'its own' if size else 'no'} {name}, so these standard errors would "
                    "be wrong. Give coef_table what fit was given."
                )
        names, bounded = np.array(self.feature_names_, object), np.zeros(X.shape[1], bool)
        if self._terms is not None and (bounded := (self.coef_ == self._terms[1:]).any(0)).any():
            warnings.warn(
                f"A coefficient at one of its bounds has no standard error: {listed(names[bounded])}.",
                stacklevel=2,
            )
        free = ~bounded
        free[[] if self._encoding is None else self._encoding.references] = False
        if free.sum() > _MOST_COEFFICIENTS:
            raise InputError(
                f"Standard errors need a dense matrix of features × features, and {free.sum():,} are too "
                f"many (limit {_MOST_COEFFICIENTS:,}). The coefficients are in coef_, by feature_names_."
            )
        ridge = l2 * (np.ones(len(free)) if self._terms is None else self._terms[0])[free]
        rows = (
            X if free.all() else X[:, free],
            y,
            self._means(X, offsets),
            np.ones(len(y)) if weights is None else weights,
        )
        index, coefficients = names, self.coef_
        if self.fit_intercept:
            index, coefficients = np.r_[["intercept"], names], np.r_[self.intercept_, self.coef_]
            free, ridge = np.r_[True, free], np.r_[0, ridge]
        errors = np.full(len(free), np.nan)
        if free.any():
            errors[free] = self._standard_errors(*rows, ridge, robust)
        if marked := index[free & np.isnan(errors)].tolist():
            warnings.warn(
                f"These columns are collinear, and have no standard errors: {marked}.", stacklevel=2
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            z, half = coefficients / errors, scipy.special.ndtri(0.5 + confidence_level / 2) * errors
        columns = {
            "coef": coefficients,
            "std_error": errors,
            "z": z,
            "p_value": 2 * scipy.special.ndtr(-abs(z)),
        }
        return pd.DataFrame(
            columns | {"ci_lower": coefficients - half, "ci_upper": coefficients + half}, index.tolist()
        )

    def _standard_errors(
        self, X: Any, y: Array, means: Array, weights: Array, l2: Array, robust: bool
    ) -> Array:
        power: Any
        if self.family == "negative-binomial":
            # The power of the mean that the variance is locally proportional to.
            variances, power = means * (1 + self.theta_ * means), 2 - 1 / (1 + self.theta_ * means)
        else:
            power = self._variance_power()
            variances = means * (1 - means) if self.family == "binomial" else means**power
        canonical = self.family in ("normal", "binomial", "poisson")
        # The derivative of the mean in the margin, over the variance.
        factors = weights if canonical else weights * means / variances
        expected = factors * (variances if canonical else means)
        scores = factors * (y - means)
        observed = expected if canonical else expected + (power - 1) * scores
        design = _Design(X, expected, bool(self.fit_intercept))
        information = design.gram(expected)
        undetermined, rank = design.undetermined(information)
        if robust:
            bread, meat = design.gram(observed), design.gram(scores**2)
        elif self.family in ("binomial", "poisson", "negative-binomial"):
            bread = meat = information
        elif (freedom := np.count_nonzero(weights) - rank) > 0:
            bread, meat = information, information * (weights @ ((y - means) ** 2 / variances) / freedom)
        else:
            raise InputError(
                "There are no more rows than coefficients, so the dispersion cannot be estimated."
            )
        ridge = np.diag(l2 * weights.sum() / design.unit**2)
        inverse = design.to_coefficients @ np.linalg.pinv(bread + ridge, _COLLINEAR, hermitian=True)
        return np.where(undetermined, np.nan, np.sqrt(np.abs(((inverse @ meat) * inverse).sum(1))))

    def _variance_power(self) -> float:
        power = _FAMILIES[self.family][1]
        return self.power if power is None else power

    def _glm_data(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Data:
        if not isinstance(self.family, str) or self.family not in _FAMILIES:
            raise unknown_name("family", str(self.family), _FAMILIES)
        X, y = self._validated(X, y, y_numeric=True)
        offsets = None if offset is None else _checked_offsets(offset, len(y))
        if self.family == "binomial" and not (inside := (y >= 0) & (y <= 1)).all():
            raise InputError(
                f"The binomial family needs targets from 0 to 1; row {inside.argmin()} has "
                f"{y[inside.argmin()]:g}."
            )
        power = self.power if self.family == "tweedie" else None
        theta = self.theta if self.family == "negative-binomial" else None
        weights = checked_weights(sample_weight, len(y))
        return Data(X, y, weights, _FAMILIES[self.family][0], 1, offsets, power, theta)

    def _finish(self, result: Any, data: Data) -> Self:
        used = result.summary.get("cv", result.settings)
        self._fitted_penalty = used["l1"], used["l2"]
        self._fitted_with = len(data.y), _extras(data.weights, data.offsets)
        if self.family == "negative-binomial":
            self.theta_: float = result.summary.get("theta", result.settings["theta"])
        return super()._finish(result, data)


def as_classes(data: Data) -> Data:
    """Binomial proportions as two copies of the rows, one for each class. Other data stays as it is."""
    if data.loss != "logistic":
        return data
    if not (data.y % 1).any():
        return Data(data.X, data.y.astype(np.int64), data.weights, data.loss, 1, data.offsets)
    X = scipy.sparse.vstack([data.X] * 2, "csr") if scipy.sparse.issparse(data.X) else np.vstack([data.X] * 2)
    weights = np.r_[1 - data.y, data.y] * (1 if data.weights is None else np.tile(data.weights, 2))
    offsets = None if data.offsets is None else np.tile(data.offsets, 2)
    return Data(X, np.repeat([0, 1], len(data.y)), weights, data.loss, 1, offsets)


def _extras(weights: Array | None, offsets: Array | None) -> dict[str, float]:
    """The size of each one's effect, which does not depend on the order of the rows."""
    return {
        "sample_weight": 0.0 if weights is None else float(np.abs(weights - 1).sum()),
        "offset": 0.0 if offsets is None else float(np.abs(offsets).sum()),
    }


def _checked_offsets(offset: Any, rows: int) -> Array:
    offsets = np.asarray(without_tensor(offset, "offset"), np.float64)
    offsets = np.full(rows, offsets) if offsets.ndim == 0 else offsets
    if offsets.shape != (rows,):
        raise InputError(f"X has {rows} rows, but offset has shape {offsets.shape}.")
    if not (finite := np.isfinite(offsets)).all():
        raise InputError(f"offset must be finite; row {finite.argmin()} has {offsets[finite.argmin()]}.")
    return offsets


class _Design:
    """[1 X] with the columns centred and of unit length, so that no scale or offset costs digits.

    Attributes:
        to_coefficients: Takes coefficients of these columns to those of the user's.
    """

    def __init__(self, X: Any, weights: Array, intercept: bool) -> None:
        self._X, self._intercept = X, intercept
        self._centre, self.unit = np.zeros(X.shape[1]), np.ones(X.shape[1] + intercept)
        # The second round takes out the rounding error of the first, so that a constant column becomes 0.
        for _ in range(2 * intercept):
            self._centre = (
                self._centre
                + np.sum([weights[rows] @ block for rows, block in self._blocks()], 0)[1:] / weights.sum()
            )
        lengths = np.sqrt(sum(weights[rows] @ block**2 for rows, block in self._blocks()))
        self.unit = np.where(lengths > 0, lengths, np.r_[[1.0] * intercept, np.abs(self._centre) + 1])
        self.to_coefficients = np.diag(1 / self.unit)
        if intercept:
            self.to_coefficients[0, 1:] = -self._centre / self.unit[1:]

    def gram(self, weights: Array) -> Array:
        total = np.zeros((len(self.unit),) * 2)
        for rows, block in self._blocks():
            total += block.T @ (weights[rows, None] * block)
        return total

    def undetermined(self, gram: Array) -> tuple[Array, int]:
        """Which coefficients can change without changing the fit, and the rank."""
        values, vectors = np.linalg.eigh(gram)
        null = vectors[:, values <= _COLLINEAR * values[-1]]
        shares = np.linalg.norm(self.to_coefficients @ null, axis=1) / np.linalg.norm(
            self.to_coefficients, axis=1
        )
        return shares > 1e-6, len(gram) - null.shape[1]

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        step = max(_BLOCK_VALUES // len(self.unit), 256)
        for start in range(0, self._X.shape[0], step):
            block = self._X[start : start + step]
            block = (block.toarray() if scipy.sparse.issparse(block) else block) - self._centre
            yield (
                slice(start, start + step),
                (np.c_[np.ones(len(block)), block] if self._intercept else block) / self.unit,
            )
