"""Each solver as a function from a matrix in memory and a tolerance to coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import KFold

from benchmarks.linear.claims import POWER, Claims
from benchmarks.linear.problems import FOLDS, L2, Problem

OURS = "dist-strme"
_LARGEST_HESSIAN = 10_000
_ITERATIONS = 100_000

Solver = Callable[..., np.ndarray]
"""(problem, tol), and for those of ``PATHS`` also path=True, which cross-validates the problem's path."""


def _fitted(model: Any, problem: Problem) -> np.ndarray:
    return model.set_params(fit_intercept=False).fit(problem.X, problem.y).coef_


def _ours(problem: Problem, tol: float, path: bool = False) -> np.ndarray:
    import dist_strme

    family = "binomial" if problem.classes else "normal"
    options = {"tol": tol, "device": problem.device}
    if isinstance(problem, Claims):
        return problem.fitted(dist_strme.STRMEGLM("tweedie", POWER, L2, **options))
    if path:
        model = dist_strme.STRMEGLMCV(family, l1_ratio=1, alphas=problem.path, cv=KFold(FOLDS), **options)
    elif problem.classes:
        model = dist_strme.STRMEClassifier(problem.C, float(problem.l1 > 0), **options)
    else:
        model = dist_strme.STRMEElasticNet(problem.l1, 1, **options)
    return _fitted(model, problem)


def _liblinear(dual: bool, problem: Problem, tol: float) -> np.ndarray:
    from liblinear import liblinear, liblinearutil

    # Only the multi-core build knows -m, and it has no parallel form of the dual logistic solver.
    threads = "-m 2" if not dual and "nr_thread" in liblinear.parameter._names else ""
    options = f"-s {6 if problem.l1 else 7 if dual else 0} -c {problem.C!r} -e {tol!r} -q {threads}"
    model = liblinearutil.train(problem.y, problem.X, options)
    weights = np.zeros(problem.X.shape[1])
    weights[: model.nr_feature] = np.ctypeslib.as_array(model.w, (model.nr_feature,))
    return weights if model.label[0] == 1 else -weights


def _sklearn(solver: str, problem: Problem, tol: float, path: bool = False) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

    options = {"solver": solver, "tol": tol, "max_iter": _ITERATIONS, "random_state": 0}
    if not path:
        return _fitted(LogisticRegression(C=problem.C, l1_ratio=float(problem.l1 > 0), **options), problem)
    Cs = 1 / (problem.path * len(problem.y))
    return _fitted(
        LogisticRegressionCV(Cs=Cs, l1_ratios=[1], cv=KFold(FOLDS), scoring="neg_log_loss", **options),
        problem,
    )


def _lasso(problem: Problem, tol: float, path: bool = False) -> np.ndarray:
    from sklearn.linear_model import Lasso, LassoCV

    tall = problem.X.shape[0] > problem.X.shape[1]
    model = LassoCV(alphas=problem.path, cv=KFold(FOLDS)) if path else Lasso(problem.l1, precompute=tall)
    return _fitted(model.set_params(tol=tol, max_iter=_ITERATIONS), problem)


def _glum(problem: Problem, tol: float, path: bool = False) -> np.ndarray:
    from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV

    options = {"family": "binomial" if problem.classes else "normal", "l1_ratio": float(problem.l1 > 0)}
    if path:
        model = GeneralizedLinearRegressorCV(alphas=problem.path, cv=KFold(FOLDS), **options)
    else:
        model = GeneralizedLinearRegressor(alpha=problem.l1 or L2, **options)
    return _fitted(model.set_params(gradient_tol=tol), problem)


def _glum_on_a_frame(settings: dict[str, Any], problem: Claims, tol: float) -> np.ndarray:
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    options = {"family": TweedieDistribution(POWER), "alpha": L2, "l1_ratio": 0, "max_iter": _ITERATIONS}
    return problem.fitted(GeneralizedLinearRegressor(gradient_tol=tol, **options, **settings))


def _skglm(problem: Problem, tol: float) -> np.ndarray:
    import skglm

    return _fitted(
        (skglm.SparseLogisticRegression if problem.classes else skglm.Lasso)(
            problem.l1, tol=tol, max_iter=1000
        ),
        problem,
    )


def _celer(problem: Problem, tol: float, path: bool = False) -> np.ndarray:
    """Through its path function, since its CV estimator does not work with this scikit-learn."""
    from celer import celer_path

    def solve(rows: Any, alphas: np.ndarray) -> np.ndarray:
        X, y = problem.X if rows is None else problem.X[rows], problem.y if rows is None else problem.y[rows]
        y, kind, scale = (2.0 * y - 1, "logreg", len(y)) if problem.classes else (y, "lasso", 1)
        return celer_path(X, y, kind, alphas=alphas * scale, tol=tol, max_iter=1000)[1]

    if not path:
        return solve(None, np.array([problem.l1]))[:, 0]
    losses = np.zeros(len(problem.path))
    for train, held in KFold(FOLDS).split(problem.y):
        margins, y = problem.X[held] @ solve(train, problem.path), problem.y[held, None]
        losses += (np.logaddexp(0, (1 - 2 * y) * margins) if problem.classes else (margins - y) ** 2).mean(0)
    return solve(None, problem.path[[losses.argmin()]])[:, 0]


SOLVERS: dict[str, Solver] = {
    OURS: _ours,
    "LIBLINEAR": partial(_liblinear, False),
    "LIBLINEAR dual": partial(_liblinear, True),
    **{
        name: partial(_sklearn, name)
        for name in ("liblinear", "newton-cg", "lbfgs", "newton-cholesky", "saga")
    },
    "Lasso": _lasso,
    "celer": _celer,
    "skglm": _skglm,
    "glum": _glum,
    "glum IRLS": partial(_glum_on_a_frame, {}),
    "glum, approximate Hessian": partial(_glum_on_a_frame, {"hessian_approx": 0.1}),
    "glum L-BFGS": partial(_glum_on_a_frame, {"solver": "lbfgs"}),
}
RIDGE = (
    OURS,
    "LIBLINEAR",
    "LIBLINEAR dual",
    "liblinear",
    "newton-cg",
    "lbfgs",
    "newton-cholesky",
    "saga",
    "glum",
)
SPARSE = (OURS, "LIBLINEAR", "liblinear", "Lasso", "celer", "skglm", "saga", "glum")
PATHS = (OURS, "liblinear", "Lasso", "celer", "glum")
FRAMES = (OURS, "glum IRLS", "glum, approximate Hessian", "glum L-BFGS")


def serves(solver: str, problem: Problem) -> bool:
    """Few have softmax, some only one loss, and two form a d × d matrix."""
    if solver in FRAMES:
        return True
    if not problem.classes:
        return solver in ("Lasso", "celer", "skglm", "glum")
    if solver == "Lasso":
        return False
    if problem.classes > 2 and solver not in ("newton-cg", "lbfgs", "newton-cholesky", "saga"):
        return False
    parameters = problem.X.shape[1] * (problem.classes if problem.classes > 2 else 1)
    return solver not in ("newton-cholesky", "glum") or parameters <= _LARGEST_HESSIAN
