"""Runs across two machines."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import dist_strme
from tests.launch import problem
from tests.launch.machines import ADDRESSES, NO_NAMESPACES, RayCluster, can_make_namespaces, two_machines
from tests.launch.scripted import PATIENCE

pytestmark = pytest.mark.root


@pytest.fixture
def machines():
    if not can_make_namespaces():
        pytest.skip(NO_NAMESPACES)
    with two_machines() as pair:
        yield pair


@pytest.fixture
def ray_cluster(machines):
    with RayCluster(machines) as cluster:
        yield cluster.address, cluster.environment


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
