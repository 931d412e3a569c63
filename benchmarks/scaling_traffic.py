"""What each method sends in an iteration."""

from dataclasses import dataclass

import dist_strme
from benchmarks.actors import on_workers
from benchmarks.scaling_workers import WIDTHS, Table, network, rows
from dist_strme.group import Group
from dist_strme.training.methods import METHODS

LINEAR_FEATURES = 123


@dataclass(frozen=True)
class Traffic:
    """The means of an iteration. ``vector`` is the bytes of the parameters."""

    model: str
    method: str
    collectives: float
    bytes: float
    vector: int


def measure(quick: bool, device: str) -> list[Traffic]:
    return on_workers(2, lambda group: _every_method(group, 4 if quick else 30), device)


def _every_method(group: Group, iterations: int) -> list[Traffic]:
    problems = {
        "linear": (lambda: "linear", rows(20_000, LINEAR_FEATURES, 2), 8),
        "network": (network, rows(4096), 4),
    }
    found = []
    for kind, (model, data, itemsize) in problems.items():
        for method in (method for method in METHODS if _serves(method, kind)):
            sizes = {"max_iterations": iterations, "max_batch": None if kind == "linear" else 1024}
            run = dist_strme.fit(
                model(), data, method=method, warmup=0, device=group.device.type, threads=1, **sizes
            )
            means = run.collectives / run.iterations, run.bytes / run.iterations
            found.append(Traffic(kind, method, *means, run.parameters * itemsize))
    return found


def _serves(method: str, kind: str) -> bool:
    """STORM sends what STRME does, and a dense Hessian of this network is out of reach."""
    if method.startswith("storm"):
        return False
    return method != "strme-kron" if kind == "linear" else method not in ("strme-dogleg", "strme-newton")


def table(traffic: list[Traffic]) -> Table:
    caption = (
        "Means over a short run on two workers, counted at rank 0, with no SGD warm-up. The linear model has "
        f"{LINEAR_FEATURES} features in float64, and the network is the {'-'.join(map(str, WIDTHS))} one in "
        "float32. A vector is the size of the parameters. The storm methods send what their strme twins do."
    )
    body: list[list[object]] = [
        [t.model, t.method, f"{t.collectives:.1f}", f"{t.bytes:,.0f}", f"{t.bytes / t.vector:.1f}"]
        for t in traffic
    ]
    return caption, [["Model", "Method", "Collectives", "Bytes", "Vectors"], *body]
