"""The parts of the soak that run across two machines: kills, partitions and a slow link.

Run as a program, this is the training script on those machines.
"""

import json
import math
import os
import random
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

import dist_strme
from tests.launch import problem
from tests.launch.machines import ADDRESSES, RayCluster, two_machines
from tests.launch.scripted import PATIENCE, assert_all_end, wait_until

KINDS = ("worker", "coordinator", "partition", "long partition", "slow link")
METHODS = ("auto", "strme-lsr1")
ROUNDS_A_RUN = 3
# Ray gives a node up after three checks without an answer, which then takes about 8 s.
QUICK_CHECKS = {"period_ms": "500", "timeout_ms": "2000", "failure_threshold": "3"}
LONG_SECONDS = 15
NOBODYS_ADDRESS = "02:00:00:00:00:01"


def train(folder, settings):
    """Notes each iteration, and waits while a file holds it up."""

    def report(record):
        with open(folder / "seen", "a") as seen:
            print(record.iteration, file=seen)
        while (folder / f"hold-{record.iteration}").exists():
            time.sleep(0.01)

    warnings.simplefilter("ignore")
    problem.fit(problem.Network(folder), out=folder / "run", callbacks=report, **settings)


class Run:
    """Rank i is on machine i. Without a Ray ``cluster``, torchrun starts the ranks."""

    def __init__(self, machines, cluster, folder, draw, seconds):
        self.machines, self.cluster, self.draw, self.seconds = machines, cluster, draw, seconds
        self.folder, self.processes, self.workers = Path(tempfile.mkdtemp(dir=folder)), [], []

    def through(self, faults, **settings):
        """``faults`` maps iterations to kinds. Returns the result."""
        for name in ("seen", *(f"hold-{iteration}" for iteration in faults)):
            (self.folder / name).touch()
        self.start(settings | {"threads": 1, "timeout": 3, "checkpoint_every": 0, "tol": 0})
        for iteration, kind in faults.items():
            self.wait_for(lambda iteration=iteration: iteration in self.seen())
            self.inject(kind, iteration)
        self.wait_for(lambda: all(process.poll() == 0 for process in self.processes))
        if faults:
            assert_all_end(self.workers)
        return dist_strme.load(self.folder / "run", model=problem.Network())

    def start(self, settings):
        environment = os.environ if self.cluster is None else self.cluster.environment
        environment = environment | {"PYTHONPATH": str(Path(__file__).parents[1])}
        if self.cluster is None:
            torchrun = f"-m torch.distributed.run --nnodes=2 --max-restarts=1000 --master-addr={ADDRESSES[0]}"
            launchers = [[*torchrun.split(), f"--node-rank={rank}"] for rank in range(2)]
        else:
            launchers = [[]]
            settings |= {
                "address": self.cluster.address,
                "workers": 2,
                "min_workers": 2,
                "max_restarts": 1000,
            }
        script = "-m", __name__, self.folder, json.dumps(settings)
        with (self.folder / "log").open("a") as log:
            for machine, launcher in zip(self.machines, launchers, strict=False):
                command = sys.executable, *launcher, *script
                self.processes.append(machine.start(*command, env=environment, stdout=log, stderr=log))

    def seen(self):
        return list(map(int, (self.folder / "seen").read_text().split()))

    def wait_for(self, condition):
        def reached():
            assert not any(process.poll() for process in self.processes), "The run has failed"
            return condition()

        try:
            wait_until(reached, "the run goes on")
        except AssertionError as error:
            error.add_note((self.folder / "log").read_text()[-5000:])
            raise

    def worker(self, rank):
        return psutil.Process(int((self.folder / str(rank)).read_text()))

    def inject(self, kind, iteration):
        """While the run is held up after this iteration."""
        self.workers += (workers := [self.worker(rank) for rank in range(2)])
        count, began = len(self.seen()), time.monotonic()
        release = (self.folder / f"hold-{iteration}").unlink
        if kind == "slow link":
            with self.slowed():
                release()
                self.wait_for(lambda: len(self.seen()) > count)
        elif kind.endswith("partition"):
            self.partition(release, kind == "long partition")
            assert len(self.seen()) == count, "An iteration crossed the partition"
        else:
            workers[kind == "worker"].kill()
            release()
        self.wait_for(lambda: len(self.seen()) > count)
        self.seconds[kind].append(time.monotonic() - began)
        if kind in ("worker", "coordinator") or (kind == "long partition" and self.cluster is not None):
            assert_all_end(workers)

    def partition(self, release, lasting):
        """Frames go to an address that nobody has, so they are lost and neither side is told."""
        ends = [(ADDRESSES[1 - index], "dev", f"wire{index}") for index in range(2)]
        node = None if self.cluster is None else self.cluster.nodes[1]
        members = [] if node is None else psutil.Process(node.pid).children(recursive=True)
        for machine, end in zip(self.machines, ends, strict=True):
            machine.run("ip", "neighbour", "replace", *end, "lladdr", NOBODYS_ADDRESS)
        release()
        time.sleep(LONG_SECONDS if lasting else self.draw.uniform(0.5, 2))
        for machine, end in zip(self.machines, ends, strict=True):
            machine.run("ip", "neighbour", "delete", *end)
        if lasting and node is not None:
            # A node that Ray has given up ends once it hears of that, and an autoscaler would replace it.
            node.wait(PATIENCE)
            for member in members:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            self.cluster.start_node(1)

    @contextmanager
    def slowed(self):
        rate = f"{self.draw.randint(100, 400)}kbit"
        for index, machine in enumerate(self.machines):
            machine.run(*f"tc qdisc add dev wire{index} root tbf rate {rate} burst 1600 latency 1s".split())
        yield
        queues = []
        for index, machine in enumerate(self.machines):
            queues += json.loads(machine.run(*f"tc -s -j qdisc show dev wire{index}".split()))
            machine.run(*f"tc qdisc delete dev wire{index} root".split())
        assert any(queue["overlimits"] for queue in queues), "The link held nothing back"


