"""What the coordinator can ask of the shards, and the sums with which they answer.

To add an operation, write a ``Request``, a ``Sums`` for its answer and a method of ``Operations``. To add to
an answer, add a field. ``shards`` carries both as they are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


@dataclass(frozen=True)
class Sample:
    """The ``size`` rows at the shuffled positions from ``start``, wrapping at the end of the data.

    ``start`` keeps counting across passes, so it also names the sample's dropout and augmentation.
    """

    start: int
    size: int


class Sums:
    """Sums over rows, without the penalty. Those with no dimension are float64.

    A subclass is a dataclass of tensors, other ``Sums``, dicts of either, and None for what was not asked.

    Attributes:
        count: What a mean divides by, where that is not the number of rows asked for: the labels that count,
            in units of an average row's.
        failures: The number of ranks on which the user's code raised; only in a process group.
        symmetric: The fields that are symmetric matrices, of which only a triangle travels.
    """

    symmetric: ClassVar[tuple[str, ...]] = ()
    count: Tensor | None = None
    failures: Tensor | None = None

    def divisor(self, rows: float) -> float:
        """For the mean of sums over so many rows. With nothing to count, the sums and the mean are 0."""
        return rows if self.count is None else float(self.count) or rows

    def slots(self) -> Iterator[tuple[dict[Any, Tensor], Any]]:
        """Where each tensor is kept, as a dict and its key, in an order that all ranks share."""
        return _slots(vars(self))

    def tensors(self) -> list[Tensor]:
        return [holder[key] for holder, key in self.slots()]


def _slots(holder: dict[Any, Any]) -> Iterator[tuple[dict[Any, Tensor], Any]]:
    for key in sorted(holder):
        if isinstance(value := holder[key], Tensor):
            yield holder, key
        elif isinstance(value, dict | Sums):
            yield from _slots(value if isinstance(value, dict) else vars(value))


Answer = TypeVar("Answer", bound=Sums, covariant=True)
CurvatureKind: TypeAlias = Literal["hessian", "gram", "moments", "rows", "products"]
Precision: TypeAlias = Literal["float32", "float64"]
Statistic: TypeAlias = Literal["magnitudes", "squared_residuals", "errors", "saturated_loss"]


@dataclass(frozen=True)
class Request(Generic[Answer]):
    """An operation on a sample, at a vector that travels beside it. It is pickled, so keep it small."""

    sample: Sample

    def put_to(self, shard: "Operations", vector: Tensor) -> Answer:
        raise NotImplementedError


class Ask(Protocol):
    """Answers a request for the whole data set. The caller owns the answer."""

    def __call__(self, request: Request[Answer], vector: Tensor, /) -> Answer: ...


@dataclass
class Sketch:
    """The rows A of a linear model's Hessian AᵀDA, without the intercept. Ranks' rows are joined, not summed.

    Attributes:
        values: (rows, features), or if there are ``lengths`` and ``columns`` the values of CSR rows.
        weights: Each row's weighted second derivative, with a column for each output or one for all. For
            softmax it is weight·(diag(p) − p·pᵀ), with p from ``probabilities``.
    """

    values: Tensor
    weights: Tensor
    probabilities: Tensor | None = None
    lengths: Tensor | None = None
    columns: Tensor | None = None


@dataclass
class GradientSums(Sums):
    """
    Attributes:
        curvature: The ``hessian`` or ``gram`` that was asked for; ``moments`` and ``sketch`` are the others.
        curvature_rows: How many rows the curvature was measured on.
        trace: Of a linear model's second derivatives in the margins, over all rows of the sample.
        magnitudes: Each column's Σx² and Σx⁴, whose quotient is the square of a typical value that is not 0.
        squared_residuals: Of the loss's first derivatives in the margins.
        errors: The weight of the misclassified rows.
        saturated_loss: The loss of a model that fits every row exactly.
    """

    symmetric = ("curvature",)

    loss: Tensor
    gradient: Tensor | None = None
    curvature: Tensor | None = None
    moments: Tensor | None = None
    sketch: Sketch | None = None
    curvature_rows: Tensor | None = None
    trace: Tensor | None = None
    magnitudes: Tensor | None = None
    squared_residuals: Tensor | None = None
    errors: Tensor | None = None
    saturated_loss: Tensor | None = None


@dataclass(frozen=True)
class Gradient(Request[GradientSums]):
    """The loss and its gradient at x, which becomes the base point.

    Attributes:
        curvature: Any model has a ``hessian``. A linear model has ``gram``, the
            mean of the Hessian's diagonal blocks, ``moments``, that block's intercept row and diagonal, and
            ``rows``, a ``Sketch``. These three, and ``products``, which sends nothing, also draw the rows for
            ``Product``.
        rate: For linear models, as are all below. A row enters the curvature with the chance
            min(1, rate·its trace). None takes every row.
        share: Of that rate, for the rows of ``gram``: a preconditioner needs fewer than the products.
        precision: Of the curvature; by default that of x.
        statistics: Further fields of the answer.
        known: That x was the last ``trial`` or ``base`` point on this sample, so no gradient is needed.
        features: Rising numbers of the only features that a ``hessian`` or ``rows`` is to cover.
        by_folds: That ``hessian`` is the whole one of least squares, and each fold will ask for its own.
    """

    curvature: CurvatureKind | None = None
    rate: float | None = None
    share: float = 1.0
    precision: Precision | None = None
    statistics: tuple[Statistic, ...] = ()
    known: Literal["trial", "base"] | None = None
    features: NDArray[np.int32] | None = None
    by_folds: bool = False

    def put_to(self, shard: "Operations", vector: Tensor) -> GradientSums:
        return shard.gradient(vector, self)


@dataclass(frozen=True)
class Value(Request[GradientSums]):
    """A network's loss at x, without a gradient. The base point stays."""

    def put_to(self, shard: "Operations", vector: Tensor) -> GradientSums:
        return shard.value(vector, self)


