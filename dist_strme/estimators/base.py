"""What the estimators share."""

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from dist_strme.api import fit
from dist_strme.data.memory import in_memory, without_tensor
from dist_strme.errors import InputError
from dist_strme.estimators.frames import FrameEncoding, categorical_columns
from dist_strme.linear.terms import feature_terms
from dist_strme.models.builtin import Linear
from dist_strme.result import Result
from dist_strme.settings import PER_FEATURE

Array = NDArray[Any]


@dataclass
class Data:
    """Checked rows, and the loss that goes with them."""

    X: Any
    y: Array
    weights: Array | None
    loss: str
    outputs: int = 1
    offsets: Array | None = None
    power: float | None = None
    theta: float | None = None

    @property
    def total_weight(self) -> float:
        total = len(self.y) if self.weights is None else float(self.weights.sum())
        if total == 0:
            raise InputError("All sample weights are zero; at least one must be positive.")
        return total


class LinearEstimator(BaseEstimator):
    """A subclass has the parameters named here, and fits through ``_solve``."""

    fit_intercept: bool
    tol: float
    max_iter: int
    warm_start: bool
    workers: int | None
    address: str | None
    device: str
    random_state: Any
    verbose: bool
    out: Any
    # These defaults also serve an estimator that was pickled before it had them.
    penalty_factors: Any = None
    lower_bounds: Any = None
    upper_bounds: Any = None
    positive: bool = False
    drop_first: bool = False
    _encoding: FrameEncoding | None = None
    _terms: Array | None = None

    @property
    def feature_names_(self) -> list[str]:
        """A name for each coefficient. That of a level is ``column[level]``."""
        if self._encoding is not None:
            return self._encoding.names
        numbered = [f"x{j}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's ``locals()``, as scikit-learn wants them."""
        self.__dict__.update(
            {name: value for name, value in arguments.items() if name not in ("self", "__class__")}
        )

    def _validated(self, X: Any, y: Any, **options: Any) -> tuple[Any, Array]:
        """The features and the targets of a fit. It learns the encoding, and each feature's terms."""
        X, y, self._encoding = without_tensor(X, "X"), without_tensor(y, "y"), None
        y = y.toarray() if scipy.sparse.issparse(y) else y
        # fit finds values that are not finite itself, and says where they are.
        options |= {"accept_sparse": "csr", "dtype": [np.float64, np.float32], "ensure_all_finite": False}
        if _is_plain(X, y):
            self.__dict__.pop("feature_names_in_", None)
            self.n_features_in_ = X.shape[1]
        elif (columns := categorical_columns(X)) is None:
            X, y = validate_data(self, X, y, **options)
        else:
            validate_data(self, X, y, skip_check_array=True)
            return check_X_y(self._encoded(X, columns), y, estimator=self, **options)
        self._terms = feature_terms(self, X.shape[1], list(getattr(self, "feature_names_in_", ())), None)
        return X, y

    def _encoded(self, frame: Any, columns: list[Any]) -> Any:
        self._encoding = encoding = FrameEncoding(frame, columns, bool(self.drop_first))
        self._terms = terms = feature_terms(self, len(encoding.names), encoding.names, encoding.widths)
        unpenalised = getattr(self, "alpha", None) == 0 or getattr(self, "C", None) == math.inf
        free = np.full(len(encoding.names), unpenalised)
        if terms is not None:
            free = (free | (terms[0] == 0)) & np.isinf(terms[1:]).all(0)
        encoding.choose_references(free, bool(self.fit_intercept))
        return encoding.matrix(columns)

    def _features(self, X: Any) -> Any:
        """Of new rows, as the fit had them."""
        check_is_fitted(self)
        if self._encoding is None:
            return validate_data(self, without_tensor(X, "X"), accept_sparse=["csr", "csc"], reset=False)
        return self._encoding.transform(validate_data(self, X, skip_check_array=True, reset=False))

    def _solve(self, data: Data, **penalty: Any) -> Result:
        """``penalty`` is l1 and l2 for the weighted mean loss, or a plan as cv."""
        model = Linear(data.X.shape[1], data.outputs, bool(self.fit_intercept), dtype=torch.float64)
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            self._start_from_last(model)
        source = in_memory(data.X, data.y, data.weights, data.offsets)
        source.why_whole = (
            "An estimator takes its penalty, classes and levels from X, so give every rank all the rows, "
            "or train on shards with dist_strme.fit."
        )
        result = fit(
            model,
            source,
            loss=data.loss,
            power=data.power,
            theta=data.theta,
            tol=self.tol,
            max_iterations=self.max_iter,
            seed=_seed(self.random_state),
            monitor_every=None if self.verbose or self.out else 0,
            **{name: getattr(self, name) for name in ("workers", "address", "device", "verbose", "out")},
            **({} if self._terms is None else dict(zip(PER_FEATURE, self._terms, strict=True))),
            **penalty,
        )
        if result.stop_reason != "converged":
            message = f"{type(self).__name__} stopped as {result.stop_reason}: {result.stop_message}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result

    @staticmethod
    def _iterations(result: Result) -> int:
        return result.iterations + (0 if result.path is None else result.path.iterations)

    def _adopt(self, result: Result) -> tuple[Array, Array]:
        """The weights (outputs, features) and the intercepts."""
        model: Any = result.model
        self.summary_ = result.summary
        weights = model.weight.detach().numpy()
        return weights, np.zeros(len(weights)) if model.bias is None else model.bias.detach().numpy()

    def _start_from_last(self, model: Linear) -> None:
        coefficients = np.atleast_2d(self.coef_)  # type: ignore[attr-defined]
        if coefficients.shape != model.weight.shape:
            raise InputError(
                f"warm_start needs the shape of the last fit, {coefficients.shape}, and this one has "
                f"{tuple(model.weight.shape)}."
            )
        model.weight.data[:] = torch.tensor(coefficients)
        if self._encoding is not None:
            model.weight.data[:, self._encoding.references] = 0
        if model.bias is not None:
            model.bias.data[:] = torch.tensor(self.intercept_)  # type: ignore[attr-defined]

    def _margins(self, X: Any) -> Array:
        margins = self._features(X) @ self.coef_.T + self.intercept_  # type: ignore[attr-defined]
        return margins.toarray() if scipy.sparse.issparse(margins) else margins


def checked_weights(sample_weight: Any, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    sample_weight = without_tensor(sample_weight, "sample_weight")
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, float(sample_weight))
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"X has {rows} rows, but sample_weight has shape {weights.shape}.")
    if weights.min() < 0:
        raise InputError(f"sample_weight must not be negative; row {weights.argmin()} has {weights.min():g}.")
    return weights


