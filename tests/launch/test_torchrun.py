"""A user's script under torchrun."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import dist_strme
from dist_strme.launch import machine
from tests.launch import problem
from tests.launch.scripted import PATIENCE, free_port

SCRIPT = """
import json, os, sys
import torch, torch.distributed as dist
from tests.launch import problem

folder, rank, seen = sys.argv[1], os.environ["RANK"], []
fits = [problem.fit(out=f"{folder}/run", callbacks=seen.append), problem.fit()]
assert not dist.is_initialized()

os.environ["GLOO_SOCKET_IFNAME"] = sys.argv[2]
dist.init_process_group("gloo")
fits.append(problem.fit())

import dist_strme, pytest
X, y = torch.eye(6), torch.arange(6.0).numpy()
assert dist_strme.STRMERegressor(fit_intercept=False).fit(X, y).coef_ == pytest.approx(y / 2, abs=1e-6)
with pytest.raises(dist_strme.InputError, match="different rows. An estimator"):
    dist_strme.STRMERegressor().fit(X[int(rank) :: 2], y[int(rank) :: 2])
dist.all_reduce(ranks := torch.ones(1))
dist.destroy_process_group()

with open(f"{folder}/{rank}.json", "w") as file:
    weights = [problem.weights(fit).tolist() for fit in fits]
    json.dump([weights, [fit.workers for fit in fits], len(seen), ranks.item(), "ray" in sys.modules], file)
"""


def torchrun(script, folder, *options):
    (folder / "script.py").write_text(script)
    loopback = machine.interface_settings(machine.LOOPBACK)["GLOO_SOCKET_IFNAME"]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}", *options]
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *options,
        folder / "script.py",
        folder,
        loopback,
    ]
    paths = str(Path(__file__).parents[2]), os.environ["PYTHONPATH"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths)}
    # torchrun's own store listens on every interface, so it gets a network of its own where that can be had.
    tools = shutil.which("unshare") and shutil.which("ip")
    if tools and not subprocess.run(["unshare", "--net", "true"]).returncode:
        command = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *command]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=2 * PATIENCE)
    assert (finished.returncode, finished.stdout) == (0, ""), finished.stderr


def test_a_script_fits_twice_and_then_in_its_own_process_group(tmp_path):
    torchrun(SCRIPT, tmp_path)
    expected = problem.weights(problem.in_one_process())
    for rank, records in enumerate([problem.ITERATIONS, 0]):
        weights, *facts = json.loads((tmp_path / f"{rank}.json").read_text())
        assert facts == [[2, 2, 2], records, 2, False]
        np.testing.assert_allclose(weights, [expected] * 3, rtol=0, atol=1e-9)
    assert problem.iterations_on_disk(tmp_path / "run") == list(range(1, problem.ITERATIONS + 1))


PREEMPTED = """
import os, signal, sys, time
from tests.launch import problem

folder, rank, attempt = sys.argv[1], os.environ["RANK"], os.environ["TORCHELASTIC_RESTART_COUNT"]
if rank == "1":
    # As on another machine, which counts restarts differently and cannot see the run folder.
    os.environ["TORCHELASTIC_RESTART_COUNT"] = "0"
    open(f"{folder}/pid", "w").write(str(os.getpid()))

def note(record):
    print(attempt, record.iteration, file=open(f"{folder}/seen", "a"), flush=True)
    if attempt == "0" and record.iteration == 3:
        os.kill(int(open(f"{folder}/pid").read()), signal.SIGUSR1)
    if attempt == "0" and record.iteration >= 3:
        time.sleep(0.5)

problem.fit(out=f"{folder}/run" if rank == "0" else f"{folder}/elsewhere", callbacks=note)
"""


def test_a_signal_to_any_rank_saves_a_checkpoint_from_which_the_restarted_job_goes_on(tmp_path):
    torchrun(PREEMPTED, tmp_path, "--max-restarts=1")
    attempts, iterations = np.loadtxt(tmp_path / "seen", int).T
    assert set(attempts) == {0, 1} and iterations.tolist() == list(range(1, problem.ITERATIONS + 1))
    result = dist_strme.load(tmp_path / "run", model=problem.Network())
    problem.assert_same_run(result, problem.in_one_process(), tolerance=1e-9)
