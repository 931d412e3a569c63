"""The constants of ``strme-kron``. docs/benchmarks/race.md shows what other values do."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """
    Attributes:
        reach: At μ = 1, a step changes each matrix by this share of its size.
        vector_reach: The same for an entry of a gain or a bias, as a share of √(1 + mean x²).
        table_reach: The same for an entry of an embedding.
        trained_reach: Pretrained weights move only this share as far.
        boost: A parameter whose fresh gradients all point the way of its momentum moves so much further.
        warm_up, trained_warm_up: The steps over which the bound on μ rises to 1, and those in a fine-tune.
        cooling: That bound has fallen by √2 once the steps' shares of signal add up to this.
        full_worth: Below so many rows of one label, the bound is lower by the root of their share.
        growth: The labels that the sample gains in a step whose gradient is all noise.
        momentum, signal_momentum: The weight κ of earlier gradients, if the newest is all noise or signal.
        recency: Step k counts in the momentum and in the average in proportion to k to this power less one.
        shrinkage: The default weight decay, as a share of each step.
        block: The widest diagonal block of a factor. A pretrained matrix's is a quarter of this.
        damping: The share of a block's mean eigenvalue that is added to all of them.
        renewal: The most steps between two renewals of the factors' roots.
        test_every: The most steps from one test to the next. Long steps swing to and fro across a valley,
            and the average takes in the tested points, so with an even number it would see only one side.
        clip: The state takes in a gradient at no more than this many times the recent length.
    """

    reach: float = 0.05
    vector_reach: float = 0.003
    table_reach: float = 0.01
    trained_reach: float = 0.0125
    boost: float = 16.0
    warm_up: int = 32
    trained_warm_up: int = 8
    cooling: float = 20.0
    full_worth: float = 64.0
    growth: float = 0.5
    momentum: float = 5.0
    signal_momentum: float = 24.0
    recency: float = 8.0
    shrinkage: float = 0.1
    block: int = 128
    damping: float = 1e-3
    renewal: int = 16
    test_every: int = 7
    clip: float = 4.0


# The race's --vary replaces this, so read it as ``constants.VALUES`` where a run is built.
VALUES = Constants()
