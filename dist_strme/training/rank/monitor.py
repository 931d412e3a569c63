"""Evaluates the model off the training clock: on all rows, or on a sample of large data."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from dist_strme.launch import machine
from dist_strme.networks.snapshot import Snapshot
from dist_strme.training.events import Scores
from dist_strme.trust_region.objective import Objective
from dist_strme.trust_region.oracle import Oracle
from dist_strme.trust_region.problem import Problem
from dist_strme.trust_region.requests import Ask, Evaluate, Sample, ScoreSums

# Monitoring's share of the time. It is below the promised 10%, since the next evaluation's cost is estimated.
_SHARE = 0.08
# Training data with more rows or labels than these is large, and is scored on a tenth of the limit.
LARGE_ROWS, LARGE_LABELS = 100_000, 10_000_000


def estimated_on(problem: Problem) -> int | None:
    """The size of the sample on which a network's large training set is scored; None if all rows are."""
    most = min(LARGE_ROWS, LARGE_LABELS / problem.labels)
    if problem.linear or problem.rows is None or problem.rows <= most:
        return None
    return min(math.ceil(most / 10 / problem.batch) * problem.batch, problem.rows - 1)


class Monitor:
    """
    Args:
        every: Passes between evaluations, 0 for none, or None for as many as fit in ``_SHARE`` of the time.
        rows: The training and test rows that one evaluation covers.
        planned: The row gradients that the run is expected to make, or 0 if that is not known.
        sampled: The training rows that an evaluation covers, if not all.
    """

    def __init__(
        self,
        objective: Objective,
        ask: Ask,
        oracle: Oracle,
        every: float | None,
        rows: int,
        planned: float,
        sampled: int | None = None,
    ) -> None:
        self._objective, self._ask, self._oracle = objective, ask, oracle
        self._every, self._rows, self._planned = every, rows, planned
        self._sampled = sampled
        self._cost: float | None = None
        self._last = 0.0

    def is_due(self, rows_before: int, trained: float, spent: float, pass_rows: int | None = None) -> bool:
        """Whether to evaluate after an iteration that began at ``rows_before`` row gradients.

        ``trained`` and ``spent`` are the seconds of training and of monitoring so far.
        """
        used = self._oracle.work.gradient_rows
        if self._every is None:
            due = self._fits(trained, spent)
            self._last = trained if due else self._last
            return due
        stride = self._every * (pass_rows or self._oracle.rows or self._rows)
        return stride > 0 and used // stride > rows_before // stride

    def scores(self, x: Tensor, train: bool = True) -> Scores:
        started = time.perf_counter()
        self._objective.settle(self._ask, x)
        sums = self._ask(Evaluate(Sample(0, self._sampled or self._oracle.rows or 0), train), x)
        (loss, train_accuracy), (test_loss, test_accuracy) = _means(sums.train), _means(sums.test)
        objective = None if loss is None else loss + self._oracle.penalty.value(x)
        metrics: Any = self._objective.metrics
        scores = Scores(objective, test_loss, train_accuracy, test_accuracy, metrics and metrics.values)
        if self._sampled:
            scores = Scores(None, test_loss, None, test_accuracy, scores.metrics, objective, train_accuracy)
        self._cost = time.perf_counter() - started
        return scores

    def train_scores_later(
        self, ask: Ask, x: Tensor, model: Snapshot
    ) -> Callable[[], tuple[float, float | None]]:
        """In one process, after ``scores``: a function that scores the training rows once the run is over."""
        objective, penalty, request = (
            self._objective,
            self._oracle.penalty,
            Evaluate(Sample(0, 0), test=False),
        )
        threads = torch.get_num_threads()

        def scores() -> tuple[float, float | None]:
            with machine.threads(threads), model.restored(), closing(objective):
                loss, accuracy = _means(ask(request, x).train)
            return (math.nan if loss is None else loss) + penalty.value(x), accuracy

        return scores

    def _fits(self, trained: float, spent: float) -> bool:
        if self._cost is not None:
            # The share also holds since the last evaluation, so that evaluations stay evenly spaced.
            return self._cost <= _SHARE * (trained - self._last) and spent + self._cost <= _SHARE * trained
        # The first evaluation is charged against the whole planned run, so that a curve starts early.
        work = self._oracle.work
        used = max(work.gradient_rows, 1)
        guess = sum(work.seconds.values()) * self._rows / (2 * used + work.loss_rows)
        return guess <= trained and spent + guess <= _SHARE * trained * max(self._planned / used, 1)


def _means(sums: ScoreSums | None) -> tuple[float | None, float | None]:
    """The loss and the accuracy."""
    if sums is None or not (rows := float(sums.rows)):
        return None, None
    return float(sums.loss) / sums.divisor(rows), None if sums.correct is None else float(sums.correct) / rows
