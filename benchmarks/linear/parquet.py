"""From a Parquet file of ten million rows to coefficients: two workers beside Spark MLlib on two cores."""

import contextlib
import importlib.util
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, wait
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet
import scipy.special

from benchmarks.linear.problems import L2
from benchmarks.linear.race import GAP


class Model(NamedTuple):
    """The penalties are on the coefficients of standardised columns, which is the default on both sides."""

    target: str
    l1: float
    l2: float


class Standing(NamedTuple):
    seconds: float
    peak_bytes: int


MODELS = {
    "logistic": Model("label", 0.0, L2),
    "logistic-elastic-net": Model("label", 1e-3, 1e-3),
    "squared-elastic-net": Model("amount", 1e-2, 1e-2),
}
_FEATURES = [f"x{j}" for j in range(20)]
_ROW_GROUP = 250_000
# Spark's least squares iterate on a small matrix, so there they cost nothing.
_ITERATIONS = 100
_SPARK = {
    "spark.master": "local[2]",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.memory": "4g",
    "spark.sql.files.maxPartitionBytes": "1g",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
}


def race(names: list[str], shrink: int, rounds: int, device: str) -> Iterator[tuple[str, Standing, Any]]:
    """Each model's name, our standing and Spark's, which is None without pyspark."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        write(path := f"{folder}/rows.parquet", 10_000_000 // shrink)
        ours, spark = (stack.enter_context(contextlib.closing(_Process())) for _ in range(2))
        has_spark = importlib.util.find_spec("pyspark") is not None
        for name in names:
            model = MODELS[name]
            score = _Scorer(path, model)
            fits = [partial(ours.run, _ours, path, model, device)]
            if has_spark:
                # A first fit warms the JVM, and its history shows how few iterations reach the gap.
                history = np.array(spark.run(_spark, path, model, score.spread, _ITERATIONS)[0][2])
                iterations = int(np.argmax(history <= score.least * (1 + GAP))) or _ITERATIONS
                fits.append(partial(spark.run, _spark, path, model, score.spread, iterations))
            found = [[_checked(fit, score) for fit in fits] for _ in range(rounds)]
            standings = [
                Standing(statistics.median(own.seconds for own in side), max(own.peak_bytes for own in side))
                for side in zip(*found, strict=True)
            ]
            yield name, standings[0], standings[1] if has_spark else None


def write(path: str, rows: int) -> None:
    """Columns of float32 with their own means and scales, of which neighbours have a correlation of 0.6."""
    rng, width = np.random.default_rng(0), len(_FEATURES)
    truth = rng.normal(0, 0.5, width) * (np.arange(width) % 2)
    means, scales = rng.normal(0, 10, (width, 1)), 10 ** rng.uniform(-1, 2, (width, 1))
    schema = pa.schema([(name, pa.float32()) for name in (*_FEATURES, "amount")] + [("label", pa.int32())])
    with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=["label"]) as writer:
        for first in range(0, rows, _ROW_GROUP):
            X = rng.standard_normal((width, min(_ROW_GROUP, rows - first)))
            for j in range(1, width):
                X[j] = 0.6 * X[j - 1] + 0.8 * X[j]
            amounts = truth @ X + rng.logistic(size=X.shape[1])
            columns = *np.float32(means + scales * X), np.float32(amounts), np.int32(amounts > 1)
            writer.write_table(pa.table(list(columns), schema))


class _Scorer:
    """It reads the file itself, and finds the minimum by proximal Newton steps of its own."""

    def __init__(self, path: str, model: Model) -> None:
        table = pyarrow.parquet.read_table(path, columns=[*_FEATURES, model.target])
        *columns, self._y = (column.to_numpy().astype(np.float64) for column in table.columns)
        self._means, self._scales = np.array([[own.mean(), own.std()] for own in columns]).T
        self._X = np.vstack([*columns, np.ones(len(self._y))])
        self._X[:-1] -= self._means[:, None]
        self._X[:-1] /= self._scales[:, None]
        self._model, self.spread = model, float(self._y.std())
        self.least = self._objective(self._minimiser())

    def gap(self, coefficients: np.ndarray) -> float:
        """They are for one unit of each column, with the intercept last."""
        weights = coefficients[:-1]
        standard = np.r_[weights * self._scales, coefficients[-1] + weights @ self._means]
        return self._objective(standard) / self.least - 1

    def _objective(self, x: np.ndarray) -> float:
        margins, (target, l1, l2) = x @ self._X, self._model
        losses = (
            np.logaddexp(0, margins) - self._y * margins
            if target == "label"
            else (margins - self._y) ** 2 / 2
        )
        return losses.mean() + l1 * np.abs(x[:-1]).sum() + l2 / 2 * x[:-1] @ x[:-1]

    def _minimiser(self) -> np.ndarray:
        (target, l1, l2), x = self._model, np.zeros(len(self._X))
        penalised, some = np.arange(len(x)) < len(x) - 1, slice(200_000)
        for _ in range(50):
            means = scipy.special.expit(x @ self._X) if target == "label" else x @ self._X
            gradient = self._X @ (means - self._y) / len(means) + l2 * penalised * x
            part = self._X[:, some] * (np.sqrt(means[some] * (1 - means[some])) if target == "label" else 1)
            hessian, new = part @ part.T / part.shape[1] + l2 * np.diag(penalised), x.copy()
            for j in list(range(len(x))) * 200:
                pull = hessian[j, j] * new[j] - gradient[j] - hessian[j] @ (new - x)
                new[j] = np.sign(pull) * max(abs(pull) - l1 * penalised[j], 0) / hessian[j, j]
            if np.abs(new - x).max() < 1e-6:
                return new
            x = new
        raise RuntimeError("The scorer has not found the minimum.")


def _checked(fit: Callable[[], Any], score: _Scorer) -> Standing:
    (seconds, coefficients, details), peak = fit()
    gap = score.gap(coefficients)
    print(f"{seconds:.2f} s to a gap of {gap:.1e}: {details}", file=sys.stderr)
    if abs(gap) > GAP:
        raise RuntimeError(f"A fit has ended at a gap of {gap:.1e}.")
    return Standing(seconds, peak)


class _Process:
    """A contestant's own process. Its memory includes its descendants', and shared libraries only once."""

    def __init__(self) -> None:
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        self._root = psutil.Process(self._pool.submit(os.getpid).result())

    def run(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
        future, peak = self._pool.submit(function, *arguments), 0
        while not wait([future], 0.2).done or not peak:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = self._root, *self._root.children(recursive=True)
                sizes = [process.memory_info() for process in family]
                peak = max(
                    peak, sum(own.rss - own.shared for own in sizes) + max(own.shared for own in sizes)
                )
        return future.result(), peak

    def close(self) -> None:
        self._pool.shutdown()


def _ours(path: str, model: Model, device: str) -> tuple[float, np.ndarray, Any]:
    """At the default tolerance. The run's own clocks leave out the start of Ray and of the workers."""
    import dist_strme

    loss, other = ("logistic", "amount") if model.target == "label" else ("squared", "label")
    started = time.perf_counter()
    result = dist_strme.fit(
        "linear", path, loss=loss, drop=[other], workers=2, device=device, **model._asdict()
    )
    seconds = {part: result.summary[f"{part}_seconds"] for part in ("load", "train", "monitor", "checkpoint")}
    means, scales = np.array([(c.mean, c.scale) for c in result.encoding.layout.having("number")]).T
    weights = result.model.weight.detach().cpu().numpy()[0] / scales
    coefficients = np.r_[weights, result.model.bias.item() - weights @ means]
    return sum(seconds.values()), coefficients, seconds | {"with start-up": time.perf_counter() - started}


def _spark(path: str, model: Model, spread: float, iterations: int) -> tuple[float, np.ndarray, Any]:
    from pyspark.ml.classification import LogisticRegression
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import LinearRegression

    session, classifies = _session(), model.target == "label"
    # Spark's least squares divide the L2 term by the standard deviation of the targets.
    strength = model.l1 + model.l2 * (1 if classifies else spread)
    estimator = (LogisticRegression if classifies else LinearRegression)(
        labelCol=model.target,
        regParam=strength,
        elasticNetParam=model.l1 / strength,
        maxIter=iterations,
        tol=1e-8,
    )
    started = time.perf_counter()
    rows = VectorAssembler(inputCols=_FEATURES, outputCol="features").transform(session.read.parquet(path))
    fitted = estimator.fit(rows.select("features", model.target))
    coefficients = np.r_[fitted.coefficients.toArray(), fitted.intercept]
    return (
        time.perf_counter() - started,
        coefficients,
        fitted.summary.objectiveHistory if classifies else [np.inf],
    )


@cache
def _session() -> Any:
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost"}
    session = SparkSession.builder.config(map=_SPARK).getOrCreate()
    session.sparkContext.setLogLevel("ERROR")
    return session
