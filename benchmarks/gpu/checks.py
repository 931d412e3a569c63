"""Each check trains on the device, compares with an independent answer, and returns what it measured."""

import json
import math
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import dist_strme
from benchmarks.gpu import tasks
from benchmarks.race.peers import ADAMW, Peer, run_peer
from benchmarks.race.task import Task, cross_entropy
from dist_strme.group import Group
from dist_strme.models.sharding import shard
from dist_strme.optim import STRME, buckets
from dist_strme.sharded import whole

Figures = dict[str, float]
KINDS = ("attention", "convolutions", "LSTM with dropout")
BATCH = 32
# The relative error of a loss in each precision.
_ROUNDING = {"float32": 1e-5, "bf16": 1e-2}


def checks(quick: bool) -> dict[str, Callable[[str], Figures]]:
    """The compiled ones come first, since they take longest."""
    compiled = [(KINDS[0], "bf16")] + ([] if quick else [(KINDS[0], "float32"), (KINDS[1], "bf16")])
    found = {f"{kind}, {p}, compiled": partial(network, kind, p, True) for kind, p in compiled}
    found |= {f"{kind}, {p}": partial(network, kind, p, False) for kind in KINDS for p in _ROUNDING}
    others = {"loader": loader, "optim.STRME": optimizer, "resume": resume, "linear fit": linear}
    return found | others | {"process group": process_group}


