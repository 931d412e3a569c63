"""The paper's methods with a step size: AdaGrad, SdLBFGS and the SGD warm-up."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from dist_strme.trust_region.optimizer import Iteration, Notice, Optimizer, Stop
from dist_strme.trust_region.oracle import Estimate, Oracle
from dist_strme.trust_region.quasi_newton import Pair, two_loop
from dist_strme.trust_region.sampling import Sampler


class StepSizeMethod(Optimizer):
    """Takes every step, on batches of one size. A loss that is not finite undoes a step and ends it."""

    saved: ClassVar[tuple[str, ...]] = ("x", "previous", "k", "sampler")

    def __init__(self, oracle: Oracle, x: Tensor, sampler: Sampler, batch: int, step_size: float) -> None:
        super().__init__(oracle, x)
        self.sampler = sampler
        self.batch = batch
        self.step_size = step_size
        self.previous = x
        self.k = 0

    def step(self) -> Iteration | Stop:
        estimate = self.oracle.gradient(self.x, self.sampler.draw(self.batch))
        norm = float(estimate.gradient.norm())
        point = self._move(estimate) if math.isfinite(estimate.loss + norm) else None
        if point is None or not bool(point.isfinite().all()):
            self.x = self.previous
            return Stop("diverged", f"iteration {self.k + 1} is not finite at step_size {self.step_size:g}")
        self.previous, self.x, self.k = self.x, point, self.k + 1
        return Iteration(estimate.sample.size, estimate.loss, norm)

    def _move(self, estimate: Estimate) -> Tensor:
        raise NotImplementedError


class SGD(StepSizeMethod):
    def _move(self, estimate: Estimate) -> Tensor:
        return torch.add(self.x, estimate.gradient, alpha=-self.step_size)


class AdaGrad(StepSizeMethod):
    """Duchi, Hazan and Singer's diagonal method, with the ε of ``torch.optim.Adagrad``."""

    saved = (*StepSizeMethod.saved, "squares")

    def __init__(self, oracle: Oracle, x: Tensor, sampler: Sampler, batch: int, step_size: float) -> None:
        super().__init__(oracle, x, sampler, batch, step_size)
        self.squares = torch.zeros_like(x)

    def _move(self, estimate: Estimate) -> Tensor:
        g = estimate.gradient
        self.squares.addcmul_(g, g)
        return torch.addcdiv(self.x, g, self.squares.sqrt().add_(1e-10), value=-self.step_size)


class SdLBFGS(StepSizeMethod):
    """Stochastic damped L-BFGS (Wang, Ma, Goldfarb and Liu), with the step size β/(k/decay + 1).

    Args:
        floor: The least γ in H0 = I/γ.
    """

    saved = (*StepSizeMethod.saved, "pairs", "gamma")

    def __init__(
        self,
        oracle: Oracle,
        x: Tensor,
        sampler: Sampler,
        batch: int,
        step_size: float,
        decay: float,
        memory: int,
        floor: float,
    ) -> None:
        super().__init__(oracle, x, sampler, batch, step_size)
        self.decay = decay
        self.memory = memory
        self.floor = floor
        self.pairs: list[Pair] = []
        self.gamma = 1.0

    def _move(self, estimate: Estimate) -> Tensor:
        s = two_loop(self.pairs, estimate.gradient, lambda v: v / self.gamma)
        s *= -self.step_size / (self.k / self.decay + 1)
        point = self.x + s
        y = self.oracle.gradient(point, estimate.sample).gradient - estimate.gradient
        ss, sy, yy = torch.stack([s @ s, s @ y, y @ y]).tolist()
        if ss > 0 and math.isfinite(ss + yy):
            self.gamma = max(yy / sy, self.floor) if sy > 0 else self.floor
            q = self.gamma * ss
            theta = 0.75 * q / (q - sy) if sy < 0.25 * q else 1.0
            damped = theta * y + (1 - theta) * self.gamma * s
            self.pairs = [*self.pairs, (s, damped, theta * sy + (1 - theta) * q)][-self.memory :]
        return point


class WarmedUp(Optimizer):
    """Runs SGD on ``rows`` rows before ``method`` starts. If SGD blows up, the method starts from x0."""

    saved = ("sgd", "method", "rows", "first_loss")

    def __init__(self, sgd: SGD, method: Optimizer, rows: int) -> None:
        super().__init__(method.oracle, method.x)
        self.sgd = sgd
        self.method = method
        self.rows = rows
        self.first_loss = 0.0

    def step(self) -> Iteration | Stop | Notice | None:
        if self.rows <= 0:
            return self.method.step()
        self.sgd.batch = min(self.sgd.batch, self.rows)
        iteration = self.sgd.step()
        if isinstance(iteration, Iteration) and self.sgd.k == 1:
            self.first_loss = iteration.loss
        if isinstance(iteration, Stop) or iteration.loss - self.first_loss > 100 * abs(self.first_loss):
            self.rows = 0
            return Notice(
                f"The SGD warm-up blew up at warmup_step {self.sgd.step_size:g}, so the method starts from "
                "the initial weights. Lower warmup_step, or set warmup=0."
            )
        self.rows -= iteration.sample_size
        if self.rows <= 0:
            self.method.move_to(self.sgd.x)
        return None

    def solution(self) -> Tensor:
        return self.sgd.x if self.rows > 0 else self.method.solution()
