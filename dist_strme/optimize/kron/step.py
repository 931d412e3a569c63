"""The subproblem of ``strme-kron``, which the coordinator solves from two inner products."""

import math
import time
from dataclasses import dataclass

from torch import Tensor

from dist_strme.optimize.curvature import Curvature, Outcome, Step
from dist_strme.optimize.kron.orders import Survey, Tell, Undo
from dist_strme.optimize.kron.owner import Move, Reading
from dist_strme.optimize.oracle import Estimate, Oracle
from dist_strme.optimize.requests import Gradient, GradientSums, Sample

# The range of κ, and the share of the objective that (1 + κ) predicted decreases may come to.
LEAST_MOMENTUM = 1.0
MOST_MOMENTUM, MOST_RECURRENT_MOMENTUM = 6.0, 3.0
NOISE_SHARE, UNSCALED_NOISE_SHARE = 2.0, 0.8
# With scaled blocks, the most is half of that at first, and all of it after so many steps.
MOMENTUM_RISE = 600
# It also grows with the root of the first sample's labels beyond this number, up to this factor.
NOISY_LABELS, MOST_MOMENTUM_GAIN = 1024, 4.0
# The newest gradient has the weight span / (k + delay) in the momentum.
MOMENTUM_SPAN = 8
MOMENTUM_DELAY = 32
# The factors are renewed after 1 + k / share iterations, and at least this often.
LONGEST_RENEWAL = 32
RENEWAL_SHARE = 4
# The largest μ while the loss has not fallen and fresh gradients do not agree.
PLATEAU_MU = 0.25
# The same in so many first steps of a pretrained network, however they agree: a new head makes them do so.
TRAINED_PLATEAU_MU, TRAINED_PLATEAU_STEPS = 0.08, 64
# What is added to that bound when each gradient is all signal, and so parallel to the earlier ones.
_CLEAR_SIGNAL_MU = 16.0
# With ‖κu‖ ≤ 2‖g‖ and κ·gᵀu ≥ −½‖g‖², a step gives at least a quarter of the Cauchy decrease.
_LONGEST_MOMENTUM = 2.0
_RECENT_WEIGHT = 0.1
# The loss has left its starting level once it is this share below its mean on the first few samples.
_PLATEAU_FALL = 0.1
_FIRST_SAMPLES = 3
_PLATEAU_STEPS = 20
_AGREEMENT_WEIGHT = 0.2


@dataclass(frozen=True)
class OwnersStep(Step):
    """Its direction is empty, like the gradient: the owners have the vectors, and make the ``move``."""

    move: Move


