"""What each method sends in an iteration, and what that would cost on many workers."""

import math
from dataclasses import dataclass

import dist_strme
from benchmarks.scaling_workers import WIDTHS, Table, as_under_torchrun, network, on_workers, rows
from dist_strme.group import Group
from dist_strme.optimize.methods import AUTO_LINEAR, AUTO_NETWORK, METHODS

LINEAR_FEATURES = 123
WORKERS = (8, 32, 128, 1024)


@dataclass(frozen=True)
class Link:
    """An assumed interconnect: seconds a hop, and bytes a second for each worker."""

    name: str
    latency: float
    bandwidth: float

    def seconds(self, collectives: float, size: float, workers: int) -> float:
        """Every collective is charged as an all-reduce, which is twice the cost of a broadcast."""
        hops = 2 * math.ceil(math.log2(workers))
        return collectives * hops * self.latency + 2 * (workers - 1) / workers * size / self.bandwidth


LINKS = (Link("10 Gb/s, 50 µs", 50e-6, 1.25e9), Link("200 Gb/s, 5 µs", 5e-6, 25e9))


@dataclass(frozen=True)
class Traffic:
    """The means of an iteration. ``vector`` is the bytes of the parameters."""

    model: str
    method: str
    collectives: float
    bytes: float
    vector: int


def measure(quick: bool) -> list[Traffic]:
    return on_workers(2, lambda group: _every_method(group, 4 if quick else 30))


def _every_method(group: Group, iterations: int) -> list[Traffic]:
    problems = {
        "linear": (lambda: "linear", rows(20_000, LINEAR_FEATURES, 2), 8),
        "network": (network, rows(4096), 4),
    }
    found = []
    with as_under_torchrun(group):
        for kind, (model, data, itemsize) in problems.items():
            for method in METHODS:
                if _serves(method, kind):
                    sizes = {"max_iterations": iterations, "max_batch": None if kind == "linear" else 1024}
                    run = dist_strme.fit(
                        model(), data, method=method, warmup=0, device="cpu", threads=1, **sizes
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


def projected_seconds(traffic: list[Traffic]) -> Table:
    shown = {
        ("linear", AUTO_LINEAR),
        ("linear", "strme-dogleg"),
        ("network", AUTO_NETWORK),
        ("network", "strme-lsr1"),
    }
    body: list[list[object]] = [
        [
            t.model,
            t.method,
            link.name,
            *(f"{link.seconds(t.collectives, t.bytes, n) * 1e3:.2f}" for n in WORKERS),
        ]
        for t in traffic
        if (t.model, t.method) in shown
        for link in LINKS
    ]
    caption = "**A projection, not a measurement.** Milliseconds an iteration, from the traffic above."
    return caption, [["Model", "Method", "Link", *(f"{n} workers" for n in WORKERS)], *body]
