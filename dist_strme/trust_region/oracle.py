"""The one seam between the methods and the data: estimates of the objective on a sample."""

import time
from dataclasses import dataclass, field

from torch import Tensor

from dist_strme.trust_region.problem import Penalty
from dist_strme.trust_region.requests import (
    Answer,
    Ask,
    CurvatureKind,
    Gradient,
    GradientSums,
    Product,
    Request,
    Sample,
    Trial,
)


@dataclass(frozen=True)
class Estimate:
    """The objective and its gradient at ``point`` on ``sample``, and any further sums asked for."""

    point: Tensor
    sample: Sample
    loss: float
    gradient: Tensor
    sums: GradientSums

    @property
    def count(self) -> float:
        """What the sums were divided by: the sample's rows, or fewer or more if the loss counts labels."""
        return self.sums.divisor(self.sample.size)


@dataclass(frozen=True)
class TrialEstimate:
    """The paper's f0 − fd, and the gradient at the trial point when it was asked for."""

    decrease: float
    gradient: Tensor | None


@dataclass
class Work:
    """Rows evaluated so far, and seconds waited for each operation."""

    gradient_rows: int = 0
    loss_rows: int = 0
    curvature_rows: int = 0
    seconds: dict[str, float] = field(default_factory=dict)


class Stopwatch:
    """Each ``lap`` adds the time since the last one to an entry of ``seconds``."""

    def __init__(self, seconds: dict[str, float]) -> None:
        self._seconds, self._since = seconds, time.perf_counter()

    def lap(self, name: str) -> None:
        since, self._since = self._since, time.perf_counter()
        self._seconds[name] = self._seconds.get(name, 0.0) + self._since - since


class Oracle:
    """Estimates mean loss + penalty, and counts the work. Derivatives leave the L1 term out.

    Points handed to it must not be changed afterwards: the shards keep them.

    Attributes:
        rows: N, or None in the online setting.
        estimated: The loss's own parameters that the method has estimated beside x, by name.
    """

    def __init__(self, ask: Ask, rows: int | None, penalty: Penalty) -> None:
        self._ask = ask
        self.rows = rows
        self.penalty = penalty
        self.work = Work()
        self.estimated: dict[str, float] = {}
        self._base: Estimate | None = None

    def is_full(self, sample: Sample) -> bool:
        return sample.size == self.rows

    def ask(self, request: Request[Answer], vector: Tensor) -> Answer:
        """The raw answer to any request. The time is counted under the request's name in lower case."""
        stopwatch = Stopwatch(self.work.seconds)
        sums = self._ask(request, vector)
        stopwatch.lap(type(request).__name__.lower())
        return sums

    def gradient(self, x: Tensor, sample: Sample, curvature: CurvatureKind | None = None) -> Estimate:
        """Estimate at ``x``, which becomes the base point of ``trial`` and ``product``."""
        return self.estimate(x, Gradient(sample, curvature))

    def estimate(self, x: Tensor, request: Gradient, known: Tensor | None = None) -> Estimate:
        """``gradient`` with every option. ``known`` is the gradient, if the request says that it is known."""
        sums, sample = self.ask(request, x), request.sample
        self._count(sums.curvature_rows)
        if (gradient := known) is None:
            self.work.gradient_rows += sample.size
            gradient = self._mean(sums.gradient, x, sums.divisor(sample.size))
        loss = float(sums.loss) / sums.divisor(sample.size) + self.penalty.value(x)
        self._base = Estimate(x, sample, loss, gradient, sums)
        return self._base

    def trial(self, point: Tensor, before: Sample, after: Sample, gradient: bool = False) -> TrialEstimate:
        """The objective at the base point on ``before``, less that at ``point`` on ``after``.

        The gradient at ``point`` is on the base sample, so that a difference of gradients is curvature
        and not sampling noise.
        """
        base = self._base_estimate()
        sums = self.ask(Trial(after, before.start, gradient), point)
        self.work.loss_rows += 0 if before == base.sample else before.size
        self.work.loss_rows += 0 if gradient and after == base.sample else after.size
        self.work.gradient_rows += base.sample.size if gradient else 0
        decrease = sums.mean_decrease(after.size) + self.penalty.decrease(base.point, point)
        return TrialEstimate(decrease, self._mean(sums.gradient, point, base.count) if gradient else None)

    def hessian(self, estimate: Estimate) -> Tensor:
        """The float64 Hessian of an estimate that was made with ``curvature="hessian"``."""
        assert estimate.sums.curvature is not None
        hessian = estimate.sums.curvature.double() / estimate.count
        self.penalty.add_curvature(hessian.diagonal())
        return hessian

    def product(self, vector: Tensor) -> Tensor:
        """The Hessian at the base point, on the base sample, times ``vector``."""
        base = self._base_estimate()
        vector = vector.to(base.point.dtype)
        sums = self.ask(Product(base.sample), vector)
        self._count(sums.curvature_rows)
        return self._mean(sums.product, vector, base.count)

    def _base_estimate(self) -> Estimate:
        if self._base is None:
            raise RuntimeError("Ask for a gradient first: it sets the base point.")
        return self._base

    def _mean(self, total: Tensor | None, x: Tensor, count: float) -> Tensor:
        assert total is not None
        return self.penalty.mean_gradient(total, count, x)

    def _count(self, curvature_rows: Tensor | None) -> None:
        self.work.curvature_rows += 0 if curvature_rows is None else round(float(curvature_rows))
