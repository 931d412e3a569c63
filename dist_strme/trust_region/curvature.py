"""What the loop needs from B_k, and the first-order case B_k = 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dist_strme.trust_region.optimizer import Stateful, Stop
from dist_strme.trust_region.oracle import Estimate, Oracle, TrialEstimate
from dist_strme.trust_region.requests import Sample


@dataclass(frozen=True)
class Step:
    """A solution d of the subproblem, and the decrease −(gᵀd + ½·dᵀBd) that it predicts."""

    direction: Tensor
    predicted: float

    def __post_init__(self) -> None:
        # A tensor here would spread to the ratio and the decision, and from there to the history.
        object.__setattr__(self, "predicted", float(self.predicted))


@dataclass(frozen=True)
class Outcome:
    """A step and how it fared. ``ratio`` is None if the trial was not finite or no decrease was predicted."""

    estimate: Estimate
    gradient_norm: float
    radius: float
    step: Step
    trial: TrialEstimate
    ratio: float | None


class Curvature(Stateful):
    """B_k with its subproblem solver. A subclass implements ``solve``, and the rest as it needs.

    It runs on the coordinator alone and sees the data only through the oracle, so it works unchanged on
    any number of workers. The attributes that it names in ``saved`` are checkpointed.

    Attributes:
        needs_pair: Have each trial bring the gradient at the trial point, on the estimate's sample.
    """

    needs_pair = False

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        """Get the gradient at ``x``, with whatever B_k is built from."""
        return oracle.gradient(x, sample)

    def norm(self, gradient: Tensor) -> float:
        """‖g‖, in the dual of the norm that measures the region."""
        return float(torch.linalg.vector_norm(gradient))

    def rounding(self, estimate: Estimate) -> float:
        """The rounding error of a decrease."""
        return 4 * torch.finfo(estimate.point.dtype).eps * abs(estimate.loss)

    def finished(self, estimate: Estimate, norm: float, tol: float) -> Stop | None:
        """Whether an estimate on the full data set ends the run."""
        return None if norm > tol else converged(norm, tol)

    def solve(self, gradient: Tensor, radius: float) -> Step:
        """A step within ``radius`` that gives at least the Cauchy decrease. The gradient is not zero."""
        raise NotImplementedError

    def update(self, outcome: Outcome, accepted: bool) -> None:
        """Learn from a step."""


def converged(norm: float, tol: float) -> Stop:
    return Stop("converged", f"the full gradient's norm {norm:.3g} is within the tolerance {tol:.3g}")


class FirstOrder(Curvature):
    """B = 0: the step goes down the gradient to the boundary."""

    def solve(self, gradient: Tensor, radius: float) -> Step:
        norm = self.norm(gradient)
        return Step(gradient * (-radius / norm), radius * norm)
