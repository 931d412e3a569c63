"""The trust-region subproblem of a diagonal matrix, as in the OBS method of Brust, Erway and Marcia."""

import math

import numpy as np
from numpy.typing import NDArray

_NEGLIGIBLE = 1e-14
_NEWTON_STEPS = 200


def solve_diagonal(
    eigenvalues: NDArray[np.float64], a: NDArray[np.float64], radius: float
) -> tuple[NDArray[np.float64], float]:
    """Minimise aᵀp + ½·pᵀdiag(λ)p over ‖p‖ ≤ radius.

    Returns:
        p and the multiplier σ, with (λ + σ)·p = −a, σ·(radius − ‖p‖) = 0 and σ ≥ max(0, −min λ).
    """
    leftmost = int(eigenvalues.argmin())
    lowest = float(eigenvalues[leftmost])
    # The unknown is t = σ + min λ, which keeps its digits next to the pole, where σ would lose them.
    gaps = eigenvalues - lowest
    active = np.abs(a) > _NEGLIGIBLE * np.linalg.norm(a)
    pull, gaps = a[active] / radius, gaps[active]
    floor = max(lowest, 0.0)
    t = _secular_root(pull, gaps, max(floor, float((np.abs(pull) - gaps).max(initial=floor))))

    p = np.zeros_like(a)
    p[active] = -a[active] / (gaps + t)
    if t == 0 and lowest < 0:
        p[leftmost] = math.sqrt(max(radius * radius - float(p @ p), 0.0))  # The hard case.
    return p, t - lowest


def _secular_root(pull: NDArray[np.float64], gaps: NDArray[np.float64], t: float) -> float:
    """The least value from ``t`` on with ‖pull / (gaps + t)‖ ≤ 1. Newton's steps rise to it from below."""
    for _ in range(_NEWTON_STEPS):
        shifted = gaps + t
        squares = (pull / shifted) ** 2
        total = float(squares.sum())
        if total <= 1 + _NEGLIGIBLE:
            break
        t += (math.sqrt(total) - 1) * total / float((squares / shifted).sum())
    return t
