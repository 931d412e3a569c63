"""The data sets, and the one scorer of all solvers."""

import gzip
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

L2 = 1e-4
# Of the least l1 that leaves no coefficient. A path falls from that to this share of it.
L1_SHARE = 0.01
PENALTIES, FOLDS = 100, 5
FILES = {name: name for name in ("a9a", "ijcnn1", "mushrooms", "letter.scale", "german.numer", "heart_scale")}
FILES["reuters"] = "reuters.bz2"
GENERATED = ("dense", "sparse", "zipf", "rare", "lasso-wide", "lasso-tall")


class Key(NamedTuple):
    """``l1_share`` is of the least l1 that leaves no coefficient. ``shrink`` divides the large sets' rows."""

    name: str
    as_array: bool
    l1_share: float
    shrink: int
    device: str = "cpu"


@dataclass
class Problem:
    """Mean loss + (L2 / 2)·‖w‖², or + l1·‖w‖₁ if that is not 0, without an intercept.

    The loss is the log-loss if ``y`` holds class indices, and else half the squared error.
    """

    X: Any
    y: np.ndarray
    l1: float = 0.0
    device: str = "cpu"

    @property
    def classes(self) -> int:
        return int(self.y.max()) + 1 if self.y.dtype.kind == "i" else 0

    @property
    def nbytes(self) -> int:
        X = self.X
        return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if scipy.sparse.issparse(X) else X.nbytes

    @property
    def C(self) -> float:
        return 1 / ((self.l1 or L2) * len(self.y))

    @property
    def path(self) -> np.ndarray:
        return self.l1 * np.geomspace(1 / L1_SHARE, 1, PENALTIES)

    def miniature(self) -> "Problem":
        """For a first fit, which keeps imports and compilation off the clock."""
        rows = slice(None, None, max(len(self.y) // 500, 1))
        return replace(self, X=self.X[rows, :50], y=self.y[rows])

    def score(self, coefficients: np.ndarray) -> tuple[float, float]:
        """The objective, and a bound on its distance from the minimum: the duality gap."""
        weights = coefficients.reshape(-1, self.X.shape[1]).T
        loss, residuals, gradient = self.evaluate(weights)
        if not self.l1:
            return loss + L2 / 2 * np.square(weights).sum(), np.square(gradient + L2 * weights).sum() / (
                2 * L2
            )
        value = loss + self.l1 * np.abs(weights).sum()
        feasible = residuals * min(1, self.l1 / np.abs(gradient).max())
        if not self.classes:
            return value, value + np.mean(feasible[:, 0] * (0.5 * feasible[:, 0] + self.y))
        feasible[np.arange(len(self.y)), self.y] += 1
        return value, value - scipy.special.entr(feasible.clip(0, 1)).sum(1).mean()

    def evaluate(self, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The mean loss, its derivatives in each row's scores, and its gradient."""
        margins = self.X @ weights
        if not self.classes:
            residuals = margins - self.y[:, None]
            return 0.5 * np.square(residuals).mean(), residuals, self.X.T @ residuals / len(self.y)
        binary = margins.shape[1] == 1
        logs = scipy.special.log_softmax(np.hstack([0 * margins, margins]) if binary else margins, axis=1)
        own = np.arange(len(self.y)), self.y
        residuals = np.exp(logs)
        residuals[own] -= 1
        return -logs[own].mean(), residuals, self.X.T @ residuals[:, int(binary) :] / len(self.y)


def load(key: Key) -> Problem:
    problem = _generated(key.name, key.shrink) if key.name in GENERATED else _real(key)
    if not key.l1_share:
        return problem
    zero = np.zeros((problem.X.shape[1], problem.classes if problem.classes > 2 else 1))
    return replace(problem, l1=key.l1_share * float(np.abs(problem.evaluate(zero)[2]).max()))


def _real(key: Key) -> Problem:
    folder = Path(os.environ["DIST_STRME_DATA"])
    if key.name == "mnist":
        images, labels = (
            gzip.decompress(next(folder.glob(f"mnist/train-{part}*.gz")).read_bytes())
            for part in ("images", "labels")
        )
        rows = 60_000 // key.shrink
        X = np.frombuffer(images, np.uint8, offset=16).reshape(-1, 784)[:rows] / 255
        return Problem(X, np.frombuffer(labels, np.uint8, offset=8)[:rows].astype(np.int64))
    if key.name.startswith("sst2"):
        from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

        lines = next(folder.glob("sst2/train*")).read_text(encoding="utf-8").splitlines()
        texts, labels = zip(*(line.rsplit("\t", 1) for line in lines), strict=True)
        kind = TfidfVectorizer if key.name == "sst2-tfidf" else CountVectorizer
        X = kind(ngram_range=(1, 2), dtype=np.float64).fit_transform(texts).sorted_indices()
        return Problem(X, np.array(labels, np.int64))
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(str(folder / FILES[key.name]))
    X = scipy.sparse.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    return Problem(X.toarray() if key.as_array else X, np.unique(y, return_inverse=True)[1])


def _generated(name: str, shrink: int) -> Problem:
    rng = np.random.default_rng(0)
    if name == "zipf":
        return _documents(rng, 20_000 // shrink)
    if name.startswith("lasso"):
        # Neighbouring columns have a correlation of 0.6, and few matter.
        half = min(shrink, 2)
        rows, width, support = (
            (500 // half, 5000 // half, 50 // half) if name == "lasso-wide" else (20_000, 200, 20)
        )
        X = rng.standard_normal((rows, width))
        for j in range(1, width):
            X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
        signal = X[:, :: width // support] @ rng.standard_normal(support)
        return Problem(X, signal + rng.standard_normal(rows) * signal.std() / 3)
    if name == "rare":
        # Click data: eight of 300 indicators in a row, the first of which is a constant.
        rows = 200_000 // min(shrink, 4)
        columns = zipf(rng, 300, (rows, 8))
        columns[:, 0] = 0
        X = _csr(np.ones(columns.shape), columns, 300).sign()
        margins = X @ np.r_[-4.5, 0.5 * rng.standard_normal(299)]
    else:
        # Independent normal values, which is the best case for the peers.
        if name == "dense":
            X, values = rng.standard_normal((1_000_000 // shrink, 100)), 100
        else:
            shape, width, values = (200_000 // shrink, 50), 1_000_000 // shrink, 50
            columns = rng.integers(width, size=shape, dtype=np.int32)
            X = _csr(rng.standard_normal(shape), columns, width)
        margins = X @ rng.standard_normal(X.shape[1]) * (3 / values**0.5)
    return Problem(X, (rng.random(len(margins)) < scipy.special.expit(margins)).astype(np.int64))


def _documents(rng: np.random.Generator, rows: int, words: int = 55_000, classes: int = 100) -> Problem:
    """Unit tf-idf rows of 80 words with Zipf frequencies, a fifth of them from the class's own vocabulary."""
    y = rng.permutation(rows) % classes
    columns = zipf(rng, words, (rows, 80))
    columns[:, :16] = zipf(rng, words, (classes, 300))[y[:, None], rng.integers(300, size=(rows, 16))]
    X = _csr(np.ones(columns.shape), columns, words)
    X.data = np.log1p(X.data) * np.log(rows / np.bincount(X.indices)[X.indices] + 1)
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), np.diff(X.indptr))
    return Problem(X, y)


def zipf(rng: np.random.Generator, count: int, shape: tuple[int, int]) -> np.ndarray:
    """Numbers below ``count``, with chances in proportion to 1 / rank."""
    shares = np.cumsum(1 / np.arange(1, count + 1))
    return shares.searchsorted(rng.random(shape) * shares[-1]).astype(np.int32)


def _csr(values: np.ndarray, columns: np.ndarray, width: int) -> Any:
    starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    X = scipy.sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(values), width))
    X.sum_duplicates()
    return X