def between_machines(part, faults, seed, say):
    """Returns the number of faults passed, and the seconds from each kind of fault to the next iteration."""
    draw, seconds, passed, undisturbed = random.Random(seed), defaultdict(list), 0, {}
    rounds, sharded = math.ceil(faults / len(KINDS)), part.endswith("sharded")
    methods = METHODS[:1] if sharded else METHODS
    iterations = 3 * (min(rounds, ROUNDS_A_RUN) * len(KINDS) + 2)
    with tempfile.TemporaryDirectory() as folder, two_machines() as machines, ExitStack() as stack:
        checks = {f"RAY_health_check_{name}": value for name, value in QUICK_CHECKS.items()}
        cluster = stack.enter_context(RayCluster(machines, **checks)) if part == "ray" else None

        def through(moments, method):
            run = Run(machines, cluster, folder, draw, seconds)
            result = run.through(moments, method=method, max_iterations=iterations, shard_weights=sharded)
            assert result.sharded == sharded
            return result

        for number, first in enumerate(range(0, rounds, ROUNDS_A_RUN)):
            method, kinds = methods[(seed + number) % len(methods)], KINDS * min(ROUNDS_A_RUN, rounds - first)
            if method not in undisturbed:
                undisturbed[method] = through({}, method)
            places = draw.sample(range(3, iterations - 2, 3), len(kinds))
            moments = dict(sorted(zip(places, kinds, strict=True)))
            problem.assert_same_run(result := through(moments, method), undisturbed[method], tolerance=0)
            passed += len(moments)
            say(f"{passed:4d} passed: {result.method} with {part}, {moments}")
    return passed, seconds


if __name__ == "__main__":
    train(Path(sys.argv[1]), json.loads(sys.argv[2]))
