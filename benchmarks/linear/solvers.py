"""Each solver as a function from a matrix in memory and a tolerance to coefficients."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.linear.problems import L2, Problem

OURS = "dist-strme"
_LARGEST_HESSIAN = 10_000


def _ours(problem: Problem, tol: float) -> np.ndarray:
    from dist_strme import STRMEClassifier

    model = STRMEClassifier(C=1 / (L2 * len(problem.y)), fit_intercept=False, tol=tol)
    return model.fit(problem.X, problem.y).coef_


def _liblinear(kind: int, problem: Problem, tol: float) -> np.ndarray:
    from liblinear import liblinear, liblinearutil

    # Only the multi-core build knows -m, and it has no parallel form of the dual logistic solver.
    threads = "-m 2" if kind == 0 and "nr_thread" in liblinear.parameter._names else ""
    options = f"-s {kind} -c {1 / (L2 * len(problem.y))!r} -e {tol!r} -q {threads}"
    model = liblinearutil.train(problem.y, problem.X, options)
    weights = np.zeros(problem.X.shape[1])
    weights[: model.nr_feature] = np.ctypeslib.as_array(model.w, (model.nr_feature,))
    return weights if model.label[0] == 1 else -weights


def _sklearn(solver: str, problem: Problem, tol: float) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        C=1 / (L2 * len(problem.y)), fit_intercept=False, solver=solver, tol=tol, max_iter=10_000
    )
    return model.fit(problem.X, problem.y).coef_


def _glum(problem: Problem, tol: float) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family="binomial", alpha=L2, l1_ratio=0, fit_intercept=False, gradient_tol=tol
    )
    return model.fit(problem.X, problem.y).coef_


SOLVERS: dict[str, Callable[[Problem, float], np.ndarray]] = {
    OURS: _ours,
    "newton-cg": partial(_sklearn, "newton-cg"),
    "LIBLINEAR": partial(_liblinear, 0),
    "LIBLINEAR dual": partial(_liblinear, 7),
    "liblinear": partial(_sklearn, "liblinear"),
    "lbfgs": partial(_sklearn, "lbfgs"),
    "newton-cholesky": partial(_sklearn, "newton-cholesky"),
    "glum": _glum,
}


def serves(solver: str, problem: Problem) -> bool:
    """LIBLINEAR and glum have no softmax, and two solvers form a d × d matrix."""
    if problem.classes > 2 and solver not in (OURS, "newton-cg", "lbfgs", "newton-cholesky"):
        return False
    return solver not in ("newton-cholesky", "glum") or problem.X.shape[1] <= _LARGEST_HESSIAN
