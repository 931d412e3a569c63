"""Imported once by the server that forks the solvers' processes, so that none of them imports or compiles."""

import importlib
import warnings

import numpy as np
import scipy.sparse

from benchmarks.linear.problems import Problem
from benchmarks.linear.solvers import SOLVERS

for _module in (
    "sklearn.linear_model",
    "glum",
    "celer",
    "liblinear.liblinearutil",
    "dist_strme.estimators.validated",
):
    importlib.import_module(_module)

# skglm compiles its loops for each loss and form of matrix, which takes many seconds.
_X = np.random.default_rng(0).standard_normal((40, 5))
with warnings.catch_warnings(action="ignore"):
    SOLVERS["skglm"](Problem(scipy.sparse.csr_matrix(_X), np.arange(40) % 2, 0.001), 1e-8)
    SOLVERS["skglm"](Problem(_X, _X[:, 0] + 1, 0.001), 1e-8)
