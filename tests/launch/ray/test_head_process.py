"""The command on a private Ray, as a process that is interrupted and killed."""

import ipaddress
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import dist_strme
from tests.launch import problem
from tests.launch.scripted import PATIENCE, is_alive, session_members, wait_until

SETTINGS = {"hidden": 8, "activation": "tanh", "method": "strme-lsr1", "dtype": "float64", "threads": 1}
SETTINGS |= {"device": "cpu", "max_batch": 64, "b0": 64, "tol": 0, "checkpoint_every": 0}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in SETTINGS.items()]
TRAIN = ["train", "digits", "--model=mlp", *FLAGS, "--workers=2", "--max-iterations=1000000"]


class Command:
    """Leads its own process group, as a shell's foreground job does."""

    def __init__(self, arguments):
        self.process = subprocess.Popen(
            [sys.executable, "-m", "dist_strme", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def head(self):
        """The process under which the whole private Ray runs, and the folder of that Ray."""
        assert self.process.poll() is None, self.process.communicate()
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                if "head_process.py" in " ".join(words := child.cmdline()):
                    return child, Path(words[3])
        return None

    def wait_for_iterations(self, run, count):
        def reached():
            assert self.process.poll() is None, self.process.communicate()
            return lines(run) >= count

        wait_until(reached, f"iteration {count}")


def lines(run):
    history = run / "history.jsonl"
    return history.read_bytes().count(b"\n") if history.exists() else 0


@pytest.fixture
def start():
    commands = []

    def start(*arguments):
        commands.append(Command(arguments))
        return commands[-1]

    yield start
    for command in commands:
        command.process.kill()
        command.process.communicate()


def test_a_local_run_listens_on_loopback_only_and_ctrl_c_saves_it_and_ends_everything(start, tmp_path):
    run = tmp_path / "run"
    command = start(*TRAIN, "--checkpoint-every=1000", "--out", run, "--json")
    command.wait_for_iterations(run, 3)
    head, folder = command.head()
    processes = [psutil.Process(command.process.pid), head, *head.children(recursive=True)]
    assert sum(process.name().startswith("ray::Worker") for process in processes) == 2

    sockets = [socket for process in processes for socket in process.net_connections("inet")]
    assert sum(socket.status == psutil.CONN_LISTEN for socket in sockets) >= 6
    hosts = {
        end.ip.removeprefix("::ffff:") for socket in sockets for end in (socket.laddr, socket.raddr) if end
    }
    assert all(ipaddress.ip_address(host).is_loopback for host in hosts), hosts

    os.killpg(command.process.pid, signal.SIGINT)
    out, err = command.process.communicate(timeout=PATIENCE)
    summary = json.loads(out)
    assert (command.process.returncode, summary["stop_reason"], summary["restarts"]) == (
        130,
        "interrupted",
        0,
    )
    assert "SIGINT" in summary["stop_message"] and "Traceback" not in err and "ray" not in err.lower()
    assert not any(map(is_alive, processes)) and session_members(head.pid) == [] and not folder.exists()

    made = []
    dist_strme.resume(run, workers=None, max_iterations=summary["iterations"] + 1, callbacks=made.append)
    assert [record.iteration for record in made] == [summary["iterations"] + 1]


def test_sigterm_to_the_process_group_during_the_start_ends_everything(start, tmp_path):
    command = start(*TRAIN, "--out", tmp_path / "run")
    head, folder = wait_until(command.head, "Ray starts")
    wait_until(head.children, "Ray has processes")
    os.killpg(command.process.pid, signal.SIGTERM)
    _, err = command.process.communicate(timeout=PATIENCE)
    assert command.process.returncode == 130 and "Traceback" not in err
    assert session_members(head.pid) == [] and not folder.exists()


def test_a_driver_killed_at_random_moments_leaves_no_process_and_a_run_that_resumes(start, tmp_path, request):
    run, seed = tmp_path / "run", random.randrange(2**32)
    print(f"The moments are drawn with seed {seed}.")
    moments = random.Random(seed)

    def kill(command, after):
        head, folder = wait_until(command.head, "Ray starts")
        time.sleep(moments.uniform(0, after))
        assert session_members(head.pid)
        command.process.kill()
        assert command.process.wait() == -signal.SIGKILL
        wait_until(lambda: not session_members(head.pid), "the killed driver's Ray ends")
        assert not folder.exists()

    # Once while Ray and its workers start, and once among the iterations, each of which writes a checkpoint.
    kill(start(*TRAIN, "--out", run), after=4)
    command = start("resume", run)
    command.wait_for_iterations(run, lines(run) + 3)
    kill(command, after=0.05)

    total = lines(run) + 5
    elsewhere = shutil.copytree(run, tmp_path / "copy")
    request.getfixturevalue("local_ray")
    resumed = dist_strme.resume(run, max_iterations=total)
    undisturbed = dist_strme.fit("mlp", "digits", workers=2, max_iterations=total, **SETTINGS)
    assert resumed.workers == 2 and problem.iterations_on_disk(run) == list(range(1, total + 1))
    problem.assert_same_run(resumed, undisturbed, tolerance=0)
    problem.assert_same_run(
        dist_strme.resume(elsewhere, workers=None, max_iterations=total), undisturbed, 1e-8
    )
