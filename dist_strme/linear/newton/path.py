"""Chooses a linear model's penalty by cross-validation, along warm-started paths."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from dist_strme.errors import InputError
from dist_strme.linear.newton.convergence import LinearCurvature
from dist_strme.linear.newton.descent import pulls
from dist_strme.linear.newton.proximal import ProximalNewton
from dist_strme.linear.newton.stride import Stride
from dist_strme.settings import PathPlan
from dist_strme.trust_region.loop import Stagnation, TrustRegion
from dist_strme.trust_region.optimizer import Iteration, Notice, Optimizer, Stop
from dist_strme.trust_region.oracle import Oracle
from dist_strme.trust_region.problem import LinearShape, Penalty
from dist_strme.trust_region.requests import Fold, Sample, Validate

# The stages before the folds, which are numbered from 0. The fit at the best penalty comes after them.
_INTERCEPTS, _ALL_ROWS = -2, -1
_NO_FEATURES = 1e300
_ITERATIONS = 200
# No L2 penalty makes all coefficients 0, so a path without L1 starts at this many times the data's curvature.
_RIDGE_START, _RIDGE_SPAN = 100.0, 1e-7
_L1_SPAN = 1e-3
_SHOWN = 8
_FIRST_REACH = 16
# A path is fitted again if the estimate of log θ at its best penalty is this far from the one that it used.
_THETA_CHANGE, _MOST_REPEATS = 0.05, 4


@dataclass(frozen=True)
class CrossValidation:
    """The path, from the strongest penalty to the weakest.

    Attributes:
        losses: (folds, penalties): the mean loss on the held-out rows, less that of a perfect fit.
        coefficients: (penalties, outputs·features), fitted on all rows; likewise ``intercepts``.
        iterations: The total iterations of all fits before the final one. The history leaves them out.
    """

    l1: NDArray[np.float64]
    l2: NDArray[np.float64]
    losses: NDArray[np.float64]
    best: int
    coefficients: scipy.sparse.csr_array
    intercepts: NDArray[np.float64]
    iterations: int

    def to_json(self) -> dict[str, Any]:
        """Summarise the result, with the paths of only the largest coefficients at the best penalty."""
        sizes = np.abs(self.coefficients[[self.best]].toarray()[0])
        shown = [int(j) for j in np.argsort(-sizes)[:_SHOWN] if sizes[j]]
        with np.errstate(invalid="ignore"):
            errors = self.losses.std(0, ddof=len(self.losses) > 1) / math.sqrt(len(self.losses))
        curves = {"l1": self.l1, "l2": self.l2, "loss": self.losses.mean(0), "standard_error": errors}
        path: dict[str, Any] = {
            name: np.where(np.isfinite(curve), curve, np.array(None)).tolist()
            for name, curve in curves.items()
        }
        path["nonzeros"] = np.diff(self.coefficients.indptr).tolist()
        path["coefficients"] = dict(
            zip(map(str, shown), self.coefficients[:, shown].T.toarray().tolist(), strict=True)
        )
        chosen = {"l1": float(self.l1[self.best]), "l2": float(self.l2[self.best])}
        return {"folds": len(self.losses), **chosen, "best": self.best, "path": path}


class Path(Optimizer):
    """Fits every penalty on all rows and then on each fold. Only the last fit, at the best penalty, is
    recorded.

    Args:
        make_loop: Gives a loop on all rows from a starting point and a tolerance, for the oracle's penalty.
            It is told whether the fit is the last, which alone estimates the negative binomial's θ.

    Attributes:
        penalties: Pairs of l1 and l2.
        points: The solutions on all rows, each as the indices and values of its nonzeros.
        iterations: The iterations of the current fit; ``steps`` counts those of all earlier fits.
        unfinished: How many fits did not converge.
        reach: How many penalties the next ``Stride`` tries.
        strides: Whether a ``Stride`` is to try the current penalty before the loop does.
        thetas: Where θ is estimated, its value in each path so far.
    """

    saved = (
        "x",
        "stage",
        "index",
        "penalties",
        "points",
        "losses",
        "iterations",
        "steps",
        "unfinished",
        "reach",
        "strides",
        "thetas",
    )

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        shape: LinearShape,
        plan: PathPlan,
        make_loop: Callable[[Tensor, float, bool], TrustRegion],
        tol: float,
    ) -> None:
        super().__init__(oracle, x)
        assert oracle.rows is not None
        if plan.folds > oracle.rows:
            raise InputError(f"cv is {plan.folds}, but there are only {oracle.rows} rows.")
        self.shape, self.plan, self.tol = shape, plan, tol
        self._given, self._make_loop, self._sample = oracle.penalty, make_loop, Sample(0, oracle.rows)
        self.thetas: list[float] = []
        self.steps = 0
        self._start(x)

    def _start(self, x: Tensor) -> None:
        self.thetas += self.oracle.estimated.values()
        self.penalties = [self._penalty(strength) for strength in self.plan.strengths or ()]
        self.stage = _ALL_ROWS if self.penalties else _INTERCEPTS
        self.points: list[tuple[Tensor, Tensor]] = []
        self.losses: list[float] = []
        self.index = self.iterations = self.unfinished = 0
        self.reach, self.strides = _FIRST_REACH, False
        self._begin(x)

    def state(self) -> dict[str, Any]:
        return super().state() | {"plan": asdict(self.plan), "loop": self._loop.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore({name: state[name] for name in self.saved if name in state})
        self.plan = PathPlan(**state["plan"])
        if self.thetas:
            self.oracle.estimated["theta"] = self.thetas[-1]
        self._begin(self.x)
        self._loop.restore(state["loop"])

    def step(self) -> Iteration | Stop | Notice | None:
        if self.stage >= 0 and not self._entered:
            self._enter_fold()
        if self.strides and len(solutions := self._stride()):
            self._next(solutions)
            return self._notice()
        outcome = self._loop.step()
        self.x, self.iterations = self._loop.x, self.iterations + 1
        if self.stage == self.plan.folds:
            if not (isinstance(outcome, Stop | Notice) and self._used_other_theta()):
                return outcome
            self._start(self.x)
            return None
        if isinstance(outcome, Iteration) and self.iterations < _ITERATIONS:
            return None
        self.unfinished += not (isinstance(outcome, Stop) and outcome.reason in ("converged", "separable"))
        self.steps, self.iterations = self.steps + self.iterations, 0
        self._next(self.x[None])
        return self._notice()

    def _used_other_theta(self) -> bool:
        """Whether the final estimate of θ is so far from the path's θ that the path must be fitted again.

        θ scales the loss relative to the penalty, so the best penalty depends on θ.
        """
        if not 0 < len(self.thetas) <= _MOST_REPEATS:
            return False
        return abs(math.log(self.oracle.estimated["theta"] / self.thetas[-1])) > _THETA_CHANGE

    def _notice(self) -> Notice | None:
        if self.stage == self.plan.folds and self.unfinished:
            return Notice(
                f"{self.unfinished} of the cross-validation's fits did not converge. "
                "Their last iterates were used as their solutions."
            )
        return None

    def findings(self, weights: Callable[[Tensor], dict[str, Tensor]]) -> CrossValidation | None:
        """None if the run ended before the folds did."""
        if self.stage < self.plan.folds:
            return None
        places, values, intercepts = [], [], []
        for model in (weights(self._point(index)) for index in range(len(self.points))):
            flat = model["weight"].numpy().ravel()
            places.append(np.flatnonzero(flat))
            values.append(flat[places[-1]])
            intercepts.append(model["bias"].numpy() if "bias" in model else np.zeros(self.shape.outputs))
        parts = np.concatenate(values), np.concatenate(places), np.cumsum([0, *map(len, places)])
        coefficients = scipy.sparse.csr_array(parts, (len(places), self.shape.features * self.shape.outputs))
        l1, l2 = np.array(self.penalties).T
        return CrossValidation(
            l1, l2, self._table(), self._best(), coefficients, np.array(intercepts), self.steps
        )

    def _next(self, solutions: Tensor) -> None:
        """Keep the solutions up to the present penalty, one in each row, and set up the next."""
        curvature = self._loop.curvature
        assert isinstance(curvature, LinearCurvature)
        if self.stage == _INTERCEPTS:
            self.penalties = [self._penalty(strength) for strength in self._strengths(curvature)]
        else:
            self._keep(solutions)
        if self.stage != _INTERCEPTS and self.index + 1 < len(self.penalties):
            self.index += 1
            l1, l2 = self.penalties[self.index]
            curvature.retarget(self.x, replace(self._given, l1=l1, l2=l2))
            self._loop.watch = Stagnation()
            self.strides = bool(l1) and isinstance(curvature, ProximalNewton) and curvature.can_stride()
            return
        self.stage += 1
        self.index = self._best() if self.stage == self.plan.folds else 0
        self._begin(self._point(self.index) if self.points else self.x)

    def _stride(self) -> Tensor:
        """Return the solutions that a ``Stride`` finds without the loop, from the current penalty on."""
        curvature, self.strides = self._loop.curvature, False
        assert isinstance(curvature, ProximalNewton)
        if not curvature.look_ahead(self.x, self._sample):
            return self.x.new_empty(0)
        ahead = self.penalties[self.index :][: None if curvature.has_whole_problem() else self.reach]
        strengths = np.array([pair for pair in ahead if pair[0]], float)
        solutions = Stride(curvature, self.x, self._sample).solutions(strengths)
        if len(solutions):
            self.x = self._loop.x = solutions[-1].clone()
            self.index += len(solutions) - 1
        self.reach = (
            2 * self.reach if len(solutions) == self.reach else max(self.reach // 2, len(solutions) + 2)
        )
        return solutions

    def _keep(self, solutions: Tensor) -> None:
        if self.stage == _ALL_ROWS:
            self.points += [(places.int(), x[places]) for x in solutions for places in x.nonzero().T]
            return
        points = solutions.cpu().numpy() if len(solutions) > 1 else None
        sums = self.oracle.ask(Validate(self._sample, points), self.x)
        if not float(sums.rows) > 0:
            raise InputError(
                f"Fold {self.stage + 1} of cv holds out no row that can be scored. Use fewer folds."
            )
        self.losses += (sums.loss / sums.rows).reshape(-1).tolist()

    def _begin(self, x: Tensor) -> None:
        if self.stage == _INTERCEPTS:
            x, self.oracle.penalty = x.clone(), self._strongest()
            x[: self.shape.features * self.shape.outputs] = 0
        else:
            l1, l2 = self.penalties[self.index]
            self.oracle.penalty = replace(self._given, l1=l1, l2=l2)
        # A fold's coefficients only serve its score, which needs fewer digits.
        tol = max(self.tol, min(100 * self.tol, 1e-4)) if 0 <= self.stage < self.plan.folds else self.tol
        self._loop, self._entered = self._make_loop(x, tol, self.stage == self.plan.folds), False
        self.x = self._loop.x

    def _strongest(self) -> Penalty:
        """A penalty that holds every penalised coefficient at 0, or as near to 0 as its bounds allow."""
        if (terms := self.shape.terms) is None:
            return replace(self._given, l1=_NO_FEATURES, l2=0.0)
        bounds = np.where(terms[0] > 0, np.clip(0, *terms[1:]), terms[1:]).repeat(self.shape.outputs, 1)
        return replace(self._given, l1=0.0, l2=0.0, bounds=torch.from_numpy(bounds).to(self.x))

    def _enter_fold(self) -> None:
        plan, self._entered = self.plan, True
        if self.stage == plan.folds:
            self.oracle.ask(Fold(self._sample), self.x)
            return
        roles = None if plan.roles is None else plan.roles[self.stage]
        sums = self.oracle.ask(
            Fold(self._sample, self.stage, plan.folds, roles, plan.rescale, plan.class_weights), self.x
        )
        present, lacking = int(sums.targets.count_nonzero()), None
        if not float(sums.weight) > 0:
            lacking = "no weight"
        elif self.shape.classifies and present < 2:
            lacking = "only one class"
        elif self.shape.log_link and self.shape.intercept and present < self.shape.outputs:
            lacking = "only targets of 0"
        if lacking:
            raise InputError(
                f"The training rows of fold {self.stage + 1} have {lacking}. "
                "Add more rows of the kind that is missing, or choose folds that spread them out."
            )

    def _strengths(self, curvature: LinearCurvature) -> list[float]:
        """Choose the path's penalty strengths from the gradient of the intercept-only model."""
        assert curvature.slope is not None
        plan, shape = self.plan, self.shape
        g = curvature.slope.cpu().double().numpy().reshape(shape.width, -1)[: shape.features]
        factors = np.ones(len(g)) if shape.terms is None else np.where(shape.terms[0], shape.terms[0], np.inf)
        if share := self._penalty(1.0)[0]:
            # Just above the least l1 that leaves every coefficient at 0.
            top, span = float((pulls(g, shape.terms) / factors).max()) * (1 + 1e-12) / share, _L1_SPAN
        else:
            scale = curvature.convergence.scale(curvature.objective)
            top, span = (
                _RIDGE_START * float(np.einsum("ij,ij,i->", g, g, 1 / factors)) / (scale * scale or 1.0),
                _RIDGE_SPAN,
            )
        return ((top or 1.0) * np.geomspace(1, plan.span or span, plan.count)).tolist()

    def _penalty(self, strength: float) -> tuple[float, float]:
        if (ratio := self.plan.l1_ratio) is not None:
            return strength * ratio, strength * (1 - ratio)
        return (strength, self._given.l2) if self._given.l1 else (0.0, strength)

    def _point(self, index: int) -> Tensor:
        places, values = self.points[index]
        return torch.zeros_like(self.x).index_put_((places,), values)

    def _table(self) -> NDArray[np.float64]:
        return np.nan_to_num(np.reshape(self.losses, (self.plan.folds, -1)), nan=np.inf, posinf=np.inf)

    def _best(self) -> int:
        return int(self._table().mean(0).argmin())
