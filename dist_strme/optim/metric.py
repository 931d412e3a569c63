"""The metric P in which the region is measured. It has a block for each parameter, from gradients alone."""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from dist_strme.optim.constants import Constants
from dist_strme.optim.factor import Factor
from dist_strme.optim.roles import Role

STACK_ENTRIES = {"cpu": 1 << 18, "cuda": 1 << 24}
_LEAST_VARIANCE = 0.1


class Matrices:
    def __init__(self, role, weights, constants, pretrained):
        self._role, self._constants = role, constants
        stack = self._stacked(weights)
        count, rows, columns = stack.shape
        widest = min(constants.tblock if role.trained else constants.block, int(constants.aspect * max(min(rows, columns), 16)))
        self.left, self.right = Factor(count, rows, widest, stack), Factor(count, columns, widest, stack)
        self.first = self._size(stack)
        self.size = self.first.clone()
        self.length = torch.zeros_like(self.size)
        self.reach = constants.reach * (constants.trained_reach if role.trained else constants.head if pretrained else 1)
        self.masked = True

    def _size(self, stack):
        return (torch.linalg.matrix_norm(stack).square() + _LEAST_VARIANCE * min(stack.shape[1:])).sqrt()

    def solve(self, estimates, settled):
        stack = self._stacked(estimates)
        steps = self.left.whiten(self.right.whiten(stack.mT).mT)
        if self.masked:
            steps.masked_fill_(stack == 0, 0)
        self._length = torch.linalg.matrix_norm(steps).clamp_min_(1e-30)
        if settled:
            self._length = torch.maximum(self._length, self.length)
        steps.mul_((self.size / self._length).mul_(self.reach)[:, None, None])
        return [step.view_as(each) for step, each in zip(steps.unflatten(0, (len(estimates), -1)), estimates)], torch.dot(steps.reshape(-1), stack.reshape(-1))

    def learn(self, gradients, weights, momenta, clip, k, renew, settled):
        c = self._constants
        self.length.copy_(self._length)
        if settled:
            return
        if renew or k <= 32 or k % c.stride == 0:
            stack, weight = self._stacked(gradients), max(c.forgetting * (1 if k <= 32 else c.stride), 2 / (k + 1))
            self.left.absorb(self.right.whiten(stack.mT).mT if c.kl else stack, weight, clip)
            self.right.absorb(self.left.whiten(stack).mT if c.kl else stack.mT, weight, clip)
        if renew:
            self.left.renew(c.damping), self.right.renew(c.damping)
            if c.follow:
                self.size = self.first ** (1 - c.follow) * self._size(self._stacked(weights)) ** c.follow
            self.masked = self.masked and bool((self._stacked(momenta) == 0).any())

    def _stacked(self, tensors):
        whole = torch.stack(tensors) if len(tensors) > 1 else tensors[0]
        return whole.reshape(-1, *self._role.shape[1:])


class Rows:
    def __init__(self, role, weights, constants, pretrained):
        self._role, self._constants = role, constants
        c = constants
        if role.kind == "table":
            (w,) = weights
            self.size = (w.square().mean() + _LEAST_VARIANCE / role.shape[2]).sqrt() * c.reach * c.table_reach * (c.trained_reach if role.trained else 1)
        else:
            self.size = c.reach * c.vector_reach * (c.tvec if role.trained else 1)
        self.squares = self._joined(weights).new_zeros(len(self._joined(weights)))
        self.k = 0

    def _joined(self, tensors):
        return tensors[0] if self._role.kind == "table" else torch.cat([t.reshape(-1) for t in tensors])[:, None]

    def solve(self, estimates, settled):
        rows = self._joined(estimates)
        self._new = torch.linalg.vector_norm(rows, dim=1).square_().div_(rows.shape[1])
        self._weight = max(self._constants.forgetting, 2 / (self.k + 2))
        squares = torch.maximum(self.squares, self._new) if settled else torch.lerp(self.squares, self._new, self._weight)
        scales = squares.add_(1e-30).rsqrt_().mul_(self.size)
        steps = (rows * scales[:, None]).view(-1).split([e.numel() for e in estimates])
        return [s.view_as(e) for s, e in zip(steps, estimates)], torch.dot(scales, self._new) * rows.shape[1]

    def learn(self, gradients, weights, momenta, clip, k, renew, settled):
        self.k = k
        if settled:
            torch.maximum(self.squares, self._new, out=self.squares)
        else:
            self.squares.lerp_(self._new * clip**2, self._weight)


def blocks_of(roles, weights, constants, pretrained):
    alike = defaultdict(lambda: [[]])
    for i, role in enumerate(roles):
        groups = alike[(role.trained,) if role.kind == "vector" else i if role.kind == "table" else (role, weights[i].shape)]
        if role.kind == "matrix" and groups[-1] and (len(groups[-1]) + 1) * math.prod(role.shape) > STACK_ENTRIES["cpu"]:
            groups.append([])
        groups[-1].append(i)
    return [
        (g, (Matrices if roles[g[0]].kind == "matrix" else Rows)(roles[g[0]], [weights[i] for i in g], constants, pretrained))
        for groups in alike.values() for g in groups
    ]
