"""The data sets, and the one scorer of all solvers."""

import gzip
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

L2 = 1e-4
FILES = {name: name for name in ("a9a", "ijcnn1", "mushrooms", "letter.scale", "german.numer")}
FILES["reuters"] = "reuters.bz2"
# A set with few zeros is timed in both forms, and counts in the one that is worse for us.
DENSE_TOO = ("ijcnn1", "letter.scale", "german.numer")
RANKED = ("a9a", "ijcnn1", "mushrooms", "reuters", "letter.scale", "mnist", "dense", "sparse")
TINY = "german.numer"


@dataclass
class Problem:
    """Mean log-loss + (L2 / 2)·‖w‖², without an intercept. ``y`` holds class indices."""

    X: Any
    y: np.ndarray

    @property
    def classes(self) -> int:
        return int(self.y.max()) + 1

    @property
    def nbytes(self) -> int:
        X = self.X
        return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if scipy.sparse.issparse(X) else X.nbytes

    def score(self, coefficients: np.ndarray) -> tuple[float, float]:
        """The objective, and a bound on its distance from the minimum by strong convexity."""
        weights = coefficients.reshape(-1, self.X.shape[1]).T
        margins = self.X @ weights
        binary = margins.shape[1] == 1
        logs = scipy.special.log_softmax(np.hstack([0 * margins, margins]) if binary else margins, axis=1)
        own = np.arange(len(self.y)), self.y
        residuals = np.exp(logs)
        residuals[own] -= 1
        gradient = self.X.T @ residuals[:, int(binary) :] / len(self.y) + L2 * weights
        return L2 / 2 * np.square(weights).sum() - logs[own].mean(), np.square(gradient).sum() / (2 * L2)


def load(name: str, as_array: bool, quick: bool) -> Problem:
    if name in ("dense", "sparse"):
        return _generated(name, 10 if quick else 1)
    folder = Path(os.environ["DIST_STRME_DATA"])
    if name == "mnist":
        images, labels = (
            gzip.decompress(next(folder.glob(f"mnist/train-{part}*.gz")).read_bytes())
            for part in ("images", "labels")
        )
        rows = 3000 if quick else None
        X = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 784)[:rows] / 255
        return Problem(X, np.frombuffer(labels, np.uint8, offset=8)[:rows].astype(np.int64))
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(str(folder / FILES[name]))
    X = scipy.sparse.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    return Problem(X.toarray() if as_array else X, np.unique(y, return_inverse=True)[1])


def _generated(name: str, shrink: int) -> Problem:
    """Independent normal values, which is the best case for the peers, and labels from a logistic model."""
    rng = np.random.default_rng(0)
    X: Any
    if name == "dense":
        X, values = rng.standard_normal((1_000_000 // shrink, 100)), 100
    else:
        rows, width, values = 200_000 // shrink, 1_000_000 // shrink, 50
        columns = rng.integers(width, size=rows * values, dtype=np.int32)
        starts = np.arange(rows + 1, dtype=np.int32) * values
        X = scipy.sparse.csr_matrix((rng.standard_normal(rows * values), columns, starts), (rows, width))
        X.sum_duplicates()
    margins = X @ rng.standard_normal(X.shape[1]) * (3 / values**0.5)
    return Problem(X, (rng.random(len(margins)) < scipy.special.expit(margins)).astype(np.int64))