class Kron(Curvature):
    """B = 0 in the region ‖d‖_P ≤ δ, so the gradient is measured in P⁻¹.

    The direction is −(P⁻¹g + κu), where u averages P⁻¹g over the last eighth or so of the run. κ is cut until
    the step gives a quarter of the Cauchy decrease δ‖g‖, which the paper's analysis needs. ‖u‖_P is carried
    along by a recurrence that is exact while P stands still, which saves a product with P and a vector.

    Args:
        labels: Of the first sample. With many, the sharpest direction bounds μ and noise does not. Only more
            momentum then speeds up the other directions.

    Attributes:
        agreement, swing: Moving averages of the cosine between a fresh gradient and u, and of its size.
    """

    saved = (
        *("momentum_square", "k", "due"),
        *("first_loss", "recent_loss", "recent_decrease", "agreement", "swing"),
    )

    def __init__(
        self, tell: Tell, recurrent: bool = False, labels: float = 1.0, pretrained: bool = False
    ) -> None:
        gain = min(math.sqrt(max(labels / NOISY_LABELS, 1)), MOST_MOMENTUM_GAIN)
        self._tell, self._pretrained = tell, pretrained
        self._most_momentum = gain * (MOST_RECURRENT_MOMENTUM if recurrent else MOST_MOMENTUM)
        self.momentum_square = 0.0
        self.k = 0
        self.due = 0
        self.first_loss = 0.0
        self.recent_loss = 0.0
        self.recent_decrease = 0.0
        self.agreement = 0.0
        self.swing = 0.0
        self._reading = Reading(math.nan, math.nan, math.nan, 0, True)

    def estimate(self, oracle: Oracle, x: Tensor, sample: Sample) -> Estimate:
        renew, started = self.k >= self.due, time.perf_counter()
        request = Gradient(sample, "factors" if renew else None)
        self._reading = reading = self._tell(Survey(request, self.k >= _PLATEAU_STEPS and self.is_level()))
        oracle.work.waited("gradient", started)
        oracle.work.gradient_rows += sample.size
        oracle.work.curvature_rows += reading.curvature_rows
        if not math.isfinite(reading.loss + reading.gg):
            self._tell(Undo())
        elif renew:
            self.due = self.k + min(1 + self.k // RENEWAL_SHARE, LONGEST_RENEWAL)
        return Estimate(x, sample, reading.loss, nothing := x[:0], GradientSums(nothing))

    def norm(self, gradient: Tensor) -> float:
        """Of the last estimate's gradient."""
        return math.sqrt(abs(self._reading.gg))

    def solve(self, gradient: Tensor, radius: float) -> OwnersStep:
        """Once for each estimate."""
        gg, gu = abs(self._reading.gg), self._reading.gu
        uu = max(self.momentum_square, gu * gu / gg)
        kappa = self._affordable_momentum()
        if kappa * kappa * uu > _LONGEST_MOMENTUM**2 * gg:
            kappa = _LONGEST_MOMENTUM * math.sqrt(gg / uu)
        if kappa * gu < -0.5 * gg:
            kappa = -0.5 * gg / gu
        length = radius / math.sqrt(gg + kappa * (2 * gu + kappa * uu))
        predicted = length * (gg + kappa * gu)

        new = MOMENTUM_SPAN / (self.k + MOMENTUM_DELAY)
        self.momentum_square = (1 - new) ** 2 * uu + 2 * new * (1 - new) * gu + new * new * gg
        self._remember(gu / math.sqrt(gg) / math.sqrt(uu) if uu else 0.0, predicted)
        return OwnersStep(gradient, predicted, Move(length, kappa, new))

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if not accepted:
            # The owners halve the momentum. The fault may also lie with factors that are out of date.
            self.momentum_square /= 4
            self.due = self.k

    def steadiness(self) -> float:
        """From 0 to 1: how reliably fresh gradients have pointed the way of earlier ones."""
        return max(self.agreement, 0.0) / self.swing if self.swing else 0.0

    def is_level(self, share: float = _PLATEAU_FALL) -> bool:
        """Whether the losses of fresh samples have fallen by less than this share since the start."""
        return self.recent_loss > self.first_loss - share * abs(self.first_loss)

    def safe_mu(self) -> float:
        """The ratio on a sample cannot tell noise from signal, so it alone must not raise μ above this.

        On a plateau it stays near 1 while long steps fit noise, and widen the weights for good.
        """
        if not self._reading.scaled:
            return math.inf
        is_early = self._pretrained and self.k <= TRAINED_PLATEAU_STEPS
        level = TRAINED_PLATEAU_MU if is_early else min(PLATEAU_MU + self.steadiness() ** 2, 1.0)
        noisy = level if self.is_level() else 1.0
        return noisy + _CLEAR_SIGNAL_MU * max(self.agreement, 0.0) ** 4

    def _remember(self, cosine: float, predicted: float) -> None:
        self.agreement += _AGREEMENT_WEIGHT * (cosine - self.agreement)
        self.swing += _AGREEMENT_WEIGHT * (abs(cosine) - self.swing)
        self.k += 1
        weight = max(_RECENT_WEIGHT, 1 / self.k)
        self.recent_loss += weight * (self._reading.loss - self.recent_loss)
        self.recent_decrease += weight * (predicted - self.recent_decrease)
        self.first_loss = self.recent_loss if self.k <= _FIRST_SAMPLES else self.first_loss

    def _affordable_momentum(self) -> float:
        """Momentum repeats each gradient κ more times, on samples where no ratio tests it.

        The noise that this adds to the objective goes with (1 + κ) times a step's predicted decrease, and is
        held to a share of the objective.
        """
        share, most = UNSCALED_NOISE_SHARE, MOST_MOMENTUM
        if self._reading.scaled:
            share, most = NOISE_SHARE, self._most_momentum * min(0.5 + 0.5 * self.k / MOMENTUM_RISE, 1)
        room = share * abs(self.recent_loss) / self.recent_decrease if self.recent_decrease else 0.0
        return min(max(room - 1, LEAST_MOMENTUM), most)
