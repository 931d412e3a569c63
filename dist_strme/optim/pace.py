"""The decisions of ``strme-kron``, made from a few numbers: when to test, what passes, μ, and the sample.

The ratio ρ is measured on the gradient's own sample. A step that follows only that sample's noise meets
little curvature and has a ρ near 1, and one that follows the signal has a ρ near 0 at a good length. So ρ
serves as the gradient's share of noise. Signal cools the bound on μ, and noise makes the sample grow.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from dist_strme.networks.roles import Roles
from dist_strme.optim import constants
from dist_strme.settings import Settings
from dist_strme.trust_region.optimizer import Stateful

# One sample's ratio is noisy, so it gets only this weight in the share of noise and in a correction of μ.
_GAIN = 0.3
# A gradient entry below this share of the usual one is taken for rounding error.
_NEGLIGIBLE = 1e-6
# Something that is done at every step at first is done less often after each so many steps.
_SPARING = 4
# On all rows μ is steered to this ratio, which is that of the exact line search on a quadratic.
_LINE_SEARCH_RATIO = 0.5
# However many tests fail, μ stays above this, from where it soon recovers. On all rows its cube is the floor.
_LEAST_MU = 1e-8
# A step with a higher ratio and a μ below the first is far too short, so the next one is tested too.
_SHORT_RATIO = 0.99
# The paper's least ratio.
_ETA1 = 0.1
# The defaults of a run that steers μ to a ratio.
TARGET_RATIO, COOLING = 0.6, 200.0


@dataclass(frozen=True)
class Aim:
    """What is settled about a step before its gradient is known.

    Attributes:
        full: Whether the sample is all rows. The metric then stops shrinking with the gradient.
        newest: The step's weight in the metric's averages.
        negligible: A gradient entry below this is taken for rounding error.
        worth: Of the sample, in rows of one label.
        kappa: The weight of the momentum. Where signal prevails, more of it cancels swings across a valley.
        head: Scales the steps of new parameters, since a μ above 1 is meant for a pretrained body alone.
    """

    full: bool
    tested: bool
    newest: float
    negligible: float
    worth: float = 1.0
    kappa: float = 0.0
    head: float = 1.0


@dataclass(frozen=True)
class Reading:
    """What a sample shows, with its gradient g, the estimate h = g + κ·momentum, and d = P⁻¹h.

    Attributes:
        loss: With the penalty.
        gd, xd, dd: Measured only for a step that is tested. In the last two, a parameter counts with its l2.
    """

    loss: float
    gg: float
    hd: float
    gd: float = 0.0
    xd: float = 0.0
    dd: float = 0.0

    @classmethod
    def of(cls, loss: float, sums: list[float]) -> "Reading":
        """From the mean loss and what ``Stepper.propose`` returned."""
        return cls(loss + 0.5 * sums[0], *sums[1:])

    @property
    def norm(self) -> float:
        """‖h‖ in P⁻¹. It is 0 for a sample with nothing to learn from, and NaN for one that is not finite."""
        if not math.isfinite(self.loss + self.gg + self.hd):
            return math.nan
        return math.sqrt(abs(self.hd)) if self.gg else 0.0

    def penalty_decrease(self, along: float) -> float:
        """From the step itself, so that a short one is not lost to cancellation."""
        return along * (self.xd - along * self.dd / 2)


@dataclass(frozen=True)
class Move:
    """The step −along·d, and what the state learns from its gradient.

    Attributes:
        first: Whether it starts from a point that has passed a test.
        shrink: The share by which matrices first move towards 0.
        clip: Scales the gradient for the state.
        momentum_weight, factor_weight: Of the gradient in these averages.
        renews: Whether the factors' roots are computed afresh.
        early: Whether it is within the warm-up, or as long again.
    """

    along: float
    first: bool
    shrink: float
    clip: float
    momentum_weight: float
    factor_weight: float
    renews: bool
    early: bool


class Pace(Stateful):
    """The ratio guards the steps, as in the paper: μ rises to its bound on success, and falls on failure.

    With a ``target_ratio``, and on all rows, it steers them: μ moves to the value that gives a set ratio.

    Attributes:
        k, age: The iterations, and those of them that the momentum and the metric have seen.
        untested, pending: The steps since the last test, and their weight in the average.
        streak: The steps since the last failure, and a quarter of those before it.
        due: The age at which the roots are next renewed.
        noise: A moving average of ρ, cut to the range from 0 to 1.
        signal, excess: Sums over the steps of 1 − ρ, and of what the noise has exceeded the signal by.
        scale, losses: The recent length of a gradient, and the recent samples' losses.
    """

    saved = (
        *("mu", "k", "age", "untested", "pending", "streak", "due"),
        *("noise", "signal", "excess", "scale", "losses"),
    )

    def __init__(self, settings: Settings, roles: Roles) -> None:
        """``settings`` have their defaults filled in."""
        self._settings: Any = settings
        self._constants, self._parameters = _constants_for(roles.pretrained), roles.starts[-1]
        # In a long run the ratio may let pretrained weights move as far as new ones.
        self._most_steered = 1 / constants.VALUES.trained_reach if roles.pretrained else 1
        assert settings.mu0 is not None
        self.mu: float = settings.mu0
        self.k = self.age = self.untested = self.streak = self.due = 0
        self.pending = self.signal = self.excess = self.scale = 0.0
        self.noise = 1.0
        self.losses: list[float] = []

    @property
    def is_test_due(self) -> bool:
        return self.untested >= self._spared()

    def aim(self, full: bool, rows: int, labels: float) -> Aim:
        """The ``labels`` of a row are far from independent, so it counts as the root of their number."""
        values, worth = self._constants, rows * math.sqrt(labels)
        # A ratio that is steered says nothing about the noise. The square spares a run whose noise is
        # middling, which more momentum would harm.
        signal = 0.0 if full or self._settings.target_ratio is not None else (1 - self.noise) ** 2
        return Aim(
            full,
            tested=full or self.is_test_due,
            newest=values.recency / (self.age + values.recency),
            negligible=_NEGLIGIBLE * self.scale / math.sqrt(self._parameters),
            worth=worth,
            kappa=(1 - signal) * values.momentum + signal * values.signal_momentum,
            head=1 / max(self.mu, 1) if self._most_steered > 1 and not full else 1.0,
        )

    def takes_scale(self, reading: Reading) -> bool:
        """Whether this is the first gradient. Its step is then proposed again, with a new ``aim``."""
        if self.scale or not reading.norm > 0:
            return False
        self.scale = math.sqrt(reading.gg)
        return True

    def move(self, aim: Aim, reading: Reading, along: float) -> Move:
        values, age = self._constants, self.age
        # Once for all steps up to the next test. It offsets what noise adds to the weights.
        shrinks = not (self.untested or aim.tested)
        shrink = self._settings.shrinkage * self.noise * values.reach * along * (self._spared() + 1)
        momentum_weight = values.recency / (age + values.warm_up)
        renews = age >= self.due
        learns = renews or age % max(self._renewal(aim) // _SPARING, 1) == 0
        factor_weight = max(1 / values.recency, 2 / (age + 2)) if learns else 0.0
        return Move(
            along,
            first=not self.untested,
            shrink=-math.expm1(-shrink) if shrinks else 0.0,
            clip=min(1.0, values.clip * self.scale / math.sqrt(reading.gg)),
            momentum_weight=min(max(momentum_weight, 1 / (1 + values.momentum) if aim.full else 0), 0.5),
            factor_weight=min(factor_weight, 1),
            renews=renews,
            early=age < 2 * values.warm_up,
        )

    def judge(
        self, reading: Reading, move: Move, decrease: float, rounding: float, coverage: float
    ) -> tuple[bool, float | None]:
        """Test a step by the ``decrease`` of its sample's objective. Returns whether it passes, and ρ.

        The test is not monotone (Grippo, Lampariello and Lucidi): it forgives a rise within the spread of the
        recent losses. It becomes the paper's as the sample's ``coverage`` of the rows nears 1, and
        is the paper's with a given ``eta1``.
        """
        settings, along = self._settings, move.along
        predicted = along * reading.gd
        is_sound = math.isfinite(decrease) and 0 < predicted < math.inf
        ratio = (decrease + rounding) / (predicted + rounding) if is_sound else None
        if coverage == 1 or settings.eta1 is not None:
            passes = ratio is not None and ratio >= (settings.eta1 or _ETA1)
        else:
            spread = max(losses := [reading.loss, *self.losses]) - min(losses)
            passes = math.isfinite(decrease) and (
                decrease + rounding >= _ETA1 * predicted - (1 - coverage) * spread
            )
            # Where the momentum outweighs this sample's gradient, the step is all signal.
            ratio = 0.0 if ratio is None and passes else ratio
        return passes and along * settings.eta2 <= 1, ratio

    def weight(self, aim: Aim) -> float:
        """In the average, of the step's end point, which stands for the untested steps before it too."""
        recency = self._constants.recency
        # On all rows there is no noise to average out, and the last iterate is the best.
        return 1.0 if aim.full else self.pending + (1 - self.pending) * recency / (self.k + recency)

    def advance(self, aim: Aim, reading: Reading, move: Move, accepted: bool, ratio: float | None) -> None:
        """End an iteration."""
        values, steps = self._constants, self.untested + 1
        self.untested, self.pending = (0, 0.0) if aim.tested else (steps, self.weight(aim))
        if move.renews:
            self.due = self.age + min(1 + self.age // _SPARING, self._renewal(aim))
        self.k, self.age = self.k + 1, self.age + 1
        self.streak = min(self.streak + 1, _SPARING * values.test_every) if accepted else self.streak // 4
        self.scale = max(self.scale * (1 - 1 / values.test_every), move.clip * math.sqrt(reading.gg))
        self.losses = [*self.losses[1 - 2 * values.test_every :], reading.loss]
        if not aim.tested:
            return
        noise = min(max(ratio or 0.0, 0.0), 1.0)
        self.noise += _GAIN * (noise - self.noise)
        self.signal += steps * (1 - noise)
        # The short steps of the warm-up have a high ratio whatever their noise.
        self.excess += steps * max(2 * self.noise - 1, 0) if not move.early else 0
        if not accepted or ratio is None:
            self.mu = max(self.mu / self._settings.gamma, min(self.mu, _LEAST_MU ** (3 if aim.full else 1)))
            return
        if ratio > _SHORT_RATIO and self.mu < self._settings.mu0:
            self.streak = 0
        self.mu = self._raised(aim, ratio)

    def start_over(self) -> None:
        """The untested steps have been undone."""
        self.untested, self.pending, self.streak = 0, 0.0, self.streak // 4

    def take_over(self, k: int, pending: float) -> None:
        """From a state of an earlier format, whose momentum and metric are of no use. They warm up afresh."""
        self.k, self.pending, self.mu = k, pending, min(self.mu, 1 / self._constants.warm_up)

    def _renewal(self, aim: Aim) -> int:
        """The steps between two renewals. They gain most, and cost least, beside a large sample of signal."""
        values, share = self._constants, (self.signal + 1) / (self.age + 1)
        return min(max(round(values.renewal * values.full_worth / (share * aim.worth)), 1), values.renewal)

    def _spared(self) -> int:
        """The untested steps between two tests."""
        return min(self.streak // _SPARING, self._constants.test_every - 1)

    def _raised(self, aim: Aim, ratio: float) -> float:
        settings, values, full = self._settings, self._constants, aim.full
        bound = min(settings.mu0 + (self.age + self._spared() / 2) / values.warm_up, 1)
        if settings.target_ratio is not None:
            factor = steering(settings, self.k, ratio)
            # After the warm-up and as long again, the bound doubles in every such span.
            doublings = min(self.age / (2 * values.warm_up) - 1, math.log2(self._most_steered))
            bound = 2**doublings if doublings > 0 else bound
        elif full:
            factor = _towards(1 - _LINE_SEARCH_RATIO, ratio, settings.gamma)
        else:
            factor, bound = settings.gamma, min(bound, math.sqrt(aim.worth / values.full_worth))
            bound /= math.sqrt(1 + self.signal / values.cooling)
        return min(
            factor * self.mu, math.inf if full and self.age >= values.warm_up else bound, settings.mu_max
        )


def _constants_for(pretrained: bool) -> constants.Constants:
    values = constants.VALUES
    return replace(values, warm_up=values.trained_warm_up) if pretrained else values


def steering(settings: Any, k: int, ratio: float) -> float:
    """The factor for μ. The aim for 1 − ρ starts at 1 − ``target_ratio`` and falls as 1/√k."""
    return _towards((1 - settings.target_ratio) / math.sqrt(1 + k / settings.cooling), ratio, settings.gamma)


def _towards(gap: float, ratio: float, gamma: float) -> float:
    """For a short step, 1 − ρ is proportional to μ."""
    return min(max((gap / (1 - ratio)) ** _GAIN, 1 / gamma), gamma) if ratio < 1 else gamma


def defaults(settings: Settings, pretrained: bool) -> dict[str, Any]:
    """Of the settings that ``Pace`` reads. ``settings`` need only have their ``l2`` settled, if it is not 0.

    A step that suits a new network can wreck a large trained one, so there the ratio steers.
    """
    steers = pretrained or any(
        each is not None for each in (settings.target_ratio, settings.cooling, settings.curvature)
    )
    shrinks = settings.l2 is None and not pretrained and settings.curvature is None
    return {
        "l2": 0.0,
        "mu0": 1 / _constants_for(pretrained and settings.curvature is None).warm_up,
        "mu_max": 1e12,
        "gamma": 2.0,
        "eta1": None if settings.curvature is None else _ETA1,
        "eta2": 0.0,
        "target_ratio": TARGET_RATIO if steers else None,
        "cooling": COOLING if steers else None,
        "shrinkage": constants.VALUES.shrinkage if shrinks else 0.0,
    }
