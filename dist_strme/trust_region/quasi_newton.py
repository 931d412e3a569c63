"""Limited-memory curvature: SR1, solved by OBS, and the two-loop recursion of BFGS."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.trust_region.curvature import Curvature, Outcome, Step

_SKIP = 1e-8
_RANK = {torch.float64: 1e-11, torch.float32: 1e-5}
_SINGULAR = 1e-13


class LSR1(Curvature):
    """The compact form B = τI + ΨMΨᵀ with Ψ = Y − τS.

    An iteration costs O(nm): one product with the stored rows each to project, to step and to update.

    τ is fixed by the first pair at the latest, so S and Y need not be kept. The lower triangle of M⁻¹ is
    that of SᵀΨ, whose new row needs only the new s. Each pair is scaled to ‖ψ‖ = 1, which leaves B as it
    is. The rows of ``psi`` are a ring; the order of the pairs matters only when an entry of M⁻¹ is made.
    They have the type of x, since reading them is most of the cost; the small matrices are float64.

    Args:
        memory: m.
        initial: B0 = τI, with τ = ``tau`` (``constant``), s₀ᵀy₀/s₀ᵀs₀ (``sy/ss``) or y₀ᵀy₀/s₀ᵀy₀ (``yy/sy``).
    """

    needs_pair = True
    saved = ("tau", "initial", "pairs", "psi", "gram", "middle")

    def __init__(self, memory: int = 30, tau: float = 1.0, initial: str = "constant") -> None:
        self.memory = memory
        self.tau = tau
        self.initial = initial
        self.pairs = 0
        self.psi = torch.empty(0, 0)
        self.gram = np.zeros((memory, memory))
        self.middle = np.zeros((memory, memory))
        self.sigma = 0.0

    def solve(self, gradient: Tensor, radius: float) -> Step:
        g = gradient
        norm = self.norm(g)
        if radius == 0:
            return Step(torch.zeros_like(gradient), 0.0)
        if self.pairs == 0:
            length = min(radius, norm / self.tau)
            self.sigma = max(norm / radius - self.tau, 0.0)
            return Step(gradient * (-length / norm), length * (norm - 0.5 * self.tau * length))

        psi = self.psi[: self.pairs]
        basis, eigenvalues = self._spectrum(len(psi))
        a = basis.T @ (psi @ g).cpu().double().numpy()
        rank = len(a)
        if rank < len(g):
            # The rest of the space is one more eigenvector, the part of g outside the range of Ψ.
            eigenvalues = np.append(eigenvalues, self.tau)
            a = np.append(a, math.sqrt(max(norm * norm - float(a @ a), 0.0)))
        p, self.sigma = solve_diagonal(eigenvalues, a, radius)

        outside = 1 / (self.tau + self.sigma) if rank < len(g) else 0.0
        weights = torch.from_numpy(basis @ (p[:rank] + outside * a[:rank])).to(g)
        direction = (weights[None] @ psi)[0].sub_(g, alpha=outside)
        length = math.sqrt(direction @ direction)
        if length > radius:
            direction *= radius / length
        return Step(direction, -float(p @ (a + 0.5 * eigenvalues * p)))

    def update(self, outcome: Outcome, accepted: bool) -> None:
        if outcome.ratio is None or outcome.trial.gradient is None:
            return
        s, g = outcome.step.direction, outcome.estimate.gradient
        slope = outcome.trial.gradient
        y = slope - g
        if self.initial != "constant":
            self._choose_tau(s, y)
        # Bs = −g − σs at the subproblem's solution, so y − Bs needs no product with B.
        residual = torch.add(slope, s, alpha=self.sigma) if self.pairs else y - self.tau * s
        overlap, *squares = torch.stack([s @ residual, s @ s, residual @ residual]).tolist()
        length, miss = map(math.sqrt, squares)
        if abs(overlap) > _SKIP * length * miss and miss > 1e-12 * outcome.gradient_norm:
            self.add_pair(s, y)

    def add_pair(self, s: Tensor, y: Tensor) -> None:
        """Store a pair in place of the oldest."""
        row = torch.add(y, s, alpha=-self.tau)
        scale = math.sqrt(row @ row)
        if not 0 < scale < math.inf:
            return
        if self.pairs == 0:
            self.psi = s.new_zeros(self.memory, len(s))
        slot = self.pairs % self.memory
        self.pairs += 1
        torch.div(row, scale, out=self.psi[slot])
        psi = self.psi[: self.pairs]
        with_psi, with_s = (torch.stack([row, s]) @ psi.T).cpu().double().numpy() / scale
        self.gram[slot, : len(psi)] = self.gram[: len(psi), slot] = with_psi
        self.middle[slot, : len(psi)] = self.middle[: len(psi), slot] = with_s

    def _choose_tau(self, s: Tensor, y: Tensor) -> None:
        sy = float(s @ y)
        if 0 < sy < math.inf:
            self.tau = sy / float(s @ s) if self.initial == "sy/ss" else float(y @ y) / sy
        self.initial = "constant"

    def _spectrum(self, count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """C and λ such that the columns of ΨC are orthonormal eigenvectors of B with eigenvalues λ."""
        squares, vectors = _eigh(self.gram[:count, :count])
        kept = squares > _RANK[self.psi.dtype] * squares[-1]
        lengths, vectors = np.sqrt(squares[kept]), vectors[:, kept]
        # Dropping an old pair can leave M⁻¹ singular; those directions then add no curvature.
        pivots, axes = _eigh(self.middle[:count, :count])
        regular = np.abs(pivots) > _SINGULAR * np.abs(pivots).max()
        half = (vectors * lengths).T @ axes[:, regular]
        shifts, rotation = _eigh((half / pivots[regular]) @ half.T)
        return (vectors / lengths) @ rotation, shifts + self.tau


def _eigh(matrix: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    # NumPy's own starts a second pool of threads, which on busy cores takes a hundred times as long.
    values, vectors = torch.linalg.eigh(torch.from_numpy(matrix))
    return values.numpy(), vectors.numpy()


_NEGLIGIBLE = 1e-14
_NEWTON_STEPS = 200


def solve_diagonal(
    eigenvalues: NDArray[np.float64], a: NDArray[np.float64], radius: float
) -> tuple[NDArray[np.float64], float]:
    """Minimise aᵀp + ½·pᵀdiag(λ)p over ‖p‖ ≤ radius, as in Brust, Erway and Marcia's OBS method.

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


Pair: TypeAlias = tuple[Tensor, Tensor, float]
"""s, y and sᵀy > 0."""


def two_loop(pairs: Sequence[Pair], vector: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
    """H·vector, where H is ``initial`` after the BFGS updates of ``pairs``, oldest first.

    Nocedal and Wright, Algorithm 7.4.
    """
    weights = []
    for s, y, sy in reversed(pairs):
        weights.append((s @ vector) / sy)
        vector = vector.addcmul(y, weights[-1], value=-1)
    vector = initial(vector)
    for (s, y, sy), weight in zip(pairs, reversed(weights), strict=True):
        vector = vector.addcmul(s, weight - (y @ vector) / sy)
    return vector
