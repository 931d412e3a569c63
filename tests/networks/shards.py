"""Ranks in one process: rows split over several objectives, whose answers are summed."""

import copy
from itertools import pairwise

import numpy as np
import torch

from dist_strme import nested
from dist_strme.group import Group
from dist_strme.loaders.rows import Batch
from dist_strme.networks import NetworkObjective
from dist_strme.permutation import Permutation
from dist_strme.settings import Settings
from dist_strme.training import methods
from dist_strme.training.network.owners import Owners
from dist_strme.training.network.saving import OwnedState
from dist_strme.trust_region.oracle import Oracle
from dist_strme.trust_region.problem import Penalty, Problem


class PlainRows:
    """Rows ``first`` to ``last`` of tensors that hold the whole data set."""

    def __init__(self, inputs, targets, weights=None, first=0, last=None):
        self.data = inputs, targets, weights
        self.total = len(targets)
        self.device = targets.device
        self.first, self.last = first, self.total if last is None else last
        self.order = Permutation(self.total, 0).rows(np.arange(self.total))

    def batches(self, sample, most):
        numbers = self.order[np.arange(sample.start, sample.start + sample.size) % self.total]
        return self._cut(numbers[(self.first <= numbers) & (numbers < self.last)], most)

    def everything(self, most):
        return self._cut(np.arange(self.first, self.last), most)

    def head(self):
        return next(self.everything(8), None)

    def _cut(self, numbers, most):
        for at in range(0, len(numbers), most):
            part = numbers[at : at + most]
            index = torch.from_numpy(part)
            yield Batch(*nested.mapped(lambda tensor, index=index: tensor[index], self.data), part)


class Ranks:
    """Copies of a module on the shards between ``cuts``."""

    def __init__(
        self, module, loss, inputs, targets, *, cuts=(), classes=None, weights=None, micro_batch=None
    ):
        self.rows = len(targets)
        self.objectives = [
            NetworkObjective(
                copy.deepcopy(module),
                loss,
                PlainRows(inputs, targets, weights, first, last),
                None,
                classes=classes,
                seed=0,
                micro_batch=micro_batch,
            )
            for first, last in pairwise([0, *cuts, self.rows])
        ]
        self.first = self.objectives[0]
        self.start = self.first.start
        self.requests = []

    def calibrated(self):
        self.order, said = self.first._train.order, []
        for objective in self.objectives:
            objective.calibrate(lambda value: said.append(value) or said)
        return self

    def ask(self, request, vector):
        self.requests.append(request)
        sums, *others = [request.put_to(objective, vector) for objective in self.objectives]
        for other in others:
            for (holder, key), value in zip(sums.slots(), other.tensors(), strict=True):
                assert (value.shape, value.dtype) == (holder[key].shape, holder[key].dtype)
                holder[key] = holder[key] + value
        for objective in self.objectives:
            objective.reduced(sums)
        return sums

    def oracle(self, l2=0.0):
        return Oracle(self.ask, self.rows, Penalty(l2))

    def with_roles(self):
        said = []
        for objective in sorted(self.objectives, key=lambda each: each._train.head() is None):
            objective.agree_on_roles(lambda value: said.append(value) or said)
        return self

    def optimizer(self, **settings):
        """``strme-kron`` on a single rank. The ``owned`` state is added to it."""
        problem = Problem(self.rows, 10, len(self.start), self.first.structure)
        complete = methods.complete(Settings(**settings), problem)
        (objective,) = self.with_roles().objectives
        owners = Owners(objective, Group(), complete, undoable=True)
        self.ask = owners.ask
        optimizer = methods.build(complete, problem, self.oracle(complete.l2), owners.point, owners)
        optimizer.owned = OwnedState(owners, None, through_rank_0=False)
        return optimizer
