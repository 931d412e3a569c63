"""Seeded random faults against real processes.

The parts rows, stream and sharded run on a Ray cluster of three nodes and an S3 server, on loopback. The
parts ray, torchrun and torchrun-sharded run across two network namespaces, and need root. Every fault must
take effect, every run must end in the undisturbed result to the bit, and no worker may be left. The part
capped has one fault, in a model that is too large for one process.
"""

import argparse
import io
import math
import multiprocessing
import os
import random
import resource
import signal
import statistics
import tempfile
import time
import warnings
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

import dist_strme
from dist_strme.errors import RunError
from tests.launch import problem
from tests.launch.machines import NO_NAMESPACES, can_make_namespaces
from tests.launch.scripted import PATIENCE, assert_all_end, is_alive, wait_until
from tests.ray_fixtures import loopback_cluster
from tests.soak_capped import under_a_cap
from tests.soak_machines import between_machines
from tests.stores import running_s3

RESTARTING = ("worker", "coordinator", "node", "hang")
ANYWHERE = (*RESTARTING, "driver")
LOCAL, REMOTE = ("write", "full disk"), ("outage",)
KINDS = (*ANYWHERE, *LOCAL, *REMOTE)
ROUNDS_A_RUN = 3
METHODS = ("auto", "strme-lsr1")
DISK_FULL = 28
READY = ", standby ready"


def drive(pipe, environment, folder, data, out, settings, standby_after):
    """The driver's process. It reports each iteration, and waits for the answer."""
    # The process that this one is forked from may still have the token of an earlier part's cluster.
    os.environ.update(environment)
    from dist_strme.launch.ray import actors

    def report(record):
        pipe.send(record.iteration)
        if (limit := pipe.recv()) is not None:
            # The system now kills this process when it has written that much of a file.
            signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    actors.STANDBY_AFTER_SECONDS = standby_after
    warnings.simplefilter("ignore")
    try:
        if settings is None:
            again = data if isinstance(data, problem.Stream) else None
            dist_strme.resume(out, model=problem.Network(folder), data=again, callbacks=report)
        else:
            dist_strme.fit(problem.Network(folder), data, out=out, callbacks=report, **settings)
    except RunError as error:
        if "No space left on device" not in str(error):
            raise
        raise SystemExit(DISK_FULL) from None


