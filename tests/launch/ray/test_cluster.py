"""A Ray cluster of several nodes on loopback, with GPUs that exist only in Ray's books."""

import os
import shutil
import signal

import psutil
import pytest
import torch

from dist_strme.errors import InputError
from dist_strme.launch import machine
from dist_strme.launch.contract import Resources
from dist_strme.launch.launcher import launch
from dist_strme.launch.ray import connection, ranks
from dist_strme.launch.signals import handlers_kept
from tests.launch import problem
from tests.launch.scripted import ScriptedDriver, assert_all_end, free_port


@pytest.fixture(scope="module")
def cluster():
    """A head with no CPUs, a node with the GPUs 4, 5 and 7, and a node with GPU 2."""
    folder = connection.scratch_home()
    settings = connection.loopback_settings() | {
        "RAY_TMPDIR": str(folder),
        # Ray gives a node up after five failed checks, which are 3 s apart by default.
        "RAY_health_check_period_ms": "500",
        "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{free_port()}",
    }
    with connection.driver_settings(settings):
        from ray.cluster_utils import Cluster

        cluster = Cluster(shutdown_at_exit=True)
        try:
            with machine.environment({"HOME": str(folder)}):
                cluster.add_node(
                    num_cpus=0, include_dashboard=False, no_monitor=True, include_log_monitor=False
                )
                for gpus in ("4,5,7", "2"):
                    count = len(gpus.split(","))
                    with machine.environment({"CUDA_VISIBLE_DEVICES": gpus}):
                        cluster.add_node(num_cpus=min(count, 2), num_gpus=count)
            yield cluster
        finally:
            cluster.shutdown()
            shutil.rmtree(folder, ignore_errors=True)


@pytest.mark.parametrize(
    ("resources", "message"),
    [
        ({"workers": 4, "device": "cpu"}, "workers is 4, but the cluster has room for 3 with 1 CPU each"),
        ({"workers": 2, "threads": 2, "device": "cpu"}, "room for 1 with 2 CPUs each"),
        ({"workers": 5, "device": "cuda"}, "device cuda needs 5 GPUs, but the cluster has 4"),
    ],
)
def test_asking_for_more_than_the_cluster_has(cluster, resources, message):
    with pytest.raises(InputError, match=message):
        launch(ScriptedDriver(None), Resources(address=cluster.address, **resources))


def test_a_ray_job_uses_its_own_cluster(cluster, monkeypatch):
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", '{"runtime_env": {}, "metadata": {}}')
    monkeypatch.setenv("RAY_ADDRESS", cluster.address)
    with pytest.raises(InputError, match="the cluster has room for 3"):
        launch(ScriptedDriver(None), Resources(workers=4, device="cpu"))


def test_an_address_alone_takes_every_gpu_or_one_worker_a_node(cluster):
    with connection.connected(Resources(address=cluster.address)):
        assert ranks.plan(Resources(), private=False) == ranks.Plan(3, cpus=1, gpus=1)
        assert ranks.plan(Resources(device="cpu"), private=False) == ranks.Plan(2, 1, 0, "SPREAD")


@pytest.mark.skipif(torch.cuda.is_available(), reason="the logical GPUs would be taken for real ones")
def test_ranks_see_their_nodes_gpus_and_index_them_by_position(cluster):
    def work(group, channel, attempt):
        import ray

        [own] = ray.get_gpu_ids()
        visible = os.environ["CUDA_VISIBLE_DEVICES"].split(",")
        place = ray.get_runtime_context().get_node_id(), str(own), visible, int(os.environ["LOCAL_RANK"])
        places = group.gather((*place, group.device.type))
        if group.rank == 0:
            channel.send(places)

    import ray

    driver = ScriptedDriver(work)
    with handlers_kept(), ray.init(address=cluster.address):
        launch(driver, Resources(workers=3))
        assert ray.is_initialized(), "The caller's own connection stays open"
    [places] = driver.events
    assert len(places) == 3
    for node, own, visible, index, device in places:
        peers = [rank for rank, place in enumerate(places) if place[0] == node]
        assert peers == list(range(peers[0], peers[0] + len(peers)))
        assert visible == sorted(visible) == [places[rank][1] for rank in peers]
        assert set(visible) <= {"4", "5", "7"} or visible == ["2"]
        assert visible[index] == own
        # No CUDA is behind these GPUs, so auto falls back.
        assert device == "cpu"


@pytest.mark.skipif(torch.cuda.is_available(), reason="the logical GPUs would be taken for real ones")
def test_cuda_on_a_gpu_that_torch_cannot_use(cluster):
    with pytest.raises(InputError, match=r"Worker 0 .* was given a GPU that torch cannot use"):
        launch(ScriptedDriver(None), Resources(workers=1, address=cluster.address, device="cuda"))


def test_a_run_outlives_a_frozen_worker_and_the_loss_of_a_node(cluster, tmp_path, capfd):
    """It takes a node from the cluster, so it comes last."""
    victims, sizes = [], set()

    def inject(record):
        pids = [int(path.read_text()) for path in sorted(tmp_path.glob("?"))]
        if record.iteration == 6 and not victims:
            sizes.add(len(set(pids)))
            # The larger node goes, with two of the three workers.
            node = max(cluster.worker_nodes, key=lambda node: node.get_resource_and_label_spec().num_cpus)
            raylet = psutil.Process(node.all_processes["raylet"][0].process.pid)
            victims.extend(child for child in raylet.children(recursive=True) if child.pid in pids)
            for victim in victims:
                victim.kill()
            cluster.remove_node(node, allow_graceful=False)
        elif record.iteration == 15 and len(victims) == 2:
            victims.append(psutil.Process(pids[0]))
            victims[-1].send_signal(signal.SIGSTOP)

    machines = {"workers": 3, "address": cluster.address, "timeout": 3}
    with pytest.warns(UserWarning) as warned:
        result = problem.fit(
            problem.Network(tmp_path), out=tmp_path / "run", callbacks=inject, checkpoint_every=0, **machines
        )

    assert (sizes, len(victims), result.restarts, result.workers) == ({3}, 3, 2, 1)
    assert "died" in str(warned[0].message) and "did not answer" in str(warned[1].message)
    assert problem.iterations_on_disk(tmp_path / "run") == list(range(1, problem.ITERATIONS + 1))
    problem.assert_same_run(result, problem.in_one_process(), tolerance=1e-9)
    assert_all_end(victims)
    assert capfd.readouterr().out == ""
