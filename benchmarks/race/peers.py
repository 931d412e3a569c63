"""The optimisers that a user would pick instead, each in its fastest form on the device."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from benchmarks.devices import now
from benchmarks.race.task import Task

PEERS = ("AdamW", "Muon", "SOAP", "Schedule-Free", "Prodigy")
ADAMW, MUON, SOAP, SCHEDULE_FREE, PRODIGY = PEERS
_WARM_UP = 0.05
_OUTER_LAYERS = ("embed", "head", "fc.", "classifier")


@dataclass(frozen=True)
class Peer:
    """``decay`` is decoupled weight decay, on matrices only."""

    name: str
    step: float
    batch: int
    decay: float = 0.0

    def __str__(self) -> str:
        return f"step {self.step:.2g}, batch {self.batch}, decay {self.decay:.2g}"


@dataclass(frozen=True)
class Point:
    passes: float
    seconds: float
    loss: float


class Muon(Optimizer):
    """Jordan and others' Muon, scaled to AdamW's step as by Liu and others.

    torch's own works in bfloat16, which is slow on most processors, and takes no convolutions.
    """

    def __init__(self, matrices: list[nn.Parameter], step: float, decay: float) -> None:
        super().__init__(matrices, {"lr": step, "weight_decay": decay})
        self.momenta = [torch.zeros_like(matrix) for matrix in matrices]

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        for weight, momentum in zip(group["params"], self.momenta, strict=True):
            if weight.grad is None:
                continue
            momentum.lerp_(weight.grad, 0.05)
            update = _orthogonalised(torch.lerp(weight.grad, momentum, 0.95).flatten(1))
            if group["weight_decay"]:
                weight.mul_(1 - group["lr"] * group["weight_decay"])
            weight.sub_(update.reshape(weight.shape), alpha=0.2 * math.sqrt(max(update.shape)) * group["lr"])


class TorchMuon(torch.optim.Muon):
    """torch's own, which is given a convolution's weights as a matrix in the same memory."""

    def __init__(self, weights: list[nn.Parameter], step: float, decay: float) -> None:
        self._weights = weights
        matrices = [_as_matrix(weight.data, weight) for weight in weights]
        super().__init__(matrices, step, decay, adjust_lr_fn="match_rms_adamw")

    def step(self) -> None:
        for matrix, weight in zip(self.param_groups[0]["params"], self._weights, strict=True):
            matrix.grad = None if weight.grad is None else _as_matrix(weight.grad, weight)
        super().step()
        self.zero_grad()


def _as_matrix(values: Tensor, weight: Tensor) -> Tensor:
    return (values if weight.is_contiguous() else values.movedim(1, -1)).flatten(1)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Five steps of the quintic Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix


def _optimisers(peer: Peer, model: nn.Module, torch_muon: bool) -> list[Optimizer]:
    def groups(parameters: list[nn.Parameter]) -> list[dict]:
        return [
            {"params": [p for p in parameters if p.ndim > 1], "weight_decay": peer.decay},
            {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0},
        ]

    def adamw(parameters: list[nn.Parameter]) -> Optimizer:
        return torch.optim.AdamW(groups(parameters), peer.step, (0.9, 0.99), fused=True)

    everything = list(model.parameters())
    if peer.name == ADAMW:
        return [adamw(everything)]
    if peer.name == MUON:
        named = model.named_parameters()
        hidden = {p: None for name, p in named if p.ndim > 1 and not any(n in name for n in _OUTER_LAYERS)}
        muon = TorchMuon if torch_muon or everything[0].is_cuda else Muon
        return [muon(list(hidden), peer.step, peer.decay), adamw([p for p in everything if p not in hidden])]
    if peer.name == SOAP:
        import pytorch_optimizer

        return [pytorch_optimizer.SOAP(groups(everything), peer.step, max_precondition_dim=1024)]
    if peer.name == PRODIGY:
        import prodigyopt

        return [prodigyopt.Prodigy(everything, peer.step)]
    import schedulefree

    return [schedulefree.AdamWScheduleFree(everything, peer.step, warmup_steps=20)]


def run_peer(
    task: Task,
    peer: Peer,
    seed: int,
    scores: int = 1,
    then: Callable[[], bool] = lambda: True,
    torch_muon: bool = False,
) -> list[Point]:
    """With a warm-up and a linear decay to zero, unless schedule-free. The clock stops for each score.

    After the last score it takes further steps, off the clock, until ``then`` returns True.
    """
    model, started, seconds, curve = task.start(seed), now(), 0.0, []
    inputs, labels = (part.to(task.device) for part in task.train)
    optimisers, free = _optimisers(peer, model, torch_muon), peer.name == SCHEDULE_FREE
    order = torch.cat([torch.randperm(len(labels)) for _ in range(math.ceil(task.passes))])
    batches = order[: round(task.passes * len(labels))].to(task.device).split(peer.batch)
    marks = {math.ceil(len(batches) * (i + 1) / scores) for i in range(scores)}

    def step(rows: Tensor, share: float) -> None:
        model.zero_grad()
        if free:
            optimisers[0].train()
        task.loss(model, inputs[rows], labels[rows]).backward()
        for optimiser in optimisers:
            for group in [] if free else optimiser.param_groups:
                group["lr"] = peer.step * share
            optimiser.step()

    for done, (rows, share) in enumerate(zip(batches, _schedule(len(batches)), strict=True), 1):
        step(rows, share)
        if done in marks:
            seconds += now() - started
            if free:
                optimisers[0].eval()
                _renew_batch_norms(model, [inputs[rows] for rows in batches[:50]])
            curve.append(Point(task.passes * done / len(batches), seconds, task.score(model)))
            started = now()
    again = cycle(batches)
    while not then():
        step(next(again), share)
    return curve


def _schedule(steps: int) -> Iterator[float]:
    return (
        min((k + 1) / (_WARM_UP * steps), (steps - k) / ((1 - _WARM_UP) * steps), 1) for k in range(steps)
    )


@torch.no_grad()
def _renew_batch_norms(model: nn.Module, batches: list[Tensor]) -> None:
    """Schedule-Free scores other weights than it trains, as its authors warn."""
    if any(isinstance(layer, nn.BatchNorm2d) for layer in model.modules()):
        for batch in batches:
            model(batch)
