"""The tensors of ``strme-kron``, kept by parameter."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from dist_strme.networks.roles import Role
from dist_strme.optim import constants
from dist_strme.optim.metric import Matrices, Rows, groups_of
from dist_strme.optim.pace import Aim, Move

_AGREEMENT_WEIGHT = 0.2


Work: TypeAlias = Callable[[int, list[Tensor]], Any]
"""Takes the number of a block of the metric, and a whole tensor for each of its parameters."""


class Placement:
    """Where the parameters' values and the metric's blocks lie. Here this process has all of them.

    Attributes:
        divides_blocks: Whether each block is on one rank only.
    """

    divides_blocks = False

    def apply(
        self, groups: dict[int, list[int]], vectors: list[Tensor], work: Work, back: bool = False
    ) -> None:
        """Call ``work`` for those blocks that are here. With ``back``, its results replace the vectors."""
        for number, group in groups.items():
            results = work(number, [vectors[i] for i in group])
            for i, result in zip(group, results, strict=True) if back else ():
                vectors[i] = result

    def total(self, sums: Tensor) -> Tensor:
        """Of sums over this process's parts."""
        return sums


class Stepper:
    """Call it without autograd and autocast. It never reads from the device.

    Args:
        weights: They are changed in place.
        penalised: For each of them, whether ``l2`` and the shrinkage cover it.
        options: For each of them, any ``scale`` of its steps, and any ``l2`` in the place of those two.

    Attributes:
        momentum: A long average of the gradients.
        average: Of the iterates that have passed a test.
        passed: The weights before the steps since the last test.
    """

    def __init__(
        self,
        weights: Sequence[Tensor],
        roles: Sequence[Role],
        penalised: Sequence[bool],
        l2: float,
        placement: Placement | None = None,
        options: Sequence[Mapping[str, float]] = (),
    ) -> None:
        self.weights, self._constants = list(weights), constants.VALUES
        self._placement = placement or Placement()
        options = options or [{}] * len(roles)
        self._penalised: dict[float, list[int]] = {}
        for i, own in enumerate(options):
            if strength := own.get("l2", l2 * penalised[i]):
                self._penalised.setdefault(strength, []).append(i)
        scales = [own.get("scale", 1.0) for own in options]
        shrunk = (i for i, role in enumerate(roles) if penalised[i] and role.kind == "matrix")
        self._shrunk = {i: scales[i] for i in shrunk if "l2" not in options[i]}
        self.momentum = [torch.zeros_like(weight) for weight in weights]
        self.average, self.passed = ([weight.detach().clone() for weight in weights] for _ in range(2))
        self._groups = dict(enumerate(groups_of(roles, weights)))
        self._matrices = {n: group for n, group in self._groups.items() if roles[group[0]].kind == "matrix"}
        self._blocks: dict[int, Any] = {}

        def make(number: int, wholes: list[Tensor]) -> None:
            kind = Matrices if number in self._matrices else Rows
            self._blocks[number] = kind(roles[self._groups[number][0]], wholes, self._constants)

        self._placement.apply(self._groups, self.weights, make)
        # In the order of the blocks: a moving average of the cosine of gradient and momentum, and its effect.
        self._agreement = self.weights[0].new_zeros(len(weights))
        self._gains = torch.ones_like(self._agreement)
        self._order = [i for group in self._groups.values() for i in group]
        self._trained = torch.tensor([roles[i].trained for i in self._order]).to(self._gains.device)
        self._scales = self._gains.new_tensor([scales[i] for i in self._order])
        self._gradients: list[Tensor] = []
        self._direction: list[Tensor] = []

    def take(self, gradients: Sequence[Tensor]) -> None:
        """Those of a sample's mean loss. The penalty's is added to them in place."""
        self._gradients = list(gradients)
        for l2, covered in self._penalised.items():
            torch._foreach_add_([gradients[i] for i in covered], [self.weights[i] for i in covered], alpha=l2)

    def propose(self, aim: Aim) -> Tensor:
        """Find the direction, with no change of the state. Returns the sums for ``Reading.of``."""
        # The estimates h, each of which gives way to its step.
        self._direction = list(torch._foreach_add(self._gradients, self.momentum, alpha=aim.kappa))
        scaled = self._gains * self._scales
        scaled = scaled if aim.head == 1 else scaled.where(self._trained, scaled * aim.head)
        gains, products = scaled.split([len(group) for group in self._groups.values()]), []

        def solve(number: int, estimates: list[Tensor]) -> Sequence[Tensor]:
            steps, product = self._blocks[number].solve(estimates, gains[number].to(estimates[0]), aim)
            products.append(product)
            return steps

        self._placement.apply(self._groups, self._direction, solve, back=True)
        x, g, d, product = self.weights, self._gradients, self._direction, self._sum(products)
        terms = [self._penalty_dot(x, x), self._dot(g, g), product]
        terms += [self._dot(g, d), self._penalty_dot(x, d), self._penalty_dot(d, d)] if aim.tested else []
        sums = self._placement.total(torch.stack(terms))
        if not self._placement.divides_blocks:
            sums[2] = product
        return sums

    def go(self, move: Move) -> None:
        if move.first:
            torch._foreach_copy_(self.passed, self.weights)
        for i, scale in self._shrunk.items() if move.shrink else ():
            # Only where there has been a gradient, so that what the data never use stays as it is.
            self.weights[i].addcmul_(
                self.weights[i], self.momentum[i].clone().ne_(0), value=-min(move.shrink * scale, 1)
            )
        torch._foreach_add_(self.weights, self._direction, alpha=-move.along)
        self._direction = []

    def learn(self, move: Move) -> None:
        """Take the gradient into the momentum and the metric, and let go of it."""
        if move.clip < 1:
            # In place, since the squares of the gradient as it is might overflow.
            torch._foreach_mul_(self._gradients, move.clip)
        before = self._squares(self.momentum) if move.factor_weight else None
        torch._foreach_lerp_(self.momentum, self._gradients, move.momentum_weight)
        if before is not None:
            self._measure_agreement(before, move)
        blocks, apply, weight = self._blocks, self._placement.apply, move.factor_weight
        for block in blocks.values():
            block.learn(move)
        if weight:
            apply(self._matrices, self._gradients, lambda n, wholes: blocks[n].absorb(wholes, weight))
        if move.renews:
            apply(self._matrices, self.passed, lambda n, wholes: blocks[n].renew(wholes))
        self.forget()

    def forget(self) -> None:
        """Let go of the gradient and the direction."""
        self._gradients, self._direction = [], []

    def keep(self, weight: float) -> None:
        """The weights have passed a test, and get this weight in the average."""
        torch._foreach_lerp_(self.average, self.weights, weight)

    def go_back(self, failed: bool) -> None:
        """To the last point that passed. After a ``failed`` test the fault may lie with the momentum."""
        torch._foreach_copy_(self.weights, self.passed)
        if failed:
            torch._foreach_mul_(self.momentum, 0.5)

    def metric(self) -> list[dict[str, Tensor]]:
        """Views of each parameter's block of the metric. Only its gain is here if another rank has it."""
        found: list[dict[str, Tensor]] = [{} for _ in self.weights]
        for number, block in self._blocks.items():
            for i, state in zip(self._groups[number], block.state(), strict=True):
                found[i] = state
        for i, agreement, gain in zip(self._order, self._agreement, self._gains, strict=True):
            found[i] |= {"agreement": agreement, "gain": gain}
        return found

    def _measure_agreement(self, before: Tensor, move: Move) -> None:
        """While fresh gradients keep pointing the way of the momentum, a parameter's steps are too short.

        The cosine follows from three norms, for which a GPU needs few kernels.
        """
        squares = torch.stack([before, self._squares(self._gradients), self._squares(self.momentum)])
        (mm, gg, after), new = self._placement.total(squares), move.momentum_weight
        gm = (after - (1 - new) ** 2 * mm - new**2 * gg) / (2 * new * (1 - new))
        cosines = (gm / (mm * gg).sqrt()).nan_to_num_(0, 0, 0).clamp_(-1, 1)
        self._agreement.lerp_(cosines.to(self._agreement), _AGREEMENT_WEIGHT)
        self._gains.copy_(1 + self._constants.boost * self._agreement.clamp_min(0) ** 4)
        if move.early:
            # Under a head that has learnt nothing the gradients agree too, and long steps wreck the body.
            self._gains.masked_fill_(self._trained, 1)

    def _squares(self, vectors: list[Tensor]) -> Tensor:
        norms = torch._foreach_norm([vectors[i] for i in self._order])
        return torch.stack([norm.to(self._gains.device) for norm in norms]).double().square_()

    def _penalty_dot(self, first: list[Tensor], second: list[Tensor]) -> Tensor:
        """The product in which each parameter counts with its l2."""
        terms = []
        for l2, covered in self._penalised.items():
            left = [first[i] for i in covered]
            terms.append(l2 * self._dot(left, left if second is first else [second[i] for i in covered]))
        return terms[0] if len(terms) == 1 else self._sum(terms)

    def _dot(self, first: list[Tensor], second: list[Tensor]) -> Tensor:
        if first and first is second and first[0].is_cuda:
            return self._sum(torch._foreach_pow(torch._foreach_norm(first), 2))
        return self._sum([torch.dot(a.flatten(), b.flatten()) for a, b in zip(first, second, strict=True)])

    def _sum(self, terms: Sequence[Tensor]) -> Tensor:
        device = self.weights[0].device
        if not terms:
            return torch.zeros((), dtype=torch.float64, device=device)
        return torch.stack([t if t.device == device else t.to(device) for t in terms]).sum(
            dtype=torch.float64
        )