def checked_strength(name: str, value: Any, zero: bool) -> float:
    """C may be infinite and not zero, and alpha the reverse."""
    valid = isinstance(value, numbers.Real) and (0 <= float(value) < math.inf if zero else float(value) > 0)
    if not valid:
        raise InputError(f"{name} must be a number {'of at least' if zero else 'above'} 0, not {value!r}.")
    return float(value)


def checked_ratio(value: Any) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
        raise InputError(f"l1_ratio must be a number from 0 to 1, not {value!r}.")
    return float(value)


def split_penalty(strength: float, l1_ratio: Any) -> dict[str, float]:
    ratio = checked_ratio(l1_ratio)
    return {"l1": strength * ratio, "l2": strength * (1 - ratio)}


def _is_plain(X: Any, y: Any) -> bool:
    """Whether scikit-learn would pass them as they are. Finding that out takes it a sixth of a small fit."""
    if (
        type(X) not in (np.ndarray, scipy.sparse.csr_array, scipy.sparse.csr_matrix)
        or type(y) is not np.ndarray
    ):
        return False
    shaped = X.ndim == 2 and min(X.shape) > 0 and y.shape == X.shape[:1] and y.flags.c_contiguous
    return shaped and X.dtype == np.float64 and y.dtype.kind in "if" and bool(np.isfinite(y).all())


def _seed(random_state: Any) -> Any:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return 0 if random_state is None else random_state