def require(holds: bool, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def network(kind: str, precision: str, compile: bool, device: str) -> Figures:
    """The objective is plain PyTorch's, a short step has a ratio near 1, and the network learns."""
    task = tasks.small(kind)
    fit = partial(_fit, task, device=device, precision=precision, compile=compile)
    # The ratio would be far from 1 if the step's test saw other dropout masks than its gradient.
    # A GPU tests a step with dropout in bfloat16 however short it is, which a longer step has to allow for.
    mu = 3e-2 if precision == "bf16" and "dropout" in kind else 1e-3
    ratio = fit(task.start(0), mu0=mu, max_iterations=1).history[0].ratio
    require(ratio is not None and abs(ratio - 1) < 0.1, f"A short step has the ratio {ratio}, not about 1.")
    result = fit(model := task.start(0))
    plain = replace(task, test=task.train).score(model)
    error = abs(result.objective / plain - 1)
    require(error < _ROUNDING[precision], f"The objective is {result.objective}, but torch finds {plain}.")
    return {"ratio of a short step": ratio, "error of the objective": error} | _learnt(task, model)


def loader(device: str) -> Figures:
    task = tasks.small("convolutions")
    model, pinned = task.start(0), device == "cuda"
    rows = DataLoader(TensorDataset(*task.train), BATCH, shuffle=True, num_workers=1, pin_memory=pinned)
    dist_strme.fit(model, rows, loss="cross-entropy", passes=task.passes, device=device)
    return _learnt(task, model)


def optimizer(device: str) -> Figures:
    """A loop of the user's own under autocast, on the network whose dropout is hardest to repeat."""
    task = replace(tasks.small("LSTM with dropout"), device=device)
    inputs, labels = (part.to(device) for part in task.train)

    def step(method: STRME, model: nn.Module, rows: Tensor, autocast: bool) -> None:
        def closure() -> Tensor:
            method.zero_grad()
            with torch.autocast(device, torch.bfloat16, enabled=autocast):
                loss = cross_entropy(model(inputs[rows]).float(), labels[rows])
            loss.backward()
            return loss

        method.step(closure)

    step(method := STRME(model := task.start(0), mu0=1e-3), model, torch.arange(BATCH), autocast=False)
    ratio = method.last.ratio
    require(ratio is not None and abs(ratio - 1) < 0.1, f"A short step has the ratio {ratio}, not about 1.")
    method = STRME(model := task.start(0))
    for rows in torch.randint(len(labels), (round(task.passes * len(labels) / BATCH), BATCH)):
        # Some processors have no LSTM in bfloat16.
        step(method, model, rows, autocast=device == "cuda")
    method.load_average()
    return {"ratio of a short step": ratio} | _learnt(task, model)


def resume(device: str) -> Figures:
    """A run that stops and goes on ends where an unbroken one does."""
    task = tasks.small("LSTM with dropout")
    _fit(task, unbroken := task.start(0), device=device, max_iterations=12)
    with tempfile.TemporaryDirectory() as folder:
        _fit(task, task.start(0), device=device, max_iterations=6, out=folder)
        resumed = dist_strme.resume(folder, model=task.start(1), data=task.train, max_iterations=12).model
    return _same(_flat(resumed), _flat(unbroken), 1e-4)


def linear(device: str) -> Figures:
    from sklearn.linear_model import LogisticRegression

    generator = np.random.default_rng(0)
    X = generator.normal(size=(5000, 40))
    y = (X @ generator.normal(size=40) + 3 * generator.logistic(size=len(X)) > 0).astype(int)
    ours = dist_strme.fit("linear", (X, y), l2=1 / len(X), tol=1e-10, device=device).model
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    return _same(ours.weight.detach().cpu().flatten(), torch.from_numpy(theirs.coef_).flatten(), 1e-5)


def process_group(device: str) -> Figures:
    """Ranks take the path of one process, also with sharded weights. Two ranks on one GPU meet over gloo."""
    gpus = torch.cuda.device_count() if device == "cuda" else 0
    groups = [("nccl", gpus)] * (gpus > 0) + [("gloo", 2)] * (gpus < 2)
    alone, figures = _in_float64("cpu")[0], {}
    for backend, size in groups:
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(_rank, (size, backend, device, folder), size)
            weights, workers = json.loads(Path(folder, "result").read_text())
        require(workers == size, f"{workers} of {size} ranks trained together.")
        found = _same(torch.tensor(weights, dtype=torch.float64), alone.expand(len(weights), -1), 1e-6)
        figures |= {f"{name}, {size} on {backend}": value for name, value in found.items()}
    return figures


def _rank(rank: int, size: int, backend: str, device: str, folder: str) -> None:
    if device == "cuda":
        torch.cuda.set_device(rank % torch.cuda.device_count())
    dist.init_process_group(backend, f"file://{folder}/store", rank=rank, world_size=size)
    # Buckets this small divide the model among the ranks, as a large one is.
    with mock.patch.dict(buckets.BUCKET_BYTES, cpu=4096, cuda=4096):
        divided = _in_float64(device)[0]
    weights, workers = _in_float64(device)
    found = [weights.tolist(), divided.tolist()]
    # Gloo has no all-to-all for a GPU's tensors.
    if backend == "nccl" or device == "cpu":
        found.append(_in_float64(device, sharded=True)[0].tolist())
    if rank == size - 1:
        Path(folder, "result").write_text(json.dumps([found, workers]))
    dist.destroy_process_group()


def _in_float64(device: str, sharded: bool = False) -> tuple[Tensor, int]:
    task = tasks.small("attention")
    model = task.start(0).double()
    if sharded:
        # By hand, since a run with a single rank would not shard it.
        place = torch.device(device, torch.cuda.current_device() if device == "cuda" else None)
        shard(model, Group(dist.get_rank(), dist.get_world_size(), place, joined=True), torch.float64, False)
    result = _fit(task, model, device=device, max_iterations=12, threads=1)
    return _flat(result.model), result.workers


def _fit(task: Task, model: nn.Module, **settings: Any) -> dist_strme.Result:
    budget = {} if "max_iterations" in settings else {"passes": task.passes}
    return dist_strme.fit(model, task.train, loss="cross-entropy", l2=0, b0=BATCH, **budget, **settings)


def _flat(model: nn.Module) -> Tensor:
    return torch.cat([whole(parameter.detach()).cpu().flatten() for parameter in model.parameters()])


def _same(found: Tensor, expected: Tensor, tolerance: float) -> Figures:
    difference = float((found - expected).norm() / expected.norm())
    require(difference < tolerance, f"The weights differ by {difference:.2g}, and may by {tolerance:g}.")
    return {"relative difference": difference}


def _learnt(task: Task, model: nn.Module) -> Figures:
    """The test loss must fall at least half as far as it does under AdamW on the processor."""
    reference = replace(task, device="cpu")
    first, adamw = (
        reference.score(reference.start(0)),
        run_peer(reference, Peer(ADAMW, 0.01, BATCH), 0)[-1].loss,
    )
    loss = task.score(model)
    require(
        math.isfinite(loss) and first - loss > (first - adamw) / 2 > 0,
        f"The test loss went from {first:.3f} to {loss:.3f}, and under AdamW to {adamw:.3f}.",
    )
    return {"test loss": loss, "AdamW's": adamw}