@dataclass
class TrialSums(Sums):
    """``before`` is the base point's loss and its count, where those are of other rows than ``count``."""

    decrease: Tensor
    gradient: Tensor | None = None
    before: GradientSums | None = None

    def mean_decrease(self, rows: int) -> float:
        """Of the mean loss, for samples of so many rows."""
        decrease = float(self.decrease) / (count := self.divisor(rows))
        if self.before is not None:
            decrease += float(self.before.loss) * (1 / self.before.divisor(rows) - 1 / count)
        return decrease


@dataclass(frozen=True)
class Trial(Request[TrialSums]):
    """The base point's losses on as many rows from position ``before``, less the trial point's on ``sample``.

    Attributes:
        gradient: Also give the gradient at the trial point, on the base point's sample.
        margin: The expected decrease over the least one that bfloat16 can measure. It decides the precision.
    """

    before: int
    gradient: bool = False
    margin: float = 0.0

    def put_to(self, shard: "Operations", vector: Tensor) -> TrialSums:
        return shard.trial(vector, self)


@dataclass
class ProductSums(Sums):
    product: Tensor
    curvature_rows: Tensor


@dataclass(frozen=True)
class Product(Request[ProductSums]):
    """The Hessian at the base point times the vector."""

    def put_to(self, shard: "Operations", vector: Tensor) -> ProductSums:
        return shard.product(vector, self)


@dataclass
class ScoreSums(Sums):
    """The weighted loss, the number of rows, and for a classifier the number that it gets right."""

    loss: Tensor
    rows: Tensor
    correct: Tensor | None = None


@dataclass
class EvaluationSums(Sums):
    train: ScoreSums
    test: ScoreSums | None = None


@dataclass(frozen=True)
class Evaluate(Request[EvaluationSums]):
    """How the model at x would do as returned, on all rows. It changes no later answer.

    Attributes:
        train, test: Whether these rows are wanted. A network then skips the others.
    """

    train: bool = True
    test: bool = True

    def put_to(self, shard: "Operations", vector: Tensor) -> EvaluationSums:
        return shard.evaluate(vector, self)


@dataclass
class NormalisationSums(Sums):
    """For each BatchNorm layer by name, (3, channels): the count, sum and sum of squares of its inputs."""

    layers: dict[str, Tensor]


