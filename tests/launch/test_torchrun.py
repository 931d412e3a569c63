"""A user's script under torchrun."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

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
dist.all_reduce(ranks := torch.ones(1))
dist.destroy_process_group()

with open(f"{folder}/{rank}.json", "w") as file:
    weights = [problem.weights(fit).tolist() for fit in fits]
    json.dump([weights, [fit.workers for fit in fits], len(seen), ranks.item(), "ray" in sys.modules], file)
"""


def test_a_script_fits_twice_and_then_in_its_own_process_group(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    loopback = machine.interface_settings(machine.LOOPBACK)["GLOO_SOCKET_IFNAME"]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        *options,
        tmp_path / "script.py",
        tmp_path,
        loopback,
    ]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    # torchrun's own store listens on every interface, so it gets a network of its own where that can be had.
    if (
        shutil.which("unshare")
        and shutil.which("ip")
        and not subprocess.run(["unshare", "--net", "true"]).returncode
    ):
        command = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *command]

    finished = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=2 * PATIENCE)

    assert (finished.returncode, finished.stdout) == (0, ""), finished.stderr
    expected = problem.weights(problem.in_one_process())
    for rank, records in enumerate([problem.ITERATIONS, 0]):
        weights, *facts = json.loads((tmp_path / f"{rank}.json").read_text())
        assert facts == [[2, 2, 2], records, 2, False]
        np.testing.assert_allclose(weights, [expected] * 3, rtol=0, atol=1e-9)
    assert problem.iterations_on_disk(tmp_path / "run") == list(range(1, problem.ITERATIONS + 1))
