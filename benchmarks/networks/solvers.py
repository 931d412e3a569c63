"""Each solver's run from the same start, as a curve. The clock stops while the scorer works."""

import math
from dataclasses import dataclass

import schedulefree
import torch

import dist_strme
from benchmarks.devices import now
from benchmarks.networks.tasks import Point, Problem

SCHEDULE_FREE, ADAM, SGD, LBFGS = "Schedule-Free AdamW", "Adam, cosine", "SGD, momentum", "L-BFGS"
_SCORES = 5
_LBFGS_PIECE = 512


@dataclass(frozen=True)
class Peer:
    """``option`` is cosine decay for SGD, and the strong Wolfe line search for L-BFGS."""

    name: str
    rate: float
    batch: int | None = 128
    option: bool = False

    def __str__(self) -> str:
        batch = "all rows" if self.batch is None else f"batch {self.batch}"
        option = {SGD: ", cosine", LBFGS: ", Wolfe"}[self.name] if self.option else ""
        return f"step {self.rate:g}, {batch}{option}"


def _grid(name: str, rates: tuple[float, ...], option: bool = False) -> list[Peer]:
    return [Peer(name, rate, batch, option) for rate in rates for batch in (128, 256)]


# The step sizes are the libraries' own defaults.
STOCK = {
    SCHEDULE_FREE: Peer(SCHEDULE_FREE, 0.0025),
    ADAM: Peer(ADAM, 0.001),
    SGD: Peer(SGD, 0.001),
    LBFGS: Peer(LBFGS, 1.0, None),
}
GRIDS = {
    SCHEDULE_FREE: _grid(SCHEDULE_FREE, (0.005, 0.01, 0.02)),
    ADAM: _grid(ADAM, (0.003, 0.01, 0.03)),
    SGD: _grid(SGD, (0.03, 0.1, 0.3), option=True),
    LBFGS: [Peer(LBFGS, 1.0, None, True), Peer(LBFGS, 0.3, None)],
}


def run_ours(problem: Problem, seed: int) -> list[Point]:
    """``fit`` with its defaults. Trial losses, factors and decompositions are all on the clock."""
    task, model, curve = problem.task, problem.start(seed), []

    def score(record: dist_strme.Record) -> None:
        # Monitoring has just loaded the weights that would be returned now; the two objectives confirm it.
        if record.objective is not None:
            curve.append(problem.score(model, record.passes, record.seconds))
            if not math.isclose(curve[-1].objective, record.objective, rel_tol=1e-4):
                raise RuntimeError(f"The scorer finds {curve[-1].objective}, and fit {record.objective}.")

    loss = "cross-entropy" if problem.classifies else "squared"
    budget = {"passes": task.passes / 2, "monitor_every": task.every}
    dist_strme.fit(
        model, problem.train, loss=loss, l2=task.l2, seed=seed, callbacks=score, **budget, **machine(problem)
    )
    return curve


def machine(problem: Problem) -> dict[str, object]:
    """The settings that give ``fit`` what the peers have."""
    return {"threads": torch.get_num_threads(), "device": problem.device}


def run_peer(problem: Problem, peer: Peer, seed: int, passes: int, scores: int = _SCORES) -> list[Point]:
    model = problem.start(seed)
    marks = {math.ceil(passes * (i + 1) / scores) for i in range(scores)}
    return (_full_batch if peer.name == LBFGS else _stochastic)(problem, peer, model, marks)


def _stochastic(problem: Problem, peer: Peer, model: torch.nn.Module, marks: set[int]) -> list[Point]:
    (X, y), l2, parameters = problem.train, problem.task.l2, list(model.parameters())
    free = peer.name == SCHEDULE_FREE
    if free:
        optimizer = schedulefree.AdamWScheduleFree(parameters, lr=peer.rate)
    elif peer.name == ADAM:
        optimizer = torch.optim.Adam(parameters, peer.rate, weight_decay=l2, fused=True)
    else:
        optimizer = torch.optim.SGD(parameters, peer.rate, momentum=0.9, weight_decay=l2, fused=True)
    steps, step = max(marks) * math.ceil(len(y) / peer.batch), 0
    curve, seconds = [], 0.0
    for done in range(1, max(marks) + 1):
        started = now()
        if free:
            optimizer.train()
        for rows in torch.randperm(len(y)).to(y.device).split(peer.batch):
            if peer.name == ADAM or peer.option:
                optimizer.param_groups[0]["lr"] = peer.rate * (1 + math.cos(math.pi * step / steps)) / 2
            optimizer.zero_grad()
            problem.loss(model(X.index_select(0, rows)), y.index_select(0, rows)).backward()
            if free:
                # Its own weight decay is decoupled, and would minimise another objective.
                _add_penalty(parameters, l2)
            optimizer.step()
            step += 1
        seconds += now() - started
        if done in marks:
            if free:
                optimizer.eval()
            curve.append(problem.score(model, done, seconds))
    return curve


class _Spent(Exception):
    """L-BFGS has used its passes."""


def _full_batch(problem: Problem, peer: Peer, model: torch.nn.Module, marks: set[int]) -> list[Point]:
    """Each evaluation is a pass. The curve has the best point evaluated so far."""
    (X, y), l2, parameters = problem.train, problem.task.l2, list(model.parameters())
    search = "strong_wolfe" if peer.option else None
    optimizer = torch.optim.LBFGS(parameters, peer.rate, max_iter=10 * max(marks), line_search_fn=search)
    best, lowest, done = problem.start(0), math.inf, 0
    curve, seconds, started = [], 0.0, now()

    def closure() -> float:
        nonlocal lowest, done, seconds, started
        optimizer.zero_grad()
        total = l2 / 2 * sum(float(p.detach().square().sum()) for p in parameters)
        for inputs, targets in zip(X.split(_LBFGS_PIECE), y.split(_LBFGS_PIECE), strict=True):
            loss = problem.loss(model(inputs), targets) * (len(targets) / len(y))
            loss.backward()
            total += loss.item()
        _add_penalty(parameters, l2)
        done, seconds = done + 1, seconds + now() - started
        if total < lowest:
            lowest = total
            best.load_state_dict(model.state_dict())
        if done in marks:
            curve.append(problem.score(best, done, seconds))
        if done == max(marks):
            raise _Spent
        started = now()
        return total

    try:
        while True:
            optimizer.step(closure)
    except _Spent:
        return curve


def _add_penalty(parameters: list[torch.nn.Parameter], l2: float) -> None:
    for parameter in parameters:
        parameter.grad.add_(parameter.data, alpha=l2)