@dataclass(frozen=True)
class Normalise(Request[NormalisationSums]):
    """Measure a network's BatchNorm statistics at x. Every rank adopts those over all shards."""

    def put_to(self, shard: "Operations", vector: Tensor) -> NormalisationSums:
        return shard.normalise(vector, self)


@dataclass
class DriftSums(Sums):
    rows: Tensor


@dataclass(frozen=True)
class Drift(Request[DriftSums]):
    """Count the rows whose linear margin has changed much between the vector and the base point."""

    def put_to(self, shard: "Operations", vector: Tensor) -> DriftSums:
        return shard.drift(vector, self)


@dataclass
class DispersionSums(Sums):
    """The first and second derivatives of the negative log-likelihood in log θ."""

    slope: Tensor
    curvature: Tensor


@dataclass(frozen=True)
class Dispersion(Request[DispersionSums]):
    """From now on the negative binomial loss has this θ. The answer is for the means at x."""

    theta: float

    def put_to(self, shard: "Operations", vector: Tensor) -> DispersionSums:
        return shard.dispersion(vector, self)


TRAIN, VALIDATE = 1, 2


@dataclass
class FoldSums(Sums):
    """Over a fold's training rows: the weight, and that of each class or the weighted sum of each target."""

    weight: Tensor
    targets: Tensor


@dataclass(frozen=True)
class Fold(Request[FoldSums]):
    """From now on a linear model trains on all folds but ``index`` of ``count``; with None, on all rows.

    Attributes:
        roles: For each row ``TRAIN``, ``VALIDATE`` or 0. By default the folds are random and even.
        rescale: Whether the objective is the mean over the fold's rows, or their share of the whole mean.
        class_weights: What the rows' weights have been multiplied by. Held-out rows are scored without it.
    """

    index: int | None = None
    count: int = 0
    roles: NDArray[np.int8] | None = None
    rescale: bool = True
    class_weights: tuple[float, ...] | None = None

    def put_to(self, shard: "Operations", vector: Tensor) -> FoldSums:
        return shard.fold(self)


@dataclass(frozen=True)
class Validate(Request[ScoreSums]):
    """The loss at x, less the saturated loss, on the rows that the fold holds out.

    ``rows`` is their weight.

    Attributes:
        points: Several x at once, one in each row. The answer has a loss for each.
    """

    points: NDArray[Any] | None = None

    def put_to(self, shard: "Operations", vector: Tensor) -> ScoreSums:
        return shard.validate(vector, self)


@dataclass(frozen=True)
class Gradients(Request[GradientSums]):
    """A linear model's loss and gradient at each row of ``points``, in float64.

    The base point stays as it is, and any of the points may afterwards be called the last ``trial``.
    """

    points: NDArray[Any]

    def put_to(self, shard: "Operations", vector: Tensor) -> GradientSums:
        return shard.gradients(self)


class Operations:
    """What a shard computes for each request."""

    def gradients(self, request: Gradients) -> GradientSums:
        raise NotImplementedError

    def gradient(self, x: Tensor, request: Gradient) -> GradientSums:
        raise NotImplementedError

    def value(self, x: Tensor, request: Value) -> GradientSums:
        raise NotImplementedError

    def trial(self, point: Tensor, request: Trial) -> TrialSums:
        raise NotImplementedError

    def product(self, vector: Tensor, request: Product) -> ProductSums:
        raise NotImplementedError

    def evaluate(self, x: Tensor, request: Evaluate) -> EvaluationSums:
        raise NotImplementedError

    def normalise(self, x: Tensor, request: Normalise) -> NormalisationSums:
        raise NotImplementedError

    def drift(self, earlier: Tensor, request: Drift) -> DriftSums:
        raise NotImplementedError

    def dispersion(self, x: Tensor, request: Dispersion) -> DispersionSums:
        raise NotImplementedError

    def fold(self, request: Fold) -> FoldSums:
        raise NotImplementedError

    def validate(self, x: Tensor, request: Validate) -> ScoreSums:
        raise NotImplementedError
