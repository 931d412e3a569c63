"""Two machines, played by network namespaces with their own addresses and no route out."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress

import psutil

from dist_strme.launch.ray import connection
from tests.launch.scripted import PATIENCE, wait_until

NO_NAMESPACES = "making network namespaces needs root, util-linux and iproute2"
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
        self._stack.callback(kill_with_descendants, process)
        return process


def kill_with_descendants(process):
    if process.poll() is None:
        top = psutil.Process(process.pid)
        for member in [top, *top.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


def can_make_namespaces():
    tools = all(map(shutil.which, ("unshare", "nsenter", "ip", "tc")))
    return not os.geteuid() and tools and not subprocess.call(["unshare", "--net", "--mount", "true"])


@contextmanager
def two_machines():
    """Machine i has the interface ``wire{i}``."""
    with ExitStack() as stack:
        pair = Machine(stack), Machine(stack)
        pair[0].run(*f"ip link add name wire0 type veth peer name wire1 netns {pair[1].pid}".split())
        for index, machine in enumerate(pair):
            machine.run("ip", "address", "add", f"{ADDRESSES[index]}/30", "dev", f"wire{index}")
            machine.run("ip", "link", "set", f"wire{index}", "up")
            assert machine.run("ip", "route", "show", "default") == ""
        yield pair


class RayCluster:
    """A Ray with one CPU on each machine. ``environment`` is that of a process which joins it."""

    address = f"{ADDRESSES[0]}:6379"

    def __init__(self, machines, **variables):
        self._machines, self._folder, self.nodes = machines, connection.scratch_home(), {}
        settings = connection.loopback_settings() | {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:1",
            "RAY_TMPDIR": str(self._folder),
            "HOME": str(self._folder),
        }
        # The launcher has to find the interfaces itself.
        everything = os.environ | settings | variables
        self.environment = {name: value for name, value in everything.items() if "SOCKET_IFNAME" not in name}

    def __enter__(self):
        try:
            for index in range(2):
                self.start_node(index)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.nodes.values():
            kill_with_descendants(node)
        shutil.rmtree(self._folder, ignore_errors=True)

    def start_node(self, index):
        head = "--head --port=6379 --include-dashboard=false --no-monitor"
        options = (
            f"{f'--address={self.address}' if index else head} --node-ip-address={ADDRESSES[index]} "
            "--num-cpus=1 --num-gpus=0 --object-store-memory=100000000 --include-log-monitor=false"
        )
        command = [sys.executable, "-u", "-m", "ray.scripts.scripts", "start", "--block", *options.split()]
        log = self._folder / f"{index}.log"
        with log.open("w") as out:
            node = self._machines[index].start(*command, env=self.environment, stdout=out, stderr=out)
        self.nodes[index] = node
        wait_until(lambda: "--block" in log.read_text() or node.poll() is not None, "Ray is up")
        assert node.poll() is None, log.read_text()
