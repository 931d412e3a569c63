"""Estimators that choose their penalty by cross-validation along a warm-started path."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils import Tags

from dist_strme.data.memory import group_numbers, without_tensor
from dist_strme.errors import InputError
from dist_strme.estimators.base import (
    Array,
    Data,
    LinearEstimator,
    checked_ratio,
    checked_strength,
    checked_weights,
)
from dist_strme.estimators.classifier import STRMEClassifier
from dist_strme.estimators.glm import STRMEGLM, as_classes
from dist_strme.estimators.regressor import LinearRegressor
from dist_strme.linear.newton.path import CrossValidation
from dist_strme.result import Result
from dist_strme.settings import PathPlan
from dist_strme.trust_region.requests import TRAIN, VALIDATE


class _CrossValidated(LinearEstimator):
    """The rows are loaded once for each ``l1_ratio``, and a fold is only a set of weights on them."""

    cv: Any

    @property
    def coef_path_(self) -> Array:
        """The ``coef_`` at each penalty, fitted on all rows with the best ``l1_ratio``."""
        return self._path.coefficients.toarray().reshape(-1, *self.coef_.shape)  # type: ignore[attr-defined]

    @property
    def intercept_path_(self) -> Array:
        return self._path.intercepts.reshape(-1, *np.shape(self.intercept_))  # type: ignore[attr-defined]

    def _splits(self, rows: Data, groups: Any) -> list[tuple[Array, Array]]:
        """With groups, a number of folds stands for folds of whole groups."""
        splitter = check_cv(self.cv, rows.y, classifier=is_classifier(self))
        if groups is None:
            return list(splitter.split(rows.X, rows.y))
        codes = group_numbers(groups, len(rows.y))
        if self.cv is None or isinstance(self.cv, numbers.Integral):
            if splitter.n_splits > (count := codes.max() + 1):
                raise InputError(
                    f"cv is {splitter.n_splits}, but there are only {count} groups, and no group may be "
                    "in two folds."
                )
            splitter = (StratifiedGroupKFold if is_classifier(self) else GroupKFold)(splitter.n_splits)
        labels = np.asarray(without_tensor(groups, "groups"))
        splits = list(splitter.split(rows.X, rows.y, labels))
        for fold, (train, held) in enumerate(splits, 1):
            if (shared := np.isin(codes[held], codes[train])).any():
                raise InputError(
                    f"Fold {fold} of cv has the group {labels[held][shared].tolist()[0]!r} in both its "
                    "training and its held-out rows. Give a number of folds, or a splitter that reads "
                    "groups, such as GroupKFold."
                )
        return splits

    def _search(
        self, data: Data, rows: Data, groups: Any, l1_ratio: Any, **grid: Any
    ) -> tuple[Result, Array, Array]:
        """The best run, and every ratio's strengths and losses (strengths, folds).

        ``data`` may repeat ``rows``.
        """
        ratios = [checked_ratio(ratio) for ratio in np.atleast_1d(l1_ratio).tolist()]
        if not ratios or (len(ratios) > 1 and self.out is not None):
            raise InputError("l1_ratio needs at least one value, and only one where out names a run folder.")
        splits = self._splits(rows, groups)
        if not splits:
            raise InputError("cv gives no split of the rows.")
        roles = np.zeros((len(splits), len(rows.y)), np.int8)
        for role, (train, held) in zip(roles, splits, strict=True):
            role[train], role[held] = TRAIN, VALIDATE
            if np.count_nonzero(role) != np.size(train) + np.size(held) and np.asarray(train).dtype != bool:
                raise InputError(
                    "A split of cv must not use a row twice, or for both training and validation."
                )
        roles = np.tile(roles, len(data.y) // len(rows.y))
        results = [
            self._solve(data, cv=PathPlan(len(splits), ratio, roles=roles, **grid)) for ratio in ratios
        ]
        paths: list[Any] = [result.path for result in results]
        best = int(np.argmin([path.losses.mean(0).min() for path in paths]))
        self._path: CrossValidation = paths[best]
        self.l1_ratio_ = ratios[best]
        strengths, losses = np.array([p.l1 + p.l2 for p in paths]), np.array([p.losses.T for p in paths])
        return (
            (results[best], strengths, losses) if len(ratios) > 1 else (results[0], strengths[0], losses[0])
        )

    def _search_alphas(
        self, rows: Data, groups: Any, l1_ratio: Any, alphas: Any, count: Any, span: Any
    ) -> tuple[Result, Array]:
        """The best run and the deviances. It sets ``alpha_`` and ``alphas_``."""
        count = alphas if isinstance(alphas, numbers.Integral) else count
        if not (
            isinstance(count, numbers.Integral)
            and int(count) > 0
            and (span is None or (isinstance(span, numbers.Real) and 0 < float(span) <= 1))
        ):
            raise InputError(
                f"A path needs at least 1 alpha and a ratio in (0, 1], not {count!r} and {span!r}."
            )
        given = None if alphas is None or isinstance(alphas, numbers.Integral) else _falling("alphas", alphas)
        result, self.alphas_, losses = self._search(
            as_classes(rows), rows, groups, l1_ratio, strengths=given, count=int(count), span=span
        )
        self.alpha_ = float((self._path.l1 + self._path.l2)[self._path.best])
        return result, 2 * losses


def _falling(name: str, values: Any) -> tuple[float, ...]:
    checked = [checked_strength(name, value, zero=name != "Cs") for value in np.ravel(values).tolist()]
    if not checked:
        raise InputError(f"{name} is empty.")
    return tuple(sorted(checked, reverse=True))


class STRMEClassifierCV(_CrossValidated, STRMEClassifier):
    """``STRMEClassifier`` with the C of the lowest held-out log-loss, as ``LogisticRegressionCV`` finds it.

    Args:
        Cs: The values, or how many to take between 1e-4 and 1e4.
        l1_ratio: One value, or several to try. ``l1_ratios``, scikit-learn's name, takes its place if given.
        cv: As in scikit-learn: by default five stratified folds.

    Attributes:
        C_, l1_ratio_: The values with the lowest held-out loss.
        Cs_: The values tried, in rising order, as in ``coef_path_`` and ``intercept_path_``.
        scores_: (folds, Cs), the negative log-loss; with several ratios (folds, Cs, ratios).
    """

    Cs: Any
    l1_ratios: Any

    def __init__(
        self,
        Cs: Any = 10,
        l1_ratio: Any = 0.0,
        *,
        l1_ratios: Any = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        penalty_factors: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        positive: bool = False,
        tol: float = 1e-7,
        max_iter: int = 1000,
        cv: Any = None,
        workers: int | None = None,
        address: str | None = None,
        device: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
        out: Any = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Each of the ``groups`` stays in one fold. Held-out rows are scored without ``class_weight``."""
        values = (
            np.logspace(-4, 4, max(int(self.Cs), 0)) if isinstance(self.Cs, numbers.Integral) else self.Cs
        )
        Cs = np.array(_falling("Cs", values)[::-1])
        data, classes, shares = self._data(X, y, sample_weight)
        ratio = self.l1_ratio if self.l1_ratios is None else self.l1_ratios
        strengths = tuple((1 / (Cs * data.total_weight)).tolist())
        # C weights the sum over the rows, so a fold's mean is not scaled up to the whole.
        plan = {"rescale": False, "class_weights": None if shares is None else tuple(shares.tolist())}
        result, _, losses = self._search(data, data, groups, ratio, strengths=strengths, **plan)
        self.Cs_, self.C_, self.scores_ = Cs, float(Cs[self._path.best]), -losses.T
        self._finish(result, classes)
        return self


