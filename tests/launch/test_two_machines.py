"""Two machines, played by network namespaces with their own addresses and no route out."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest

import dist_strme
from dist_strme.launch.ray import connection
from tests.launch import problem
from tests.launch.scripted import PATIENCE, wait_until

pytestmark = pytest.mark.root

# Set aside for documentation, and reachable only through the pair of interfaces made here.
ADDRESSES = ("192.0.2.1", "192.0.2.2")


class Machine:
    """Network and mount namespaces, which last as long as a process that sleeps in them."""

    def __init__(self, stack):
        self._stack = stack
        self._holder = self._started(
            ["unshare", "--net", "--mount", "sh", "-c", "echo; exec sleep 3600"], stdout=subprocess.PIPE
        )
        assert self._holder.stdout.readline() == b"\n"
        self.pid = self._holder.pid
        self.run("ip", "link", "set", "lo", "up")

    def start(self, *command, **options):
        return self._started(
            ["nsenter", f"--target={self.pid}", "--net", "--mount", *map(str, command)], **options
        )

    def run(self, *command, **options):
        process = self.start(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)
        out, err = process.communicate(timeout=2 * PATIENCE)
        assert process.returncode == 0, out + err
        return out

    def _started(self, command, **options):
        process = self._stack.enter_context(subprocess.Popen(command, **options))
        self._stack.callback(_kill_with_descendants, process)
        return process


def _kill_with_descendants(process):
    if process.poll() is None:
        top = psutil.Process(process.pid)
        for member in [top, *top.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


@pytest.fixture
def machines():
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip")))
    if os.geteuid() or not tools or subprocess.run(["unshare", "--net", "--mount", "true"]).returncode:
        pytest.skip("making network namespaces needs root, util-linux and iproute2")
    with ExitStack() as stack:
        pair = Machine(stack), Machine(stack)
        pair[0].run(
            "ip",
            "link",
            "add",
            "name",
            "wire0",
            "type",
            "veth",
            "peer",
            "name",
            "wire1",
            "netns",
            pair[1].pid,
        )
        for index, machine in enumerate(pair):
            machine.run("ip", "address", "add", f"{ADDRESSES[index]}/30", "dev", f"wire{index}")
            machine.run("ip", "link", "set", f"wire{index}", "up")
            assert machine.run("ip", "route", "show", "default") == ""
        yield pair


@pytest.fixture
def ray_cluster(machines):
    """The address of a Ray with one CPU on each machine, and the environment that joins it."""
    folder = connection.scratch_home()
    settings = connection.loopback_settings() | {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:1",
        "RAY_TMPDIR": str(folder),
        "HOME": str(folder),
    }
    # The launcher has to find the interfaces itself.
    environment = {
        name: value for name, value in (os.environ | settings).items() if "SOCKET_IFNAME" not in name
    }
    address = f"{ADDRESSES[0]}:6379"
    roles = ["--head", "--port=6379", "--include-dashboard=false", "--no-monitor"], [f"--address={address}"]
    nodes = []
    try:
        for machine, own, role in zip(machines, ADDRESSES, roles, strict=True):
            log = folder / f"{own}.log"
            command = [sys.executable, "-u", "-m", "ray.scripts.scripts", "start", "--block", *role]
            sizes = [
                "--num-cpus=1",
                "--num-gpus=0",
                "--object-store-memory=100000000",
                "--include-log-monitor=false",
            ]
            with log.open("w") as out:
                nodes.append(
                    machine.start(
                        *command, f"--node-ip-address={own}", *sizes, env=environment, stdout=out, stderr=out
                    )
                )
            wait_until(
                lambda log=log: "--block" in log.read_text() or nodes[-1].poll() is not None, "Ray is up"
            )
            assert nodes[-1].poll() is None, log.read_text()
        yield address, environment
    finally:
        for node in nodes:
            _kill_with_descendants(node)
        shutil.rmtree(folder, ignore_errors=True)


SCRIPT = """
import json, sys
import dist_strme, own_problem
from dist_strme.errors import InputError

class Network(own_problem.Network):
    def forward(self, rows):
        return super().forward(rows)

result = own_problem.fit(Network(), address=sys.argv[1])
try:
    dist_strme.fit("linear", sys.argv[2], address=sys.argv[1], workers=2)
except InputError as error:
    refusal = str(error)
print(json.dumps([result.workers, own_problem.weights(result).tolist(), refusal]))
"""


def test_ray_across_two_machines_of_which_one_lacks_the_users_code_and_file(machines, ray_cluster, tmp_path):
    address, environment = ray_cluster
    shutil.copy(problem.__file__, tmp_path / "own_problem.py")
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "rows.svm").write_text("1 1:1 2:2\n0 1:2 2:1\n" * 50)
    machines[1].run("mount", "-t", "tmpfs", "none", tmp_path)
    assert machines[1].run("ls", tmp_path) == ""

    out = machines[0].run(
        sys.executable, tmp_path / "script.py", address, tmp_path / "rows.svm", env=environment
    )

    workers, weights, refusal = json.loads(out)
    assert workers == 2
    np.testing.assert_allclose(weights, problem.weights(problem.in_one_process()), rtol=0, atol=1e-9)
    assert str(tmp_path / "rows.svm") in refusal


def test_the_command_under_torchrun_across_two_machines(machines, tmp_path):
    settings = {"method": "strme-dogleg", "max_iterations": 12, "device": "cpu"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    train = ["-m", "dist_strme", "train", "breast-cancer", *flags, "--out", tmp_path / "run", "--json"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", f"--master-addr={ADDRESSES[0]}"]

    second = machines[1].start(*torchrun, "--node-rank=1", *train, stdout=subprocess.PIPE, text=True)
    summary = json.loads(machines[0].run(*torchrun, "--node-rank=0", *train))

    assert (second.communicate(timeout=PATIENCE)[0], second.returncode, summary["workers"]) == ("", 0, 2)
    alone = dist_strme.fit("linear", "breast-cancer", **settings)
    problem.assert_same_run(dist_strme.load(tmp_path / "run"), alone, tolerance=1e-8)