class Run:
    """One training run, which is resumed whenever its driver ends early."""

    def __init__(self, soak, method, remote, standbys):
        self.soak, self.standbys = soak, standbys
        self.folder = Path(tempfile.mkdtemp(dir=soak.folder))
        root = soak.s3.new_bucket() if remote else self.folder
        self.data, self.out = f"{root}/rows.npy", f"{root}/run"
        np.save(content := io.BytesIO(), np.column_stack(problem.data()))
        if soak.part == "stream":
            self.data = problem.Stream()
        elif remote:
            soak.s3.request("PUT", self.data, content.getvalue())
        else:
            Path(self.data).write_bytes(content.getvalue())
        machines = {
            "address": soak.cluster.address,
            "workers": 2,
            "min_workers": 2,
            "threads": 1,
            "timeout": 3,
        }
        self.settings = problem.SETTINGS | machines | {"method": method, "max_iterations": soak.iterations}
        self.settings |= {"checkpoint_every": 0, "max_restarts": 1000, "tol": 0}
        self.settings |= {"shard_weights": True} if soak.part == "sharded" else {}

    def through(self, faults):
        """``faults`` maps iterations to kinds. Returns the result."""
        self.start(self.settings)
        try:
            waiting, last = dict(faults), None
            while (iteration := self.next_iteration()) is not None:
                if last is not None:
                    label, began, before = last
                    self.soak.seconds[label].append(time.monotonic() - began)
                    assert not label.endswith(READY) or self.worker(0) in before, "No standby took over"
                last = self.inject(waiting.pop(iteration)) if iteration in waiting else self.pipe.send(None)
            assert (self.driver.exitcode, waiting) == (0, {})
        finally:
            self.driver.kill()
        wait_until(lambda: not self.soak.workers(), "no worker is left")
        result = dist_strme.load(self.out, model=problem.Network())
        assert (result.workers, result.restarts) == (2, sum(kind in RESTARTING for kind in faults.values()))
        assert result.sharded == (self.soak.part == "sharded")
        return result

    def start(self, settings):
        self.pipe, theirs = self.soak.processes.Pipe()
        arguments = theirs, dict(os.environ), self.folder, self.data, self.out, settings
        arguments += (0 if self.standbys else math.inf,)
        self.driver = self.soak.processes.Process(target=drive, args=arguments)
        self.driver.start()
        theirs.close()

    def next_iteration(self):
        assert self.pipe.poll(PATIENCE), "The run has stalled"
        with suppress(EOFError, ConnectionError):
            return self.pipe.recv()
        self.driver.join(PATIENCE)
        return None

    def worker(self, rank):
        return psutil.Process(int((self.folder / str(rank)).read_text()))

    def inject(self, kind):
        """Returns the fault's name in the table of times, when it began, and the workers at that time."""
        soak, draw = self.soak, self.soak.random
        rank = {"worker": 1, "coordinator": 0}.get(kind, draw.randrange(2))
        victim, label = self.worker(rank), kind
        if kind in ("worker", "coordinator") and self.standbys:
            ready = draw.random() < 0.7
            label += READY if ready else ", standby starting"
            wait_until(lambda: not ready or soak.standbys_are_idle(), "the standbys are ready")
        began, workers = time.monotonic(), soak.workers()
        if kind in RESTARTING:
            self.strike(kind, victim)
        elif kind == "outage":
            soak.s3.down, soak.s3.cut = True, 0
            self.pipe.send(None)
            wait_until(lambda: soak.s3.cut >= 2, "the driver meets the outage")
            time.sleep(draw.uniform(0, 1.5))
            soak.s3.down = False
        else:
            self.end_driver(kind)
            assert_all_end(workers)
            self.start(None)
        return label, began, workers

    def strike(self, kind, victim):
        if kind == "node":
            self.soak.replace_node_of(victim)
        else:
            victim.send_signal(signal.SIGSTOP if kind == "hang" else signal.SIGKILL)
        self.pipe.send(None)

    def end_driver(self, kind):
        if kind == "driver":
            # Somewhere between this iteration's record and the next, with a checkpoint in between.
            self.pipe.send(None)
            time.sleep(self.soak.random.uniform(0, 0.15))
            self.driver.kill()
            self.driver.join(PATIENCE)
            assert self.driver.exitcode == -signal.SIGKILL
            return
        newest = max(Path(self.out).glob("checkpoint-*.safetensors"))
        unfinished = newest.with_name(f"checkpoint-{int(newest.stem[-6:]) + 1:06d}.safetensors.partial")
        if kind == "full disk":
            unfinished.symlink_to("/dev/full")
        limit = self.soak.random.randrange(1, newest.stat().st_size // 2)
        self.pipe.send(limit if kind == "write" else None)
        # The next checkpoint is written once the other worker's shards have come too.
        while self.next_iteration() is not None:
            self.pipe.send(None)
        assert self.driver.exitcode == (-signal.SIGXFSZ if kind == "write" else DISK_FULL)
        if kind == "write":
            assert limit in [path.stat().st_size for path in Path(self.out).glob("*.partial")]
        else:
            assert not os.path.lexists(unfinished)


class Soak:
    def __init__(self, cluster, s3, folder, seed, rounds, part):
        self.cluster, self.s3, self.folder, self.rounds = cluster, s3, folder, rounds
        self.random, self.seconds = random.Random(seed), defaultdict(list)
        self.iterations = 3 * (min(rounds, ROUNDS_A_RUN) * (len(ANYWHERE) + len(LOCAL)) + 1)
        # A new driver is forked from a process that has made its imports, which saves most of the time.
        self.processes = multiprocessing.get_context("forkserver")
        self.processes.set_forkserver_preload(["pytest", "dist_strme.api", "ray", "s3fs"])
        self.seen, self.part = set(), part

    def run(self, say):
        """A round has each kind of fault once. Returns the number of faults that were passed."""
        passed, undisturbed = 0, {}
        for pair, first in enumerate(range(0, self.rounds, ROUNDS_A_RUN)):
            method = "auto" if self.part == "sharded" else METHODS[pair % len(METHODS)]
            rounds = min(ROUNDS_A_RUN, self.rounds - first)
            if method not in undisturbed:
                undisturbed[method] = Run(self, method, remote=False, standbys=False).through({})
            shared = self.random.sample(ANYWHERE * rounds, len(ANYWHERE) * rounds)
            # Each remote run loses its driver at least once, and so resumes from the store.
            shared.insert(0, shared.pop(shared.index("driver")))
            half = len(shared) // 2 + 1
            for remote, kinds in (
                (True, [*shared[:half], *REMOTE * rounds]),
                (False, [*shared[half:], *LOCAL * rounds]),
            ):
                moments = self.random.sample(range(3, self.iterations - 2, 3), len(kinds))
                faults = dict(sorted(zip(moments, kinds, strict=True)))
                result = Run(self, method, remote, standbys=remote == (pair % 4 < 2)).through(faults)
                problem.assert_same_run(result, undisturbed[method], tolerance=0)
                passed += len(faults)
                say(f"{passed:4d} passed: {result.method} {'on S3' if remote else 'on disk'}, {faults}")
        return passed

    def workers(self):
        """All that were ever seen and still live, since the workers of a killed node are orphans."""
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if process.name().startswith("ray::Worker") and any(
                    parent.pid in self.raylets() for parent in process.parents()
                ):
                    self.seen.add(process)
        self.seen = set(filter(is_alive, self.seen))
        return list(self.seen)

    def raylets(self):
        return {node.all_processes["raylet"][0].process.pid: node for node in self.cluster.worker_nodes}

    def standbys_are_idle(self):
        workers = self.workers()
        with suppress(psutil.NoSuchProcess):
            before = [process.cpu_times().user for process in workers]
            time.sleep(0.5)
            used = [process.cpu_times().user - then for process, then in zip(workers, before, strict=True)]
            return len(workers) == 4 and max(used) < 0.1
        return False

    def replace_node_of(self, worker):
        raylet = next(parent for parent in worker.parents() if parent.pid in self.raylets())
        node, processes = self.raylets()[raylet.pid], [raylet, *raylet.children(recursive=True)]
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.cluster.remove_node(node, allow_graceful=False)
        self.cluster.add_node(num_cpus=1, wait=False)


def on_loopback(part, faults, seed, say):
    """Returns the number of faults passed, and the seconds from each kind of fault to the next iteration."""
    with loopback_cluster() as cluster, running_s3() as s3, tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            cluster.add_node(num_cpus=1)
        trial = Soak(cluster, s3, folder, seed, math.ceil(faults / len(KINDS)), part)
        return trial.run(say), trial.seconds


PARTS = dict.fromkeys(("rows", "stream", "sharded"), on_loopback)
PARTS |= dict.fromkeys(("ray", "torchrun", "torchrun-sharded"), between_machines) | {"capped": under_a_cap}


def main():
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument(
        "--faults", type=int, default=100, help="Each part rounds its share up to whole rounds."
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    if between_machines in map(PARTS.get, options.parts) and not can_make_namespaces():
        parser.error(f"{NO_NAMESPACES}. Without them, pass --parts rows stream sharded")
    share, say = (
        math.ceil(options.faults / max(len(set(options.parts) - {"capped"}), 1)),
        partial(print, flush=True),
    )
    outcomes = {part: PARTS[part](part, share, options.seed, say) for part in options.parts}
    print(
        f"\nAll {sum(passed for passed, _ in outcomes.values())} faults passed.\n\n"
        "| Part | Fault | Count | Median seconds to the next iteration |\n|---|---|--:|--:|"
    )
    for part, (_, seconds) in outcomes.items():
        for kind, times in sorted(seconds.items()):
            print(f"| {part} | {kind} | {len(times)} | {statistics.median(times):.2f} |")


if __name__ == "__main__":
    main()