class STRMEElasticNetCV(_CrossValidated, LinearRegressor):
    """``STRMEElasticNet`` with the alpha of the lowest held-out squared error, as ``ElasticNetCV`` finds it.

    Args:
        l1_ratio: One value, or several to try.
        alphas: The values, or how many to take from the least that leaves no coefficient down to ``eps``
            times that.
        cv: As in scikit-learn: by default five folds of consecutive rows.

    Attributes:
        alpha_, l1_ratio_: The values with the lowest held-out loss.
        alphas_: The values tried, in falling order, as in ``coef_path_`` and ``intercept_path_``.
        mse_path_: (alphas, folds). With several ratios, it and ``alphas_`` have those as a first axis.
    """

    l1_ratio: Any
    alphas: Any
    eps: float

    def __init__(
        self,
        l1_ratio: Any = 0.5,
        *,
        alphas: Any = 100,
        eps: float = 1e-3,
        fit_intercept: bool = True,
        penalty_factors: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        positive: bool = False,
        tol: float = 1e-7,
        max_iter: int = 1000,
        cv: Any = None,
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
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """The rows of one of ``groups`` stay in one fold."""
        X, y = self._validated(X, y, y_numeric=True)
        data = Data(X, y, checked_weights(sample_weight, len(y)), "squared")
        result, self.mse_path_ = self._search_alphas(data, groups, self.l1_ratio, self.alphas, 100, self.eps)
        return self._finish(result, data)


class STRMEGLMCV(_CrossValidated, STRMEGLM):
    """``STRMEGLM`` with the alpha of the lowest held-out deviance, as glum's CV estimator finds it.

    Without ``alphas`` the path has ``n_alphas`` of them, down to ``min_alpha_ratio`` times the first: by
    default 1e-3, or 1e-7 without L1. The attributes are those of ``STRMEElasticNetCV``, with
    ``deviance_path_`` for ``mse_path_``.
    """

    alphas: Any
    n_alphas: int
    min_alpha_ratio: float | None

    def __init__(
        self,
        family: str = "normal",
        power: float = 1.5,
        l1_ratio: Any = 0.0,
        *,
        theta: float | None = None,
        drop_first: bool = False,
        alphas: Any = None,
        n_alphas: int = 100,
        min_alpha_ratio: float | None = None,
        fit_intercept: bool = True,
        penalty_factors: Any = None,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        positive: bool = False,
        tol: float = 1e-7,
        max_iter: int = 1000,
        cv: Any = None,
        workers: int | None = None,
        address: str | None = None,
        device: str = "auto",
        random_state: Any = None,
        verbose: bool = False,
        out: Any = None,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None) -> Self:
        """The rows of one of ``groups`` stay in one fold."""
        data = self._glm_data(X, y, sample_weight, offset)
        grid = self.alphas, self.n_alphas, self.min_alpha_ratio
        result, self.deviance_path_ = self._search_alphas(data, groups, self.l1_ratio, *grid)
        return self._finish(result, data)
